"""Moves a circuit from wire labels that are tensors to the numbers that they hold."""

from collections.abc import Iterable, Iterator
from copy import copy

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pqc_embed._compat.wire_labels import labels_of, tensor_labels
from pqc_embed.lowering.movable_gates import movable_gates
from pqc_embed.lowering.parameters import on_other_wires
from pqc_embed.lowering.tapes import copy_tape


def _moved(op: Operator) -> Operator:
    # PennyLane's own map would lose a term or a factor where two labels become one.
    if isinstance(op, qml.ops.Sum | qml.ops.Prod):
        return (qml.sum if isinstance(op, qml.ops.Sum) else qml.prod)(*map(_moved, op.operands))
    if isinstance(op, qml.ops.SProd):
        return qml.s_prod(op.scalar, _moved(op.base))
    return on_other_wires(op, tensor_labels([*op.wires, *(getattr(op, "work_wires", None) or ())]))


def _gates(ops: Iterable[Operator]) -> Iterator[Operator]:
    for op in ops:
        yield from map(_moved, movable_gates([op])) if tensor_labels(op.wires) else [op]


def _measurement(measurement: MeasurementProcess) -> MeasurementProcess:
    if measurement.obs is None:
        return measurement.map_wires(tensor_labels(measurement.wires))
    found = copy(measurement)
    found.obs = _moved(measurement.obs)
    return found


def with_plain_labels(tape: QuantumScript) -> QuantumScript:
    """Return the tape itself, unless one of its wires is labelled by a tensor."""
    if not tensor_labels([wire for each in tape.circuit for wire in labels_of(each)]):
        return tape
    with qml.QueuingManager.stop_recording():
        ops, measurements = list(_gates(tape.operations)), map(_measurement, tape.measurements)
        found = copy_tape(tape, operations=ops, measurements=list(measurements))
    # The caller may have chosen the trainable parameters by their places.
    if list(map(id, found.data)) == list(map(id, tape.data)):
        found.trainable_params = tape.trainable_params
    return found
