"""Converts PennyLane operations to a `Program`, and separates out their angles.

A template becomes one `Listing`, which is expanded to its gates only when the program is compiled.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pennylane as qml
from autograd.tracer import getval
from pennylane.exceptions import DeviceError
from pennylane.operation import Channel, Operator, StatePrepBase

from pqc_embed._compat.wire_labels import labels_of
from pqc_embed._types import Array, Wire
from pqc_embed.circuits.ansatz_operations import HierarchicalCircuit
from pqc_embed.circuits.noise import NoisyCircuit, channel
from pqc_embed.circuits.row_preparation import MixedDataset
from pqc_embed.circuits.votes import Majority, Vote
from pqc_embed.lowering.evolution import Evolve, evolution
from pqc_embed.lowering.own_operations import COMMON_GATES, PAULI_ROTATIONS, USUAL_GATES, Template
from pqc_embed.lowering.parameters import without_tensors
from pqc_embed.lowering.state_operations import StatePrep, SummedRows
from pqc_embed.lowering.tensors import to_numpy
from pqc_embed.lowering.walker import Target, decompose, lower
from pqc_embed.simulator import passes, pauli_transfer
from pqc_embed.simulator.pauli_transfer import ROTATIONS, Kind
from pqc_embed.simulator.program import Gate, Listing, Piece, Program, Request, Slot
from pqc_embed.tracing.listing import ListedAnsatz

NAME = "pqc_embed.tree"
# From this width on, a pure state is given by its amplitudes, and not its Pauli coefficients.
WIDE_STATE = 6
_NO_EFFECT = {"Barrier", "GlobalPhase", "Identity", "Snapshot", "WireCut"}
_RUN_ROW_BY_ROW = (StatePrepBase, Evolve, qml.SpecialUnitary)
_COMMON_TRANSFERS = {
    kind: pauli_transfer.fixed(kind.compute_matrix().astype(complex).tobytes(), kind.num_wires)
    for kind in COMMON_GATES
}
# A part is a piece with its angles: a vector, a matrix with a vector for each row, or None.
Part = tuple[Kind | Listing, tuple[Wire, ...], Array | None]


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
    # A gate whose parameters are plain angles is decomposed, so that one executable serves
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


def _transfer_of(op: Operator) -> Kind:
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


def parts_of(op: Operator) -> Iterator[Part]:
    is_usual = type(op) in USUAL_GATES or isinstance(op, Template | MixedDataset)
    return filter(None, map(_part, [op] if is_usual else lower([op], _KERNELS)))


def _part(op: Operator) -> Part | None:
    """Convert a lowered operation, or return None if it has no effect."""
    wires = labels_of(op)
    if type(op) in _COMMON_TRANSFERS:
        return _COMMON_TRANSFERS[type(op)], wires, None
    if (word := _rotation_word(op)) is not None:
        return ROTATIONS[word], wires, to_numpy(op.data[0])[..., None]
    if isinstance(op, HierarchicalCircuit | NoisyCircuit):
        return AnsatzGates(*op.hyperparameters.values()), wires, to_numpy(op.data[0])
    if isinstance(op, Template):
        return (
            _TemplateGates(type(op), (*op.hyperparameters.values(),)),
            wires,
            to_numpy(op.data[0]),
        )
    if isinstance(op, Vote):
        return _VoteGates(op.levels, op.lam), wires, None
    if isinstance(op, StatePrep) and len(wires) >= WIDE_STATE:
        numbers = np.ascontiguousarray(to_numpy(op.data[0]), complex).view(float)
        return pauli_transfer.AMPLITUDES, wires, numbers
    if is_given(op):
        return pauli_transfer.GIVEN, wires, op.coefficients
    if isinstance(op, MixedDataset):
        return _part(op.rows())
    if wires and op.name not in _NO_EFFECT:
        return _transfer_of(without_tensors(op)), wires, None
    return None


def fixed_gates(ops: Iterable[Operator]) -> list[Gate]:
    """Return the gates of `ops`, with every angle built into its gate's transfer matrix."""
    result = []
    for kind, wires, angles in (part for op in ops for part in parts_of(op)):
        assert isinstance(kind, Kind)
        result.append(
            Gate(kind if angles is None else kind.with_fixed_angle(float(angles[0])), wires)
        )
    return result


