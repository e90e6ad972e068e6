"""A device that stands in front of another."""

from typing import Any

from pennylane.devices import Device, ExecutionConfig
from pennylane.tape import QuantumScript

from pqc_embed._threads import locked


def _forward(name: str) -> Any:
    def method(self: "Wrapper", *args: Any, **kwargs: Any) -> Any:
        return getattr(self.target, name)(*args, **kwargs)

    return locked(method)


class Wrapper(Device):
    """Passes everything to `target`, from one thread at a time."""

    def __init__(self, target: Device) -> None:
        # Device.__init__ would replace the target's tracker; all its state is forwarded instead.
        self.target = target

    name = property(lambda self: self.target.name)
    wires = property(lambda self: self.target.wires)
    shots = property(lambda self: self.target.shots)
    tracker = property(
        lambda self: self.target.tracker, lambda self, new: setattr(self.target, "tracker", new)
    )

    @locked
    def execute(self, circuits: Any, execution_config: ExecutionConfig | None = None) -> Any:
        return self.target.execute(circuits, execution_config)

    compute_derivatives = _forward("compute_derivatives")
    compute_jvp = _forward("compute_jvp")
    compute_vjp = _forward("compute_vjp")
    execute_and_compute_derivatives = _forward("execute_and_compute_derivatives")
    execute_and_compute_jvp = _forward("execute_and_compute_jvp")
    execute_and_compute_vjp = _forward("execute_and_compute_vjp")

    def preview(self, circuit: QuantumScript | None) -> QuantumScript | None:
        """Return a circuit by which the target can judge how to differentiate `circuit`."""
        return circuit

    def preprocess_transforms(self, execution_config: ExecutionConfig | None = None) -> Any:
        return self.target.preprocess_transforms(execution_config)

    @locked
    def setup_execution_config(self, config: Any = None, circuit: Any = None) -> ExecutionConfig:
        return self.target.setup_execution_config(config, self.preview(circuit))

    @locked
    def supports_derivatives(self, execution_config: Any = None, circuit: Any = None) -> bool:
        return self.target.supports_derivatives(execution_config, self.preview(circuit))

    @locked
    def supports_jvp(self, execution_config: Any = None, circuit: Any = None) -> bool:
        return self.target.supports_jvp(execution_config, self.preview(circuit))

    @locked
    def supports_vjp(self, execution_config: Any = None, circuit: Any = None) -> bool:
        return self.target.supports_vjp(execution_config, self.preview(circuit))
