"""Defines symbols, which stand in for numbers and remember the arithmetic done with them.

A user's function is called with arrays of symbols, so that one recording serves all weights and
rows. A symbol has no value. If the function asks for one, for instance to branch on it, the
recording is abandoned.
"""

import operator
from collections.abc import Callable, Container, Iterable, Iterator
from functools import partialmethod
from typing import NoReturn

import autoray
import numpy as np
import pennylane as qml

from pqc_embed._types import Array, Tensor

# Code may tell a symbol from a number, or be random. So what it makes of symbols must agree with
# what it makes of numbers from each of these ranges. Most functions take the first.
TRIAL_RANGES = (0.1, 0.9), (-4.0, 4.0)

_BINARY = ("add", "sub", "mul", "truediv", "pow")
# NumPy applies a function such as `np.sin` to an array of objects by calling each object's method
# of the same name, so `Symbol` gets a method for each of these.
_UNARY = ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt", "arcsin", "arccos", "arctan")
# These special methods ask for the value of a symbol, which it does not have.
_NEEDS_VALUE = (
    "bool",
    "float",
    "int",
    "complex",
    "index",
    "eq",
    "ne",
    "lt",
    "le",
    "gt",
    "ge",
    "round",
)


class Symbol:
    """A node in an expression over the inputs of a user's function.

    If `function` is a string, the symbol is the entry at index `arguments` of the input of that
    name. Otherwise the symbol is `function(*arguments)`. All the symbols of one recording share the
    list `value_requests`, which gets an entry whenever one of them is asked for its value.
    """

    __hash__ = object.__hash__

    def __init__(
        self, function: str | Callable[..., Tensor], arguments: tuple, value_requests: list[bool]
    ):
        self.function, self.arguments, self.value_requests = function, arguments, value_requests

    def _apply(self, function: Callable[..., Tensor], reflected: bool, *others: object) -> "Symbol":
        if any(not isinstance(other, Symbol) and qml.math.ndim(other) for other in others):
            # The other operand is an array. Python then calls the array's reflected operator, which
            # combines this symbol with each entry in turn.
            return NotImplemented
        arguments = self, *map(_operand, others)
        if any(isinstance(each, complex) for each in arguments):
            # NumPy takes the imaginary part of an array of symbols to be zero, and asks none.
            self._refuse_value()
        return Symbol(function, arguments[::-1] if reflected else arguments, self.value_requests)

    def _refuse_value(self, *_: object) -> NoReturn:
        # The request is noted as well as refused, because the user's function might catch the
        # error.
        self.value_requests.append(True)
        raise TypeError("A symbol has no value.")


for _name in _BINARY:
    setattr(Symbol, f"__{_name}__", partialmethod(Symbol._apply, getattr(operator, _name), False))
    setattr(Symbol, f"__r{_name}__", partialmethod(Symbol._apply, getattr(operator, _name), True))
for _name, _function in [("__neg__", operator.neg), *((n, getattr(qml.math, n)) for n in _UNARY)]:
    setattr(Symbol, _name, partialmethod(Symbol._apply, _function, False))
for _name in _NEEDS_VALUE:
    setattr(Symbol, f"__{_name}__", Symbol._refuse_value)
autoray.register_backend(Symbol, "numpy")


def symbols(name: str, shape: tuple[int, ...], value_requests: list[bool]) -> Array:
    array = np.empty(shape, object)
    for index in np.ndindex(shape):
        array[index] = Symbol(name, index, value_requests)
    return array


def unpacked(value: object) -> object:
    """Return the object inside a zero-dimensional object array, and any other value unchanged."""
    boxed = isinstance(value, np.ndarray) and value.dtype == object and not value.ndim
    return np.asarray(value).item() if boxed else value


def _operand(value: object) -> object:
    """Convert a NumPy scalar to a Python number.

    On replay, the other operand may be a PyTorch tensor. A NumPy scalar would take over that
    arithmetic, whereas a Python number leaves it to the tensor.
    """
    return np.asarray(value).item() if isinstance(value, np.ndarray | np.generic) else value


def in_order(outputs: Iterable[Symbol], done: Container[int] = ()) -> Iterator[Symbol]:
    """Yield each symbol that the outputs need, after its arguments, unless its id is in `done`."""
    # A long sum is as deep as it has terms, which recursion could not reach.
    stack, seen = [(symbol, False) for symbol in outputs], set[int]()
    while stack:
        symbol, is_ready = stack.pop()
        if is_ready:
            yield symbol
        elif id(symbol) not in seen and id(symbol) not in done:
            seen.add(id(symbol))
            stack.append((symbol, True))
            stack += [(each, False) for each in symbol.arguments if isinstance(each, Symbol)]


def evaluate(value: object, inputs: dict[str, Tensor], known: dict[int, Tensor]) -> Tensor:
    """Return the value of a symbol for the given `inputs`, caching subexpressions in `known`.

    If an input has one more leading axis than its array of symbols had, the result is a batch.
    """
    if not isinstance(value, Symbol):
        return value
    for symbol in in_order([value], known):
        if isinstance(symbol.function, str):
            known[id(symbol)] = inputs[symbol.function][(..., *symbol.arguments)]
        else:
            arguments = (known[id(a)] if isinstance(a, Symbol) else a for a in symbol.arguments)
            known[id(symbol)] = symbol.function(*arguments)
    return known[id(value)]
