"""Connects the device gradient to JAX, through a `jax.custom_vjp` of our own.

PennyLane's JAX interface passes the extra axes of `jax.vmap` and `jax.jacobian` on to the device,
which cannot tell them from each other or from a parameter batch. Here JAX keeps track of those
axes, and calls the device once for each of their entries.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from pennylane.devices import Device, ExecutionConfig
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import Result

from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array
from pqc_embed.lowering.differentiable import Keep
from pqc_embed.lowering.no_derivative import NoDerivative
from pqc_embed.lowering.parameters import rebind

Arrays = tuple[jax.Array, ...]


def _call(function: Callable[..., Arrays], shapes: object, *args: Arrays) -> Arrays:
    """Call a NumPy `function` from JAX: by a callback if `args` are traced, or else directly."""

    def typed(*args: Arrays) -> Arrays:
        pairs = zip(function(*args), jax.tree.leaves(shapes), strict=True)
        return tuple(jax.numpy.asarray(value, like.dtype) for value, like in pairs)

    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args)):
        return jax.pure_callback(typed, shapes, *args, vmap_method="sequential")
    with jax.ensure_compile_time_eval():
        return typed(*args)


def execute(
    tape: QuantumScript, device: Device, config: ExecutionConfig, is_native: Keep
) -> Result:
    """Run a tape as a function that JAX can differentiate.

    Only the parameters of native gates get a derivative. That of any other parameter is zero.
    """
    traced = [k for k, op in enumerate(tape.operations) if any(map(_is_jax, op.data))]
    positions = [(k, i) for k in traced for i, v in enumerate(tape[k].data) if _is_jax(v)]
    native = [_is_differentiated(tape[k], is_native) for k, _ in positions]
    has_many_results = len(tape.measurements) > 1

    def tape_with(values: Arrays) -> QuantumScript:
        # Convert the arrays before `with_numbers` takes the lock. Reading a JAX array may wait for
        # a callback that needs the same lock.
        return with_numbers(dict(zip(positions, map(np.asarray, values), strict=True)))

    @locked
    def with_numbers(given: dict[tuple[int, int], Array]) -> QuantumScript:
        ops = list(tape.operations)
        for k in traced:
            ops[k] = rebind(ops[k], [given.get((k, i), v) for i, v in enumerate(ops[k].data)])
        new = QuantumScript(ops, tape.measurements)
        new.trainable_params = [
            index
            for index, info in enumerate(new.par_info)
            if (info["op_idx"], info["p_idx"]) in given
            and _is_differentiated(info["op"], is_native)
        ]
        return new

    def forward(values: Arrays, config: ExecutionConfig = config) -> Arrays:
        result = device.execute(tape_with(values), config)
        return result if has_many_results else (result,)

    def backward(values: Arrays, cotangents: Arrays) -> Arrays:
        numpy_cotangents = tuple(map(np.asarray, cotangents))
        gradients = iter(
            device.compute_vjp(
                tape_with(values),
                numpy_cotangents if has_many_results else numpy_cotangents[0],
                config,
            )
        )
        return tuple(next(gradients) if n else 0 * v for v, n in zip(values, native, strict=True))

    batch = (tape.batch_size,) if tape.batch_size else ()
    shapes = tuple(
        jax.ShapeDtypeStruct(
            (*batch, *m.shape(None, len(tape.wires))), jax.dtypes.canonicalize_dtype(m.numeric_type)
        )
        for m in tape.measurements
    )

    @jax.custom_vjp
    def run(values: Arrays) -> Arrays:
        return _call(forward, shapes, values)

    def pull_back(values: Arrays, cotangents: Arrays) -> tuple[Arrays]:
        like = tuple(jax.ShapeDtypeStruct(value.shape, value.dtype) for value in values)
        return (_call(backward, like, values, cotangents),)

    # The device can refuse a gradient that is too large, before it spends time on the value.
    before_gradient = partial(forward, config=replace(config, grad_on_execution=True))
    run.defvjp(lambda values: (_call(before_gradient, shapes, values), values), pull_back)
    results = run(tuple(tape[k].data[i] for k, i in positions))
    return results if has_many_results else results[0]


def _is_differentiated(op: Operator, is_native: Keep) -> bool:
    # A `NoDerivative` counts too, so that the device sees it and refuses the gradient.
    return is_native(op) or isinstance(op, NoDerivative)


def _is_jax(value: object) -> bool:
    return isinstance(value, jax.Array)
