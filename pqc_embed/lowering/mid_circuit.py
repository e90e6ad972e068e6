"""Resets and measurements in the middle of a circuit."""

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pqc_embed._types import Wire
from pqc_embed.lowering.tapes import copy_tape


def is_reset(op: Operator) -> bool:
    if isinstance(op, qml.ops.MidMeasure):
        return op.reset and op.postselect is None
    is_fixed = isinstance(op, qml.ResetError) and all(isinstance(p, float | int) for p in op.data)
    return is_fixed and op.data == (1, 0)


def outcomes_of(op: Operator) -> set[frozenset[tuple[Wire, int]]]:
    """Return each set of outcomes, by wire, at which a conditional gate acts.

    PennyLane lists the measurements in a random order.
    """
    wires = [each.wires[0] for each in op.meas_val.measurements]
    return {frozenset(zip(wires, bits, strict=True)) for bits, acts in op.meas_val.items() if acts}


def deferred(tape: QuantumScript) -> QuantumScript:
    """Replace mid-circuit measurements by controlled gates, and mere resets by a channel."""
    if qml.ops.MidMeasure not in map(type, tape.operations):
        return tape
    has_conditions = any(isinstance(op, qml.ops.Conditional) for op in tape.operations)
    if not has_conditions and all(each.mv is None for each in tape.measurements):
        # Deferring a reset would take one more wire, which a device with fixed wires may lack.
        ops = [qml.ResetError(1, 0, op.wires) if is_reset(op) else op for op in tape.operations]
        tape = tape.copy(operations=ops)
    (found,), _ = qml.defer_measurements(tape, allow_postselect=False)
    return copy_tape(found)
