"""Runs one step of any optimizer in two halves: measuring the cost, then moving the weights."""

from collections.abc import Callable, Sequence
from typing import Any

import autograd
import numpy as np
import pennylane as qml
from autograd.extend import Box

from pqc_embed import _checks
from pqc_embed._compat.metric_tensor import full_metric_tensor
from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array, CostFunction, Optimizer, Tensor, Weights
from pqc_embed.frontend.resource_counter import counting
from pqc_embed.frontend.sampled_cost import SampledCost
from pqc_embed.training.batch_evaluation import BatchEvaluator, one_number
from pqc_embed.training.rotosolve import harmonics, sweep

OPTIMIZERS = ("adam", "gradient-descent", "rotosolve", "frugal")
BASELINES = ("icans", "gcans", "spsa", "qnspsa", "cobyla")
# These choose their own shots, and so need a budget.
PLANNING = ("frugal", "icans", "gcans")


class DefaultRate(float):
    """Marks a `learning_rate` that was left at its default. A baseline then takes its own."""


def is_optimizer_object(optimizer: object) -> bool:
    """Whether it steps as PennyLane's optimizers do. PyTorch's `step` takes other arguments."""
    steps = hasattr(optimizer, "step") or hasattr(optimizer, "step_and_cost")
    return steps and not isinstance(optimizer, type) and not hasattr(optimizer, "param_groups")


def make_optimizer(optimizer: Optimizer, learning_rate: float) -> Any:
    """Return a PennyLane optimizer object, or the name of an optimizer that is none."""
    rate = _checks.number("learning_rate", learning_rate, low=0, closed=False)
    if is_optimizer_object(optimizer):
        return optimizer
    name = _checks.choice("optimizer", optimizer, OPTIMIZERS + BASELINES)
    if name == "adam":
        # This beta2 is the value of Kingma and Ba. PennyLane's default is 0.99.
        return qml.AdamOptimizer(rate, beta2=0.999)
    return qml.GradientDescentOptimizer(rate) if name == "gradient-descent" else name


def trainable(weights: Weights) -> Weights:
    return qml.numpy.array(weights, requires_grad=True)


def takes_plain_gradient(optimizer: Optimizer) -> bool:
    """Return whether the optimizer's step is just `apply_grad` of the gradient at the weights."""
    return all(
        getattr(type(optimizer), name, None) is getattr(qml.GradientDescentOptimizer, name)
        for name in ("step", "step_and_cost", "compute_grad")
    )


