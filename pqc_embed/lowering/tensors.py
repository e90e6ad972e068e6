"""Reads the parameters of gates, whichever framework's tensors they are."""

import numpy as np
import pennylane as qml
from autograd.tracer import getval

from pqc_embed._types import Array, Tensor


def to_numpy(value: Tensor) -> Array:
    """Return the numbers in a tensor. JAX must not be tracing it."""
    value = getval(value)
    if isinstance(value, np.ndarray | float):
        return np.asarray(value)
    if str(getattr(value, "dtype", "")).endswith("bfloat16"):  # NumPy has no such type.
        value = qml.math.cast(value, "float32")
    return np.asarray(qml.math.to_numpy(value))


def concrete(value: Tensor) -> Array | None:
    """Return the numbers in a tensor, or None while JAX traces it."""
    if qml.math.get_interface(value) == "jax":
        import jax

        if isinstance(value, jax.core.Tracer):
            return None
    return value if isinstance(value, np.ndarray) else to_numpy(value)


def detached(value: Tensor) -> Tensor:
    """Return the same value, with no derivative."""
    # Under autograd, `qml.math.detach` can return an array that is still marked as trainable.
    is_autograd = qml.math.get_interface(value) == "autograd"
    return to_numpy(value) if is_autograd else qml.math.detach(value)


def may_train(value: Tensor) -> bool:
    """Whether a derivative by this value may be asked for."""
    # An applied gradient transform differentiates by JAX arrays that nothing is tracing.
    if qml.math.get_interface(value) == "jax":
        return value.dtype.kind in "fc"
    return qml.math.requires_grad(value)


def real_part(value: Tensor) -> Tensor:
    """Return the real part. `qml.math.real` would make a plain float of a trainable scalar."""
    if isinstance(value, qml.numpy.tensor):
        return qml.numpy.array(np.asarray(value).real, requires_grad=value.requires_grad)
    return qml.math.real(value)


def mixable(value: Tensor, other: Tensor) -> Tensor:
    """Return `value` fit for arithmetic with `other`. NumPy's and PyTorch's arrays do not mix."""
    is_torch = qml.math.get_interface(other) == "torch"
    return qml.math.convert_like(value, other) if is_torch else value
