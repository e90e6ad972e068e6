"""The circuit of a QNode, as a Qiskit circuit."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import pennylane as qml

from pqc_embed._threads import locked

if TYPE_CHECKING:
    from qiskit import QuantumCircuit


def to_qiskit(qnode: qml.QNode) -> Callable[..., "QuantumCircuit"]:
    """Return a function from the QNode's arguments to its circuit, measured and not transpiled.

    Qubits are reused if the QNode's device would reuse them. Bit k reads the k-th measured wire.
    A mixed dataset leaves the vector `row` as parameters: the rotation angle of each feature,
    which is twice its entry in `Dataset.angles`, and then pi times the label.

    >>> import pqc_embed as pe
    >>> circuit = pe.to_qiskit(pe.model_qnode(pe.Hierarchical(2)))([0.1] * 9, [0.3, 0.4])
    >>> dict(circuit.count_ops())
    {'rx': 6, 'rz': 3, 'ry': 2, 'cx': 1, 'measure': 1}
    """
    from pqc_embed.devices.qiskit.export import as_circuit

    if not isinstance(qnode, qml.QNode):
        raise TypeError(
            f"`qnode` must be a QNode, got {qnode!r}. Pass, say, pe.model_qnode(ansatz)."
        )
    setup = getattr(qnode.device, "setup", None)
    if (noise := getattr(setup, "noise", None)) is not None:
        raise ValueError(
            f"`qnode` must have no noise, which a Qiskit circuit cannot hold, got {noise!r}. "
            "Build it with noise=None, and run the circuit on a backend with noise."
        )

    @locked
    def circuit(*args: object, **kwargs: object) -> "QuantumCircuit":
        tapes, _ = qml.workflow.construct_batch(qnode, level="user")(*args, **kwargs)
        if len(tapes) != 1:
            raise ValueError(
                f"`qnode` must make one circuit, got {len(tapes)}. Remove the transform that "
                "splits it."
            )
        return as_circuit(tapes[0], qnode.device.wires, reuse=bool(getattr(setup, "reuse", 0)))

    return circuit
