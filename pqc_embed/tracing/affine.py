"""Runs a function on symbols as autograd would trace it, and reads off which results are affine.

The symbols lie inside autograd's boxes, so the function takes the path that it takes in training.
They have no value, so a function that finishes has done what it would do for any weights.
"""

import operator
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

import autoray
import numpy as np
from autograd.extend import Box
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import Node, trace_stack

from pqc_embed._types import Array, Tensor
from pqc_embed.tracing.symbols import Symbol, in_order, symbols, unpacked

T = TypeVar("T")


class _SymbolBox(ArrayBox):
    """A box of symbols, which answers as a box of numbers would."""

    __slots__ = ()
    dtype = np.dtype(float)

    def __init__(self, value: Array | Symbol, trace: int, node: Node) -> None:
        super().__init__(np.asarray(value, object), trace, node)


_SymbolBox.register(Symbol)
autoray.register_backend(_SymbolBox, "autograd")


class _NoGraph(Node):
    """No derivative is taken, so autograd need not keep the operations."""

    def __init__(self, *_: object) -> None:
        pass


def on_symbols(function: Callable[[Tensor], T], shape: tuple[int, ...], traced: bool) -> T | None:
    """Return what `function` makes of an array of symbols, or None if it needs their values."""
    value_requests: list[bool] = []
    weights = symbols("weights", (int(np.prod(shape)),), value_requests).reshape(shape)
    # To cast a constant like a symbol, autoray asks for `np.object`, which warns.
    quiet = warnings.catch_warnings(action="ignore", category=FutureWarning)
    # A function that is at fault itself raises its error again when it gets numbers.
    with trace_stack.new_trace() as trace, quiet, suppress(Exception):
        found = function(_SymbolBox(weights, trace, _NoGraph()) if traced else weights)
        return None if value_requests else found
    return None


def affine_map(values: Sequence[Tensor], n_weights: int) -> tuple[Array, Array] | None:
    """Return the matrix M and the vector c for which `values` are M w + c, if they are affine."""
    values = list(map(unpacked, values))
    # A row holds the slopes by the flat weights w, and then the constant.
    rows: dict[int, Array] = {}

    def row(value: Tensor) -> Array:
        if isinstance(value, Symbol):
            return rows[id(value)]
        return np.append(np.zeros(n_weights), value)

    for symbol in in_order([value for value in values if isinstance(value, Symbol)]):
        function, arguments = symbol.function, symbol.arguments
        varies = [isinstance(each, Symbol) for each in arguments]
        if isinstance(function, str):
            rows[id(symbol)] = np.eye(1, n_weights + 1, arguments[0])[0]
        elif function in (operator.add, operator.sub, operator.neg):
            rows[id(symbol)] = function(*map(row, arguments))
        elif function is operator.mul and not all(varies):
            rows[id(symbol)] = row(arguments[varies[1]]) * arguments[varies[0]]
        elif function is operator.truediv and not varies[1]:
            rows[id(symbol)] = row(arguments[0]) / arguments[1]
        else:
            return None
    table = np.reshape(list(map(row, values)), (-1, n_weights + 1))
    return table[:, :-1], table[:, -1]


def is_identity(function: Callable[[Tensor], Tensor]) -> bool:
    """Whether a function of one number returns it, whatever it is."""

    def check(x: Box) -> bool:
        # A result that also depends on the weights of an outer trace has a box inside its box.
        symbol = unpacked(getattr(function(x), "_value", None))
        found = affine_map([symbol], 1) if isinstance(symbol, Symbol) else None
        return found is not None and np.append(*found).tolist() == [1, 0]

    return bool(on_symbols(check, (), traced=True))
