"""Converts PennyLane operations to the simulator's gates, and separates out their angles.

An operation is lowered to `Piece`s, which are hashable and hold no rotation angles, so that a
contraction can be cached by them. The angles are collected in a `Structure`. Pieces are expanded to
single `Gate`s only when a new contraction has to be built.
"""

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
from pqc_embed.lowering.evolution import Evolve, evolution
from pqc_embed.lowering.own_operations import PAULI_ROTATIONS, Template
from pqc_embed.lowering.parameters import without_tensors
from pqc_embed.lowering.state_operations import StatePrep, SummedRows
from pqc_embed.lowering.tensors import to_numpy
from pqc_embed.lowering.walker import Target, decompose, lower
from pqc_embed.simulator import pauli_transfer

NAME = "pqc_embed.tree"
# A state that enters a contraction has at most this many qubits, and so 4**MAX_WIDTH entries.
MAX_WIDTH = 10
# From this width on, a pure state is given by its amplitudes, and not its Pauli coefficients.
WIDE_STATE = 6
_NO_EFFECT = {"Barrier", "GlobalPhase", "Identity", "Snapshot", "WireCut"}
_RUN_ROW_BY_ROW = (StatePrepBase, Evolve, qml.SpecialUnitary)
_COMMON_GATES = (
    qml.H,
    qml.X,
    qml.Y,
    qml.Z,
    qml.S,
    qml.CNOT,
    qml.CY,
    qml.CZ,
    qml.CSWAP,
    qml.Toffoli,
)
_COMMON_TRANSFERS = {
    kind: pauli_transfer.fixed(kind.compute_matrix().astype(complex).tobytes(), kind.num_wires)
    for kind in _COMMON_GATES
}
# Nearly every gate is one of these, which need no lowering.
USUAL_GATES = frozenset({*_COMMON_GATES, *(getattr(qml, name) for name in PAULI_ROTATIONS)})


class Piece(NamedTuple):
    """An operation, or a part of one, without the values of its angles.

    Attributes:
        what: The transfer matrix of a single gate. For a template, it is instead a function that
            lists the gates, paired with the arguments to pass after the piece and its offset.
        wires: The wires that the piece acts on.
        n_angles: How many angles it takes. A given state takes its Pauli coefficients as angles.
        per_row: Whether the angles differ from row to row, or else are shared by all rows.
    """

    what: pauli_transfer.Kind | tuple[Callable[..., list["Gate"]], tuple]
    wires: tuple[Wire, ...]
    n_angles: int = 0
    per_row: bool = False


class Gate(NamedTuple):
    """A single gate, with the position at which its angle is found.

    `slot` is an index into the shared angles or, if `per_row` is set, a column of the rows. It is
    -1 for a gate that has no angle.
    """

    kind: pauli_transfer.Kind
    wires: tuple[Wire, ...]
    slot: int = -1
    per_row: bool = False


def _rotation_word(op: Operator) -> str | None:
    """Return the Pauli word that `op` rotates about, or None if it is not a native rotation."""
    if op.name == "PauliRot" and len(op.wires) <= 2:
        return op.hyperparameters["pauli_word"]
    return PAULI_ROTATIONS.get(op.name)


def is_native(op: Operator) -> bool:
    """Whether the kernels take the parameter of `op` unchanged, and can differentiate by it."""
    return isinstance(op, Template) or _rotation_word(op) is not None or op.name in _NO_EFFECT


def is_given(op: Operator) -> bool:
    """Whether `op` prepares a state that is loaded from its numbers, without gates."""
    return isinstance(op, StatePrep | SummedRows)


def _has_array(op: Operator) -> bool:
    """Whether a parameter is a vector or a matrix in each row of the batch."""
    return any(np.ndim(getval(value)) > bool(op.batch_size) for value in op.data)


def _runs_by_matrix(op: Operator) -> bool:
    """Whether `op` runs as one fixed transfer matrix, instead of being decomposed."""
    if isinstance(op, Channel):
        return len(op.wires) <= 3
    # A gate whose parameters are plain angles is decomposed, so that one cached contraction serves
    # for all their values.
    by_angles = op.has_decomposition and op.data and not _has_array(op)
    by_angles = by_angles and not isinstance(op, Evolve)
    return len(op.wires) <= 3 and op.has_matrix and not by_angles


def _keeps_batch(op: Operator) -> bool:
    return not op.batch_size or is_native(op) or is_given(op)


