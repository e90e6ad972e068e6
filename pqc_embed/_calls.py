"""PennyLane tells a transform nothing of the call that it serves, so we look in the stack."""

import inspect
from collections.abc import Mapping
from typing import Any

import pennylane as qml


def execute_arguments() -> Mapping[str, Any] | None:
    """Return the arguments of the running `qml.execute`. A drawing has none."""
    frame = inspect.currentframe()
    while frame and frame.f_code is not qml.execute.__code__:
        frame = frame.f_back
    return frame.f_locals if frame else None
