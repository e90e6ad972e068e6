"""The parts of Qiskit's three samplers that have no public accessor or setter."""

import copy

import qiskit_ibm_runtime as runtime
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_aer.primitives import SamplerV2 as AerSampler

KNOWN_SAMPLERS = (runtime.SamplerV2, BackendSamplerV2, AerSampler)


def backend_of(sampler: object) -> BackendV2 | None:
    if isinstance(sampler, AerSampler):
        return vars(sampler)["_backend"]
    found = getattr(sampler, "backend", None) if isinstance(sampler, BaseSamplerV2) else None
    return found() if callable(found) and not isinstance(found, BackendV2) else found


def on_backend(sampler: BaseSamplerV2, backend: BackendV2) -> BaseSamplerV2:
    """Return a copy of one of the `KNOWN_SAMPLERS`, with its options, for a local `backend`."""
    twin = copy.copy(sampler)
    # A Runtime sampler would take its backend from its session.
    for name in ("_backend", "_mode") if isinstance(sampler, runtime.SamplerV2) else ("_backend",):
        if name not in vars(twin):
            raise RuntimeError(f"{type(sampler).__name__} has no {name}. Upgrade pqc_embed.")
        vars(twin)[name] = backend if name == "_backend" else None
    return twin
