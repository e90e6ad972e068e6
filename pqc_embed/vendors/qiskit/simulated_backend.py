"""Samples circuits on a simulated backend, with independent shots and the right noise."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple, Self
from uuid import uuid4

import numpy as np
import psutil
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.providers import BackendV2
from qiskit.result import Result
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator

from pqc_embed._compat.aer import BINDS_LATE, SEED_STRIDE, chosen_noise_model
from pqc_embed._compat.credentials import is_simulated
from pqc_embed._types import Array
from pqc_embed.vendors.qiskit import contraction
from pqc_embed.vendors.qiskit.backend_kinds import is_fake, runs_on_aer
from pqc_embed.vendors.qiskit.backend_noise import noise_model
from pqc_embed.vendors.qiskit.noise_matrices import NoiseMatrices
from pqc_embed.vendors.qiskit.results import as_memory, bits_of
from pqc_embed.vendors.qiskit.stored_backend import stored_chip
from pqc_embed.vendors.qiskit.transpiled import Transpiled

_MAX_DENSITY_QUBITS = 12
_MAX_SERIAL_QUBITS = 10
# Past this width, a vendor's simulator takes far longer under noise than a contraction does.
MAX_NOISY_QUBITS = 8
_DENSITY_GATES = {
    *AerSimulator(method="density_matrix").configuration().basis_gates,
    "measure",
    "barrier",
}
Binds = dict[Parameter, Sequence[float]]


class Pub(NamedTuple):
    """A circuit, its rows of parameters, and the shots of each row."""

    transpiled: Transpiled
    values: Array
    shots: int


def qubits_in_memory(backend: BackendV2) -> int | None:
    """Return the most qubits that a simulated backend can hold, or None if memory sets no limit."""
    method = getattr(backend.options, "method", None)
    if not is_simulated(backend) or method in ("matrix_product_state", "stabilizer"):
        return None
    in_memory = (psutil.virtual_memory().total // 32).bit_length() - 1
    return in_memory // 2 if method == "density_matrix" else in_memory


def may_contract(backend: BackendV2) -> bool:
    """Whether the backend is a simulated chip that leaves the method of simulation to us."""
    is_automatic = getattr(backend.options, "method", None) in (None, "automatic")
    is_ours = runs_on_aer(backend) or stored_chip(backend) is not None
    is_chip = is_ours and backend.target.build_coupling_map() is not None
    return is_chip and is_automatic


class _Row(NamedTuple):
    """A circuit with one set of values, which the sampler asked for several times in a row."""

    transpiled: Transpiled
    values: Array
    repeats: int


def _rows(pubs: Sequence[Pub]) -> Iterator[_Row]:
    for circuit, table, _ in pubs:
        for _, equal in groupby(table, np.ndarray.tobytes):
            first, *others = equal
            yield _Row(circuit, first, 1 + len(others))


def _binds_late(circuit: QuantumCircuit) -> bool:
    return all(each.name in BINDS_LATE for each in circuit.data if each.is_parameterized())


def _is_state_vector_of_angles(circuit: QuantumCircuit) -> bool:
    """Whether Aer binds the circuit's angles, and no values of them make it use stabilizers."""
    turns = any(each.name in ("rx", "ry") and each.is_parameterized() for each in circuit.data)
    return turns and _binds_late(circuit)


