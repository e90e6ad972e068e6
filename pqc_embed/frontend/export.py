"""The circuit of a QNode, as a Qiskit circuit."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Weights
from pqc_embed.circuits.ansatz import check_weights
from pqc_embed.circuits.cost_and_model_circuits import CostCircuit, ModelCircuit
from pqc_embed.circuits.row_preparation import MixedDataset
from pqc_embed.circuits.votes import Vote
from pqc_embed.frontend.builders import BuiltQNode
from pqc_embed.frontend.copies.choice import follows_from_one
from pqc_embed.frontend.qnode import users_transforms
from pqc_embed.frontend.wrapper_device import plan_of

if TYPE_CHECKING:
    from qiskit import QuantumCircuit

    from pqc_embed.vendors.qiskit.chosen_backend import BackendLike


def _is_polynomial(qnode: qml.QNode) -> bool:
    is_cost = isinstance(qnode, BuiltQNode) and qnode.request.data is not None
    return is_cost and follows_from_one(qnode.request) and not users_transforms(qnode)


def _as_sent_to_chip(qnode: qml.QNode, tape: QuantumScript, weights: Weights) -> QuantumScript:
    """Return the circuit on its tree's own qubits, and as one copy if the cost has several."""
    function = qnode.func
    if function.ansatz.classes > 1:
        raise ValueError(
            f"`qnode` must make one circuit, got one for each of {function.ansatz.classes} classes "
            "on a chip. Export each class, with classes=1 and its own part of the weights."
        )
    if _is_polynomial(qnode):
        copy, data = (
            function.one_copy(check_weights(function.ansatz, weights)),
            function.preparation,
        )
        if np.abs(copy.polynomial.x).max() > 1e-12:
            raise ValueError(
                "`qnode` must measure in one basis, got two for a vote under the 'fredkin' cost. "
                "Export the model instead, or use labels of 0 and 1."
            )
        n = function.ansatz.n_qubits
        wires = function.model_wires[:n]
        rows = MixedDataset(
            data.angles[:, :n], data.probabilities, (*range(n),), wires, data.mapped
        )
        tape = QuantumScript([rows, *copy.models[0]], [qml.probs([copy.output])])
    placement = function.ansatz.placement(function.model_wires)
    return tape if placement is None else tape.copy(operations=[*tape.operations, placement])


def to_qiskit(
    qnode: qml.QNode, *, backend: "BackendLike" = None
) -> Callable[..., "QuantumCircuit"]:
    """Return a function from the QNode's arguments to its circuit, with its measurements.

    Bit k reads the k-th measured wire. A mixed dataset leaves the vector `row` as parameters: the
    rotation angle of each feature, which is twice its entry in `Dataset.angles`, and then pi times
    the label.

    Args:
        qnode: Any QNode without `noise`.
        backend: Any vendor's chip. The circuit is then what "pqc_embed.qiskit" would send to
            that chip, with the delays that a simulator needs. Of a vote or a squared cost, that is
            one copy of the model, whose `row` has no label. It reuses qubits only if the chip
            has too few, or with reuse=True. Without a backend, the circuit is not transpiled, and
            reuses qubits if the QNode's own device does.

    >>> import pqc_embed as pe
    >>> circuit = pe.to_qiskit(pe.model_qnode(pe.Hierarchical(2)))([0.1] * 9, [0.3, 0.4])
    >>> dict(circuit.count_ops())
    {'rx': 6, 'rz': 3, 'ry': 2, 'cx': 1, 'measure': 1}
    """
    from pqc_embed.vendors.qiskit.chosen_backend import ChosenBackend
    from pqc_embed.vendors.qiskit.export import as_circuit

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

    chip = None if backend is None else ChosenBackend(backend)

    @locked
    def circuit(*args: object, **kwargs: object) -> "QuantumCircuit":
        function, on_chip = qnode.func, chip is not None and chip.transpiler().is_chip
        # A device runs one copy of a model that votes, and counts the votes itself.
        one_copy = isinstance(function, ModelCircuit) or (on_chip and _is_polynomial(qnode))
        form = {"form": "whole"} if backend is not None and one_copy else {}
        tapes, _ = qml.workflow.construct_batch(qnode, level="user")(*args, **kwargs, **form)
        if len(tapes) != 1:
            raise ValueError(
                f"`qnode` must make one circuit, got {len(tapes)}. Remove the transform that "
                "splits it."
            )
        (tape,), wires = tapes, qnode.device.wires
        if chip is None:
            return as_circuit(tape, wires, bool(plan.reuse), None)
        if on_chip and isinstance(function, CostCircuit | ModelCircuit):
            tape = _as_sent_to_chip(qnode, tape, args[0] if args else kwargs["weights"])
        tape = tape.copy(operations=[op for op in tape.operations if not isinstance(op, Vote)])
        if plan.reuse:  # The circuit was then built on wires of its own.
            wires = None
        return as_circuit(tape, wires, plan.asked_reuse, chip)

    return circuit
