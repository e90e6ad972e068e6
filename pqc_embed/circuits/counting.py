"""A device that passes everything to another, and counts the circuits on the way."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import lru_cache
from operator import itemgetter
from typing import Any

import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform
from pennylane.typing import PostprocessingFn

from pqc_embed._threads import lock_copies, locked
from pqc_embed.circuits.shifts import param_shift
from pqc_embed.circuits.wrapper import Wrapper

_Batch = tuple[list[QuantumScript], PostprocessingFn]


@dataclass
class Ledger:
    """Distinct circuits and their shots. A circuit over the whole dataset counts once."""

    circuits: int = 0
    shots: int = 0
    tapes: list[QuantumScript] | None = None


_LEDGERS: ContextVar[tuple[Ledger, ...]] = ContextVar("ledgers", default=())


@contextmanager
def counting(keep_tapes: bool = False) -> Iterator[Ledger]:
    """Count what this thread sends to any `CountingDevice`, far more cheaply than a Tracker."""
    ledger = Ledger(tapes=[] if keep_tapes else None)
    token = _LEDGERS.set((*_LEDGERS.get(), ledger))
    try:
        yield ledger
    finally:
        _LEDGERS.reset(token)


def _stage(transform: Callable[..., _Batch]) -> Callable[..., _Batch]:
    """Lock a transform of tapes, and what PennyLane goes on to do with its tapes."""

    @locked
    def stage(tape: QuantumScript, **options: object) -> _Batch:
        tapes, join = transform(tape, **options)
        return [lock_copies(each) for each in tapes], join

    return stage


class _LockedGradient(Transform):
    """Stands in for `original` in a backward pass, which runs outside the QNode's call."""

    original: Transform


@lru_cache(maxsize=32)
def _locked_gradient(method: Transform, first_order: bool) -> Transform:
    def transform(tape: QuantumScript, **options: object) -> _Batch:
        if method is qml.gradients.param_shift:
            tapes, join = param_shift(tape, first_order, **options)
        else:
            tapes, join = method.tape_transform(tape, **options)
        if not first_order:
            # JAX would go on to differentiate every parameter, those of the rows included.
            for each in tapes:
                parameters = each.get_parameters(trainable_only=False)
                each.trainable_params = qml.math.get_trainable_indices(parameters)
        return tapes, join

    gradient = _LockedGradient(
        _stage(transform),
        expand_transform=method.expand_transform and _stage(method.expand_transform),
        final_transform=True,
    )
    gradient.original = method
    return gradient


def _as_chosen(config: ExecutionConfig | None) -> ExecutionConfig | None:
    if config and isinstance(config.gradient_method, _LockedGradient):
        return replace(config, gradient_method=config.gradient_method.original)
    return config


@qml.transform
@_stage
def _enter(
    tape: QuantumScript,
    device: "CountingDevice",
    config: ExecutionConfig | None,
    onward: qml.CompilePipeline,
) -> _Batch:
    for ledger in _LEDGERS.get():
        circuits = tape.batch_size or 1
        ledger.circuits += circuits
        ledger.shots += circuits * (tape.shots.total_shots or 0)
        if ledger.tapes is not None:
            ledger.tapes.append(tape)
    rewritten, join = device.rewrite(tape, config)
    tapes, finish = onward(rewritten)
    return tapes, lambda results: join(finish(results))


class CountingDevice(Wrapper):
    """Its step comes after the gradient transform, so it sees every circuit that is run."""

    def rewrite(self, tape: QuantumScript, config: ExecutionConfig | None) -> tuple[Any, Any]:
        """Return the tapes to send in place of `tape`, and the function that joins them."""
        return [tape], itemgetter(0)

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        config = super().setup_execution_config(_as_chosen(config), circuit)
        if not isinstance(config.gradient_method, Transform):
            return config
        method = _locked_gradient(config.gradient_method, config.derivative_order == 1)
        return replace(config, gradient_method=method)

    @locked
    def preprocess_transforms(self, execution_config: ExecutionConfig | None = None) -> Any:
        config = _as_chosen(execution_config)
        onward = self.target.preprocess_transforms(config)
        steps = qml.CompilePipeline(_enter(device=self, config=config, onward=onward))
        if qml.transforms.broadcast_expand in onward:
            # By then it has nothing to do, but it tells `jax.vmap` not to send a batch.
            steps.add_transform(qml.transforms.broadcast_expand)
        return steps