def _batched_parts(op: Operator) -> list[Operator] | None:
    """Decompose a batched gate by one level, or return None if it has to run row by row."""
    op = without_tensors(op)
    if parts := evolution(op):
        return parts
    # PennyLane's decompositions mistake a batch of one for a matrix, and a controlled batch for a
    # single gate.
    if op.batch_size == 1 or isinstance(op, _RUN_ROW_BY_ROW) or type(op) is qml.ops.ControlledOp:
        return None
    return None if _runs_by_matrix(op) or not op.has_decomposition else decompose(op)


_BATCHED = Target(is_native=_keeps_batch, decompose=_batched_parts)


def takes_batch(op: Operator) -> bool:
    """Whether the kernels can run all rows of `op` at once, instead of one by one."""
    return not op.batch_size or all(map(_keeps_batch, lower([op], _BATCHED)))


def _is_piece(op: Operator) -> bool:
    """Whether `op` converts to pieces without further decomposition."""
    is_whole = type(op) in _COMMON_TRANSFERS or isinstance(op, Vote | MixedDataset)
    return is_whole or is_native(op) or is_given(op) or not op.wires


def _parts(op: Operator) -> list[Operator] | None:
    """Decompose `op` by one level, or return None if it is to run by its matrix."""
    op = without_tensors(op)
    if parts := evolution(op):
        return parts
    if _runs_by_matrix(op):
        return None
    if op.has_decomposition:
        return decompose(op)
    if op.has_matrix and len(op.wires) <= 5:
        return [qml.QubitUnitary(op.matrix(), op.wires)]
    runs_elsewhere = op.has_matrix or isinstance(op, Channel | qml.QubitDensityMatrix)
    remedy = "Use default.mixed." if runs_elsewhere else "Write it with gates that have either."
    raise DeviceError(
        f"{op.name} on {len(op.wires)} wires is not supported on pqc_embed.tree: it has no "
        f"decomposition, and no small matrix. {remedy}"
    )


_KERNELS = Target(is_native=_is_piece, decompose=_parts)


def _transfer_of(op: Operator) -> pauli_transfer.Kind:
    """Return the transfer matrix of a gate or channel, which must preserve the trace."""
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
    """Yield the pieces of `op`, each with its angles.

    The angles are a vector, a matrix with one such vector per row, or None for a fixed gate.
    """
    is_usual = type(op) in USUAL_GATES or isinstance(op, Template | MixedDataset)
    for gate in [op] if is_usual else lower([op], _KERNELS):
        yield from _pieces_of_lowered(gate)


def _pieces_of_lowered(op: Operator) -> Iterator[tuple[Piece, Array | None]]:
    wires = op.wires.labels
    if type(op) in _COMMON_TRANSFERS:
        yield Piece(_COMMON_TRANSFERS[type(op)], wires), None
    elif (word := _rotation_word(op)) is not None:
        angles = to_numpy(op.data[0])[..., None]
        yield Piece(pauli_transfer.rotation(word), wires, 1, angles.ndim > 1), angles
    elif isinstance(op, Template):
        angles = to_numpy(op.data[0])
        options = tuple(op.hyperparameters.values())
        has_layout = isinstance(op, HierarchicalCircuit | NoisyCircuit)
        what = (layout_gates, options) if has_layout else (_template_gates, (type(op), *options))
        yield Piece(what, wires, angles.shape[-1], angles.ndim > 1), angles
    elif isinstance(op, Vote):
        # Given the row, the copies in a vote are independent and identical. Each level therefore
        # copies the wire's state twice, instead of simulating the model again.
        for level in range(op.levels):
            voters = wires[0], f"{wires[0]!r} vote {level}a", f"{wires[0]!r} vote {level}b"
            yield from (
                (Piece(pauli_transfer.COPY, (wires[0], other)), None) for other in voters[1:]
            )
            yield from (
                (Piece(g.kind, voters), None) for g in _noisy_gates(Majority, 3, False, op.lam)
            )
    elif isinstance(op, StatePrep) and len(wires) >= WIDE_STATE:
        numbers = np.ascontiguousarray(to_numpy(op.data[0]), complex).view(float)
        yield Piece(pauli_transfer.AMPLITUDES, wires, numbers.shape[-1], numbers.ndim > 1), numbers
    elif is_given(op):
        yield (
            Piece(pauli_transfer.GIVEN, wires, 4 ** len(wires), op.coefficients.ndim > 1),
            op.coefficients,
        )
    elif isinstance(op, MixedDataset):
        yield from pieces(op.rows())
    elif wires and op.name not in _NO_EFFECT:
        yield Piece(_transfer_of(without_tensors(op)), wires), None


