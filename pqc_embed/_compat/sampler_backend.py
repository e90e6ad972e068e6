"""The parts of Qiskit's samplers that have no public accessor or setter."""

import copy

from qiskit.primitives import BackendSamplerV2, BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_aer.primitives import SamplerV2 as AerSampler

from pqc_embed._checks import is_of_class
from pqc_embed._compat.private import read_private, write_private


def is_runtimes(sampler: object) -> bool:
    homes = "qiskit_ibm_runtime", "qiskit_ibm_runtime.server_side"
    return any(is_of_class(sampler, home, "SamplerV2") for home in homes)


def is_known(sampler: object) -> bool:
    return is_runtimes(sampler) or isinstance(sampler, BackendSamplerV2 | AerSampler)


def backend_of(sampler: object) -> BackendV2 | None:
    if isinstance(sampler, AerSampler):
        return read_private(sampler, "_backend")
    found = getattr(sampler, "backend", None) if isinstance(sampler, BaseSamplerV2) else None
    return found() if callable(found) and not isinstance(found, BackendV2) else found


def with_options(sampler: BaseSamplerV2, options: object) -> BaseSamplerV2:
    """Return a copy of a sampler of Runtime's. A new one could join another session, or warn."""
    twin = copy.copy(sampler)
    write_private(twin, **{"options" if "options" in vars(twin) else "_options": options})
    return twin


def on_backend(sampler: BaseSamplerV2, backend: BackendV2) -> BaseSamplerV2:
    """Return a copy of a sampler that `is_known`, with its options, for a local `backend`."""
    twin = copy.copy(sampler)
    write_private(twin, _backend=backend)
    if is_runtimes(sampler):  # It would take its backend from its session.
        write_private(twin, _mode=None)
    return twin
