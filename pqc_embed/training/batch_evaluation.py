"""Evaluates a QNode at many sets of weights in a single batch of circuits."""

from math import inf

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array, Tensor
from pqc_embed.circuits.cost_and_model_circuits import CostCircuit
from pqc_embed.frontend.resource_counter import counting
from pqc_embed.frontend.wrapper_device import plan_of
from pqc_embed.lowering.parameters import parameters
from pqc_embed.lowering.plain_gates import plain_gates
from pqc_embed.tracing.recording import Recording, UserCircuit, is_symbolic
from pqc_embed.tracing.symbols import Symbol
from pqc_embed.training.optimizers import one_number


def recording_of(cost: qml.QNode, weights: Array) -> Recording | None:
    """Return the gates of a user's own QNode, if the tree device can run its points as rows."""
    is_own = not isinstance(cost.func, CostCircuit) and not len(cost.compile_pipeline)
    if not (is_own and plan_of(cost.device).whole_dataset):
        return None

    def gates(row: Tensor, wires: Wires) -> None:
        tape = qml.tape.make_qscript(cost.func)(row)
        observables = [each.obs for each in tape.measurements if each.obs is not None]
        if any(isinstance(each, Symbol) or is_symbolic(each) for each in observables):
            bool(row.flat[0])  # Asking for a value marks the recording as unsafe.
        for op in tape.operations:
            qml.apply(op)

    wires = cost.construct((weights,), {}).wires
    shapes = (("row", weights.shape),)
    return UserCircuit("cost", gates).recording(shapes, wires, allow_uncached=True)


def _is_same(gate: qml.operation.Operator, replayed: qml.operation.Operator) -> bool:
    values = [value[0] if replayed.batch_size else value for value in parameters(replayed)]
    return (
        (gate.name, gate.wires) == (replayed.name, replayed.wires)
        and (bool(replayed.batch_size) or gate.hash == replayed.hash)
        and gate.hyperparameters.get("pauli_word") == replayed.hyperparameters.get("pauli_word")
        and all(np.abs(a - b).max() < 1e-12 for a, b in zip(parameters(gate), values, strict=True))
    )


class BatchEvaluator:
    """Measures one QNode at many points. If it can be recorded, the points are rows of one tape."""

    @locked
    def __init__(self, cost: qml.QNode, weights: Array) -> None:
        self.cost, self._recording = cost, recording_of(cost, weights)

    def _as_rows(self, first: QuantumScript, points: Array) -> QuantumScript | None:
        """Replay the recording, if it still agrees with the tape that the QNode has just made."""
        if self._recording is None or len(points) == 1:
            return None
        gates, real = self._recording.replay(row=points), list(plain_gates(first.operations))
        tape = QuantumScript(gates, first.measurements, first.shots)
        if tape.batch_size and len(gates) == len(real) and all(map(_is_same, real, gates)):
            return tape
        self._recording = None
        return None

    @locked
    def __call__(self, points: Array, shots: int) -> Array:
        """Return the cost at each of `points`, as a call with `shots` would."""
        cost, sampled = self.cost, qml.set_shots(self.cost, shots)
        first = sampled.construct((points[0],), {})
        rows = self._as_rows(first, points)
        tapes = [rows] if rows else [first, *(sampled.construct((p,), {}) for p in points[1:])]
        options = cost.execute_kwargs | {"cache": False, "transform_program": cost.compile_pipeline}
        results = qml.execute(tapes, cost.device, diff_method=None, **options)
        return np.array([one_number(result) for result in (results[0] if rows else results)])

    def price(self, weights: Array) -> int:
        """Return the shots that the cost spends with `shots=1`: one for each measurement basis."""
        with counting(dry_run=True, limit=inf) as counter:
            self(weights[None], 1)
        return max(1, counter.shots)
