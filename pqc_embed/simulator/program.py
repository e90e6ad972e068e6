"""Defines `Program`, the form in which the simulator takes circuits.

A program holds no angle. It names its inputs, and each input is a vector that is the same for all
rows (weights), or that has an entry for each row (columns). So one program serves all values.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self

from pqc_embed._plain_types import Array, Wire
from pqc_embed.simulator.pauli_transfer import Kind

# The ends of a circuit pair each measured wire with the Pauli components to keep of it. Every other
# wire is traced out.
Ends = tuple[tuple[Wire, tuple[int, ...]], ...]
# A request is one circuit: the numbers of its operations, and what to read at its end.
Request = tuple[tuple[int, ...], Ends]
# A slot is the place of a number, and whether that is among the columns or else among the weights.
Slot = tuple[int, bool]


class Gate(NamedTuple):
    """A single gate, whose angle is `factor` times the number in its slot.

    `slot` is an index into the weights or, if `per_row` is set, a column of the rows. It is -1 for
    a gate that has no angle. `passes.rotation_by` makes the gates of any affine angle.
    """

    kind: Kind
    wires: tuple[Wire, ...]
    slot: int = -1
    per_row: bool = False
    factor: float = 1.0


class Listing(Protocol):
    """Stands for many gates, such as an ansatz. It is quick to hash, and listed only to compile."""

    def __hash__(self) -> int: ...

    def gates(self, wires: tuple[Wire, ...], slots: Sequence[Slot]) -> list[Gate]:
        """Return the gates on `wires`, given the slot of each of its angles."""


class Piece(NamedTuple):
    """A gate or a listing, with its wires and the numbers of the inputs that hold its angles.

    A given state takes its Pauli coefficients or its amplitudes in place of angles.
    """

    what: Kind | Listing
    wires: tuple[Wire, ...]
    inputs: range = range(0)


class Inputs(NamedTuple):
    """The values of a program's inputs, each kind laid end to end.

    With `probabilities`, the results of the rows are averaged by them.
    """

    weights: Array
    rows: Array
    probabilities: Array | None = None


@dataclass(frozen=True)
class Program:
    """Some circuits that share operations. Two programs of the same structure are equal.

    Attributes:
        inputs: The length of each input, and whether it differs by row.
        operations: The pieces of each operation.
        requests: The circuits. The program's outputs are their values, laid end to end.
    """

    inputs: tuple[tuple[int, bool], ...]
    operations: tuple[tuple[Piece, ...], ...]
    requests: tuple[Request, ...]

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.inputs, self.operations, self.requests))

    @cached_property
    def slots(self) -> list[Slot]:
        """The slot of each input's first number."""
        found, free = [], [0, 0]
        for size, per_row in self.inputs:
            found.append((free[per_row], per_row))
            free[per_row] += size
        return found

    def size(self, per_row: bool) -> int:
        """Return the number of columns, or else of weights."""
        return sum(size for size, own in self.inputs if own == per_row)

    def by_row(self, varying: Collection[int]) -> Self:
        """Return the program in which these inputs differ by row."""
        inputs = ((size, own or k in varying) for k, (size, own) in enumerate(self.inputs))
        return replace(self, inputs=tuple(inputs))

    def gates(self, piece: Piece) -> list[Gate]:
        starts = [self.slots[k] for k in piece.inputs]
        if isinstance(piece.what, Kind):
            return [Gate(piece.what, piece.wires, *(starts[0] if starts else ()))]
        slots = [
            (start + offset, per_row)
            for k, (start, per_row) in zip(piece.inputs, starts, strict=True)
            for offset in range(self.inputs[k][0])
        ]
        return piece.what.gates(piece.wires, slots)
