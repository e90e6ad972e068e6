"""Stand-ins for numbers, which remember the arithmetic that is done with them.

A user's function gets an array of them, and so runs once for all weights and rows. It cannot look
at their values. If it tries, to branch for instance, the attempt is given up.
"""

import operator
from collections.abc import Callable
from functools import partialmethod
from typing import NoReturn

import autoray
import numpy as np
import pennylane as qml

from pqc_embed._types import Array, Tensor

_BINARY = ("add", "sub", "mul", "truediv", "pow")
# NumPy applies a function to an array of objects by calling their method of the same name.
_UNARY = ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt", "arcsin", "arccos", "arctan")
_PEEKING = ("bool", "float", "int", "complex", "index", "eq", "ne", "lt", "le", "gt", "ge", "round")


class Symbol:
    """An entry of an input, if `function` is its name, or else a function of `arguments`."""

    __hash__ = object.__hash__

    def __init__(self, function: str | Callable[..., Tensor], arguments: tuple, peeked: list[bool]):
        self.function, self.arguments, self.peeked = function, arguments, peeked

    def _apply(self, function: Callable[..., Tensor], flip: bool, *others: object) -> "Symbol":
        if any(not isinstance(other, Symbol) and qml.math.ndim(other) for other in others):
            return NotImplemented  # The array then comes back with its entries.
        arguments = self, *map(_operand, others)
        return Symbol(function, arguments[::-1] if flip else arguments, self.peeked)

    def _peek(self, *_: object) -> NoReturn:
        self.peeked.append(True)  # The function might catch the error.
        raise TypeError("A symbol has no value.")


for _name in _BINARY:
    setattr(Symbol, f"__{_name}__", partialmethod(Symbol._apply, getattr(operator, _name), False))
    setattr(Symbol, f"__r{_name}__", partialmethod(Symbol._apply, getattr(operator, _name), True))
for _name, _function in [("__neg__", operator.neg), *((n, getattr(qml.math, n)) for n in _UNARY)]:
    setattr(Symbol, _name, partialmethod(Symbol._apply, _function, False))
for _name in _PEEKING:
    setattr(Symbol, f"__{_name}__", Symbol._peek)
autoray.register_backend(Symbol, "numpy")


def symbols(name: str, shape: tuple[int, ...], peeked: list[bool]) -> Array:
    array = np.empty(shape, object)
    for index in np.ndindex(shape):
        array[index] = Symbol(name, index, peeked)
    return array


def unpacked(value: object) -> object:
    boxed = isinstance(value, np.ndarray) and value.dtype == object and not value.ndim
    return np.asarray(value).item() if boxed else value


def _operand(value: object) -> object:
    """NumPy would take over the arithmetic with a PyTorch tensor, where a Python number yields."""
    return np.asarray(value).item() if isinstance(value, np.ndarray | np.generic) else value


def evaluate(value: object, inputs: dict[str, Tensor], known: dict[int, Tensor]) -> Tensor:
    """Put numbers in. An input with an axis more than its symbols gives a batch."""
    if not isinstance(value, Symbol):
        return value
    if id(value) not in known:
        if isinstance(value.function, str):
            known[id(value)] = inputs[value.function][(..., *value.arguments)]
        else:
            known[id(value)] = value.function(
                *(evaluate(a, inputs, known) for a in value.arguments)
            )
    return known[id(value)]
