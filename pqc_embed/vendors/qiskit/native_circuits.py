"""Turns a transpiled circuit into the one that a vendor's own backend accepts.

IQM's and AQT's last transpiler stages merge and drop gates by the values of their angles. The noise
would then jump with the weights, so their rules are met here gate by gate.
"""

from qiskit import QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit.library import RXXGate
from qiskit.providers import BackendV2

from pqc_embed._compat.credentials import is_ibms
from pqc_embed.chips.chip import Qubits
from pqc_embed.chips.pulses import Step, as_pulses
from pqc_embed.vendors.qiskit.backend_kinds import runs_on_aer, takes_pulses
from pqc_embed.vendors.qiskit.pre_layout_rewrites import listed
from pqc_embed.vendors.qiskit.targets import STANDARD

_STAGES = "get_translation_stage_plugin", "get_scheduling_stage_plugin"
_MET_HERE = {"aqt", "iqm_default_scheduling"}


def steps_of(circuit: QuantumCircuit) -> list[Step]:
    return [Step(op.name, on, tuple(op.params), bits) for op, on, bits in listed(circuit)]


def through_resonators(backend: BackendV2) -> dict[Qubits, tuple[Qubits, Qubits]]:
    """Return the places of the MOVE and of the CZ for each pair that only a resonator joins."""
    if not (hasattr(backend, "has_resonators") and backend.has_resonators()):
        return {}
    target, found = backend.target_with_resonators, {}
    for moved, resonator in target["move"]:
        for kept in (pair[0] for pair in target["cz"] if pair[1] == resonator and pair[0] != moved):
            found[kept, moved] = (moved, resonator), (kept, resonator)
    direct = {frozenset(pair) for pair in backend.get_real_target()["cz"]}
    both_ways = {pair[::-1]: places for pair, places in found.items()} | found
    return {pair: places for pair, places in both_ways.items() if set(pair) not in direct}


class Native:
    """Converts circuits for one backend."""

    def __init__(self, backend: BackendV2) -> None:
        self._backend, self._takes_pulses = backend, takes_pulses(backend)
        self._indirect = through_resonators(backend)
        stages = {getattr(backend, each)() for each in _STAGES if hasattr(backend, each)}
        self._has_stages = bool(stages - _MET_HERE) and not (
            is_ibms(backend) or runs_on_aer(backend)
        )

    def _in_pulses(self, circuit: QuantumCircuit) -> QuantumCircuit:
        target, steps = self._backend.target, steps_of(circuit)
        if self._indirect:
            target = self._backend.target_with_resonators
        width = target.num_qubits
        if target.build_coupling_map() is None:  # A trap loads as many ions as are asked for.
            width = 1 + max(qubit for step in steps for qubit in step.qubits)
        found = QuantumCircuit(QuantumRegister(width, "q"), *circuit.cregs)
        for name, qubits, angles, clbits in as_pulses(steps, "rz" in target):
            if name == "cz" and qubits in self._indirect:
                move, (to_resonator, place) = (
                    target.operation_from_name("move"),
                    self._indirect[qubits],
                )
                found.append(move, to_resonator)
                found.cz(*place)
                found.append(move, to_resonator)
            else:
                gate = RXXGate(angles[0]) if name == "rxx" else STANDARD[name].base_class(*angles)
                found.append(gate, qubits, clbits, copy=False)
        return found

    def __call__(self, circuit: QuantumCircuit) -> QuantumCircuit:
        circuit = self._in_pulses(circuit) if self._takes_pulses else circuit
        if not self._has_stages or circuit.parameters:
            return circuit
        layout = list(range(circuit.num_qubits))
        return transpile(circuit, self._backend, initial_layout=layout, optimization_level=0)
