"""Joins the several arguments of a QNode, such as (gammas, betas), into one vector of weights."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pennylane as qml

from pqc_embed import _checks
from pqc_embed._types import Array, Tensor


def _is_fixed(value: object) -> bool:
    return isinstance(value, qml.numpy.tensor) and not value.requires_grad


@dataclass(frozen=True, eq=False)
class JoinedArguments:
    """A quantum function of one vector, which calls `function` with its own arguments.

    `example` gives their shapes. One that is marked `requires_grad=False` keeps its value.
    """

    function: Callable[..., object]
    example: tuple[Tensor, ...]

    def __call__(self, weights: Tensor) -> object:
        return self.function(*self.split(weights))

    def split(self, weights: Tensor) -> tuple[Tensor, ...]:
        parts, start = [], 0
        for each in self.example:
            size, shape = 0 if _is_fixed(each) else np.size(each), np.shape(each)
            if _is_fixed(each):
                parts.append(each)
            else:
                parts.append(weights[start:][:size].reshape(shape) if shape else weights[start])
            start += size
        return tuple(parts)

    def join(self, given: object) -> Array:
        parts = _arrays(given) if isinstance(given, tuple | list) else [np.asarray(given)]
        shapes, wanted = (list(map(np.shape, each)) for each in (parts, self.example))
        if shapes != wanted:
            raise ValueError(
                f"`weights` must give arguments of the shapes {wanted} each time, got {shapes}. "
                "Return the same shapes for every generator."
            )
        pairs = zip(parts, self.example, strict=True)
        return np.concatenate([np.ravel(part) for part, each in pairs if not _is_fixed(each)])


def _arrays(given: tuple | list) -> tuple[Tensor, ...]:
    return tuple(
        each if _is_fixed(each) else np.array(_checks.finite_array(f"weights[{k}]", each))
        for k, each in enumerate(given)
    )


def _takes(function: Callable[..., object], n_arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*range(n_arguments))
    except TypeError:
        return False
    return True


def _is_several(function: Callable[..., object], weights: object) -> bool:
    """Whether `weights` holds several arguments. A tuple of numbers may also be one array."""
    if not isinstance(weights, tuple | list) or not _takes(function, len(weights)):
        return False
    is_ragged = len({np.shape(each) for each in _arrays(weights)}) > 1
    return is_ragged or not _takes(function, 1)


def with_one_argument(qnode: qml.QNode, weights: object) -> qml.QNode:
    """Return a QNode that takes one array, which is `qnode` itself if that does."""
    if not _is_several(qnode.func, weights):
        if not _takes(qnode.func, 1):
            count = len(weights) if isinstance(weights, tuple | list) else 1
            raise TypeError(
                f"`weights` must be a tuple with a value for each argument of the QNode, "
                f"{inspect.signature(qnode.func)}, got {count}. Pass (gammas, betas), say."
            )
        return qnode
    assert isinstance(weights, tuple | list)
    if all(map(_is_fixed, weights)):
        raise ValueError(
            "`weights` must have a trainable argument, got requires_grad=False on all. Remove "
            "that mark from the weights."
        )
    joined = copy.copy(qnode)
    joined.func = JoinedArguments(qnode.func, _arrays(weights))
    return joined


def as_array(qnode: qml.QNode, weights: object) -> Array:
    """Return a user's weights as the one array that a QNode from `with_one_argument` takes."""
    if isinstance(qnode.func, JoinedArguments):
        return qnode.func.join(weights)
    return np.array(_checks.finite_array("weights", weights))


def as_given(qnode: qml.QNode, weights: Array) -> Array | tuple[Array, ...]:
    """Undo `as_array`."""
    return qnode.func.split(weights) if isinstance(qnode.func, JoinedArguments) else weights
