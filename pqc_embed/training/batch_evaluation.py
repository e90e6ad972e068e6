"""Evaluates a QNode at many sets of weights in a single batch of circuits."""

from math import inf

import numpy as np
import pennylane as qml

from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array
from pqc_embed.frontend.compiled_call import CompiledPoints
from pqc_embed.frontend.resource_counter import counting
from pqc_embed.training.optimizers import one_number


class BatchEvaluator:
    """Measures one QNode at many points, as a compiled call if it has one."""

    @locked
    def __init__(self, cost: qml.QNode, weights: Array) -> None:
        self.cost, self._compiled = cost, CompiledPoints.of(cost, weights.shape)

    @locked
    def __call__(self, points: Array, shots: int | None) -> Array:
        """Return the cost at each of `points`, as a call with `shots` would."""
        cost, sampled = self.cost, qml.set_shots(self.cost, shots)
        first = sampled.construct((points[0],), {})
        if self._compiled and not self._compiled.is_current(first, points[0]):
            self._compiled = None
        if self._compiled and len(points) > 1:
            results = self._compiled(points, shots)
        else:
            tapes = [first, *(sampled.construct((point,), {}) for point in points[1:])]
            options = {"cache": False, "transform_program": cost.compile_pipeline}
            results = qml.execute(tapes, cost.device, None, **cost.execute_kwargs | options)
        return np.array(list(map(one_number, results)))

    def price(self, weights: Array) -> int:
        """Return the shots that the cost spends with `shots=1`: one for each measurement basis."""
        with counting(dry_run=True, limit=inf) as counter:
            self(weights[None], 1)
        return max(1, counter.shots)
