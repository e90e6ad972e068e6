"""Prepares a tape for the Hadamard test, in the forward pass, while its parameters are traced."""

import pennylane as qml
from pennylane.measurements import MeasurementProcess, ProbabilityMP
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.wires import Wires, WiresLike

from pqc_embed import _checks
from pqc_embed._compat.call_stack import running_execution
from pqc_embed._compat.queue_lock import locked
from pqc_embed._compat.wire_labels import tensor_labels
from pqc_embed._types import Batch, Wire
from pqc_embed.gradients.ancilla import DeviceWires
from pqc_embed.gradients.hadamard_readout import READOUTS
from pqc_embed.lowering.differentiable import as_rotations
from pqc_embed.lowering.measured_wires import with_measured_wires
from pqc_embed.lowering.observables import as_sentence
from pqc_embed.lowering.plain_labels import with_plain_labels
from pqc_embed.lowering.rotations import is_rotation
from pqc_embed.lowering.synthesis import is_exponential_under_autograd
from pqc_embed.lowering.tapes import copy_tape, split_shots
from pqc_embed.lowering.tensors import may_train, real_part


def is_linear(observable: Operator) -> bool:
    """Whether the observable's only parameters are coefficients of Pauli words."""
    if isinstance(observable, qml.ops.SProd):
        return is_linear(observable.base)
    if isinstance(observable, qml.ops.Sum | qml.ops.Prod):
        return all(map(is_linear, observable))
    return not observable.data


def _stays_whole(op: qml.operation.Operator) -> bool:
    # To decompose a controlled power, a device takes a matrix power, which autograd cannot trace.
    raised = isinstance(op, qml.ops.Controlled) and isinstance(op.base, qml.ops.Pow)
    return is_rotation(op) and not raised


def _stays_whole_if_applied(op: Operator) -> bool:
    """The circuits of an applied transform keep their tensors, and may be backpropagated."""
    return _stays_whole(op) and not is_exponential_under_autograd(op)


def _in_pauli_words(measurement: MeasurementProcess) -> MeasurementProcess:
    observable = measurement.obs
    if isinstance(measurement, ProbabilityMP) or observable is None or is_linear(observable):
        return measurement
    if not any(map(may_train, observable.data)):
        return measurement
    terms = as_sentence(observable).items()
    words = [word.operation(wire_order=observable.wires) for word, _ in terms]
    return type(measurement)(qml.sum(*map(qml.s_prod, [real_part(c) for _, c in terms], words)))


@locked
def expand(
    tape: QuantumScript,
    aux_wire: Wire = None,
    device_wires: WiresLike | None = None,
    *,
    readout: str = "ancilla",
) -> Batch:
    """Lower the tape until only rotations and coefficients are trainable, none with a batch."""
    _checks.choice("readout", readout, READOUTS)
    if copies := split_shots(tape):
        return qml.transform(expand)(copies, aux_wire, device_wires)
    n_gates = len(tape.operations)
    marked = {tape.par_info[index]["op_idx"] - n_gates for index in tape.trainable_params}
    if max(marked, default=-1) >= 0:
        # Under `jax.jit` this runs again, when even the fixed observables hold JAX arrays.
        pairs = enumerate(tape.measurements)
        measurements = [_in_pauli_words(each) if m in marked else each for m, each in pairs]
        if list(map(id, measurements)) != list(map(id, tape.measurements)):
            # Under JAX, an applied transform gets plain arrays, so the gates must keep their marks.
            of_gates = {k for k in tape.trainable_params if tape.par_info[k]["op_idx"] < n_gates}
            tape = copy_tape(tape, measurements=measurements)
            tape.trainable_params = sorted({*of_gates, *tape.trainable_params})
    carried = [op.available for op in tape.operations[-1:] if isinstance(op, DeviceWires)]
    told = next(iter(carried), None) if device_wires is None else Wires(device_wires)
    running = running_execution()
    available = running and running.device.wires
    # Another's device that is itself labelled by tensors knows its wires only by those.
    if not tensor_labels(available or told or ()):
        tape = with_plain_labels(tape)
    # The result of a transform that is applied, not used as `diff_method`, may be differentiated.
    first_order = bool(running and running.max_diff == 1 and not running.has_final_transform)
    if known := available or told:
        tape = with_measured_wires(tape, known)
    elif aux_wire is None:
        tape = with_measured_wires(tape, None)
    if available and told is None:
        ops = [*tape.operations, DeviceWires(available)]
        tape = tape.copy(operations=ops, trainable_params=tape.trainable_params)
    is_applied = running is not None and running.has_final_transform
    keep = _stays_whole_if_applied if is_applied else _stays_whole
    return as_rotations(tape, keep, first_order=first_order)
