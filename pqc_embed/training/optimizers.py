"""One step of any optimizer, in two halves: measure the cost, then move."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import autograd
import numpy as np
import pennylane as qml
from autograd.extend import Box

from pqc_embed import _checks
from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array, Optimizer, Tensor, Weights
from pqc_embed.execution.paid_jobs import gradient_wanted
from pqc_embed.training.rotosolve import harmonics, sweep

OPTIMIZERS = ("adam", "gradient-descent", "rotosolve", "frugal")


def make_optimizer(optimizer: Optimizer, learning_rate: float) -> Any:
    """Return "rotosolve", "frugal" or a PennyLane optimizer object."""
    rate = _checks.number("learning_rate", learning_rate, low=0, closed=False)
    if not isinstance(optimizer, type) and hasattr(optimizer, "step_and_cost"):
        return optimizer
    name = _checks.choice("optimizer", optimizer, OPTIMIZERS)
    if name == "adam":
        return qml.AdamOptimizer(rate, beta2=0.999)  # Kingma and Ba's value; PennyLane's is 0.99.
    return qml.GradientDescentOptimizer(rate) if name == "gradient-descent" else name


def trainable(weights: Weights) -> Weights:
    return qml.numpy.array(weights, requires_grad=True)


def one_number(value: Tensor) -> float:
    if np.shape(value) != ():
        raise ValueError(
            f"`cost` must return one number, got shape {np.shape(value)}. "
            "Return a single expectation value, or average the results."
        )
    if not np.isfinite(value):
        raise FloatingPointError(
            f"The cost must be finite, got {float(value)}. "
            "Check the cost function, or lower `learning_rate`."
        )
    return float(value)


def takes_plain_gradient(optimizer: Optimizer) -> bool:
    """Whether the optimizer's step is no more than `apply_grad` of the gradient here."""
    return all(
        getattr(type(optimizer), name, None) is getattr(qml.GradientDescentOptimizer, name)
        for name in ("step", "step_and_cost", "compute_grad")
    )


class Stepper:
    def __init__(self, cost: Any, optimizer: Optimizer, weights: Array) -> None:
        self.cost = cost
        self.optimizer: Any = optimizer  # Which methods it has is found out at each step.
        self.harmonics: list[tuple[float, int]] = []
        self.ahead = 0.0  # The share of the last `begin`'s shots that paid for the coming move.
        if optimizer == "rotosolve" or isinstance(optimizer, qml.RotosolveOptimizer):
            self.harmonics = harmonics(cost, trainable(weights))

    def next_shots(self, history: Sequence[int]) -> int:
        """Return the shots that the next step should take, given those of the first and latest."""
        if len(history) == 1 and self.optimizer == "rotosolve":
            return history[0] * (1 + sum(2 * degree + 1 for _, degree in self.harmonics))
        # A later one may include a resumption, or lack the gradient that shares a cost's job.
        return max(history[0], min(history[1:] or history))

    def value(self, weights: Array) -> float:
        return one_number(self.cost(weights))

    def begin(self, weights: Array, last: bool = False) -> tuple[float, Callable[[], Array]]:
        """Return the cost at `weights`, and a function that returns the next weights."""
        if not takes_plain_gradient(self.optimizer):
            # Some optimizers record tapes of a QNode. A function might wait for threads of its own.
            step = locked(self._own_step) if isinstance(self.cost, qml.QNode) else self._own_step
            return self.value(weights), lambda: step(weights)
        start = trainable(weights)
        # One forward pass serves as the recorded cost and as the start of the gradient.
        with gradient_wanted(not last) as shared:
            backward, value = autograd.make_vjp(self._traced)(start)
        self.ahead = shared["gradient"] / (shared.total() or 1)

        def move() -> Array:
            gradient = backward(np.ones_like(value))
            if np.shape(gradient) != weights.shape:
                raise ValueError(
                    f"The gradient of `cost` must have the weights' shape, {weights.shape}, got "
                    f"{np.shape(gradient)}. Check its gradient transform, or pass the QNode itself."
                )
            return np.array(self.optimizer.apply_grad((gradient,), (start,))[0])

        return one_number(value), move

    def _traced(self, weights: Weights) -> Tensor:
        """Tie a constant cost to the weights. Autograd would warn, and `train` says it better."""
        value = self.cost(weights)
        return value if isinstance(value, Box) else one_number(value) + 0 * weights.sum()

    def _own_step(self, weights: Array) -> Array:
        if self.optimizer == "rotosolve":
            return sweep(self.value, weights, self.harmonics)
        if isinstance(self.optimizer, qml.QNSPSAOptimizer) and self.optimizer.blocking:
            # Its `step` would do the same, with a warning each time.
            return np.array(self.optimizer.step_and_cost(self.cost, trainable(weights))[0])
        options = {}
        if isinstance(self.optimizer, qml.RotosolveOptimizer):
            name = next(iter(inspect.signature(self.cost.func).parameters))
            spectra = [f * np.arange(degree + 1) for f, degree in self.harmonics]
            options["spectra"] = {name: dict(zip(np.ndindex(weights.shape), spectra, strict=True))}
        return np.array(self.optimizer.step(self.cost, trainable(weights), **options))
