"""Short vectors of floats for Numba, which LLVM keeps in SIMD registers on any processor.

Numba vectorises a loop only when it can rule out aliasing. It cannot do so for tensors that share
one workspace, so the kernels use these explicit vector operations instead. A vector's width is
passed as the length of a tuple, `lanes`, because that length is known at compile time.

Under `NUMBA_DISABLE_JIT=1` the kernels run as plain Python, and a vector is a NumPy array.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, models, register_model

Args = Sequence[ir.Value]
# A Numba intrinsic returns its signature and the function that emits its LLVM code.
Typed = tuple[Signature, Callable[..., ir.Value]]


class Lanes(types.Type):
    """The Numba type of a vector of `width` doubles."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Lanes{width}")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


def _operation(plain: Callable[..., object]) -> Callable[[Callable[..., Typed]], Any]:
    """Declare an intrinsic, and the function that does the same where nothing is compiled."""
    return lambda typed: plain if numba.config.DISABLE_JIT else intrinsic(typed)


def _pointer(
    context: BaseContext, builder: ir.IRBuilder, call: Signature, args: Args, width: int
) -> ir.Value:
    """Return a pointer to vector number `args[1]` of the array `args[0]`."""
    data = context.make_array(call.args[0])(context, builder, args[0]).data
    vectors = builder.bitcast(data, ir.VectorType(ir.DoubleType(), width).as_pointer())
    return builder.gep(vectors, [args[1]])


def _shuffle(
    builder: ir.IRBuilder, vector: ir.Value, picks: list[int], second: ir.Value | None = None
) -> ir.Value:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks)
    return builder.shuffle_vector(vector, vector if second is None else second, mask)


@_operation(lambda array, index, lanes: array[index * len(lanes) :][: len(lanes)].copy())
def load(_: Context, array: types.Array, index: types.Integer, lanes: types.UniTuple) -> Typed:
    """Return vector number `index` of a contiguous array. The index counts vectors, not entries."""

    def emit(context: BaseContext, builder: ir.IRBuilder, call: Signature, args: Args) -> ir.Value:
        return builder.load(_pointer(context, builder, call, args, len(lanes)), align=8)

    return Lanes(len(lanes))(array, types.intp, lanes), emit


@_operation(
    lambda array, index, vector: np.copyto(array[index * len(vector) :][: len(vector)], vector)
)
def store(_: Context, array: types.Array, index: types.Integer, vector: Lanes) -> Typed:
    def emit(context: BaseContext, builder: ir.IRBuilder, call: Signature, args: Args) -> ir.Value:
        builder.store(args[2], _pointer(context, builder, call, args, vector.width), align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, vector), emit


@_operation(lambda number, lanes: np.full(len(lanes), number, float))
def splat(_: Context, number: types.Float, lanes: types.UniTuple) -> Typed:
    """Return a vector with `number` in every lane."""

    def emit(context: BaseContext, builder: ir.IRBuilder, call: Signature, args: Args) -> ir.Value:
        empty = ir.Constant(ir.VectorType(ir.DoubleType(), len(lanes)), None)
        first = builder.insert_element(empty, args[0], ir.IntType(32)(0))
        return _shuffle(builder, first, [0] * len(lanes))

    return Lanes(len(lanes))(types.float64, lanes), emit


@_operation(lambda array, index, lanes: np.full(len(lanes), array[index]))
def spread(_: Context, array: types.Array, index: types.Integer, lanes: types.UniTuple) -> Typed:
    """Return a vector with entry number `index` of a contiguous array in every lane."""

    def emit(context: BaseContext, builder: ir.IRBuilder, call: Signature, args: Args) -> ir.Value:
        entry = builder.load(_pointer(context, builder, call, args, 1), align=8)
        return _shuffle(builder, entry, [0] * len(lanes))

    return Lanes(len(lanes))(array, types.intp, lanes), emit


@_operation(np.add)
def add(_: Context, a: Lanes, b: Lanes) -> Typed:
    return a(a, b), lambda context, builder, call, args: builder.fadd(*args)


@_operation(np.multiply)
def mul(_: Context, a: Lanes, b: Lanes) -> Typed:
    return a(a, b), lambda context, builder, call, args: builder.fmul(*args)


@_operation(lambda a, b, c: a * b + c)
def fma(_: Context, a: Lanes, b: Lanes, c: Lanes) -> Typed:
    """Return a * b + c, which LLVM may compute as one fused multiply-add."""

    def emit(context: BaseContext, builder: ir.IRBuilder, call: Signature, args: Args) -> ir.Value:
        product = builder.fmul(args[0], args[1], flags=["contract"])
        return builder.fadd(product, args[2], flags=["contract"])

    return a(a, b, c), emit


@_operation(lambda a, b, c: c - a * b)
def fms(_: Context, a: Lanes, b: Lanes, c: Lanes) -> Typed:
    """Return c - a * b, which LLVM may compute as one fused operation."""

    def emit(context: BaseContext, builder: ir.IRBuilder, call: Signature, args: Args) -> ir.Value:
        product = builder.fmul(args[0], args[1], flags=["contract"])
        return builder.fsub(args[2], product, flags=["contract"])

    return a(a, b, c), emit


@_operation(np.sum)
def total(_: Context, vector: Lanes) -> Typed:
    """Return the sum of the lanes of a vector."""

    def emit(context: BaseContext, builder: ir.IRBuilder, call: Signature, args: Args) -> ir.Value:
        value, width = args[0], vector.width
        while width > 1:
            width //= 2
            low, high = (_shuffle(builder, value, [*range(k, k + width)]) for k in (0, width))
            value = builder.fadd(low, high)
        return builder.extract_element(value, ir.IntType(32)(0))

    return types.float64(vector), emit


@_operation(lambda *vectors: np.sum(vectors, axis=1))
def totals(_: Context, a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> Typed:
    """Return the vector (sum(a), sum(b), sum(c), sum(d)), for four vectors of four lanes.

    This costs about as much as a single call to `total`.
    """

    def emit(context: BaseContext, builder: ir.IRBuilder, call: Signature, args: Args) -> ir.Value:
        def merge(x: ir.Value, y: ir.Value, *halves: list[int]) -> ir.Value:
            return builder.fadd(*(_shuffle(builder, x, picks, y) for picks in halves))

        low, high = (merge(args[k], args[k + 1], [0, 4, 2, 6], [1, 5, 3, 7]) for k in (0, 2))
        return merge(low, high, [0, 1, 4, 5], [2, 3, 6, 7])

    return a(a, b, c, d), emit