class Stepper:
    """Takes an optimizer's steps, so that the loop can stop between a cost and the next move."""

    # A run that resumes measures its latest cost again, and so needs the state from before that.
    measures_again = True
    has_converged = False

    def __init__(self, cost: Any, optimizer: Optimizer, weights: Array) -> None:
        self.cost = cost
        # The type is `Any` because each step finds out which methods the optimizer has.
        self.optimizer: Any = optimizer
        self.harmonics: list[tuple[float, int]] = []
        # This is the share of the latest `begin`'s shots that paid in advance for the next move, by
        # running the gradient's circuits in the same job as the cost.
        self.ahead = 0.0
        if isinstance(optimizer, qml.QNGOptimizer) and getattr(
            getattr(cost, "func", None), "per_row", False
        ):
            raise ValueError(
                "`optimizer` cannot be a QNGOptimizer for a re-uploading cost whose rows are "
                "mixed, and so have no one metric. Build the cost with encoding='indexed'."
            )
        if optimizer == "rotosolve" or isinstance(optimizer, qml.RotosolveOptimizer):
            self.harmonics = harmonics(cost, trainable(weights))
            self._measure = BatchEvaluator(cost, weights)

    def next_shots(self, history: Sequence[int]) -> int:
        """Estimate the next step's shots from those of the first and the latest history entries."""
        if len(history) == 1 and self.optimizer == "rotosolve":
            return history[0] * (1 + sum(2 * degree + 1 for _, degree in self.harmonics))
        # A later entry may be too high, if it includes the measurement repeated on resuming, so the
        # smallest is taken. It may also be too low, if it lacks the gradient that shares a job with
        # the cost, so the first entry serves as a lower bound.
        return max(history[0], min(history[1:] or history))

    def use(self, cost: CostFunction, weights: Array) -> None:
        """Go on with this cost, which differs from the first only in its rows."""
        self.cost = cost
        if self.harmonics:
            self._measure = BatchEvaluator(cost, weights)

    def close(self) -> None:
        """Release what the optimizer holds, at the end of the run."""

    def _values(self, points: Array) -> Array:
        if self._measure.compiled:
            return self._measure(points, self._measure.shots)
        return np.array(list(map(self.value, points)))

    def value(self, weights: Array) -> float:
        return one_number(self.cost(weights))

    def resume(self, weights: Array) -> Callable[[], Array]:
        """Return the move from the last weights of a checkpoint."""
        return self.begin(weights)[1]

    def begin(self, weights: Array, last: bool = False) -> tuple[float, Callable[[], Array]]:
        """Return the cost at `weights`, and a function that returns the next weights."""
        if not takes_plain_gradient(self.optimizer):
            # Some optimizers record tapes of a QNode, so their step holds the queuing lock. A plain
            # function runs without the lock, because it might wait for threads of its own that need
            # it.
            step = locked(self._own_step) if isinstance(self.cost, qml.QNode) else self._own_step
            return self.value(weights), lambda: step(weights)
        value, backward = self._forward(weights, last)

        def move() -> Array:
            gradient = backward()
            if np.shape(gradient) != weights.shape:
                raise ValueError(
                    f"The gradient of `cost` must have the weights' shape, {weights.shape}, got "
                    f"{np.shape(gradient)}. Check its gradient transform, or pass the QNode itself."
                )
            return np.array(self.optimizer.apply_grad((gradient,), (trainable(weights),))[0])

        return one_number(value), move

    def _forward(self, weights: Array, last: bool) -> tuple[Tensor, Callable[[], Array]]:
        """Run one forward pass, which serves as the recorded cost and starts the gradient."""
        if isinstance(self.cost, SampledCost):
            return self.cost.value_and_gradient(weights)
        with counting(gradient_follows=not last) as counter:
            vjp, value = autograd.make_vjp(self._traced)(trainable(weights))
        self.ahead = counter.ahead
        return value, lambda: vjp(np.ones_like(value))

    def _traced(self, weights: Weights) -> Tensor:
        """Return the cost, made to depend formally on the weights if it is a constant.

        Autograd would warn about a constant output, and `train` gives a clearer warning.
        """
        value = self.cost(weights)
        return value if isinstance(value, Box) else one_number(value) + 0 * weights.sum()

    def _own_step(self, weights: Array) -> Array:
        """Return the next weights for an optimizer whose step is more than applying a gradient."""
        if self.optimizer == "rotosolve":
            return sweep(self._values, weights, self.harmonics)
        # With blocking, QN-SPSA's `step` would call `step_and_cost` too, but would warn each time.
        is_blocking = isinstance(self.optimizer, qml.QNSPSAOptimizer) and self.optimizer.blocking
        if is_blocking or not hasattr(self.optimizer, "step"):
            return np.array(self.optimizer.step_and_cost(self.cost, trainable(weights))[0])
        cost = self.cost
        options: dict[str, object] = {}
        if isinstance(self.optimizer, qml.RotosolveOptimizer):
            # It needs a value for every argument of the cost, and a frequency for every weight.
            cost = lambda weights: self.cost(weights)  # noqa: E731
            spectra = [f * np.arange(max(degree, 1) + 1) for f, degree in self.harmonics]
            by_index = dict(zip(np.ndindex(weights.shape), spectra, strict=True))
            options["spectra"] = {"weights": by_index}
        is_full_metric = isinstance(self.optimizer, qml.QNGOptimizer) and not self.optimizer.approx
        if is_full_metric and isinstance(cost, qml.QNode):
            options["metric_tensor_fn"] = full_metric_tensor(cost)
        moved = self.optimizer.step(cost, trainable(weights), **options)
        if moved is None:
            raise TypeError(
                f"`step` of the optimizer {type(self.optimizer).__name__} must return the new "
                "weights, got None. End it with a return."
            )
        return np.array(moved)
