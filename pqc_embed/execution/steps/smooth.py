"""Rewrites the users' gates that a device would run or differentiate wrongly. Noise is in place."""

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pqc_embed._types import Batch
from pqc_embed.circuits.ansatz import HierarchicalCircuit
from pqc_embed.circuits.gates import (
    UNTRACEABLE,
    core_of,
    has_whole_power,
    is_traced,
    is_wrapper,
    plain_gates,
    with_base,
)
from pqc_embed.circuits.recording import Recording
from pqc_embed.execution.setup import Setup, alone
from pqc_embed.execution.smoothing import is_delicate, is_steady, smoothed
from pqc_embed.rewriting.batches import split_rows, stack_rows
from pqc_embed.rewriting.rotations import commuting_turns, has_smooth_matrix, is_rotation, remade


def _backpropagates(op: Operator) -> bool:
    if is_steady(op) or not has_smooth_matrix(op) or isinstance(op, qml.ops.Pow):
        return is_steady(op)
    try:
        op.matrix()
    except UNTRACEABLE:
        return False
    return True


def _is_too_wide(op: Operator) -> bool:
    """Whether `default.mixed` would fail to backpropagate through its matrix."""
    return len(op.wires) > 2 and qml.math.get_interface(*op.data) == "autograd"


def _goes_by_value(op: Operator, setup: Setup) -> bool:
    """Whether `default.mixed` would decompose it by its matrix, and drop the turns by zero."""
    return bool(setup.backprop and setup.can.channels) and is_wrapper(op) and is_traced(op)


def _is_rare(op: Operator) -> bool:
    """Whether the adjoint method of `lightning.qubit` would fail on this gate, or lose count."""
    if is_wrapper(op):
        nested = isinstance(op.base, qml.ops.SymbolicOp | qml.ops.CompositeOp)
        known = isinstance(op, qml.ops.Controlled) and op.base.name in ("RX", "RY", "RZ")
        return nested or (bool(op.data) and not known)
    return isinstance(op, qml.ControlledQubitUnitary | qml.BlockEncode | qml.OrbitalRotation)


def _common(op: Operator) -> list[Operator]:
    """Return a gate as Pauli rotations or as a fixed matrix, if it can be either."""
    if not op.wires:
        return []
    if is_rotation(op) and (turns := commuting_turns(op)) is not None:
        return turns or [qml.RZ(0 * op.data[0], op.wires[0])]  # A phase, which may have a batch.
    if op.has_matrix and len(op.wires) <= 8 and not (op.batch_size or is_traced(op)):
        return [qml.QubitUnitary(op.matrix(), op.wires)]
    return [_inverted(op)]


def _inverted(op: Operator) -> Operator:
    """Write negative powers, which may have no decomposition, with adjoints."""
    if not is_wrapper(op):
        return op
    base = _inverted(op.base)
    if has_whole_power(op) and op.z < 0:
        return qml.pow(qml.adjoint(base), -op.z)
    return op if base is op.base else with_base(op, base, {})


def _safe(op: Operator, setup: Setup, first: bool) -> list[Operator]:
    """Avoid the gates that PennyLane's simulators accept and then get wrong."""
    if isinstance(op, HierarchicalCircuit) and isinstance(op.hyperparameters["ansatz"], Recording):
        return [gate for part in op.decomposition() for gate in _safe(part, setup, first=False)]
    if op.batch_size and isinstance(op, qml.PhaseShift | qml.U1):
        return [qml.RZ(op.data[0], op.wires)]  # `default.mixed` loses their PyTorch gradient.
    if op.batch_size and set(op.hyperparameters.get("pauli_word", "")) == {"I"}:
        return [qml.RZ(0 * op.data[0], op.wires[0])]  # `default.mixed` loses the batch.
    if op.batch_size and isinstance(op, qml.IsingXY):  # Its matrix fails in PyTorch.
        return op.decomposition()
    if isinstance(op, qml.DoubleExcitationPlus | qml.DoubleExcitationMinus) and _is_too_wide(op):
        return commuting_turns(op) or [op]
    if _goes_by_value(op, setup) and is_rotation(op):
        return commuting_turns(op) or [op]
    if not setup.can.rare_gates and _is_rare(op):
        return _common(op)
    if is_wrapper(op) and isinstance(core_of(op), qml.BlockEncode):  # It has no decomposition.
        return _common(op)
    if isinstance(op, qml.StatePrep | qml.Superposition) and not first:
        return list(plain_gates([op]))  # `default.mixed` looks for a matrix.
    return [_inverted(op)]


def _repaired(tape: QuantumScript, setup: Setup) -> QuantumScript:
    ops = [gate for k, op in enumerate(tape.operations) for gate in _safe(op, setup, first=not k)]
    same = list(map(id, ops)) == list(map(id, tape.operations))
    return tape if same else remade(tape, operations=ops)


@qml.transform
def smooth(tape: QuantumScript, setup: Setup) -> Batch:
    if not setup.own_gates or setup.can.takes_dataset:
        return alone(tape)
    if not (delicate := list(filter(is_delicate, tape.operations))):
        return alone(_repaired(tape, setup))

    def keep(op: Operator) -> bool:
        if setup.backprop and op is tape[0] and isinstance(op, qml.StatePrep):
            return True
        if (
            not setup.backprop
            or (setup.can.channels and _is_too_wide(op))
            or _goes_by_value(op, setup)
        ):
            return is_steady(op)
        return _backpropagates(op)

    if any(op.batch_size and not keep(op) for op in delicate):
        tapes, join = smooth(split_rows(tape), setup)
        return tapes, lambda results: stack_rows(join(results))
    ops = list(smoothed(tape.operations, keep, first_order=not setup.backprop))
    return alone(_repaired(remade(tape, operations=ops), setup))
