"""Turns any vendor's chip into a `Chip`, without importing a vendor that the user has not."""

import sys
from importlib import import_module
from typing import Protocol, TypeGuard

from pqc_embed.chips.chip import Chip

# A row has the vendor's module and class, and the module of ours whose `read` takes that class.
READERS = [
    ("qiskit.providers", "BackendV2", "pqc_embed.vendors.qiskit.reading"),
]


class AnyChip(Protocol):
    """A `Chip`, or an object of a class in `READERS`."""

    @property
    def name(self) -> str: ...


def _reader(value: object) -> str | None:
    for home, kind, reader in READERS:
        if (module := sys.modules.get(home)) and isinstance(value, getattr(module, kind)):
            return reader
    return None


def is_chip(value: object) -> TypeGuard[AnyChip]:
    return isinstance(value, Chip) or _reader(value) is not None


def chip_of(value: object) -> Chip:
    """Return the chip as it is calibrated now, for a value that `is_chip`."""
    if isinstance(value, Chip):
        return value
    reader = _reader(value)
    assert reader is not None
    return import_module(reader).read(value)
