"""Finds the sampler for what the user gave, seeds it, and runs one job."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import qiskit_ibm_runtime as runtime
from pennylane.exceptions import DeviceError
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from pqc_embed._types import Array
from pqc_embed.devices.qiskit.conversion import REGISTER
from pqc_embed.devices.qiskit.simulators import Simulator, is_simulated

BackendLike: TypeAlias = BackendV2 | runtime.Session | BaseSamplerV2 | None


class Pub(NamedTuple):
    circuit: QuantumCircuit
    values: Array
    shots: int


def _backend_of(sampler: object) -> BackendV2 | None:
    if isinstance(sampler, AerSampler):
        return vars(sampler)["_backend"]  # It has no accessor.
    found = getattr(sampler, "backend", None) if isinstance(sampler, BaseSamplerV2) else None
    return found() if callable(found) else found


def _seed_slot(sampler: BaseSamplerV2) -> tuple[object, str] | None:
    """Return the object that holds a sampler's seed, and the attribute."""
    if isinstance(sampler, runtime.SamplerV2):
        return sampler.options.simulator, "seed_simulator"
    if isinstance(sampler, BackendSamplerV2):
        return sampler.options, "seed_simulator"
    return (sampler, "_seed") if isinstance(sampler, AerSampler) else None  # It has no setter.


def _bits(sampler: BaseSamplerV2, pubs: Sequence[Pub], backend: BackendV2) -> list[Array]:
    sent = []
    for circuit, values, shots in pubs:
        # Aer runs a circuit without parameters once, however many rows it is given.
        sent.append(
            [(circuit, values, shots)] if values.size else [(circuit, None, shots)] * len(values)
        )
    job = sampler.run([pub for own in sent for pub in own])
    try:
        results = iter(job.result())
    except Exception as error:  # Each provider has errors of its own.
        raise DeviceError(
            f"Job {job.job_id()} on {backend.name} failed or was cancelled: {error!r}. Look it "
            "up by this id, and run again. A `checkpoint` keeps the finished steps."
        ) from error
    found = []
    for pub, own in zip(pubs, sent, strict=True):
        parts = [next(results).data[REGISTER].to_bool_array(order="little") for _ in own]
        found.append(np.reshape(parts, (len(pub.values), pub.shots, pub.circuit.num_clbits)))
    return found


class Sampling:
    """A backend, and the user's own sampler for it if there is one."""

    def __init__(self, given: BackendLike) -> None:
        given = AerSimulator() if given is None else given
        given = runtime.SamplerV2(given) if isinstance(given, runtime.Session) else given
        self._sampler = None if isinstance(given, BackendV2) else given
        backend = given if self._sampler is None else _backend_of(given)
        if not isinstance(backend, BackendV2):
            raise TypeError(
                "`backend` must be a BackendV2, a Runtime Session or Batch, or a SamplerV2 with a "
                f"backend, got {given!r}. Pass, say, service.backend(name), or None for Aer."
            )
        self.backend = backend

    @property
    def seed(self) -> int | None:
        """The seed from which the sampler or the backend would start every job."""
        slot = None if self._sampler is None else _seed_slot(self._sampler)
        seeds = slot and getattr(*slot), getattr(self.backend.options, "seed_simulator", None)
        return next((seed for seed in seeds if isinstance(seed, int)), None)

    def _own_sampler(self, rng: np.random.Generator) -> BaseSamplerV2:
        if isinstance(self.backend, runtime.IBMBackend):
            return runtime.SamplerV2(self.backend)
        if not is_simulated(self.backend):
            return BackendSamplerV2(backend=self.backend)
        simulator, seed = Simulator(self.backend), int(rng.integers(1, 2**31))
        if isinstance(self.backend, AerSimulator | FakeBackendV2):  # It binds the rows in C++.
            return AerSampler.from_backend(simulator, seed=seed)
        return runtime.SamplerV2(simulator, {"simulator": {"seed_simulator": seed}})

    def run(self, pubs: Sequence[Pub], rng: np.random.Generator, seeded: bool) -> list[Array]:
        """Run one job, and return each pub's bits by row, shot and wire."""
        sampler = self._sampler
        if sampler is None:
            return _bits(self._own_sampler(rng), pubs, self.backend)
        slot = _seed_slot(sampler)
        if slot is None or not seeded or not is_simulated(self.backend):
            return _bits(sampler, pubs, self.backend)
        # No `Simulator` can be put inside the user's sampler. Equal shots have the same effect.
        most, before = max(pub.shots for pub in pubs), getattr(*slot)
        setattr(*slot, int(rng.integers(1, 2**31)))
        try:
            found = _bits(sampler, [pub._replace(shots=most) for pub in pubs], self.backend)
        finally:
            setattr(*slot, before)
        return [bits[:, : pub.shots] for bits, pub in zip(found, pubs, strict=True)]
