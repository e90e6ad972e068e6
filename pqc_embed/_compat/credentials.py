"""Tells the objects of a quantum provider that may hold an API key."""

from pickle import PicklingError
from typing import Any

from pqc_embed._checks import is_of_class


class CredentialsError(PicklingError, TypeError):
    """Raised in place of writing out an object that may hold an API key."""


def is_ibms(backend: object) -> bool:
    return is_of_class(backend, "qiskit_ibm_runtime", "IBMBackend")


def is_simulated(chip: Any) -> bool:
    """Whether a chip lives on this computer, as a simulator or as a mere calibration."""
    if is_of_class(chip, "braket.devices.device", "Device"):
        is_emulator = is_of_class(chip, "braket.emulation.emulator", "Emulator")
        return is_emulator or is_of_class(chip, "braket.devices", "LocalSimulator")
    if not is_of_class(chip, "qiskit.providers", "BackendV2"):
        return True
    # IBM's real backends have a seed option too. IQM's and AQT's fakes have none.
    return not is_ibms(chip) and (
        hasattr(chip.options, "seed_simulator")
        or is_of_class(getattr(chip, "noise_model", None), "qiskit_aer.noise", "NoiseModel")
        or is_of_class(getattr(chip, "simulator", None), "qiskit_aer", "AerSimulator")
    )


def may_hold_credentials(value: object) -> bool:
    return (
        not is_simulated(value)
        or is_of_class(value, "qiskit_ibm_runtime", "QiskitRuntimeService")
        or is_of_class(value, "braket.aws", "AwsSession")
    )


def refuse_credentials(value: object) -> None:
    if may_hold_credentials(value):
        raise CredentialsError(
            f"A pickle must hold no API key, so it cannot hold {type(value).__name__}, which "
            "reaches a provider. Store a model with its `save` method, or first give it "
            "set_params(device='pqc_embed.tree'). A model that was saved and loaded holds no "
            "backend as its `layout`. In place of worker processes, use n_jobs=1."
        )
