"""The subclasses of QNode that the builders return."""

import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, Self

import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform
from pennylane.typing import Result, TensorLike

from pqc_embed._compat.max_diff_hooks import watch_argument, watch_result
from pqc_embed._compat.qnode_internals import as_subclass, state_without_last_call
from pqc_embed._compat.queue_lock import lock_copies, locked
from pqc_embed.frontend.call_context import Call, with_call
from pqc_embed.frontend.compiled_call import repeated_call


def _is_jax(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_is_jax, value))
    return type(value).__module__.startswith("jax")


def _widened(value: TensorLike) -> TensorLike:
    """Return a tensor of half precision in single precision, which simulators need."""
    is_half = getattr(getattr(value, "dtype", None), "itemsize", 0) == 2
    if is_half and "float" in qml.math.get_dtype_name(value):
        return qml.math.cast(value, "float32")
    return value


def _without_autocast() -> AbstractContextManager[object]:
    """Keep `torch.autocast` from lowering the precision inside a simulator."""
    torch = sys.modules.get("torch")
    if torch is None or not torch.is_autocast_enabled("cpu"):
        return nullcontext()
    return torch.autocast("cpu", enabled=False)


class OwnTransform(Transform):
    """A transform that the builders put on a QNode. It is pickled by its name."""

    def named(self, name: str) -> Self:
        self.__name__ = self.__qualname__ = name
        self.__module__ = self.tape_transform.__module__
        self.tape_transform.is_own = True
        return self

    def __reduce__(self) -> str:
        return self.__name__


def is_own(step: Transform) -> bool:
    """Whether a step of a QNode's pipeline was put there by the builders."""
    return hasattr(step.tape_transform, "is_own")


def users_transforms(qnode: qml.QNode) -> qml.CompilePipeline:
    pipeline = qnode.compile_pipeline
    return pipeline[sum(map(is_own, pipeline)) :] if len(pipeline) else pipeline


class LockedQNode(qml.QNode):
    """A QNode that threads may call at once. Its copies and transforms keep its class."""

    # A comparison's function cannot change, so its QNodes keep here what is found out about it.
    _known: dict[str, Any] | None = None

    def __copy__(self) -> Self:
        return as_subclass(super().__copy__(), type(self))

    def __getstate__(self) -> dict[str, object]:
        return state_without_last_call(self)

    @locked
    def update(self, **kwargs: object) -> Self:
        return as_subclass(super().update(**kwargs), type(self))

    @locked
    def construct(self, args: Sequence[object], kwargs: dict[str, object]) -> QuantumScript:
        tape = lock_copies(super().construct(args, kwargs))
        max_diff, pipeline = self.execute_kwargs["max_diff"], self.compile_pipeline
        call = Call(
            self.device,
            self.diff_method,
            max_diff,
            pipeline.has_final_transform,
            bool(users_transforms(self)),
        )
        return with_call(tape, call)

    def __call__(self, *args: TensorLike, **kwargs: TensorLike) -> Result:
        if "catalyst" in sys.modules and qml.compiler.active():
            raise TypeError(
                "`qml.qjit` cannot compile a pqc_embed QNode, whose device runs steps in Python. "
                "Use jax.jit, or device='pqc_embed.tree', which compiles the circuit itself."
            )
        if _is_jax((*args, *kwargs.values())):
            # JAX may run the device in a thread of its own, and wait for it. Each of our transforms
            # then takes the lock for itself.
            return super().__call__(*args, **kwargs)
        return self._call_in_turn(*args, **kwargs)

    _call_in_turn = locked(qml.QNode.__call__)


class GuardedQNode(LockedQNode):
    """A `LockedQNode` that also refuses a derivative beyond `max_diff`."""

    def __call__(self, *args: TensorLike, **kwargs: TensorLike) -> Result:
        if _is_jax((*args, *kwargs.values())):
            from jax.tree_util import tree_map

            watch = partial(watch_argument, check=self._check_order)
            args, kwargs = tree_map(watch, (args, kwargs))
        args, kwargs = tuple(map(_widened, args)), {k: _widened(v) for k, v in kwargs.items()}
        is_plain = len(args) == 1 and not kwargs and not users_transforms(self)
        if is_plain and (call := repeated_call(self, args[0])):
            return watch_result(call(), self._check_order)
        with _without_autocast():
            return watch_result(super().__call__(*args, **kwargs), self._check_order)

    def _check_order(self, order: int) -> None:
        max_diff = self.execute_kwargs["max_diff"]
        if order > max_diff and not self._backpropagates():
            raise ValueError(
                f"`max_diff` must be at least {order} for a derivative of order {order}, got "
                f"{max_diff}. Build the QNode with max_diff={order}, or use diff_method='backprop'."
            )

    def _backpropagates(self) -> bool:
        return (
            self.diff_method in ("best", "backprop")
            and not self.shots
            and self.device.supports_derivatives(ExecutionConfig(gradient_method="backprop"))
        )
