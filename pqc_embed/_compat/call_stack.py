"""PennyLane tells a transform nothing of the call that it serves, so we look in the call stack.

Our own QNodes put a `Call` on the tape that they construct. The stack is only for the Hadamard test
on anyone's QNode, which has no other way to find a free wire of the device, and for drawings.
"""

import inspect
from typing import NamedTuple

import pennylane as qml
from pennylane.devices import Device


class Execution(NamedTuple):
    """The arguments of a running `qml.execute`."""

    device: Device
    max_diff: int
    has_final_transform: bool


def running_execution() -> Execution | None:
    """Return the innermost running `qml.execute`. There is none while a QNode is being drawn."""
    frame = inspect.currentframe()
    while frame and frame.f_code is not qml.execute.__code__:
        frame = frame.f_back
    if frame is None:
        return None
    found = frame.f_locals
    is_final = found["transform_program"].has_final_transform
    return Execution(found["device"], found["max_diff"], is_final)


def is_being_drawn() -> bool:
    """Whether `qml.draw` or `qml.draw_mpl` is running the quantum function."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__") != qml.draw.__module__:
        frame = frame.f_back
    return frame is not None