def _noisy_gates(
    make: Callable[..., Operator], n_wires: int, is_rotation: bool, lam: float
) -> list[Gate]:
    """Return one gate of an ansatz on the wires 0, 1, ..., followed by its noise if `lam` < 1."""
    wires = tuple(range(n_wires))
    if is_rotation:
        gates = [Gate(ROTATIONS[PAULI_ROTATIONS[make.__name__]], wires)]
    elif make in _COMMON_TRANSFERS:
        gates = [Gate(_COMMON_TRANSFERS[make], wires)]
    else:
        gates = fixed_gates([make(wires)])
    if lam == 1:
        return gates
    (noise,) = fixed_gates([channel(lam, wires)])
    return passes.with_channel(gates, noise.kind.terms[0], wires)


@dataclass(frozen=True)
class AnsatzGates:
    """Lists one or more copies of an ansatz, with no PennyLane operation per gate."""

    ansatz: ListedAnsatz
    lam: float = 1

    def gates(self, wires: tuple[Wire, ...], slots: Sequence[Slot]) -> list[Gate]:
        result: list[Gate] = []
        known: dict[Hashable, list[Gate]] = {}
        for start in range(0, len(wires), self.ansatz.n_qubits):
            for make, qubits, weight in self.ansatz.gates:
                if (key := (make, len(qubits), weight is not None)) not in known:
                    known[key] = _noisy_gates(*key, self.lam)
                own = tuple([wires[start + qubit] for qubit in qubits])
                if weight is None:
                    result += passes.on_wires(known[key], own)
                else:
                    result.append(Gate(known[key][0].kind, own, *slots[weight]))
        return result


@dataclass(frozen=True)
class _TemplateGates:
    template: type[Template]
    options: tuple[Hashable, ...]

    def gates(self, wires: tuple[Wire, ...], slots: Sequence[Slot]) -> list[Gate]:
        """Decompose with 0, 1, 2, ... as the angles, so that each angle names its own entry."""
        result: list[Gate] = []
        ops = decompose(self.template(np.arange(float(len(slots))), wires, *self.options))
        for what, own, angles in (part for op in ops for part in parts_of(op)):
            taken = [] if angles is None else [slots[int(k)] for k in angles]
            if isinstance(what, Kind):
                result.append(Gate(what, own, *(taken[0] if taken else ())))
            else:
                result += what.gates(own, taken)
        return result


@dataclass(frozen=True)
class _VoteGates:
    levels: int
    lam: float

    def gates(self, wires: tuple[Wire, ...], slots: Sequence[Slot]) -> list[Gate]:
        return passes.vote(wires[0], self.levels, _noisy_gates(Majority, 3, False, self.lam))


def identities(ops: Sequence[Operator]) -> Sequence[Hashable]:
    """Return a key for each gate, which is the same for the same object in another circuit.

    Identity is enough, because the circuits of one gradient mostly hold the very same objects. An
    object that one circuit holds twice gets two keys, as each place has its own gradient.
    """
    found: list[Hashable] = list(map(id, ops))
    if len(set(found)) < len(found):
        seen = Counter[Hashable]()
        for position, key in enumerate(found):
            found[position] = (key, seen[key]) if seen[key] and ops[position].data else key
            seen[key] += 1
    return found


class ProgramBuilder:
    """Numbers the distinct operations of some circuits, and collects the `angles` of each input."""

    def __init__(self) -> None:
        self.angles: list[Array] = []
        self.requests: list[Request] = []
        self._operations: list[tuple[Piece, ...]] = []
        self._numbers: dict[Hashable, int] = {}

    def add(self, parts: Iterable[Part]) -> int:
        """Add an operation, and return its number."""
        pieces = []
        for what, wires, angles in parts:
            if angles is None:
                pieces.append(Piece(what, wires))
            else:
                pieces.append(Piece(what, wires, range(len(self.angles), len(self.angles) + 1)))
                self.angles.append(angles)
        self._operations.append(tuple(pieces))
        return len(self._operations) - 1

    def share(self, ops: Sequence[Operator]) -> tuple[int, ...]:
        """Return the numbers of `ops`, adding those that are new. The caller keeps them alive."""
        known, keys = self._numbers, identities(ops)
        for key, op in zip(keys, ops, strict=True):
            if key not in known:
                known[key] = self.add(parts_of(op))
        return tuple(map(known.__getitem__, keys))

    def input_of(self, number: int) -> int | None:
        """Return the input that holds the angles of a native operation, if it has an effect."""
        return next((k for piece in self._operations[number] for k in piece.inputs), None)

    def program(self) -> Program:
        inputs = tuple([(each.shape[-1], each.ndim > 1) for each in self.angles])
        return Program(inputs, tuple(self._operations), tuple(self.requests))
