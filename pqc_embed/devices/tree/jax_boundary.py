"""The device gradient under JAX.

PennyLane's own boundary hands the axes of `jax.vmap` and `jax.jacobian` to the device, where they
cannot be told from each other or from a batch. Here, JAX keeps track of them.
"""

from collections.abc import Callable

import jax
import numpy as np
from pennylane.devices import Device, ExecutionConfig
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import Result

from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array
from pqc_embed.devices.tree.gates import is_native
from pqc_embed.lowering.no_derivative import NoDerivative
from pqc_embed.lowering.parameters import rebind

Arrays = tuple[jax.Array, ...]


def _call(function: Callable[..., Arrays], shapes: object, *args: Arrays) -> Arrays:
    def typed(*args: Arrays) -> Arrays:
        found = zip(function(*args), jax.tree.leaves(shapes), strict=True)
        return tuple(jax.numpy.asarray(value, like.dtype) for value, like in found)

    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args)):
        return jax.pure_callback(typed, shapes, *args, vmap_method="sequential")
    with jax.ensure_compile_time_eval():
        return typed(*args)


def execute(tape: QuantumScript, device: Device, config: ExecutionConfig) -> Result:
    """Run a tape in which only the parameters of native gates have a derivative."""
    traced = [k for k, op in enumerate(tape.operations) if any(map(_is_jax, op.data))]
    places = [(k, i) for k in traced for i, v in enumerate(tape[k].data) if _is_jax(v)]
    native = [_has_slope(tape[k]) for k, _ in places]
    several = len(tape.measurements) > 1

    def bound(values: Arrays) -> QuantumScript:
        # Reading an array may wait for a callback that needs the lock, so that comes first.
        return with_numbers(dict(zip(places, map(np.asarray, values), strict=True)))

    @locked
    def with_numbers(given: dict[tuple[int, int], Array]) -> QuantumScript:
        ops = list(tape.operations)
        for k in traced:
            ops[k] = rebind(ops[k], [given.get((k, i), v) for i, v in enumerate(ops[k].data)])
        new = QuantumScript(ops, tape.measurements)
        new.trainable_params = [
            index
            for index, info in enumerate(new.par_info)
            if (info["op_idx"], info["p_idx"]) in given and _has_slope(info["op"])
        ]
        return new

    def forward(values: Arrays) -> Arrays:
        result = device.execute(bound(values), config)
        return result if several else (result,)

    def backward(values: Arrays, cotangents: Arrays) -> Arrays:
        seeds = tuple(map(np.asarray, cotangents))
        found = iter(device.compute_vjp(bound(values), seeds if several else seeds[0], config))
        return tuple(next(found) if n else 0 * v for v, n in zip(values, native, strict=True))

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

    run.defvjp(lambda values: (_call(forward, shapes, values), values), pull_back)
    results = run(tuple(tape[k].data[i] for k, i in places))
    return results if several else results[0]


def _has_slope(op: Operator) -> bool:
    return is_native(op) or isinstance(op, NoDerivative)  # The device then refuses.


def _is_jax(value: object) -> bool:
    return isinstance(value, jax.Array)
