"""Transpiles each structure once."""

from collections import OrderedDict
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

from pennylane.exceptions import DeviceError
from pennylane.operation import Operator
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager, Target, generate_preset_pass_manager

from pqc_embed._types import Wire
from pqc_embed.devices.qiskit.conversion import convert, n_angles
from pqc_embed.devices.qiskit.simulators import max_qubits

CACHE_SIZE = 4096  # A gradient has a structure for each weight.
_NOT_ON_DENSITY_MATRICES = {"cswap", "crx", "cry", "crz"}
_LIMITED_ON_HARDWARE = {"rxx", "ryy", "rzz"}  # IBM's own RZZ takes angles up to pi/2 only.


class Transpiled(NamedTuple):
    circuit: QuantumCircuit
    columns: list[int]  # For each of its parameters, the place in a row of angles.


class Transpiler:
    def __init__(self, backend: BackendV2) -> None:
        self._backend = backend
        self._cache: OrderedDict[Hashable, Transpiled] = OrderedDict()

    def __reduce__(self) -> tuple[type, tuple[BackendV2]]:
        return Transpiler, (self._backend,)

    @cached_property
    def _target(self) -> Target:
        return self._backend.target  # Aer makes it anew each time.

    @cached_property
    def _is_chip(self) -> bool:
        return self._target.build_coupling_map() is not None

    @cached_property
    def _passes(self) -> tuple[PassManager, PassManager]:
        """Without and with scheduling. Higher levels gain little where angles are unknown."""
        level = int(self._is_chip)
        plain, scheduled = (
            generate_preset_pass_manager(
                level, target=self._target, scheduling_method=method, seed_transpiler=0
            )
            for method in (None, "alap")
        )
        return plain, scheduled

    @cached_property
    def _has_durations(self) -> bool:
        target = self._target
        timed = {"measure", "reset", "sx", "x", "cx", "cz", "ecr"} & set(target.operation_names)
        found = [each for name in timed for each in target[name].values()]
        known = all(each is not None and each.duration is not None for each in found)
        return known and "delay" in target and bool(target.dt)

    def _transpile(self, ops: Sequence[Operator], measured: Sequence[Wire]) -> Transpiled:
        vector = ParameterVector("t", sum(map(n_angles, ops)))
        circuit, name = convert(ops, measured, vector.params), self._backend.name
        if circuit.num_qubits > (limit := max_qubits(self._backend)):
            raise DeviceError(
                f"A circuit must have at most {limit} qubits on {name}, got {circuit.num_qubits}. "
                "Apply pe.reuse_qubits, or use a larger backend."
            )
        names = set(circuit.count_ops())
        if "reset" in names and "reset" not in self._target:
            raise DeviceError(
                f"`backend` must have a reset to reuse qubits, got {name}, which has none. "
                "Use reuse=False, or another backend."
            )
        opened = _NOT_ON_DENSITY_MATRICES | (_LIMITED_ON_HARDWARE if self._is_chip else set())
        if names & opened:
            circuit = circuit.decompose(sorted(names & opened))
        circuit = self._passes[self._has_durations].run(circuit)
        active = {qubit for gate in circuit.data if gate.name != "delay" for qubit in gate.qubits}
        circuit.metadata = {"active_qubits": len(active), "resets": "reset" in names}
        return Transpiled(circuit, [parameter.index for parameter in circuit.parameters])

    def get(self, key: Hashable, ops: Sequence[Operator], measured: Sequence[Wire]) -> Transpiled:
        found = self._cache.pop(key, None) or self._transpile(ops, measured)
        self._cache[key] = found
        if len(self._cache) > CACHE_SIZE:
            self._cache.popitem(last=False)
        return found
