"""Keeps PennyLane's full metric tensor from the gates that it gets wrong.

It applies each gate's generator as if that were unitary, which the generator of a controlled
rotation or a phase shift is not. Its `allow_nonunitary=False` is no cure, because that refuses
all but three of the gates whose generator is unitary.
"""

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pqc_embed._types import Batch

# The generator of each of these gates is one Pauli word.
_PAULI_ROTATIONS = {"RX", "RY", "RZ", "IsingXX", "IsingYY", "IsingZZ", "MultiRZ", "PauliRot"}


def _is_safe(op: Operator) -> bool:
    return op.name in _PAULI_ROTATIONS or not any(map(qml.math.requires_grad, op.data))


@qml.transform
def _with_unitary_generators(tape: QuantumScript) -> Batch:
    (lowered,), postprocess = qml.transforms.decompose(
        tape, gate_set=qml.decomposition.gate_sets.ROTATIONS_PLUS_CNOT, stopping_condition=_is_safe
    )
    # A global phase adds nothing to the metric, and its generator has no wire to act on.
    ops = [op for op in lowered.operations if not isinstance(op, qml.GlobalPhase)]
    lowered = lowered.copy(operations=ops)
    angles = lowered.get_parameters(trainable_only=False)
    lowered.trainable_params = qml.math.get_trainable_indices(angles)
    return [lowered], postprocess


def full_metric_tensor(qnode: qml.QNode) -> qml.QNode:
    """Return a QNode from the weights to the whole Fubini-Study metric of `qnode`."""
    return qml.metric_tensor(_with_unitary_generators(qnode))
