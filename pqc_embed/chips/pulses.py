"""Writes standard rotations as the pulses of a chip that turns a qubit about any axis in the plane.

Each gate becomes one pulse or none, whatever its angle. A circuit thus has the same noise for all
weights and rows, which the simulator and the parameter-shift rule both rely on.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from math import pi, tau
from typing import Any, NamedTuple

# These are each gate's angle, if it is fixed, and the phase of its axis.
_AXES = {"rx": (None, 0.0), "ry": (None, pi / 2), "sx": (pi / 2, 0.0), "x": (pi, 0.0)}


class Step(NamedTuple):
    """An operation of a circuit. An angle is a number, or an expression in an exported circuit."""

    name: str
    qubits: tuple[int, ...]
    angles: tuple[Any, ...] = ()
    clbits: tuple[int, ...] = ()


def _turned(phase: Any) -> Any:
    return phase % tau if isinstance(phase, float) else phase


def _in_range(angle: Any, phase: Any) -> tuple[Any, Any]:
    """Return the same rotation with an angle of at most pi, and a phase below 2 pi."""
    angle = _turned(angle)
    if isinstance(angle, float) and angle > pi:
        angle, phase = tau - angle, phase + pi
    return angle, _turned(phase)


def as_pulses(steps: Iterable[Step], has_rz: bool) -> Iterator[Step]:
    """Yield "r" with an angle and a phase for each rotation, and "rxx" with its two phases too.

    On a chip with no RZ, that gate only shifts the phases of the qubit's later pulses.
    """
    frames: dict[int, Any] = defaultdict(float)
    for step in steps:
        qubit = step.qubits[0]
        if step.name == "rz" and not has_rz:
            frames[qubit] -= step.angles[0]
        elif step.name in _AXES:
            fixed, phase = _AXES[step.name]
            yield Step("r", step.qubits, _in_range(fixed or step.angles[0], phase + frames[qubit]))
        elif step.name == "rxx":
            yield step._replace(angles=(*step.angles, *(_turned(frames[q]) for q in step.qubits)))
        elif step.name != "id":
            yield step
