"""Rewrites a tape until every trainable gate is a rotation by one number."""

from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pqc_embed._templates import PAULI_ROTATIONS


def is_rotation(op: Operator) -> bool:
    """Whether `op` is exp(i t G), with t its first parameter."""
    if op.name in PAULI_ROTATIONS or isinstance(op, qml.ops.Evolution):
        return True
    return (
        len(op.data) == 1
        and op.has_generator
        # Exp reports a generator too, but its parameter is i t.
        and "complex" not in qml.math.get_dtype_name(op.data[0])
    )


def _rotations(op: Operator) -> Iterator[Operator]:
    # The framework cannot carry a derivative through a decomposition of plain numbers. Such a
    # gate stays whole, and the transform refuses it if it is marked as trainable.
    if is_rotation(op) or not op.has_decomposition or qml.math.get_interface(*op.data) == "numpy":
        yield op
        return
    try:
        parts = op.decomposition()
    except NotImplementedError:  # As for SpecialUnitary, whose matrix autograd cannot trace.
        yield op
        return
    for part in parts:
        yield from _rotations(part)


def _mark_trainable(tape: QuantumScript) -> QuantumScript:
    parameters = tape.get_parameters(trainable_only=False)
    tape.trainable_params = qml.math.get_trainable_indices(parameters)
    return tape


def _stack(results: Sequence[Any]) -> Any:
    """Stack the leaves of equally nested results, be they values or Jacobians."""
    if isinstance(results[0], tuple | list):
        return tuple(_stack(parts) for parts in zip(*results, strict=True))
    return qml.math.stack(results)


@qml.QueuingManager.stop_recording()
def expand(tape: QuantumScript, aux_wire: Any = None, device_wires: Any = None) -> tuple[Any, Any]:
    """Decompose trainable gates, and split a batch whose own entries are trainable."""
    trainable = {tape.par_info[index]["op_idx"] for index in tape.trainable_params}
    gates = [op for index, op in enumerate(tape.operations) if index in trainable]
    if not all(map(is_rotation, gates)):
        operations = [
            part
            for index, op in enumerate(tape.operations)
            for part in (_rotations(op) if index in trainable else [op])
        ]
        if list(map(id, operations)) != list(map(id, tape.operations)):
            tape = _mark_trainable(QuantumScript(operations, tape.measurements, tape.shots))
    # PennyLane contracts a Jacobian as if each parameter were one number.
    if any(op.batch_size for op in gates):
        rows, _ = qml.transforms.broadcast_expand(tape)
        return rows, _stack
    return [tape], itemgetter(0)
