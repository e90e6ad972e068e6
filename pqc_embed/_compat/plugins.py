"""What the devices of PennyLane's plugins do not say of themselves in any common way."""

import sys

import pennylane as qml
from pennylane.devices import Device

from pqc_embed._compat.private import read_private


def returns_state(device: Device) -> bool:
    """Whether a device of the legacy interface says that it holds a whole state."""
    is_legacy = isinstance(device, qml.devices.LegacyDeviceFacade)
    return is_legacy and bool(device.target_device.capabilities().get("returns_state"))


def follows_one_trajectory(device: Device) -> bool:
    """Whether Cirq's plugin would draw its noise once, and return that draw as an exact result."""
    plugin, cirq = sys.modules.get("pennylane_cirq"), sys.modules.get("cirq")
    inner = getattr(device, "target_device", None)
    if plugin is None or cirq is None or not isinstance(inner, plugin.SimulatorDevice):
        return False
    simulator = read_private(inner, "_simulator")
    is_noisy = getattr(simulator, "noise", cirq.NO_NOISE) != cirq.NO_NOISE
    return is_noisy and not isinstance(simulator, cirq.DensityMatrixSimulator)
