"""Evaluates a QNode at many sets of weights in a single batch of circuits."""

from math import inf

import numpy as np
import pennylane as qml

from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array
from pqc_embed.execution.resource_counter import counting
from pqc_embed.training.optimizers import one_number


@locked
def measure(cost: qml.QNode, points: Array, shots: int) -> Array:
    """Return the cost at each of `points`, as a call with `shots` would."""
    sampled = qml.set_shots(cost, shots)
    tapes = [sampled.construct((point,), {}) for point in points]
    options = cost.execute_kwargs | {"cache": False, "transform_program": cost.compile_pipeline}
    results = qml.execute(tapes, cost.device, diff_method=None, **options)
    return np.array([one_number(result) for result in results])


def price(cost: qml.QNode, weights: Array) -> int:
    """Return the shots that `cost` spends when run with `shots=1`: one per measurement basis."""
    with counting(dry_run=True, limit=inf) as counter:
        measure(cost, weights[None], 1)
    return max(1, counter.shots)