def gates(piece: Piece, offset: int) -> list[Gate]:
    """Return the gates of a piece whose angles start at `offset`."""
    if isinstance(piece.what, pauli_transfer.Kind):
        return [Gate(piece.what, piece.wires, offset if piece.n_angles else -1, piece.per_row)]
    build, arguments = piece.what
    return build(piece, offset, *arguments)


def fixed_gates(ops: Sequence[Operator]) -> list[Gate]:
    """Return the gates of `ops`, with every angle built into its gate's transfer matrix."""
    result = []
    for part, angles in (each for op in ops for each in pieces(op)):
        assert isinstance(part.what, pauli_transfer.Kind)
        kind = (
            part.what
            if angles is None
            else pauli_transfer.with_fixed_angle(part.what, float(angles[0]))
        )
        result.append(Gate(kind, part.wires))
    return result


def _template_gates(
    piece: Piece, offset: int, template: type[Template], *options: object
) -> list[Gate]:
    """Return the gates of a template, each with the slot of its angle.

    The template is decomposed with 0, 1, 2, ... as its angles. Each rotation takes one entry
    unchanged, so its angle is then the index of that entry.
    """
    template_of_indices = template(np.arange(float(piece.n_angles)), piece.wires, *options)
    return [
        gate._replace(per_row=piece.per_row) if part.n_angles else gate
        for op in decompose(template_of_indices)
        for part, angles in pieces(op)
        for gate in gates(part, -1 if angles is None else offset + int(angles[0]))
    ]


@lru_cache(maxsize=256)
def _noisy_gates(
    make: Callable[..., Operator], n_wires: int, is_rotation: bool, lam: float
) -> list[Gate]:
    """Return one gate of an ansatz on the wires 0, 1, ..., followed by its noise if `lam` < 1.

    A rotation and its depolarizing channel are multiplied into a single gate.
    """
    wires = tuple(range(n_wires))
    noise = fixed_gates([channel(lam, wires)]) if lam < 1 else []
    if not is_rotation:
        return fixed_gates([make(wires)]) + noise
    kind = pauli_transfer.rotation(PAULI_ROTATIONS[make.__name__])
    return [Gate(pauli_transfer.Kind(noise[0].kind.terms @ kind.terms) if noise else kind, wires)]


def layout_gates(piece: Piece, offset: int, ansatz: Layout, lam: float = 1) -> list[Gate]:
    """Return the gates of one or more copies of an ansatz, with no PennyLane operation per gate."""
    result = []
    for start in range(0, len(piece.wires), ansatz.n_qubits):
        wires = piece.wires[start : start + ansatz.n_qubits]
        for make, qubits, weight, _ in ansatz.gates:
            parts = _noisy_gates(make, len(qubits), weight is not None, lam)
            if weight is None:
                wire_map: dict[Wire, Wire] = {k: wires[qubit] for k, qubit in enumerate(qubits)}
                result += [Gate(g.kind, tuple(wire_map[k] for k in g.wires)) for g in parts]
            else:
                gate_wires = tuple([wires[qubit] for qubit in qubits])
                result.append(Gate(parts[0].kind, gate_wires, offset + weight, piece.per_row))
    return result


class Structure:
    """Numbers the distinct operations of a batch of circuits, and collects their angles."""

    def __init__(self) -> None:
        self.pieces: list[tuple[Piece, ...]] = []
        # The first list holds the shared angles and the second the angles that differ by row, so
        # `Piece.per_row` indexes the pair.
        self.angles: tuple[list[Array], list[Array]] = ([], [])
        self._numbers: dict[int, int] = {}
        # The operators are kept alive because an id is unique only while its object exists.
        self._alive: list[Operator] = []

    def add(self, op: Operator) -> int:
        """Give `op` a new number and its own angles, even if it was added before."""
        lowered = list(pieces(op))
        for piece, angles in lowered:
            if angles is not None:
                self.angles[piece.per_row].append(angles)
        self.pieces.append(tuple(piece for piece, _ in lowered))
        self._alive.append(op)
        number = self._numbers[id(op)] = len(self.pieces) - 1
        return number

    def add_piece(self, piece: Piece, angles: Array) -> int:
        self.angles[piece.per_row].append(angles)
        self.pieces.append((piece,))
        return len(self.pieces) - 1

    def share(self, ops: Sequence[Operator]) -> tuple[int, ...]:
        """Return the numbers of `ops`, adding only the objects that have not been seen before.

        Comparing by identity is enough, because the circuits of one gradient mostly hold the very
        same operator objects.
        """
        known = self._numbers
        return tuple([known[key] if (key := id(op)) in known else self.add(op) for op in ops])
