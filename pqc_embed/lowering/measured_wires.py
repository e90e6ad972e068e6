"""Names the wires of a measurement that names none, such as `qml.probs()`."""

import pennylane as qml
from pennylane.measurements import CountsMP, MeasurementProcess, ProbabilityMP, SampleMP
from pennylane.operation import Operator, StatePrepBase
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pqc_embed.lowering.parameters import without_tensors
from pqc_embed.lowering.walker import Target, lower


def _is_simulated_whole(op: Operator) -> bool:
    op = without_tensors(op)
    return op.has_matrix or isinstance(op, qml.StatePrep) or not op.has_decomposition


def wire_order(tape: QuantumScript) -> Wires:
    """Return the wires that `qml.probs()` covers on PennyLane's simulators without fixed wires.

    They number the wires in the order in which their own decomposition meets them.
    """
    first = [op for op in tape.operations[:1] if isinstance(op, StatePrepBase)]
    rest = lower(tape.operations[len(first) :], Target(is_native=_is_simulated_whole))
    tape = QuantumScript([*first, *map(without_tensors, rest)], tape.measurements)
    position = dict(zip(tape.wires, tape.map_to_standard_wires().wires, strict=True))
    return Wires(sorted(position, key=position.__getitem__))


def _is_bare(measurement: MeasurementProcess) -> bool:
    return isinstance(measurement, ProbabilityMP | SampleMP | CountsMP) and not measurement.wires


def _on(measurement: MeasurementProcess, wires: Wires) -> MeasurementProcess:
    if isinstance(measurement, CountsMP):
        return CountsMP(wires=wires, all_outcomes=measurement.all_outcomes)
    return type(measurement)(wires=wires)


def with_measured_wires(tape: QuantumScript, device_wires: Wires | None) -> QuantumScript:
    """Name the wires before lowering, which could reorder them or add some."""
    if not any(map(_is_bare, tape.measurements)):
        return tape
    wires = device_wires or wire_order(tape)
    found = [_on(m, wires) if _is_bare(m) else m for m in tape.measurements]
    return tape.copy(measurements=found, trainable_params=tape.trainable_params)
