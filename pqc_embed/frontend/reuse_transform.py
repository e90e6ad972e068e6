"""Qubit reuse as a transform of any QNode or tape."""

from dataclasses import replace
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform

from pqc_embed._compat.qnode_internals import with_device
from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Batch, DeviceLike
from pqc_embed.frontend.capabilities import capabilities_of, lookup
from pqc_embed.frontend.wrapper_device import WrapperDevice
from pqc_embed.lowering.tapes import single_tape
from pqc_embed.transforms.qubit_reuse import reused, reused_width


@locked
def _transform(tape: QuantumScript, *, device: DeviceLike = "default.mixed") -> Batch:
    """Run a QNode or tape on fewer qubits, by resetting each one that it has finished with.

    The gates go depth first, so a tree of n leaves takes floor(log2 n) + 1 qubits, and a chain 2.
    Results and gradients do not change. A reset is `qml.ResetError(1, 0)` on a device with
    channels, and a mid-circuit reset, which needs shots, on others.

    Args:
        tape: A QNode or tape.
        device: For a tape, the device that will run it, or its name. A QNode has its own.

    >>> import pennylane as qml, pqc_embed as pe
    >>> @pe.reuse_qubits
    ... @qml.qnode(qml.device("default.mixed", wires=2))
    ... def chain(t):
    ...     qml.RY(t, 0)
    ...     for k in range(99):
    ...         qml.CNOT([k, k + 1])
    ...     return qml.expval(qml.Z(99))
    >>> print(f"{chain(0.5):.6f}")  # cos 0.5
    0.877583
    """
    capabilities = lookup(device) if isinstance(device, str) else capabilities_of(device)
    narrow = reused(tape, getattr(device, "wires", None), capabilities.reset or "channel")
    if not capabilities.resets(tape.shots.total_shots):
        raise ValueError(
            f"With reuse, this circuit takes {len(narrow.wires)} qubits. {capabilities.no_reset}"
        )
    return single_tape(narrow)


class _ReuseQubits(Transform):
    def __reduce__(self) -> str:
        return "reuse_qubits"


reuse_qubits = _ReuseQubits(_transform)
reuse_qubits.__name__ = reuse_qubits.__qualname__ = "reuse_qubits"


@reuse_qubits.custom_qnode_transform
def _on_qnode(
    transform: Transform, qnode: qml.QNode, args: tuple[()], kwargs: dict[str, Any]
) -> qml.QNode:
    device = qnode.device
    if not isinstance(device, WrapperDevice):
        return transform.default_qnode_transform(qnode, args, kwargs | {"device": device})
    # Our own QNodes reuse qubits in their last step, after the noise and the rows.
    plan = replace(
        device.plan,
        reuse=reused_width(qnode.func.sample("one copy" if device.plan.one_copy else "gates")),
        asked_reuse=True,
        cut=0,
    )
    narrow = with_device(qnode, WrapperDevice(device.target, plan, device.stream, device.ours))
    narrow.request = replace(qnode.request, reuse=True)
    return narrow
