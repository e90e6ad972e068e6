"""A cost function that has its own sampled gradient, and that autograd can differentiate."""

from collections.abc import Callable

import numpy as np
from autograd.extend import defvjp, primitive

from pqc_embed._types import Array, Tensor


class SampledCost:
    def value(self, weights: Array) -> float:
        raise NotImplementedError

    def gradient(self, weights: Array) -> Array:
        raise NotImplementedError

    def __call__(self, weights: Tensor) -> Tensor:
        return _value(weights, self)


@primitive
def _value(weights: Array, cost: SampledCost) -> np.float64:
    return np.float64(cost.value(np.asarray(weights)))


def _backward(_: Array, weights: Array, cost: SampledCost) -> Callable[[Array], Array]:
    return lambda cotangent: cotangent * cost.gradient(np.asarray(weights))


defvjp(_value, _backward)
