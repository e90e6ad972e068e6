"""Evaluates a cost at many sets of weights in a single batch of circuits."""

from math import inf
from typing import Any

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike
from pennylane.measurements import Shots

from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array, CostFunction, Tensor
from pqc_embed.frontend.compiled_points import compiled_points
from pqc_embed.frontend.resource_counter import counting, keeps_tapes


def one_number(value: Tensor, name: str = "cost") -> float:
    if value is None:
        raise TypeError(f"`{name}` must return one number, got None. End it with a return.")
    if np.shape(value) != ():
        raise ValueError(
            f"`{name}` must return one number, got shape {np.shape(value)}. "
            "Return a single expectation value, or average the results."
        )
    if not np.isfinite(value):
        raise FloatingPointError(
            f"The {name} must be finite, got {float(value)}. "
            f"Check the {name} function, or lower `learning_rate`."
        )
    return float(value)


class BatchEvaluator:
    """Measures a QNode at many points, as a compiled call if it has one, or calls any function.

    Attributes:
        shots: The cost's own, or None if it is exact or no QNode.
    """

    @locked
    def __init__(self, cost: CostFunction, weights: Array) -> None:
        self.cost: Any = cost
        self._is_qnode = isinstance(cost, qml.QNode)
        self.shots: int | None = getattr(cost, "shots", Shots()).total_shots
        self.compiled = compiled_points(cost, weights) if self._is_qnode else None

    def __call__(self, points: Array, shots: ArrayLike | None) -> Array:
        """Return the cost at each point. `shots` may differ by point, and have a leading axis."""
        if not self._is_qnode:
            return np.array([one_number(self.cost(point)) for point in points])
        each = None if shots is None else np.asarray(shots) + np.zeros(len(points), int)
        return self._measure(points, each)

    @locked
    def _measure(self, points: Array, shots: Array | None) -> Array:
        cost, may_change = self.cost, getattr(self.cost, "_known", None) is None
        if self.compiled and may_change and not self.compiled.is_current(points[0]):
            self.compiled = None
        if self.compiled and not (cost.device.tracker.active or keeps_tapes()):
            found = self.compiled(points, shots)
            one_number(found.sum())
            return found
        table = np.full(len(points), None) if shots is None else shots
        sampled = {n: qml.set_shots(cost, n) for n in set(table.ravel().tolist())}
        tapes = [sampled[n].construct((points[k[-1]],), {}) for k, n in np.ndenumerate(table)]
        options = {"cache": False, "transform_program": cost.compile_pipeline}
        results = qml.execute(tapes, cost.device, None, **cost.execute_kwargs | options)
        return np.reshape(list(map(one_number, results)), table.shape)

    def price(self, weights: Array) -> int:
        """Return the shots that the cost spends with `shots=1`: one for each measurement basis."""
        if not self.shots:
            return 1
        with counting(dry_run=True, limit=inf) as counter:
            self(weights[None], 1)
        return max(1, counter.shots)
