"""From PennyLane operations to a structure that a plan is cached by, and the numbers in it."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pennylane as qml
from autograd.tracer import getval
from pennylane.exceptions import DeviceError
from pennylane.operation import Channel, Operator, StatePrepBase

from pqc_embed._types import Array, Wire
from pqc_embed.circuits.ansatz import HierarchicalCircuit, Layout
from pqc_embed.circuits.noise import NoisyCircuit, channel
from pqc_embed.circuits.row_preparation import MixedDataset
from pqc_embed.circuits.votes import Majority, Vote
from pqc_embed.devices.tree import pauli_transfer
from pqc_embed.lowering.evolution import Evolve, evolution
from pqc_embed.lowering.given_states import StatePrep, SummedRows
from pqc_embed.lowering.parameters import without_tensors
from pqc_embed.lowering.templates import PAULI_ROTATIONS, Template
from pqc_embed.lowering.tensors import to_numpy
from pqc_embed.lowering.walker import Target, decompose, lower

NAME = "pqc_embed.tree"
MAX_WIDTH = 10
_IDLE = {"Barrier", "GlobalPhase", "Identity", "Snapshot", "WireCut"}
_BY_ROW = (StatePrepBase, Evolve, qml.SpecialUnitary)
_FIXED = (qml.H, qml.X, qml.Y, qml.Z, qml.S, qml.CNOT, qml.CY, qml.CZ, qml.CSWAP, qml.Toffoli)
_COMMON = {
    kind: pauli_transfer.fixed(kind.compute_matrix().astype(complex).tobytes(), kind.num_wires)
    for kind in _FIXED
}


class Piece(NamedTuple):
    """An operation without its angles."""

    what: (
        pauli_transfer.Kind | tuple[Callable[..., list["Gate"]], tuple]
    )  # Or what lists its gates.
    wires: tuple[Wire, ...]
    n_angles: int = 0
    per_row: bool = False


class Gate(NamedTuple):
    kind: pauli_transfer.Kind
    wires: tuple[Wire, ...]
    slot: int = -1  # Its angle's place among the shared angles, or its column among the rows.
    per_row: bool = False


def _word(op: Operator) -> str | None:
    if op.name == "PauliRot" and len(op.wires) <= 2:
        return op.hyperparameters["pauli_word"]
    return PAULI_ROTATIONS.get(op.name)


def is_native(op: Operator) -> bool:
    """Whether the kernels take `op`'s parameter as it is, and can differentiate by it."""
    return isinstance(op, Template) or _word(op) is not None or op.name in _IDLE


def is_given(op: Operator) -> bool:
    """Whether `op` is a state that is loaded as it is."""
    return isinstance(op, StatePrep | SummedRows) and len(op.wires) <= MAX_WIDTH


def _has_array(op: Operator) -> bool:
    """Whether a parameter is a vector or a matrix in each row of the batch."""
    return any(np.ndim(getval(value)) > bool(op.batch_size) for value in op.data)


def _is_fixed(op: Operator) -> bool:
    if isinstance(op, Channel):
        return len(op.wires) <= 3
    # A gate of plain angles is decomposed, so that its plan serves for all their values.
    by_angles = op.has_decomposition and op.data and not _has_array(op)
    by_angles = by_angles and not isinstance(op, Evolve)
    return len(op.wires) <= 3 and op.has_matrix and not by_angles


def _keeps_batch(op: Operator) -> bool:
    return not op.batch_size or is_native(op) or is_given(op)


def _batched_parts(op: Operator) -> list[Operator] | None:
    op = without_tensors(op)
    if parts := evolution(op):
        return parts
    # PennyLane takes a batch of one for a matrix, and a controlled batch for a single gate.
    if op.batch_size == 1 or isinstance(op, _BY_ROW) or type(op) is qml.ops.ControlledOp:
        return None
    return None if _is_fixed(op) or not op.has_decomposition else decompose(op)


_BATCHED = Target(is_native=_keeps_batch, decompose=_batched_parts)


def takes_batch(op: Operator) -> bool:
    """Whether the kernels can run all rows of `op` at once, or else need them one by one."""
    return not op.batch_size or all(map(_keeps_batch, lower([op], _BATCHED)))


def _is_piece(op: Operator) -> bool:
    is_whole = type(op) in _COMMON or isinstance(op, Vote | MixedDataset)
    return is_whole or is_native(op) or is_given(op) or not op.wires


def _parts(op: Operator) -> list[Operator] | None:
    """Return the gates one level down, or None if the gate is to run by its matrix."""
    op = without_tensors(op)
    if parts := evolution(op):
        return parts
    if _is_fixed(op):
        return None
    if op.has_decomposition:
        return decompose(op)
    if op.has_matrix and len(op.wires) <= 5:
        return [qml.QubitUnitary(op.matrix(), op.wires)]
    raise DeviceError(
        f"{op.name} on {len(op.wires)} wires is not supported on pqc_embed.tree: it has no "
        "decomposition, and no small matrix. Use default.mixed."
    )


_KERNELS = Target(is_native=_is_piece, decompose=_parts)


def _fixed(op: Operator) -> pauli_transfer.Kind:
    kraus = np.array(op.kraus_matrices() if isinstance(op, Channel) else [op.matrix()])
    kind = pauli_transfer.fixed(kraus.astype(complex).tobytes(), len(op.wires))
    trace = kind.terms[0, 0]
    if not abs(trace[0] - 1) + np.abs(trace[1:]).max() < 1e-6:
        raise DeviceError(
            f"{op.name} on wires {op.wires.tolist()} is not supported on pqc_embed.tree, because "
            "it does not preserve the trace. For postselection, use default.qubit."
        )
    return kind


