"""Replacements for the gates that PennyLane's simulators accept and then get wrong.

Each takes one gate, and returns the gates that stand for it, or None if it is not at fault.
"""

import pennylane as qml
from pennylane.operation import Operator

from pqc_embed.lowering.parameters import is_traced
from pqc_embed.lowering.plain_gates import plain_gates
from pqc_embed.lowering.rotations import as_pauli_rotations, is_rotation
from pqc_embed.lowering.stand_in_rotations import StandIn
from pqc_embed.lowering.wrappers import core_of, has_whole_power, is_wrapper, with_base

_WIDEST_MATRIX = 8  # A wider gate is not worth its matrix.


def _idle_with_batch(op: Operator) -> list[Operator]:
    """Return a rotation by zero that keeps the batch of a gate that does nothing."""
    return [qml.RZ(0 * op.data[0], op.wires[0])]


def batched_gates(op: Operator) -> list[Operator] | None:
    if not op.batch_size:
        return None
    if isinstance(op, qml.PhaseShift | qml.U1):  # `default.mixed` loses their PyTorch gradient.
        return [qml.RZ(op.data[0], op.wires)]
    if set(op.hyperparameters.get("pauli_word", "")) == {"I"}:  # `default.mixed` loses the batch.
        return _idle_with_batch(op)
    if isinstance(op, qml.IsingXY):  # PennyLane cannot make its batched matrix in PyTorch.
        return op.decomposition()
    return None


def is_too_wide_for_autograd(op: Operator) -> bool:
    """Whether `default.mixed` would fail to backpropagate through the gate's matrix."""
    return len(op.wires) > 2 and qml.math.get_interface(*op.data) == "autograd"


def double_excitations(op: Operator) -> list[Operator] | None:
    """`default.mixed` takes these whole, although they are too wide for autograd there."""
    is_excitation = isinstance(op, qml.DoubleExcitationPlus | qml.DoubleExcitationMinus)
    if is_excitation and is_too_wide_for_autograd(op):
        return as_pauli_rotations(op) or [op]
    return None


def is_traced_wrapper(op: Operator) -> bool:
    """Whether `default.mixed` would decompose it by its matrix, and lose the rotations by zero."""
    return is_wrapper(op) and is_traced(op)


def traced_wrappers(op: Operator) -> list[Operator] | None:
    if is_traced_wrapper(op) and is_rotation(op):
        return as_pauli_rotations(op) or [op]
    return None


def thermal_relaxation(op: Operator) -> list[Operator] | None:
    """PennyLane cannot make this channel's Kraus matrices from PyTorch tensors."""
    is_relaxation = isinstance(op, qml.ThermalRelaxationError)
    if not is_relaxation or qml.math.get_interface(*op.data) != "torch":
        return None
    excited, t1, t2, duration = qml.math.stack(op.data)
    # The damping leaves exp(-duration / 2 t1) of the coherence, and the flips take the rest.
    coherence = qml.math.exp(duration / (2 * t1) - duration / t2)
    return [
        qml.GeneralizedAmplitudeDamping(1 - qml.math.exp(-duration / t1), excited, op.wires),
        qml.PhaseFlip((1 - coherence) / 2, op.wires),
    ]


def _with_positive_powers(op: Operator) -> Operator:
    if not is_wrapper(op):
        return op
    base = _with_positive_powers(op.base)
    if has_whole_power(op) and op.z < 0:
        return qml.pow(qml.adjoint(base), -op.z)
    return op if base is op.base else with_base(op, base, {})


def negative_powers(op: Operator) -> list[Operator] | None:
    """A negative power may have no decomposition, where the power of the adjoint has one."""
    found = _with_positive_powers(op)
    return None if found is op else [found]


def _as_rotations_or_matrix(op: Operator) -> list[Operator]:
    if not op.wires:
        return []
    if is_rotation(op) and (rotations := as_pauli_rotations(op)) is not None:
        return rotations or _idle_with_batch(op)
    if op.has_matrix and len(op.wires) <= _WIDEST_MATRIX and not (op.batch_size or is_traced(op)):
        return [qml.QubitUnitary(op.matrix(), op.wires)]
    return [_with_positive_powers(op)]


def unsupported_by_lightning(op: Operator) -> list[Operator] | None:
    """The adjoint method of `lightning.qubit` fails on these, or miscounts later parameters."""
    if is_wrapper(op):
        is_nested = isinstance(op.base, qml.ops.SymbolicOp | qml.ops.CompositeOp)
        is_known = isinstance(op, qml.ops.Controlled) and op.base.name in ("RX", "RY", "RZ")
        is_unsupported = is_nested or (bool(op.data) and not is_known)
    else:
        # Lightning would decompose a stand-in by its matrix, which it cannot trace.
        kinds = qml.ControlledQubitUnitary | qml.BlockEncode | qml.OrbitalRotation | StandIn
        is_unsupported = isinstance(op, kinds)
    return _as_rotations_or_matrix(op) if is_unsupported else None


def wrapped_block_encodings(op: Operator) -> list[Operator] | None:
    """A block encoding has no decomposition, which a device needs of a wrapped gate."""
    is_wrapped = is_wrapper(op) and isinstance(core_of(op), qml.BlockEncode)
    return _as_rotations_or_matrix(op) if is_wrapped else None


def later_states(op: Operator) -> list[Operator] | None:
    """`default.mixed` looks for the matrix of a state that is not the circuit's first gate."""
    return list(plain_gates([op])) if isinstance(op, qml.StatePrep | qml.Superposition) else None
