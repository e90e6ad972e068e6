"""What it takes to subclass and to copy a PennyLane QNode."""

import copy
from typing import TypeVar

import pennylane as qml

from pqc_embed._compat.private import read_private, write_private

Q = TypeVar("Q", bound=qml.QNode)


def as_subclass(qnode: qml.QNode, kind: type[Q]) -> Q:
    """Change the class of `qnode` in place. PennyLane's copies and updates are plain QNodes."""
    qnode.__class__ = kind
    return qnode


def with_device(qnode: Q, device: qml.devices.Device) -> Q:
    """Return a copy on another device object. A later `update` starts from its first arguments."""
    twin = copy.copy(qnode)
    twin.device = device
    write_private(twin, _init_args=read_private(qnode, "_init_args") | {"device": device})
    return twin


def state_without_last_call(qnode: qml.QNode) -> dict[str, object]:
    """Return what to pickle. PyTorch cannot copy the tensors that the last call left behind."""
    twin = qml.QNode.__copy__(qnode)
    pipeline = qml.CompilePipeline(list(qnode.compile_pipeline))  # It keeps the last arguments.
    write_private(twin, _tape=None, _qfunc_output=None, _compile_pipeline=pipeline)
    return vars(twin)
