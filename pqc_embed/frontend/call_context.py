"""What our QNodes tell their own transforms about the call that a tape belongs to."""

from typing import NamedTuple

from pennylane.devices import Device, ExecutionConfig
from pennylane.tape import QuantumScript

from pqc_embed._types import GradientMethod


class Call(NamedTuple):
    device: Device
    diff_method: GradientMethod
    max_diff: int
    has_final_transform: bool  # It has one if a gradient transform was applied to the QNode.
    has_users_transforms: bool

    def is_differentiated_by_device(self, tape: QuantumScript) -> bool:
        """Whether no gradient transform will see the tape."""
        if self.diff_method is None:
            return True
        config = ExecutionConfig(gradient_method=self.diff_method, derivative_order=self.max_diff)
        return self.device.supports_derivatives(config, tape)


def with_call(tape: QuantumScript, call: Call | None) -> QuantumScript:
    """Put the call on a tape, in place. A copy of the tape does not keep it."""
    tape.call = call
    return tape


def call_of(tape: QuantumScript) -> Call | None:
    """Return the tape's call, or None if the tape was made only to be drawn or inspected."""
    return getattr(tape, "call", None)
