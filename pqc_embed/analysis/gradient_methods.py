"""Builds, for each method in `compare_gradients`, a function that draws one sampled gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import autograd
import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pqc_embed._types import Array, DeviceLike, Seed
from pqc_embed.analysis.qnode_variants import OPTIONS, QNODE_METHODS, Variants
from pqc_embed.circuits.ansatz import Ansatz
from pqc_embed.circuits.costs import COSTS
from pqc_embed.circuits.dataset import Dataset
from pqc_embed.circuits.noise import Noise
from pqc_embed.execution.resource_counter import ResourceCounter, counting
from pqc_embed.execution.wrapper_device import plan_of
from pqc_embed.qnodes import cost_qnode, model_qnode
from pqc_embed.training.optimizers import trainable

# A method's position in this tuple selects its random stream, so a new method must go last.
METHODS = (*QNODE_METHODS[:5], "per-row", *QNODE_METHODS[5:])

# A `Start` runs the forward pass, and returns a function that runs the backward pass and gives the
# gradient.
Start = Callable[[], Callable[[], Array]]
# A `Draw` returns one gradient, and a resource counter with the circuits and shots that it took. If
# it is called with True, the counter also keeps the tapes.
Draw = Callable[..., tuple[Array, ResourceCounter]]


def _start(qnode: qml.QNode, weights: Array) -> Start:
    def start() -> Callable[[], Array]:
        backward, _ = autograd.make_vjp(qnode)(trainable(weights))
        return lambda: np.asarray(backward(np.array(1.0)))

    return start


def _draw(start: Start, needs_value: bool = False, limit: float | None = None) -> Draw:
    """Return a `Draw`, which counts the forward pass only if the gradient `needs_value`."""

    def draw(keep_tapes: bool = False) -> tuple[Array, ResourceCounter]:
        finish = None if needs_value else start()
        with counting(keep_tapes, limit=limit) as spent:
            return (finish or start())(), spent

    return draw


@dataclass(frozen=True)
class QNodeProblem:
    """Draws gradients of any QNode that returns one number."""

    variants: Variants

    def sampler(self, method: str, shots: int, rng: Seed) -> Draw:
        return self._draw(self.variants.sampled(method, shots, np.random.default_rng(rng)))

    def _draw(self, qnode: qml.QNode) -> Draw:
        # The limit is never reached. It is set because a resource counter with a limit counts a sum
        # of observables once for each basis that the sum is measured in.
        return _draw(_start(qnode, self.variants.weights), limit=np.inf)

    def circuits(self, method: str) -> list[QuantumScript]:
        """Return the circuits of one gradient, without running them."""
        if not plan_of(self.variants.qnode.device).one_copy:
            return self._draw(self.variants.on_null_device(method))(True)[1].tapes or []
        with counting(dry_run=True):  # Only the chip's own device runs one copy of the model.
            return self.sampler(method, 1, 0)(True)[1].tapes or []


@dataclass(frozen=True)
class Problem:
    """Draws gradients of an embedded cost, which is given by its ansatz and dataset."""

    ansatz: Ansatz
    data: Dataset
    weights: Array
    cost: str
    device: DeviceLike = "null.qubit"
    noise: Noise = None

    def _embedded(self, method: str, shots: int, rng: Seed) -> Start:
        build = partial(cost_qnode, self.ansatz, self.data, gradient_kwargs=OPTIONS.get(method))
        qnode = build(self.cost, "mixed", self.device, method, shots, self.noise, rng)
        return _start(qnode, self.weights)

    def _per_row(self, shots: int, rng: Seed) -> Start:
        """Differentiate each row's output by parameter shift, and apply the chain rule.

        `shots` is shared among all rows.
        """
        data, n_rows = self.data, min(len(self.data), shots)
        build = partial(
            model_qnode, self.ansatz, diff_method="parameter-shift", feature_map=data.feature_map
        )
        model = build(self.device, shots // n_rows, self.noise, rng)

        def start() -> Callable[[], Array]:
            rows, row_weights = np.arange(n_rows), data.sample_weight
            # If there are fewer shots than rows, a random minibatch stands in for the dataset.
            if n_rows < len(data):
                rows = np.random.default_rng(rng).choice(len(data), n_rows, p=row_weights)
                row_weights = np.ones(n_rows) / n_rows
            angles, labels = data.angles[rows], data.labels[rows]
            backward, output = autograd.make_vjp(model)(trainable(self.weights), angles)
            slope = {
                "cnot": 1 - 2 * labels,
                "fredkin": 0.5 - labels,
                "squared": 2 * (output - labels),
                "least-squares": 2 * (output - np.sin(np.pi / 2 * labels) ** 2),
            }
            return lambda: np.asarray(backward(row_weights * slope[self.cost]))

        return start

    def sampler(self, method: str, shots: int, rng: Seed) -> Draw:
        start = (
            self._per_row(shots, rng) if method == "per-row" else self._embedded(method, shots, rng)
        )
        # The forward pass counts only for "per-row" with a squared cost, because only there does
        # the chain rule need the outputs themselves.
        return _draw(start, needs_value=method == "per-row" and COSTS[self.cost].copies > 1)

    def circuits(self, method: str) -> list[QuantumScript]:
        """Return the circuits of one gradient, for one row, without running them."""
        dry_run = Problem(self.ansatz, self.data.first_row(), self.weights, self.cost)
        return dry_run.sampler(method, 1, None)(True)[1].tapes or []
