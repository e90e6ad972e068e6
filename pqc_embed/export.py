"""The circuit of a QNode, as a Qiskit circuit."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import pennylane as qml

from pqc_embed._compat.queue_lock import locked
from pqc_embed.circuits.cost_and_model_circuits import ModelCircuit, whole_templates
from pqc_embed.circuits.votes import Vote
from pqc_embed.execution.wrapper_device import plan_of

if TYPE_CHECKING:
    from qiskit import QuantumCircuit

    from pqc_embed.devices.qiskit.sampling import BackendLike


def to_qiskit(
    qnode: qml.QNode, *, backend: "BackendLike" = None
) -> Callable[..., "QuantumCircuit"]:
    """Return a function from the QNode's arguments to its circuit, with its measurements.

    Bit k reads the k-th measured wire. A mixed dataset leaves the vector `row` as parameters: the
    rotation angle of each feature, which is twice its entry in `Dataset.angles`, and then pi times
    the label.

    Args:
        qnode: Any QNode without `noise`.
        backend: A Qiskit backend. The circuit is then the one that "pqc_embed.qiskit" would send to
            that chip, with the delays that a simulator needs. It reuses qubits only if the chip
            has too few, or with reuse=True. Without a backend, the circuit is not transpiled, and
            reuses qubits if the QNode's own device does.

    >>> import pqc_embed as pe
    >>> circuit = pe.to_qiskit(pe.model_qnode(pe.Hierarchical(2)))([0.1] * 9, [0.3, 0.4])
    >>> dict(circuit.count_ops())
    {'rx': 6, 'rz': 3, 'ry': 2, 'cx': 1, 'measure': 1}
    """
    from pqc_embed.devices.qiskit.export import as_circuit, transpiler_of

    if not isinstance(qnode, qml.QNode):
        raise TypeError(
            f"`qnode` must be a QNode, got {qnode!r}. Pass, say, pe.model_qnode(ansatz)."
        )
    plan = plan_of(qnode.device)
    if (noise := plan.noise) is not None:
        raise ValueError(
            f"`qnode` must have no noise, which a Qiskit circuit cannot hold, got {noise!r}. "
            "Build it with noise=None, and run the circuit on a backend with noise."
        )

    @locked
    def circuit(*args: object, **kwargs: object) -> "QuantumCircuit":
        # A device runs one copy of a model that votes, and counts the votes itself.
        one_copy = backend is not None and isinstance(qnode.func, ModelCircuit)
        with whole_templates(one_copy):
            tapes, _ = qml.workflow.construct_batch(qnode, level="user")(*args, **kwargs)
        if len(tapes) != 1:
            raise ValueError(
                f"`qnode` must make one circuit, got {len(tapes)}. Remove the transform that "
                "splits it."
            )
        (tape,), wires = tapes, qnode.device.wires
        if backend is None:
            return as_circuit(tape, wires, bool(plan.reuse), None)
        tape = tape.copy(operations=[op for op in tape.operations if not isinstance(op, Vote)])
        if plan.reuse:  # The circuit was then built on wires of its own.
            wires = None
        return as_circuit(tape, wires, plan.asked_reuse, transpiler_of(backend))

    return circuit