class Simulator:
    """A sampler for `backend`. Qiskit's take longer to pack a row's shots than Aer to draw them.

    It draws each seed from `rng`. Qiskit's samplers would run several pubs from one seed, which
    correlates their shot noise and multiplies the variance of a mean over rows.
    """

    def __init__(self, backend: BackendV2, rng: np.random.Generator) -> None:
        self.inner, self.rng = backend, rng
        self._aer = backend if isinstance(backend, AerSimulator) else None
        if is_fake(backend):
            self._aer = AerSimulator(**_changed_options(backend))

    def run(self, pubs: Sequence[Pub]) -> "_Job":
        return _Job(self, pubs)

    def bits(self, pubs: Sequence[Pub], options: dict[str, Any]) -> list[Array]:
        """Return the bits of each row, by shot. All the pubs must have equal shots."""
        rows, (*_, shots) = list(_rows(pubs)), pubs[0]
        memories = [np.zeros(0)] * len(rows)
        for repeats in sorted({row.repeats for row in rows}):
            places = [k for k, row in enumerate(rows) if row.repeats == repeats]
            found = self._run_rows([rows[k] for k in places], repeats * shots, options)
            for place, memory in zip(places, found, strict=True):
                memories[place] = memory
        return [m[start : start + shots] for m in memories for start in range(0, len(m), shots)]

    def _seed(self) -> int:
        return int(self.rng.integers(1, 2**31 if self._aer is None else 2**53))

    def _run_rows(self, rows: list[_Row], shots: int, given: dict[str, Any]) -> list[Array]:
        """Return each row's shots: from a contraction where that is better, and else from Aer."""
        if not may_contract(self.inner) or given.get("method", "automatic") != "automatic":
            return self._run_on_backend(rows, shots, given)
        model = given.get("noise_model") or chosen_noise_model(self.inner)
        noise = NoiseMatrices.of(self.inner, model)
        most = qubits_in_memory(self.inner) if noise.is_ideal else MAX_NOISY_QUBITS
        most = 0 if stored_chip(self.inner) else most  # A calibration runs nothing itself.
        found: dict[int, Array] = {}
        for circuit, alike in groupby(range(len(rows)), lambda k: rows[k].transpiled):
            places = list(alike)
            if circuit.n_qubits > (most or 0) and contraction.fits(circuit):
                table = np.array([rows[k].values for k in places])
                memories = contraction.sample(circuit, noise, table, shots, self.rng)
                found |= zip(places, memories, strict=True)
        if others := [k for k in range(len(rows)) if k not in found]:
            memories = self._run_on_backend([rows[k] for k in others], shots, given)
            found |= zip(others, memories, strict=True)
        return [found[k] for k in range(len(rows))]

    def _run_on_backend(self, rows: list[_Row], shots: int, given: dict[str, Any]) -> list[Array]:
        options = given | {"shots": shots, "memory": True}
        options.pop("seed_simulator", None)
        size = getattr(self.inner, "max_circuits", None) or len(rows)
        if self._aer is not None:
            options = self._aer_options(self._aer, rows, options)
            exact = options.get("method", self._aer.options.method) == "density_matrix"
            size = 1 if shots > SEED_STRIDE and not exact else len(rows)
        found = []
        for start in range(0, len(rows), size):
            part = rows[start : start + size]
            result = self._submit(part, options).result()
            sizes = (row.transpiled.n_bits for row in part)
            found += [bits_of(result, k, shots, n, self.rng) for k, n in enumerate(sizes)]
        return found

    def _submit(self, rows: list[_Row], options: dict[str, Any]) -> Any:
        if is_simulated(self.inner):
            options = options | {"seed_simulator": self._seed()}
        circuits: list[QuantumCircuit] = []
        binds: list[Binds] = []
        for transpiled, alike in groupby(rows, lambda row: row.transpiled):
            circuit, table = transpiled.circuit, np.array([row.values for row in alike])
            if self._aer is not None and table.size and _binds_late(circuit):
                circuits.append(circuit)
                binds.append(dict(zip(circuit.parameters, table.T, strict=True)))
            else:
                circuits += [circuit.assign_parameters(v) if v.size else circuit for v in table]
                binds += [{}] * len(table)
        if any(binds):
            options = options | {"parameter_binds": binds}
        return (self._aer or self.inner).run(circuits, **options)

    def _aer_options(
        self, aer: AerSimulator, rows: list[_Row], given: dict[str, Any]
    ) -> dict[str, Any]:
        """Add the noise of a fake backend, and the options that suit these circuits."""
        options = dict(given)
        distinct = dict.fromkeys(row.transpiled for row in rows)
        circuits, width = [each.circuit for each in distinct], max(t.n_qubits for t in distinct)
        noise = options.get("noise_model") or chosen_noise_model(self.inner)
        if noise is None and is_fake(self.inner):
            noise = noise_model(self.inner.target, circuits)
        if noise is not None:
            options["noise_model"] = noise
        names = {name for c in circuits for name in c.count_ops()}
        # After a reset or noise, a state vector serves one shot. A density matrix serves them all.
        mixed = "reset" in names or (noise is not None and not noise.is_ideal())
        dense = mixed and width <= _MAX_DENSITY_QUBITS and 2**width <= 4 * options["shots"]
        if dense and aer.options.method in ("automatic", None) and names <= _DENSITY_GATES:
            options.setdefault("method", "density_matrix")
            if aer.options.fusion_threshold is None and aer.options.fusion_max_qubit is None:
                # Fusing each pair's gates and channels halves the time, however few the qubits.
                options = {"fusion_threshold": 1, "fusion_max_qubit": 2} | options
        # On a busy machine, threads wait 10 ms for each other where a small circuit takes 0.1 ms.
        if width <= _MAX_SERIAL_QUBITS and not aer.options.max_parallel_threads:
            options.setdefault("max_parallel_threads", 1)
            is_automatic = options.get("method", aer.options.method) in ("automatic", None)
            if is_automatic and not mixed and all(map(_is_state_vector_of_angles, circuits)):
                # Aer then sets up each circuit once for all its rows, and draws the same shots.
                options.setdefault("runtime_parameter_bind_enable", True)
        return options


