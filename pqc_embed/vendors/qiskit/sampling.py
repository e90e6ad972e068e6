"""Sends jobs in the way that suits the backend, so that none is paid for twice."""

import warnings
from collections.abc import Hashable, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2
from qiskit.providers import BackendV2

from pqc_embed._compat.credentials import is_ibms, is_simulated
from pqc_embed._compat.queue_lock import unlocked
from pqc_embed._compat.sampler_backend import is_known, on_backend
from pqc_embed._hashing import digest
from pqc_embed._types import Array
from pqc_embed.simulator.gate_fusion import MAX_WIDTH
from pqc_embed.vendors.qiskit import contraction, simulated_backend
from pqc_embed.vendors.qiskit.backend_kinds import ignores_seed, needs_stand_in
from pqc_embed.vendors.qiskit.chosen_backend import BackendLike, ChosenBackend, run_options
from pqc_embed.vendors.qiskit.conversion import REGISTER
from pqc_embed.vendors.qiskit.job_waiting import Waiter
from pqc_embed.vendors.qiskit.native_circuits import steps_of
from pqc_embed.vendors.qiskit.pre_layout_rewrites import active_qubits
from pqc_embed.vendors.qiskit.results import as_bits, outcomes
from pqc_embed.vendors.qiskit.simulated_backend import SamplerPub, Simulator, SimulatorBackend
from pqc_embed.vendors.readers import module_for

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
    return [pub.circuit.assign_parameters(row) for pub in pubs for row in pub.values]


def _for_sampler(pubs: Sequence[Pub]) -> list[SamplerPub]:
    """Aer runs a circuit without parameters once, however many rows it is given."""
    found: list[SamplerPub] = []
    for circuit, values, shots, _ in pubs:
        found += (
            [(circuit, values, shots)] if values.size else [(circuit, None, shots)] * len(values)
        )
    return found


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
        is_narrow = all(
            len(active_qubits(pub.circuit)) <= simulated_backend.MAX_NOISY_QUBITS for pub in pubs
        )
        return not (runs and is_narrow) and all(contraction.fits(pub.circuit) for pub in pubs)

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
            return Simulator(stand_in, rng).run(_for_sampler(pubs))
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
        if stand_in is self.source:
            return sampler.run(_for_sampler(pubs))
        return sampler.run([(circuit, None, shots) for circuit in self.native(_bound(pubs))])

    def _bits(
        self, waiter: Waiter, result: Any, pubs: Sequence[Pub], rng: np.random.Generator
    ) -> list[Array]:
        """Return each pub's bits by row, shot and wire."""
        shots, n_rows = pubs[0].shots, sum(len(pub.values) for pub in pubs)
        if hasattr(waiter.job, "bits"):
            if (rows := waiter.job.bits(result, rng)) is None:
                raise waiter.failure("a circuit of it gave no shots, or the wrong number")
        elif isinstance(result, list) or hasattr(result, "results"):
            if not isinstance(result, list):  # Our simulator gives the outcomes of each row.
                result = [outcomes(result, k, shots, rng) for k in range(n_rows)]
            left = iter(result)
            tables = (list(chain(*islice(left, len(pub.values)))) for pub in pubs)
            return [
                as_bits(table, pub.circuit.num_clbits).reshape(len(pub.values), shots, -1)
                for table, pub in zip(tables, pubs, strict=True)
            ]
        else:
            arrays = (each.data[REGISTER].to_bool_array(order="little") for each in result)
            # Twirling may round the shots up.
            rows = [row[:shots] for each in arrays for row in each.reshape(-1, *each.shape[-2:])]
        left = iter(rows)
        return [np.array(list(islice(left, len(pub.values)))) for pub in pubs]

    def run(self, jobs: Sequence[Sequence[Pub]], rng: np.random.Generator) -> list[list[Array]]:
        """Run jobs in turn, and return each pub's bits. A retry finds the jobs that were sent."""
        stand_in = self.stand_in
        uncollected = _UNCOLLECTED.setdefault(self._given if self.is_qiskits else stand_in, {})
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
                    job = self._submit(pubs, stand_in, own) if job is None else job
                    sent.append((key, waiter := Waiter(job, stand_in.name)))
                    if job.job_id() not in self.job_ids:
                        self.job_ids.append(job.job_id())
                    result = (
                        waiter.local_result()
                        if is_simulated(self.source)
                        else waiter.remote_result()
                    )
                found.append(self._bits(waiter, result, pubs, own))
        except BaseException:
            for key, waiter in reversed(sent):
                if not waiter.is_over:
                    uncollected.setdefault(key, []).insert(0, waiter.job)
            raise
        return found
