"""Finds the sampler for what the user gave, and runs jobs so that none is paid for twice."""

import copy
import warnings
from collections.abc import Hashable, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple, Self, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
import qiskit_ibm_runtime as runtime
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_aer.primitives import SamplerV2 as AerSampler

from pqc_embed._compat.aer import chosen_noise_model
from pqc_embed._compat.credentials import is_simulated, refuse_credentials
from pqc_embed._compat.queue_lock import unlocked
from pqc_embed._compat.sampler_backend import KNOWN_SAMPLERS, backend_of, on_backend
from pqc_embed._hashing import digest
from pqc_embed._types import Array
from pqc_embed.vendors.qiskit.conversion import REGISTER
from pqc_embed.vendors.qiskit.job_waiting import Waiter
from pqc_embed.vendors.qiskit.results import as_bits, outcomes
from pqc_embed.vendors.qiskit.simulated_backend import SamplerPub, Simulator, SimulatorBackend

BackendLike: TypeAlias = BackendV2 | runtime.Session | BaseSamplerV2 | None
_OLDEST_CURRENT_RUNTIME = 0, 50  # Earlier ones use a sampler, or an API, that IBM has deprecated.
# These are the jobs of unfinished calls, keyed by the user's backend and by what they run.
# An estimator makes a new device for each call, so they cannot be kept on the device.
# Every backend that a device was made for has an entry.
_UNCOLLECTED: WeakKeyDictionary[object, dict[Hashable, list[Any]]] = WeakKeyDictionary()


class Pub(NamedTuple):
    circuit: QuantumCircuit
    values: Array
    shots: int
    structure: Hashable


def _warn_of_old_client(backend: BackendV2) -> None:
    version = tuple(map(int, runtime.__version__.split(".")[:2]))
    if isinstance(backend, runtime.IBMBackend) and version < _OLDEST_CURRENT_RUNTIME:
        warnings.warn(
            f"qiskit-ibm-runtime {runtime.__version__} is old: IBM has deprecated the way in which "
            f"it sends jobs, and may refuse those for {backend.name}. In an environment without "
            "pennylane-qiskit, install the current one with: pip install 'pqc_embed[ibm]'",
            stacklevel=2,
        )


def _run_options(sampler: BaseSamplerV2 | None) -> dict[str, Any]:
    """Return what a sampler passes on to a simulator."""
    if isinstance(sampler, runtime.SamplerV2):
        names = "seed_simulator", "noise_model"
        return {name: getattr(sampler.options.simulator, name, None) for name in names}
    if isinstance(sampler, BackendSamplerV2):
        return {"seed_simulator": sampler.options.seed_simulator} | (
            sampler.options.run_options or {}
        )
    if isinstance(sampler, AerSampler):
        seed = {} if sampler.seed is None else {"seed_simulator": sampler.seed}
        return sampler.options.run_options | seed
    return {}


class ChosenBackend:
    """A backend, and the user's own sampler for it if there is one."""

    def __init__(self, given: BackendLike) -> None:
        self._given = given = AerSimulator() if given is None else given
        given = runtime.SamplerV2(given) if isinstance(given, runtime.Session) else given
        self._sampler = None if isinstance(given, BackendV2) else given
        backend = given if self._sampler is None else backend_of(given)
        if not isinstance(backend, BackendV2):
            raise TypeError(
                "`backend` must be a BackendV2, a Runtime Session or Batch, or a SamplerV2 with a "
                f"backend, got {given!r}. Pass, say, service.backend(name), or None for Aer."
            )
        self.backend = backend

    def __getstate__(self) -> dict[str, object]:
        refuse_credentials(self.backend)
        return vars(self)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        if not is_simulated(self.backend):
            return self  # Its client holds a lock and the user's key, so copies share it.
        twin = copy.copy(self)
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    @property
    def seed(self) -> int | None:
        """The seed from which the sampler or the backend would start every job."""
        own = getattr(self.backend.options, "seed_simulator", None)
        seeds = _run_options(self._sampler).get("seed_simulator"), own
        return next((seed for seed in seeds if isinstance(seed, int)), None)

    @property
    def noise_model(self) -> NoiseModel | None:
        """The noise model that the user has set on the sampler or on the backend."""
        found = _run_options(self._sampler).get("noise_model")
        return found if isinstance(found, NoiseModel) else chosen_noise_model(self.backend)


