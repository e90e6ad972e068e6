"""A device that passes everything to another, and counts the circuits on the way."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.tape import QuantumScript


@dataclass
class Ledger:
    """Distinct circuits and their shots. A circuit over the whole dataset counts once."""

    circuits: int = 0
    shots: int = 0


_LEDGERS: ContextVar[tuple[Ledger, ...]] = ContextVar("ledgers", default=())


@contextmanager
def counting() -> Iterator[Ledger]:
    """Count what this thread sends to any `CountingDevice`, far more cheaply than a Tracker."""
    ledger = Ledger()
    token = _LEDGERS.set((*_LEDGERS.get(), ledger))
    try:
        yield ledger
    finally:
        _LEDGERS.reset(token)


@qml.transform
def _enter(tape: QuantumScript, device: "CountingDevice", config: Any) -> tuple[Any, Any]:
    for ledger in _LEDGERS.get():
        circuits = tape.batch_size or 1
        ledger.circuits += circuits
        ledger.shots += circuits * (tape.shots.total_shots or 0)
    with qml.QueuingManager.stop_recording():
        return device.rewrite(tape, config)


def _forward(name: str) -> Any:
    def method(self: "CountingDevice", *args: Any, **kwargs: Any) -> Any:
        return getattr(self.target, name)(*args, **kwargs)

    return method


class CountingDevice(Device):
    """Its step comes after the gradient transform, so it sees every circuit that is run."""

    def __init__(self, target: Device) -> None:
        # Device.__init__ would replace the target's tracker; all its state is forwarded instead.
        self.target = target

    name = property(lambda self: self.target.name)
    wires = property(lambda self: self.target.wires)
    shots = property(lambda self: self.target.shots)
    tracker = property(
        lambda self: self.target.tracker, lambda self, new: setattr(self.target, "tracker", new)
    )

    execute = _forward("execute")
    compute_derivatives = _forward("compute_derivatives")
    compute_jvp = _forward("compute_jvp")
    compute_vjp = _forward("compute_vjp")
    execute_and_compute_derivatives = _forward("execute_and_compute_derivatives")
    execute_and_compute_jvp = _forward("execute_and_compute_jvp")
    execute_and_compute_vjp = _forward("execute_and_compute_vjp")

    def rewrite(self, tape: QuantumScript, config: ExecutionConfig | None) -> tuple[Any, Any]:
        """Return the tapes to send in place of `tape`, and the function that joins them."""
        return [tape], itemgetter(0)

    def preview(self, circuit: QuantumScript | None) -> QuantumScript | None:
        """Return a circuit by which the target can judge how to differentiate `circuit`."""
        return circuit

    def preprocess_transforms(self, execution_config: ExecutionConfig | None = None) -> Any:
        step = qml.CompilePipeline(_enter(device=self, config=execution_config))
        return step + self.target.preprocess_transforms(execution_config)

    def setup_execution_config(self, config: Any = None, circuit: Any = None) -> ExecutionConfig:
        return self.target.setup_execution_config(config, self.preview(circuit))

    def supports_derivatives(self, execution_config: Any = None, circuit: Any = None) -> bool:
        return self.target.supports_derivatives(execution_config, self.preview(circuit))

    def supports_jvp(self, execution_config: Any = None, circuit: Any = None) -> bool:
        return self.target.supports_jvp(execution_config, self.preview(circuit))

    def supports_vjp(self, execution_config: Any = None, circuit: Any = None) -> bool:
        return self.target.supports_vjp(execution_config, self.preview(circuit))
