"""A used `lightning.qubit` holds its last state in an object that cannot be pickled or copied."""

import copy

from pennylane.devices import Device

from pqc_embed._compat.private import write_private


def is_lightning_state(value: object) -> bool:
    return type(value).__name__.startswith("Lightning") and hasattr(value, "state_vector")


def without_state(device: Device) -> Device:
    """Return the device, or a copy that has let go of its state and will allocate another."""
    held = [name for name, value in vars(device).items() if is_lightning_state(value)]
    if held:
        device = copy.copy(device)
        write_private(device, **dict.fromkeys(held))
    return device
