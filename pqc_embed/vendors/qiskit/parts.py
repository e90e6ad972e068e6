"""Cuts a placed circuit into parts that can be transpiled apart, and holds a transpiled part.

The circuits of a Hadamard test differ in a few gates, so they share nearly all their parts. The
transpiler merges only fixed one-qubit gates that follow one another, and a native rotation by a
parameter ends such a run. A cut after such a rotation therefore changes no gate.
"""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression

from pqc_embed.vendors.qiskit.pre_layout_rewrites import Instruction


def cut(
    gates: Sequence[Instruction], ancillas: Collection[int], natives: Collection[str]
) -> Iterator[list[Instruction]]:
    """Yield the parts in order. The gates at the places `ancillas` merge with no others."""
    following: dict[int, list[int]] = {}
    for place in reversed(range(len(gates))):
        for qubit in gates[place].qubits:
            following.setdefault(qubit, []).append(place)

    def ends_run(gate: Instruction) -> bool:
        is_native = len(gate.qubits) == 1 and gate.operation.name in natives
        return is_native and gate.operation.is_parameterized()

    def finish_run(queue: list[int]) -> bool:
        """Take a qubit's next gates into the part, and return whether their run has ended."""
        while queue and queue[-1] not in ancillas and not (gate := gates[queue[-1]]).clbits:
            if len(gate.qubits) > 1:
                return False
            part.append(gate)
            queue.pop()
            if ends_run(gate):
                break
        return True

    part, unfinished = list[Instruction](), set[int]()
    for place, gate in enumerate(gates):
        if following[gate.qubits[0]][-1:] != [place]:
            continue
        part.append(gate)
        is_alone = place in ancillas or gate.clbits or ends_run(gate)
        for qubit in gate.qubits:
            following[qubit].pop()
            is_finished = is_alone or finish_run(following[qubit])
            (unfinished.discard if is_finished else unfinished.add)(qubit)
        if not unfinished:
            yield part
            part = []


def key_of(gates: Sequence[Instruction]) -> Hashable:
    found: list[object] = []
    for operation, qubits, clbits in gates:
        found += operation.name, qubits, clbits
        found += [p.tobytes() if type(p) is np.ndarray else p for p in operation.params]
    return tuple(found)


class Outlined(NamedTuple):
    """A gate that joins, resets or measures qubits, or that has parameters, by their numbers."""

    name: str
    qubits: tuple[int, ...]
    clbits: tuple[int, ...]
    parameters: tuple[int, ...]


@dataclass(eq=False)
class Part:
    """Native gates on a backend's own qubits.

    Attributes:
        gates: The gates, in order.
        numbers: The place of each parameter in a row of angles.
        seconds: The duration of each gate, or None where the chip does not state it.
        with_noise: The simulator's gates for this part, by all that they depend on.
    """

    gates: list[Instruction]
    numbers: Mapping[Parameter, int]
    seconds: Sequence[float | None] = ()
    with_noise: dict[Hashable, object] = field(default_factory=dict)

    @cached_property
    def outline(self) -> list[Outlined]:
        found = []
        for operation, qubits, clbits in self.gates:
            angles = (p for p in operation.params if isinstance(p, ParameterExpression))
            own = tuple(self.numbers[each] for angle in angles for each in angle.parameters)
            is_gate = operation.name != "barrier"
            if is_gate and (own or clbits or len(qubits) > 1 or operation.name == "reset"):
                found.append(Outlined(operation.name, qubits, clbits, own))
        return found

    @cached_property
    def qubits(self) -> tuple[int, ...]:
        used = (gate.qubits for gate in self.gates if gate.operation.name != "delay")
        return tuple(sorted(set().union(*used)))
