"""The "per-row" method, which computes a cost classically from the model's output on each row."""

from contextlib import nullcontext
from dataclasses import dataclass, replace

import autograd
import numpy as np
import pennylane as qml

from pqc_embed._types import Array
from pqc_embed.circuits.costs import COSTS
from pqc_embed.circuits.dataset import Dataset
from pqc_embed.frontend.request import Request
from pqc_embed.frontend.resource_counter import counting
from pqc_embed.frontend.sampled_cost import SampledCost
from pqc_embed.training.optimizers import trainable


def model_request(cost: Request) -> Request:
    """Return the request for a cost's model, whose rows share the cost's shots among them."""
    assert cost.data is not None and cost.shots is not None
    return replace(
        cost,
        data=None,
        feature_map=cost.data.feature_map,
        diff_method="parameter-shift",
        shots=max(1, cost.shots // len(cost.data)),
    )


@dataclass(frozen=True, eq=False)
class PerRowCost(SampledCost):
    """Differentiates each row's output by parameter shift, and applies the chain rule."""

    model: qml.QNode
    data: Dataset
    cost: str
    shots: int

    def gradient(self, weights: Array) -> Array:
        data, n_rows = self.data, min(len(self.data), self.shots)
        rows, row_weights = np.arange(n_rows), data.sample_weight
        # If there are fewer shots than rows, a random minibatch stands in for the dataset.
        if n_rows < len(data):
            rows = self.model.device.plan.rng.choice(len(data), n_rows, p=row_weights)
            row_weights = np.ones(n_rows) / n_rows
        angles, labels = data.angles[rows], data.labels[rows]
        # The chain rule needs the outputs themselves only for a squared cost.
        with nullcontext() if COSTS[self.cost].copies > 1 else counting(dry_run=True):
            backward, output = autograd.make_vjp(self.model)(trainable(weights), angles)
        slope = {
            "cnot": 1 - 2 * labels,
            "fredkin": 0.5 - labels,
            "squared": 2 * (output - labels),
            "least-squares": 2 * (output - np.sin(np.pi / 2 * labels) ** 2),
        }
        return np.asarray(backward(row_weights * slope[self.cost]))
