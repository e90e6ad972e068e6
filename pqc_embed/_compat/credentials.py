"""Tells the objects of a quantum provider that may hold an API key."""

import sys
from pickle import PicklingError


class CredentialsError(PicklingError, TypeError):
    """Raised in place of writing out an object that may hold an API key."""


def is_simulated(backend: object) -> bool:
    """Whether a Qiskit backend runs on this computer. IBM's real ones have a seed option too."""
    runtime = sys.modules.get("qiskit_ibm_runtime")
    if runtime is not None and isinstance(backend, runtime.IBMBackend):
        return False
    return hasattr(backend.options, "seed_simulator")  # type: ignore[attr-defined]


def may_hold_credentials(value: object) -> bool:
    providers, runtime = sys.modules.get("qiskit.providers"), sys.modules.get("qiskit_ibm_runtime")
    if providers is not None and isinstance(value, providers.BackendV2):
        return not is_simulated(value)
    return runtime is not None and isinstance(value, runtime.QiskitRuntimeService)


def refuse_credentials(value: object) -> None:
    if may_hold_credentials(value):
        raise CredentialsError(
            f"A pickle must hold no API key, so it cannot hold {type(value).__name__}, which "
            "reaches a provider. Store a model with its `save` method, or first give it "
            "set_params(device='pqc_embed.tree'). A model that was saved and loaded holds no "
            "backend as its `layout`. In place of worker processes, use n_jobs=1."
        )
