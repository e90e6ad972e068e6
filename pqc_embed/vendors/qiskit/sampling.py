"""Sends jobs in the way that suits the backend, so that none is paid for twice."""

import warnings
from collections.abc import Hashable, Sequence
from itertools import islice
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2
from qiskit.providers import BackendV2

from pqc_embed._compat.credentials import is_ibms, is_simulated
from pqc_embed._compat.queue_lock import unlocked
from pqc_embed._compat.sampler_backend import is_known, on_backend
from pqc_embed._types import Array
from pqc_embed.simulator.gate_fusion import MAX_WIDTH
from pqc_embed.vendors.qiskit import contraction, simulated_backend
from pqc_embed.vendors.qiskit.backend_kinds import ignores_seed, needs_stand_in
from pqc_embed.vendors.qiskit.chosen_backend import BackendLike, ChosenBackend, run_options
from pqc_embed.vendors.qiskit.job_waiting import Waiter, stop_all
from pqc_embed.vendors.qiskit.native_circuits import steps_of
from pqc_embed.vendors.qiskit.pre_layout_rewrites import REGISTER
from pqc_embed.vendors.qiskit.results import bits_of
from pqc_embed.vendors.qiskit.runtime_rules import Rules
from pqc_embed.vendors.qiskit.simulated_backend import Pub, Simulator, SimulatorBackend
from pqc_embed.vendors.readers import module_for

_OLDEST_CURRENT_RUNTIME = 0, 50  # Earlier ones use a sampler, or an API, that IBM has deprecated.
# These are the jobs of unfinished calls, keyed by the user's backend and by what they run.
# An estimator makes a new device for each call, so they cannot be kept on the device.
# Every backend that a device was made for has an entry.
_UNCOLLECTED: WeakKeyDictionary[object, dict[Hashable, list[Waiter]]] = WeakKeyDictionary()


def _warn_of_old_client(backend: BackendV2) -> None:
    if not is_ibms(backend):
        return
    from qiskit_ibm_runtime import __version__

    if tuple(map(int, __version__.split(".")[:2])) < _OLDEST_CURRENT_RUNTIME:
        warnings.warn(
            f"qiskit-ibm-runtime {__version__} is old: IBM has deprecated the way in which "
            f"it sends jobs, and may refuse those for {backend.name}. In an environment without "
            "pennylane-qiskit, install the current one with: pip install 'pqc_embed[ibm]'",
            stacklevel=2,
        )


def _bound(pubs: Sequence[Pub]) -> list[QuantumCircuit]:
    return [pub.transpiled.circuit.assign_parameters(row) for pub in pubs for row in pub.values]


def _for_sampler(pubs: Sequence[Pub]) -> list[tuple[QuantumCircuit, Array | None, int]]:
    """Aer runs a circuit without parameters once, however many rows it is given."""
    return [
        (transpiled.circuit, table, shots)
        for transpiled, values, shots in pubs
        for table in ([values] if values.size else [None] * len(values))
    ]


