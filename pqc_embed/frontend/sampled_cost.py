"""Lets autograd differentiate a cost that finds its own gradient."""

from collections.abc import Callable
from functools import partial

import numpy as np
from autograd.extend import defvjp, primitive

from pqc_embed._types import Array, Tensor
from pqc_embed.lowering.tensors import to_numpy


@primitive
def with_gradient(weights: Array, value: Array, vjp: Callable[[Array], Array]) -> Array:
    """Return `value`, as a function of `weights` whose backward pass is `vjp`."""
    return value


defvjp(with_gradient, lambda _, weights, value, vjp: vjp)


class SampledCost:
    """A cost whose gradient takes shots of its own, and so is drawn only if it is asked for."""

    def value(self, weights: Array) -> float:
        raise NotImplementedError

    def gradient(self, weights: Array) -> Array:
        raise NotImplementedError

    def value_and_gradient(self, weights: Array) -> tuple[float, Callable[[], Array]]:
        """Return the value, and a function that returns the gradient."""
        return self.value(weights), partial(self.gradient, weights)

    def __call__(self, weights: Tensor) -> Tensor:
        value, gradient = self.value_and_gradient(to_numpy(weights))
        return with_gradient(weights, np.float64(value), lambda cotangent: cotangent * gradient())
