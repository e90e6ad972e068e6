"""The gradient methods of the comparison, each as a way to spend a total of shots."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import autograd
import numpy as np
from pennylane.tape import QuantumScript

from pqc_embed._types import Array, DeviceLike, Seed
from pqc_embed.circuits.ansatz import Ansatz
from pqc_embed.circuits.dataset import Dataset
from pqc_embed.circuits.noise import Noise
from pqc_embed.execution.steps.count import Ledger, counting
from pqc_embed.qnodes import cost_qnode, model_qnode
from pqc_embed.training.optimizers import trainable

# PennyLane's default steps are 1e-7 and 1e-5, at which shot noise would swamp any difference.
OPTIONS: dict[str, dict[str, float | str]] = {
    "finite-diff": {"h": 0.5, "approx_order": 2, "strategy": "center"},
    "spsa": {"h": 0.1},
}
METHODS = ("hadamard-test", "parameter-shift", "hadamard", "finite-diff", "spsa", "per-row")

# Measures what a gradient needs first, and returns the function that completes it.
Start = Callable[[], Callable[[], Array]]


@dataclass(frozen=True)
class Problem:
    ansatz: Ansatz
    data: Dataset
    weights: Array
    cost: str
    device: DeviceLike = "null.qubit"
    noise: Noise = None

    def _embedded(self, method: str, shots: int, rng: Seed) -> Start:
        build = partial(cost_qnode, self.ansatz, self.data, gradient_kwargs=OPTIONS.get(method))
        qnode = build(self.cost, "mixed", self.device, method, shots, self.noise, rng)

        def start() -> Callable[[], Array]:
            backward, _ = autograd.make_vjp(qnode)(trainable(self.weights))
            return lambda: np.asarray(backward(np.array(1.0)))

        return start

    def _per_row(self, shots: int, rng: Seed) -> Start:
        """The chain rule on each row's output, with parameter-shift. `shots` is for all rows."""
        data, n_rows = self.data, min(len(self.data), shots)
        build = partial(
            model_qnode, self.ansatz, diff_method="parameter-shift", feature_map=data.feature_map
        )
        model = build(self.device, shots // n_rows, self.noise, rng)

        def start() -> Callable[[], Array]:
            rows, share = np.arange(n_rows), data.sample_weight
            if n_rows < len(data):  # Too few shots for every row: draw a minibatch.
                rows = np.random.default_rng(rng).choice(len(data), n_rows, p=share)
                share = np.ones(n_rows) / n_rows
            angles, labels = data.angles[rows], data.labels[rows]
            backward, output = autograd.make_vjp(model)(trainable(self.weights), angles)
            slope = {
                "cnot": 1 - 2 * labels,
                "fredkin": 0.5 - labels,
                "squared": 2 * (output - labels),
            }
            return lambda: np.asarray(backward(share * slope[self.cost]))

        return start

    def sampler(self, method: str, shots: int, rng: Seed) -> Callable[..., tuple[Array, Ledger]]:
        """Return a function that draws one gradient, and says what the gradient needed."""
        start = (
            self._per_row(shots, rng) if method == "per-row" else self._embedded(method, shots, rng)
        )

        def draw(keep_tapes: bool = False) -> tuple[Array, Ledger]:
            # Only the chain rule for a square needs the value as well.
            finish = None if (method, self.cost) == ("per-row", "squared") else start()
            with counting(keep_tapes) as spent:
                return (finish or start())(), spent

        return draw

    def circuits(self, method: str) -> list[QuantumScript]:
        """Return the circuits of one gradient, for one row, without running them."""
        rehearsal = Problem(self.ansatz, self.data.first_row(), self.weights, self.cost)
        return rehearsal.sampler(method, 1, np.random.default_rng(0))(True)[1].tapes or []