class Sampling(ChosenBackend):
    """Sends jobs to a chip. `task_options` go with each task of a vendor other than Qiskit."""

    def __init__(self, given: BackendLike) -> None:
        super().__init__(given)
        self.job_ids: list[str] = []
        self.task_options: dict[str, Any] = {}
        if self.backend not in _UNCOLLECTED:
            _UNCOLLECTED[self.backend] = {}
            _warn_of_old_client(self.backend)

    @property
    def rules(self) -> Rules:
        return Rules.of(self.source, self._sampler)

    @property
    def may_contract(self) -> bool:
        return is_simulated(self.source) and simulated_backend.may_contract(self.stand_in)

    @property
    def qubits_in_memory(self) -> int | None:
        """The most qubits that a simulation holds whatever the gates, if memory sets a limit."""
        if not is_simulated(self.source):
            return None
        is_dense = self.may_contract and not self.is_qiskits
        return MAX_WIDTH if is_dense else simulated_backend.qubits_in_memory(self.backend)

    def _is_for_our_engine(self, pubs: Sequence[Pub], stand_in: BackendV2) -> bool:
        """Whether to sample a stand-in: its vendor's simulator is too slow, unseeded or absent."""
        is_local = stand_in is not self.source and is_simulated(self.source)
        if not (is_local and simulated_backend.may_contract(stand_in)):
            return False
        runs = hasattr(self.source, "run") and not ignores_seed(self.source)
        is_narrow = all(p.transpiled.n_qubits <= simulated_backend.MAX_NOISY_QUBITS for p in pubs)
        return not (runs and is_narrow) and all(contraction.fits(pub.transpiled) for pub in pubs)

    def _sampler_for(self, rng: np.random.Generator) -> BaseSamplerV2 | Simulator | None:
        """Return None to call the backend, since Qiskit's sampler would hide its job."""
        if is_ibms(self.source):
            from qiskit_ibm_runtime import SamplerV2

            return self._sampler or SamplerV2(self.source)
        if needs_stand_in(self.source):  # The usual samplers read no shots from IQM's fakes.
            return None if is_known(self._sampler) else self._sampler
        if not is_simulated(self.source) and type(self._sampler) in (type(None), BackendSamplerV2):
            return None
        if self._sampler is None:
            return Simulator(self.source, rng)
        if is_known(self._sampler):
            return on_backend(self._sampler, SimulatorBackend(Simulator(self.source, rng)))
        return self._sampler

    def _submit(self, pubs: Sequence[Pub], stand_in: BackendV2, rng: np.random.Generator) -> Any:
        shots = pubs[0].shots
        if self._is_for_our_engine(pubs, stand_in):
            return Simulator(stand_in, rng).run(pubs)
        if not self.is_qiskits:
            circuits = list(map(steps_of, _bound(pubs)))
            send = module_for(self.source, "sending").send
            return send(self.source, circuits, shots, **self.task_options)
        if (sampler := self._sampler_for(rng)) is None:
            options = {k: v for k, v in run_options(self._sampler).items() if v is not None}
            options |= {"shots": shots, "memory": True}
            options |= (
                {"seed_simulator": int(rng.integers(2**31))} if is_simulated(self.source) else {}
            )
            return self.source.run(self.native(_bound(pubs)), **options)
        if isinstance(sampler, Simulator):
            return sampler.run(pubs)
        sampler = self.rules.for_job(sampler, shots)
        if stand_in is self.source:
            return sampler.run(_for_sampler(pubs))
        return sampler.run([(circuit, None, shots) for circuit in self.native(_bound(pubs))])

    def _bits(self, waiter: Waiter, pubs: Sequence[Pub], rng: np.random.Generator) -> list[Array]:
        """Wait for a job, and return each pub's bits by row, shot and wire."""
        with unlocked():
            result = waiter.result()
        shots, sizes = pubs[0].shots, [pub.transpiled.n_bits for pub in pubs for _ in pub.values]
        if hasattr(waiter.job, "bits"):
            rows = waiter.job.bits(result, rng) or ()
        elif isinstance(result, list):  # Our simulator gives the bits of each row.
            rows = result
        elif hasattr(result, "results"):
            rows = [bits_of(result, k, shots, n_bits, rng) for k, n_bits in enumerate(sizes)]
        else:
            arrays = (each.data[REGISTER].to_bool_array(order="little") for each in result)
            rows = [row for each in arrays for row in each.reshape(-1, *each.shape[-2:])]
        if list(map(len, rows)) != [shots] * len(sizes):
            raise waiter.failure("a circuit of it gave no shots, or the wrong number")
        left = iter(rows)
        return [np.array(list(islice(left, len(pub.values)))) for pub in pubs]

    def run(
        self, jobs: Sequence[tuple[Hashable, Sequence[Pub]]], rng: np.random.Generator
    ) -> list[list[Array]]:
        """Send all the jobs, and then return each pub's bits. A retry finds a job by its key."""
        stand_in, is_local = self.stand_in, is_simulated(self.source)
        uncollected = _UNCOLLECTED.setdefault(self.given if self.is_qiskits else stand_in, {})
        sent: list[tuple[Hashable, Waiter]] = []
        # A sampler's thread draws from its job's generator.
        streams = [np.random.default_rng(rng.integers(2**63)) for _ in jobs]
        try:
            for (key, pubs), own in zip(jobs, streams, strict=True):
                if uncollected.get(key):
                    waiter = uncollected[key].pop(0)
                else:
                    with unlocked():
                        waiter = Waiter(self._submit(pubs, stand_in, own), stand_in.name, is_local)
                sent.append((key, waiter))
                if waiter.job.job_id() not in self.job_ids:
                    self.job_ids.append(waiter.job.job_id())
            waiting = zip(sent, jobs, streams, strict=True)
            return [self._bits(waiter, pubs, own) for (_, waiter), (_, pubs), own in waiting]
        except BaseException as error:
            try:
                if isinstance(error, KeyboardInterrupt):
                    stop_all([waiter for _, waiter in sent], error)
            finally:
                for key, waiter in reversed(sent):
                    if not waiter.is_over:
                        uncollected.setdefault(key, []).insert(0, waiter)
            raise
