"""Notices derivatives beyond a QNode's `max_diff`, which PennyLane would answer with zero."""

from collections.abc import Callable

from autograd.extend import Box, defvjp, primitive
from pennylane.typing import Result

from pqc_embed._types import Tensor

Check = Callable[[int], None]  # It is told the order of each derivative that is taken.


def watch_argument(value: Tensor, check: Check, order: int = 1) -> Tensor:
    """Return `value`, with a JAX rule that tells `check` the order of each derivative.

    JAX runs one rule per order, each on the primal that the last one returned.
    """
    import jax

    if not isinstance(value, jax.core.Tracer):
        return value

    def rule(primals: tuple[Tensor], tangents: tuple[Tensor]) -> tuple[Tensor, ...]:
        check(order)
        return watch_argument(primals[0], check, order + 1), tangents[0]

    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(rule)
    return identity(value)


def _traces(value: Tensor) -> set[int]:
    """Return the autograd derivatives that are tracing `value`."""
    return {value._trace, *_traces(value._value)} if isinstance(value, Box) else set()


@primitive
def _watched(value: Tensor, check: Check, order: int) -> Tensor:
    return value


def _backward(_: Tensor, value: Tensor, check: Check, order: int) -> Callable[[Tensor], Tensor]:
    def vjp(cotangent: Tensor) -> Tensor:
        check(max(order, 1 + len(_traces(cotangent))))
        return cotangent

    return vjp


defvjp(_watched, _backward)


def watch_result(result: Result, check: Check) -> Result:
    """Return `result`, with its backward pass watched under autograd or PyTorch."""
    if isinstance(result, Box):
        return _watched(result, check, len(_traces(result)))
    if isinstance(result, tuple):
        return tuple(watch_result(part, check) for part in result)
    if getattr(result, "grad_fn", None) is not None:
        import torch

        # A backward pass records a graph only if it is to be differentiated in turn.
        result.register_hook(lambda _: check(1 + torch.is_grad_enabled()))
    return result