def pieces(op: Operator) -> Iterator[tuple[Piece, Array | None]]:
    """Yield the parts of `op`, each with its angles: a vector, or a matrix with one per row."""
    for gate in lower([op], _KERNELS):
        yield from _pieces_of_lowered(gate)


def _pieces_of_lowered(op: Operator) -> Iterator[tuple[Piece, Array | None]]:
    wires = op.wires.labels
    if type(op) in _COMMON:
        yield Piece(_COMMON[type(op)], wires), None
    elif (word := _word(op)) is not None:
        angles = to_numpy(op.data[0])[..., None]
        yield Piece(pauli_transfer.rotation(word), wires, 1, angles.ndim > 1), angles
    elif isinstance(op, Template):
        angles = to_numpy(op.data[0])
        options = tuple(op.hyperparameters.values())
        listed = isinstance(op, HierarchicalCircuit | NoisyCircuit)
        what = (layout_gates, options) if listed else (_template_gates, (type(op), *options))
        yield Piece(what, wires, angles.shape[-1], angles.ndim > 1), angles
    elif isinstance(op, Vote):
        for level in range(op.levels):
            three = wires[0], f"{wires[0]!r} vote {level}a", f"{wires[0]!r} vote {level}b"
            yield from (
                (Piece(pauli_transfer.COPY, (wires[0], other)), None) for other in three[1:]
            )
            yield from ((Piece(g.kind, three), None) for g in _noisy(Majority, 3, False, op.lam))
    elif is_given(op):
        yield (
            Piece(pauli_transfer.GIVEN, wires, 4 ** len(wires), op.coefficients.ndim > 1),
            op.coefficients,
        )
    elif isinstance(op, MixedDataset):
        yield from pieces(op.rows())
    elif wires and op.name not in _IDLE:
        yield Piece(_fixed(without_tensors(op)), wires), None


def gates(piece: Piece, offset: int) -> list[Gate]:
    """Return the gates of a piece whose angles start at `offset`."""
    if isinstance(piece.what, pauli_transfer.Kind):
        return [Gate(piece.what, piece.wires, offset if piece.n_angles else -1, piece.per_row)]
    build, arguments = piece.what
    return build(piece, offset, *arguments)


def fixed_gates(ops: Sequence[Operator]) -> list[Gate]:
    found = []
    for part, angles in (each for op in ops for each in pieces(op)):
        assert isinstance(part.what, pauli_transfer.Kind)
        kind = (
            part.what
            if angles is None
            else pauli_transfer.with_fixed_angle(part.what, float(angles[0]))
        )
        found.append(Gate(kind, part.wires))
    return found


def _template_gates(
    piece: Piece, offset: int, template: type[Template], *options: object
) -> list[Gate]:
    """Given 0, 1, 2, ... for angles, a template's rotations tell which entry each one takes."""
    template_of_indices = template(np.arange(float(piece.n_angles)), piece.wires, *options)
    return [
        gate._replace(per_row=piece.per_row) if part.n_angles else gate
        for op in decompose(template_of_indices)
        for part, angles in pieces(op)
        for gate in gates(part, -1 if angles is None else offset + int(angles[0]))
    ]


@lru_cache(maxsize=256)
def _noisy(
    make: Callable[..., Operator], n_wires: int, is_rotation: bool, lam: float
) -> list[Gate]:
    """Return one of a layout's gates on the wires 0, 1, ..., with its noise."""
    on = tuple(range(n_wires))
    noise = fixed_gates([channel(lam, on)]) if lam < 1 else []
    if not is_rotation:
        return fixed_gates([make(on)]) + noise
    kind = pauli_transfer.rotation(PAULI_ROTATIONS[make.__name__])
    return [Gate(pauli_transfer.Kind(noise[0].kind.terms @ kind.terms) if noise else kind, on)]


def layout_gates(piece: Piece, offset: int, ansatz: Layout, lam: float = 1) -> list[Gate]:
    """Return the gates of copies of an ansatz, without making PennyLane's operation for each."""
    found = []
    for start in range(0, len(piece.wires), ansatz.n_qubits):
        wires = piece.wires[start : start + ansatz.n_qubits]
        for make, qubits, weight, _ in ansatz.gates:
            parts = _noisy(make, len(qubits), weight is not None, lam)
            if weight is None:
                own: dict[Wire, Wire] = {k: wires[qubit] for k, qubit in enumerate(qubits)}
                found += [Gate(g.kind, tuple(own[k] for k in g.wires)) for g in parts]
            else:
                on = tuple([wires[qubit] for qubit in qubits])
                found.append(Gate(parts[0].kind, on, offset + weight, piece.per_row))
    return found


class Structure:
    """Numbers the distinct operations of a batch of circuits, and collects their angles."""

    def __init__(self) -> None:
        self.pieces: list[tuple[Piece, ...]] = []
        self.angles: tuple[list[Array], list[Array]] = ([], [])  # Shared, and per row.
        self._numbers: dict[int, int] = {}
        self._alive: list[Operator] = []  # An id is unique only while its object lives.

    def add(self, op: Operator) -> int:
        found = list(pieces(op))
        for piece, angles in found:
            if angles is not None:
                self.angles[piece.per_row].append(angles)
        self.pieces.append(tuple(piece for piece, _ in found))
        self._alive.append(op)
        number = self._numbers[id(op)] = len(self.pieces) - 1
        return number

    def add_piece(self, piece: Piece, angles: Array) -> int:
        self.angles[piece.per_row].append(angles)
        self.pieces.append((piece,))
        return len(self.pieces) - 1

    def share(self, ops: Sequence[Operator]) -> tuple[int, ...]:
        """Number `ops`. The circuits of one gradient hold mostly the very same objects."""
        known = self._numbers
        return tuple([known[key] if (key := id(op)) in known else self.add(op) for op in ops])
