"""A chip's calibration as plain data, which a model can keep, store and share."""

import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self, TypeGuard

if TYPE_CHECKING:
    from qiskit.providers import BackendV2
    from qiskit.transpiler import Target

# A use is an operation's name, its qubits (None for any), its error and its duration in seconds.
Use = tuple[str, tuple[int, ...] | None, float | None, float | None]
TIMING = ("dt", "granularity", "min_length", "pulse_alignment", "acquire_alignment")


@dataclass(frozen=True, repr=False)
class Calibration:
    """All that the transpiler and Aer's noise model read of a backend. It holds no credentials.

    Attributes:
        name: The backend's name.
        n_qubits: The number of qubits, dead ones included.
        uses: Each standard operation on each qubit or coupler.
        lifetimes: Each qubit's T1, T2 and frequency, if the backend gives them.
        timing: The target's values for the names in `TIMING`.
    """

    name: str
    n_qubits: int
    uses: tuple[Use, ...]
    lifetimes: tuple[tuple[float | None, ...], ...]
    timing: tuple[float | None, ...]

    @classmethod
    def of(cls, chip: "BackendV2 | Self") -> Self:
        if isinstance(chip, cls):
            return chip
        from qiskit.circuit.library import get_standard_gate_name_mapping

        target = target_of(chip)
        names = sorted(set(target.operation_names) & set(get_standard_gate_name_mapping()))
        uses = tuple(
            (name, qubits, use and use.error, use and use.duration)
            for name in names
            for qubits, use in target[name].items()
        )
        lifetimes = tuple(
            tuple(getattr(each, name, None) for name in ("t1", "t2", "frequency"))
            for each in target.qubit_properties or ()
        )
        timing = tuple(getattr(target, name) for name in TIMING)
        return cls(chip.name, target.num_qubits, uses, lifetimes, timing)

    @property
    def backend(self) -> "BackendV2":
        """A backend with this calibration, which runs nothing."""
        from pqc_embed.vendors.qiskit.stored_backend import backend_with

        return backend_with(self)

    def __repr__(self) -> str:
        return f"<calibration of {self.name}>"


def is_chip(value: object) -> "TypeGuard[BackendV2 | Calibration]":
    """Whether `value` is a `BackendV2` or a calibration. This does not import Qiskit."""
    providers = sys.modules.get("qiskit.providers")
    return isinstance(value, (Calibration, providers.BackendV2) if providers else Calibration)


def target_of(chip: "BackendV2 | Calibration") -> "Target":
    return (chip.backend if isinstance(chip, Calibration) else chip).target
