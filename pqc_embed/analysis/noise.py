"""Puts a comparison's noise on any QNode, and says in a report where the noise is."""

from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

import pennylane as qml
from pennylane.devices import Device

from pqc_embed._compat.qnode_internals import with_device
from pqc_embed.circuits.noise import Depolarizing, Noise, check_noise
from pqc_embed.frontend.builders import BuiltQNode, build
from pqc_embed.frontend.capabilities import TREE, capabilities_of, is_ideal_simulator
from pqc_embed.frontend.qnode import users_transforms
from pqc_embed.frontend.tree.device import TreeDevice
from pqc_embed.frontend.wrapper_device import WrapperDevice, plan_of
from pqc_embed.vendors.readers import is_chip, name_of

if TYPE_CHECKING:
    from pqc_embed.vendors.readers import AnyChip

NoiseLike: TypeAlias = "Noise | AnyChip"


def target_of(qnode: qml.QNode) -> Device:
    return qnode.device.target if isinstance(qnode.device, WrapperDevice) else qnode.device


def _is_noiseless(device: Device) -> bool:
    return is_ideal_simulator(device) or (isinstance(device, TreeDevice) and not device.backend)


def noise_name(noise: NoiseLike) -> str | None:
    if isinstance(noise, Depolarizing):
        return f"Depolarizing({noise.lam}, {noise.scope!r})"
    return None if noise is None else name_of(noise) if is_chip(noise) else "NoiseModel"


def under_noise(qnode: qml.QNode, noise: NoiseLike) -> tuple[qml.QNode, Noise]:
    """Return the QNode on the tree device, and any noise that its circuits must still be given."""
    if noise is None:
        return qnode, None
    if not is_chip(noise):
        check_noise(noise)
    if plan_of(qnode.device).noise is not None or not _is_noiseless(target_of(qnode)):
        raise ValueError(
            f"`noise` needs a QNode on a noiseless simulator, got {noise_name(noise)} for one on "
            f"{qnode.device.name} with noise or a backend of its own. Leave `noise` out, or build "
            f"the QNode on {TREE!r} without."
        )
    device, added = (TreeDevice(backend=noise), None) if is_chip(noise) else (TreeDevice(), noise)
    if not isinstance(qnode, BuiltQNode):
        return with_device(qnode, device), added
    moved = build(replace(qnode.request, noise=added), device)
    moved.compile_pipeline.extend(users_transforms(qnode))
    return moved, None


def noise_notes(qnode: qml.QNode, added: Noise, has_channels: bool) -> list[str]:
    """Say where the noise is, and what is exact. `has_channels` is for the QNode's own circuit."""
    device, notes = target_of(qnode), []
    if (noise := added or plan_of(qnode.device).noise) is not None:
        notes.append(f"{noise_name(noise)} reaches every circuit that is run, and any ancilla.")
    if capabilities_of(device).chip_qubits:
        is_silent = isinstance(device, TreeDevice) and not device.has_noise
        whose = "which has no calibration, and so no noise" if is_silent else "and has its noise"
        notes.append(f"Every circuit is routed for {device.backend.name}, {whose}.")
    elif not _is_noiseless(device) and getattr(device, "has_noise", True):
        notes.append(f"Every circuit has whatever noise {device.name} has.")
    if has_channels:
        return [
            *notes,
            "The QNode's own channels miss a method's ancilla and added gates; `noise` would not.",
            "Exact values keep those channels, and have no other noise and no shots.",
        ]
    return [
        *(notes or ["There is no noise but the shots'."]),
        "Exact values have no noise or shots.",
    ]
