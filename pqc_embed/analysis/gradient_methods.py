"""Builds, for each method in `compare_gradients`, a function that draws one sampled gradient."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial

import autograd
import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pqc_embed._types import Array, CostFunction, DeviceLike, Seed
from pqc_embed.analysis.methods import Method
from pqc_embed.analysis.qnode_variants import Variants
from pqc_embed.analysis.sampled_cost import SampledCost
from pqc_embed.analysis.weight_shifts import WeightShifts
from pqc_embed.circuits.ansatz import Ansatz
from pqc_embed.circuits.costs import COSTS
from pqc_embed.circuits.dataset import Dataset
from pqc_embed.circuits.noise import Noise
from pqc_embed.frontend.builders import cost_qnode, model_qnode
from pqc_embed.frontend.capabilities import TREE
from pqc_embed.frontend.resource_counter import ResourceCounter, counting
from pqc_embed.frontend.wrapper_device import plan_of
from pqc_embed.training.optimizers import trainable

# A `Start` runs the forward pass, and returns a function that runs the backward pass and gives the
# gradient.
Start = Callable[[], Callable[[], Array]]
# A `Draw` returns one gradient, and a resource counter with the circuits and shots that it took. If
# it is called with True, the counter also keeps the tapes.
Draw = Callable[..., tuple[Array, ResourceCounter]]


def _start(cost: CostFunction, weights: Array) -> Start:
    def start() -> Callable[[], Array]:
        if isinstance(cost, SampledCost):
            return partial(cost.gradient, weights)
        backward, _ = autograd.make_vjp(cost)(trainable(weights))
        return lambda: np.asarray(backward(np.array(1.0)))

    return start


def _draw(start: Start, needs_value: bool, limit: float | None = None) -> Draw:
    """Return a `Draw`. The forward pass is a dry run, unless the gradient `needs_value`."""

    def draw(keep_tapes: bool = False) -> tuple[Array, ResourceCounter]:
        with nullcontext() if needs_value else counting(dry_run=True):
            finish = None if needs_value else start()
        with counting(keep_tapes, limit=limit) as spent:
            return (finish or start())(), spent

    return draw


@dataclass(frozen=True)
class QNodeProblem:
    """Draws gradients of any QNode that returns one number."""

    variants: Variants

    stands_in = property(lambda self: self.variants.stands_in)

    def on_own_device(self) -> "QNodeProblem":
        return QNodeProblem(replace(self.variants, stands_in=False))

    def sampler(self, method: Method, shots: int, rng: Seed, many: bool = False) -> Draw:
        return self._draw(self.variants.cost(method, shots, np.random.default_rng(rng), many))

    def _draw(self, cost: CostFunction) -> Draw:
        # The limit is never reached. It is set because a resource counter with a limit counts a sum
        # of observables once for each basis that the sum is measured in.
        return _draw(_start(cost, self.variants.weights), self.variants.needs_value, limit=np.inf)

    def circuits(self, method: Method) -> list[QuantumScript]:
        """Return the circuits of one gradient, with the shots of a dry run, and run none."""
        if not plan_of(self.variants.qnode.device).one_copy:
            return self._draw(self.variants.on_null_device(method))(True)[1].tapes or []
        with counting(dry_run=True):  # Only the chip's own device runs one copy of the model.
            return self.sampler(method, method.dry_run_shots, 0)(True)[1].tapes or []


@dataclass(frozen=True)
class Problem:
    """Draws gradients of an embedded cost, which is given by its ansatz and dataset."""

    ansatz: Ansatz
    data: Dataset
    weights: Array
    cost: str
    device: DeviceLike = "null.qubit"
    noise: Noise = None
    stands_in: bool = False

    def on_own_device(self) -> "Problem":
        return replace(self, stands_in=False)

    @property
    def _device(self) -> DeviceLike:
        return TREE if self.stands_in else self.device

    def _marked(self, qnode: qml.QNode) -> qml.QNode:
        return Variants.standing_in(qnode) if self.stands_in else qnode

    def _embedded(self, method: Method, shots: int, rng: Seed) -> Draw:
        build = partial(cost_qnode, self.ansatz, self.data, self.cost, "mixed", self._device)
        if method.shifts_weights:
            qnode = build(None, shots, self.noise, rng)
            cost = WeightShifts(qnode, self.weights, method, np.random.default_rng(rng))
            return _draw(_start(cost, self.weights), False)
        qnode = build(method.diff_method, shots, self.noise, rng, gradient_kwargs=method.options)
        return _draw(_start(self._marked(qnode), self.weights), qnode.device.plan.one_copy)

    def _per_row(self, shots: int, rng: Seed) -> Start:
        """Differentiate each row's output by parameter shift, and apply the chain rule.

        `shots` is shared among all rows.
        """
        data, n_rows = self.data, min(len(self.data), shots)
        build = partial(
            model_qnode, self.ansatz, diff_method="parameter-shift", feature_map=data.feature_map
        )
        model = self._marked(build(self._device, shots // n_rows, self.noise, rng))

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

    def sampler(self, method: Method, shots: int, rng: Seed, many: bool = False) -> Draw:
        if method.diff_method != "per-row":
            return self._embedded(method, shots, rng)
        # The chain rule needs the outputs themselves only for a squared cost.
        return _draw(self._per_row(shots, rng), needs_value=COSTS[self.cost].copies > 1)

    def circuits(self, method: Method) -> list[QuantumScript]:
        """Return the circuits of one gradient for one row, with the shots of a dry run."""
        dry_run = Problem(self.ansatz, self.data.first_row(), self.weights, self.cost)
        return dry_run.sampler(method, method.dry_run_shots, None)(True)[1].tapes or []


def check_has_shots(problem: Problem | QNodeProblem, method: Method) -> None:
    """Refuse a user's transform that would get exact results, and so would not pay for them."""
    circuits = []
    if not method.is_built_in:
        with suppress(Exception):  # The method then gets a row that says why it does not apply.
            circuits = problem.circuits(method)
    if n_exact := sum(not circuit.shots for circuit in circuits):
        raise ValueError(
            f"`methods` must run every circuit with shots, but {method.label!r} runs {n_exact} of "
            f"its {len(circuits)} without. Give each new tape `shots=tape.shots`."
        )
