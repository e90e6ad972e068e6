"""The QNode that we hand out."""

import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Self

import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform
from pennylane.typing import Result, TensorLike

from pqc_embed._threads import lock_copies, locked
from pqc_embed._types import Batch
from pqc_embed.circuits.programs import whole_templates
from pqc_embed.execution.orders import watch_argument, watch_result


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


_OWN: list[Callable[..., Batch]] = []


class OwnTransform(Transform):
    """A transform that the builders put on a QNode. It is pickled by its name."""

    def named(self, name: str) -> Self:
        self.__name__ = self.__qualname__ = name
        self.__module__ = self.tape_transform.__module__
        _OWN.append(self.tape_transform)
        return self

    def __reduce__(self) -> str:
        return self.__name__


class LockedQNode(qml.QNode):
    """Threads may call it at once. Its copies, updates and transforms keep its class."""

    def _adopt(self, qnode: qml.QNode) -> Self:
        qnode.__class__ = type(self)
        return qnode

    def __copy__(self) -> Self:
        return self._adopt(super().__copy__())

    def __getstate__(self) -> dict[str, object]:
        """Leave out what the last call left behind: PyTorch cannot copy a tensor in mid-graph."""
        pipeline = qml.CompilePipeline(list(self.compile_pipeline))
        return vars(self) | {"_tape": None, "_qfunc_output": None, "_compile_pipeline": pipeline}

    @locked
    def update(self, **kwargs: object) -> Self:
        return self._adopt(super().update(**kwargs))

    @locked
    def construct(self, args: Sequence[object], kwargs: dict[str, object]) -> QuantumScript:
        # A user's transform would take a vote's one copy for all of them.
        votes = getattr(getattr(self.func, "ansatz", None), "votes", 1)
        ours = all(step.tape_transform in _OWN for step in self.compile_pipeline)
        with whole_templates(votes == 1 or ours):
            return lock_copies(super().construct(args, kwargs))

    def __call__(self, *args: TensorLike, **kwargs: TensorLike) -> Result:
        if _is_jax((*args, *kwargs.values())):
            # JAX may run the device in a thread of its own, and wait for it. Each stage locks.
            return super().__call__(*args, **kwargs)
        return self._call_in_turn(*args, **kwargs)

    _call_in_turn = locked(qml.QNode.__call__)


class GuardedQNode(LockedQNode):
    """It also refuses a derivative beyond `max_diff`."""

    def __call__(self, *args: TensorLike, **kwargs: TensorLike) -> Result:
        if _is_jax((*args, *kwargs.values())):
            from jax.tree_util import tree_map

            watch = partial(watch_argument, check=self._check_order)
            args, kwargs = tree_map(watch, (args, kwargs))
        args, kwargs = tuple(map(_widened, args)), {k: _widened(v) for k, v in kwargs.items()}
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
