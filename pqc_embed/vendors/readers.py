"""Turns any vendor's chip into a `Chip`, without importing a vendor that the user has not."""

import warnings
from importlib import import_module
from types import ModuleType
from typing import Any, TypeAlias

from pqc_embed._checks import is_of_class
from pqc_embed._compat.credentials import is_ibms
from pqc_embed.chips.chip import Chip

# A row has the vendor's module and class, and our folder whose `reading.read` takes that class.
READERS = [
    ("qiskit.providers", "BackendV2", "qiskit"),
    ("braket.devices.device", "Device", "braket"),
    ("braket.device_schema", "DeviceCapabilities", "braket"),
    ("pathlib", "Path", "braket"),
    ("cirq", "SuperconductingQubitsNoiseProperties", "google"),
]
AnyChip: TypeAlias = Any  # This is an object of a class in `READERS`.
ANY_CHIP = "a Qiskit backend, a Braket device or its properties, or Cirq's noise properties"


def _vendor(value: object) -> str | None:
    return next((ours for home, kind, ours in READERS if is_of_class(value, home, kind)), None)


def module_for(value: object, name: str) -> ModuleType:
    """Return the module of this name in the folder of the value's vendor."""
    return import_module(f"pqc_embed.vendors.{_vendor(value)}.{name}")


def is_chip(value: object) -> bool:
    return isinstance(value, Chip) or _vendor(value) is not None


def chip_of(value: object) -> Chip:
    """Return the chip as it is calibrated now, for a value that `is_chip`."""
    return value if isinstance(value, Chip) else module_for(value, "reading").read(value)


def refresh(value: Any) -> None:
    """Have a real chip fetch its newest calibration. Its client keeps the first that it got."""
    is_brakets = is_of_class(value, "braket.aws", "AwsDevice")
    if not (is_brakets or is_ibms(value)):
        return
    try:
        (value.refresh_metadata if is_brakets else value.refresh)()
    except Exception as error:  # Each provider has errors of its own.
        warnings.warn(
            f"The newest calibration of {name_of(value)} cannot be fetched, so the last one is "
            f"used: {error!r}",
            stacklevel=4,
        )


def name_of(value: object) -> str:
    return value.name if isinstance(value, Chip) else module_for(value, "reading").name(value)


def state_of(value: object) -> object:
    """Return all that `chip_of` depends on, which is far quicker to find and to compare."""
    return value if isinstance(value, Chip) else module_for(value, "reading").state(value)
