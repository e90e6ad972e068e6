"""Proves that a function is affine, by watching everything that it does with its argument.

The function gets one of autograd's boxes, as it does in training, so no test of a type can send it
down another path. The value inside the box allows affine operations and questions about its shape.
It refuses all else, such as a comparison. A function that meets no refusal has therefore done what
it would do for any value.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np
import pennylane as qml
from autograd.extend import Box
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import Node, trace
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike

from pqc_embed._types import Tensor

_OF_SHAPE = {np.shape, np.ndim, np.size, np.result_type, np.iscomplexobj}
_AFFINE_IN_ALL = {np.add, np.subtract, np.negative, np.positive}
_AFFINE_IN_EITHER = {np.multiply, np.matmul, np.dot, np.tensordot, np.outer}
_AFFINE_IN_FIRST = {
    *(np.divide, np.sum, np.mean, np.cumsum, np.real, np.imag, np.conjugate, np.reshape, np.ravel),
    *(np.transpose, np.squeeze, np.expand_dims, np.repeat, np.tile, np.roll, np.take),
    *(np.zeros_like, np.ones_like),
}


class _Watched(NDArrayOperatorsMixin):
    """An affine function of the argument. Each refusal is also noted, as it might be caught."""

    # It passes for what it replaces. NumPy then also asks it first in a product with a constant
    # tensor, which would not hand the operation on.
    __class__ = property(lambda _: qml.numpy.tensor)

    def __init__(self, value: ArrayLike, refusals: list[bool]) -> None:
        self._array, self._refusals = np.asarray(value), refusals
        self.shape, self.ndim = self._array.shape, self._array.ndim
        self.size, self.dtype = self._array.size, self._array.dtype

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        self._refusals.append(True)
        raise TypeError("Only affine operations are allowed on this value.")

    __array__ = __bool__ = __float__ = __int__ = __complex__ = __index__ = __round__ = _refuse
    __str__ = __format__ = __reduce_ex__ = _refuse

    def __getattr__(self, name: str) -> NoReturn:
        if hasattr(qml.numpy.tensor, name) and not name.startswith("__"):
            self._refuse()
        raise AttributeError(name)

    def __len__(self) -> int:
        return len(self._array)

    def __getitem__(self, index: Any) -> "_Watched":
        return _Watched(self._array[index], self._refusals)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        return self.__array_function__(ufunc if method == "__call__" else None, (), args, options)

    def __array_function__(self, function: Any, _: object, args: Any, options: Any) -> Any:
        places = [k for k, each in enumerate(args) if isinstance(each, _Watched)]
        is_allowed = (
            function in _OF_SHAPE | _AFFINE_IN_ALL
            or (function in _AFFINE_IN_EITHER and len(places) == 1)
            or (function in _AFFINE_IN_FIRST and places == [0])
        )
        if not (places and is_allowed) or any(isinstance(x, _Watched) for x in options.values()):
            self._refuse()
        result = function(*(x._array if isinstance(x, _Watched) else x for x in args), **options)
        return result if function in _OF_SHAPE else _Watched(result, self._refusals)


ArrayBox.register(_Watched)


class _NoGraph(Node):
    """No derivative is taken, so autograd need not keep the operations."""

    def __init__(self, *_: object) -> None:
        pass


def is_affine(function: Callable[[Tensor], object], example: ArrayLike) -> bool:
    """Whether all that `function` computes from an array of this shape is affine in that array."""
    refusals: list[bool] = []
    finished = []

    def run(box: Box) -> Box:
        # A function that is at fault itself raises its error again when it gets numbers.
        with suppress(Exception):
            finished.append(function(box))
        return box

    trace(_NoGraph(), run, _Watched(example, refusals))
    return bool(finished) and not refusals


def is_identity(function: Callable[[Tensor], Tensor]) -> bool:
    """Whether a function of one number returns it. Two points settle that for an affine one."""

    def is_fixed(x: float) -> bool:
        return not isinstance(found := function(x), Box) and np.array_equal(found, x)

    return is_affine(function, 0.25) and is_fixed(0.25) and is_fixed(0.375)