class _Job:
    """A simulation, which runs when its result is first asked for."""

    def __init__(self, simulator: Simulator, pubs: Sequence[Pub]) -> None:
        self._simulator, self._pubs, self._id = simulator, pubs, str(uuid4())
        self._rng = simulator.rng

    def job_id(self) -> str:
        return self._id

    @cached_property
    def _bits(self) -> list[Array]:
        # A simulation that was interrupted starts again with the same seeds.
        self._simulator.rng = deepcopy(self._rng)
        return self._simulator.bits(self._pubs, {})

    def result(self) -> list[Array]:
        return self._bits


class _Finished:
    """The job of a simulation that is over."""

    def __init__(self, bits: list[Array], name: str) -> None:
        found = [
            {"shots": len(m), "success": True, "status": "DONE", "data": {"memory": m}}
            for m in map(as_memory, bits)
        ]
        header = {"backend_name": name, "backend_version": "", "job_id": "", "metadata": {}}
        self._result = Result.from_dict(header | {"success": True, "results": found})

    def result(self) -> Result:
        return self._result


class SimulatorBackend(AerSimulator):
    """Hands the circuits of a user's own sampler to a `Simulator`. Aer's takes no other class."""

    def __init__(self, simulator: Simulator) -> None:
        super().__init__()
        self.simulator = simulator

    @property
    def target(self) -> Target:
        # A sampler reads the durations for dynamical decoupling.
        return self.simulator.inner.target

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self  # Runtime's local mode would copy it for each job.

    def run(
        self,
        circuits: Sequence[QuantumCircuit],
        parameter_binds: Sequence[Binds] | None = None,
        *,
        shots: int,
        **options: Any,
    ) -> _Finished:
        known = {id(each): each for each in circuits}
        transpiled = {key: Transpiled.of(each) for key, each in known.items()}
        pubs = []
        for circuit, own in zip(circuits, parameter_binds or [{}] * len(circuits), strict=True):
            table = np.transpose([own[p] for p in circuit.parameters]) if own else np.zeros((1, 0))
            pubs.append(Pub(transpiled[id(circuit)], table, shots))
        return _Finished(self.simulator.bits(pubs, options), self.simulator.inner.name)


def _changed_options(backend: BackendV2) -> dict[str, object]:
    """Return the options of Aer that a user has set on a fake backend, but for the noise."""
    defaults = AerSimulator().options
    return {
        name: value
        for name, value in backend.options.items()
        if name != "noise_model"
        and name in defaults
        and value is not None
        and value != defaults[name]
    }