class Sampling(ChosenBackend):
    """Sends jobs to a backend."""

    def __init__(self, given: BackendLike) -> None:
        super().__init__(given)
        self.job_ids: list[str] = []
        if self.backend not in _UNCOLLECTED:
            _UNCOLLECTED[self.backend] = {}
            _warn_of_old_client(self.backend)

    @property
    def _is_direct(self) -> bool:
        """Whether to call the backend itself: Qiskit's sampler would hide the provider's job."""
        is_other = not (is_simulated(self.backend) or isinstance(self.backend, runtime.IBMBackend))
        return is_other and type(self._sampler) in (type(None), BackendSamplerV2)

    def _sampler_for(self, rng: np.random.Generator) -> BaseSamplerV2 | Simulator:
        if isinstance(self.backend, runtime.IBMBackend):
            return self._sampler or runtime.SamplerV2(self.backend)
        if self._sampler is None:
            return Simulator(self.backend, rng)
        if isinstance(self._sampler, KNOWN_SAMPLERS):
            return on_backend(self._sampler, SimulatorBackend(Simulator(self.backend, rng)))
        return self._sampler

    def _submit(self, pubs: Sequence[Pub], rng: np.random.Generator) -> Any:
        if self._is_direct:
            options = {k: v for k, v in _run_options(self._sampler).items() if v is not None}
            bound = [pub.circuit.assign_parameters(row) for pub in pubs for row in pub.values]
            return self.backend.run(bound, **options | {"shots": pubs[0].shots, "memory": True})
        sent: list[SamplerPub] = []
        for circuit, values, shots, _ in pubs:
            # Aer runs a circuit without parameters once, however many rows it is given.
            sent += (
                [(circuit, values, shots)]
                if values.size
                else [(circuit, None, shots)] * len(values)
            )
        return self._sampler_for(rng).run(sent)

    def _bits(self, result: Any, pubs: Sequence[Pub], rng: np.random.Generator) -> list[Array]:
        """Return each pub's bits by row, shot and wire."""
        if self._is_direct:
            n_rows = sum(len(pub.values) for pub in pubs)
            result = [outcomes(result, k, pubs[0].shots, rng) for k in range(n_rows)]
        found, left = [], iter(result)
        for circuit, values, shots, _ in pubs:
            if isinstance(result, list):  # It has the outcomes of each row.
                parts = as_bits(list(chain(*islice(left, len(values)))), circuit.num_clbits)
            else:
                own = (
                    pub.data[REGISTER] for pub in islice(left, 1 if values.size else len(values))
                )
                # Twirling may round the shots up.
                parts = np.array(
                    [each.to_bool_array(order="little")[..., :shots, :] for each in own]
                )
            found.append(parts.reshape(len(values), shots, circuit.num_clbits))
        return found

    def run(self, jobs: Sequence[Sequence[Pub]], rng: np.random.Generator) -> list[list[Array]]:
        """Run jobs in turn, and return each pub's bits. A retry finds the jobs that were sent."""
        uncollected = _UNCOLLECTED.setdefault(self._given, {})
        sent: list[tuple[Hashable, Waiter]] = []
        found = []
        try:
            for pubs in jobs:
                key: Hashable = tuple(
                    (pub.structure, digest(pub.values), pub.shots) for pub in pubs
                )
                job = uncollected[key].pop(0) if uncollected.get(key) else None
                # The sampler's thread draws from this generator.
                own = np.random.default_rng(rng.integers(2**63))
                with unlocked():
                    job = self._submit(pubs, own) if job is None else job
                    sent.append((key, waiter := Waiter(job, self.backend.name)))
                    if job.job_id() not in self.job_ids:
                        self.job_ids.append(job.job_id())
                    result = (
                        waiter.local_result()
                        if is_simulated(self.backend)
                        else waiter.remote_result()
                    )
                found.append(self._bits(result, pubs, own))
        except BaseException:
            for key, waiter in reversed(sent):
                if not waiter.is_over:
                    uncollected.setdefault(key, []).insert(0, waiter.job)
            raise
        return found
