"""Tells the kinds of Qiskit backend apart, without importing any vendor's package."""

import sys

from qiskit.providers import BackendV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

from pqc_embed._checks import is_of_class
from pqc_embed._compat.aer import chosen_noise_model
from pqc_embed._compat.credentials import is_ibms

IBM_FAKES = "qiskit_ibm_runtime.fake_provider.fake_backend"


def is_fake(backend: BackendV2) -> bool:
    """Whether the backend would only hand its circuits to Aer, under its calibration's noise."""
    ibms = getattr(sys.modules.get(IBM_FAKES), "FakeBackendV2", GenericBackendV2)
    return type(backend).run in (ibms.run, GenericBackendV2.run)


def is_of_ibm(backend: object) -> bool:
    """Whether the backend is one of IBM's chips, real or fake."""
    return is_ibms(backend) or is_of_class(backend, IBM_FAKES, "FakeBackendV2")


def runs_on_aer(backend: BackendV2) -> bool:
    return isinstance(backend, AerSimulator) or is_fake(backend)


def vendors_model(backend: BackendV2) -> NoiseModel | None:
    """Return the noise that a fake keeps outside its target, as IQM's and AQT's do."""
    if isinstance(simulator := getattr(backend, "simulator", None), AerSimulator):
        return simulator.options.noise_model or NoiseModel()
    model = getattr(backend, "noise_model", None)
    return model if isinstance(model, NoiseModel) else None


def takes_pulses(backend: BackendV2) -> bool:
    """Whether the backend is a chip whose only pulse is R, as IQM's and AQT's are."""
    gates = set(backend.target.operation_names) - {"id", "delay", "measure", "reset", "if_else"}
    has_pulses = gates in ({"r", "cz"}, {"r", "rz", "cz"}, {"r", "rz", "rxx"})
    return has_pulses and not runs_on_aer(backend) and chosen_noise_model(backend) is None


def needs_stand_in(backend: BackendV2) -> bool:
    """Whether the backend's `Chip` says more than its target does."""
    return takes_pulses(backend) or (
        not runs_on_aer(backend) and vendors_model(backend) is not None
    )


def ignores_seed(backend: BackendV2) -> bool:
    """Whether the backend is one of IQM's fakes, which passes no seed on to Aer."""
    return str(getattr(backend.run, "__module__", "")).startswith("iqm.qiskit_iqm.fake_backends")
