"""Gradients from a cost's values at shifted weights. PennyLane shifts each gate's parameter."""

from typing import Self

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array
from pqc_embed.analysis.methods import DIFFERENCES, Method
from pqc_embed.frontend.sampled_cost import SampledCost
from pqc_embed.training.batch_evaluation import BatchEvaluator
from pqc_embed.training.rotosolve import harmonics, shift_rules, shifted


class ShiftRule(SampledCost):
    """Parameter-shift for one of our costs in which each weight is the angle of one gate."""

    def __init__(self, measure: BatchEvaluator, found: list[tuple[float, int]]) -> None:
        self._measure, self._rules = measure, shift_rules(found)

    @classmethod
    def of(cls, qnode: qml.QNode, weights: Array, method: Method) -> Self | None:
        ansatz = getattr(qnode.func, "ansatz", None)
        if method.diff_method != "parameter-shift" or method.options or ansatz is None:
            return None
        if ansatz.has_users_gates or set(found := harmonics(qnode, weights)) != {(1, 1)}:
            return None
        return cls(measure, found) if (measure := BatchEvaluator(qnode, weights)).compiled else None

    def value(self, weights: Array) -> float:
        return self._measure(weights[None], self._measure.shots)[0]

    def gradient(self, weights: Array) -> Array:
        indices, shifts, factors = self._rules
        values = self._measure(shifted(weights, indices, shifts), self._measure.shots)
        return np.bincount(indices, factors * values, weights.size)


class WeightShifts(SampledCost):
    """A QNode with shots, whose gradient comes from its values at shifted weights."""

    def __init__(
        self, qnode: qml.QNode, weights: Array, method: Method, rng: np.random.Generator
    ) -> None:
        self._measure, self._shots = BatchEvaluator(qnode, weights), qnode.shots.total_shots
        self._transform = DIFFERENCES[method.diff_method]
        own = {"sampler_rng": rng} if method.diff_method == "spsa" else {}
        self._options = own | method.options | {"validate_params": False}

    def value(self, weights: Array) -> float:
        return self._measure(weights[None], self._shots)[0]

    @locked
    def gradient(self, weights: Array) -> Array:
        # PennyLane's transform is given one gate for each weight. It so chooses the points and
        # combines their values, with all its options.
        gates = [qml.RY(weight, 0) for weight in weights.ravel().tolist()]
        tape = QuantumScript(gates, [qml.expval(qml.Z(0))], self._shots)
        tapes, postprocess = self._transform(tape, **self._options)
        points = np.reshape([each.data for each in tapes], (-1, *weights.shape))
        return np.reshape(postprocess(tuple(self._measure(points, self._shots))), weights.shape)
