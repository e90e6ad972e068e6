"""A chip of each vendor, with that vendor's own simulator and validation of our circuits."""

from collections import defaultdict
from functools import cache, partial
from importlib import import_module
from importlib.util import find_spec

import calibrations
import numpy as np
import pennylane as qml
import pytest
from qiskit.circuit.library import UnitaryGate
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

import pqc_embed as pe


class QiskitChip:
    def __init__(self, chip):
        self.chip = self.device = chip

    def chances(self, qnode, *args):
        """Return Aer's exact chance of each outcome, for the circuit that would be sent."""
        sent = pe.to_qiskit(qnode, backend=self.chip)(*args)
        self.validate(sent)
        circuit, qubits = sent.copy_empty_like(), {}
        for each in sent.data:
            if each.clbits:
                qubits[sent.find_bit(each.clbits[0]).index] = sent.find_bit(each.qubits[0]).index
            elif each.name == "move":
                circuit.append(UnitaryGate(each.operation.unitary), each.qubits)
            else:
                circuit.append(each)
        qubits = [qubits[bit] for bit in sorted(qubits)]
        circuit.save_probabilities(qubits[::-1])
        aer = AerSimulator(method="density_matrix", noise_model=self.model, max_parallel_threads=1)
        found = aer.run(circuit).result().data()["probabilities"].reshape([2] * len(qubits))
        for error in (each for each in self.model.to_dict()["errors"] if each["type"] == "roerror"):
            if (qubit := error["gate_qubits"][0][0]) in qubits:
                axis = qubits.index(qubit)
                found = np.moveaxis(
                    np.tensordot(found, error["probabilities"], (axis, 0)), -1, axis
                )
        return found.ravel()


class Ibm(QiskitChip):
    def __init__(self):
        super().__init__(import_module("qiskit_ibm_runtime.fake_provider").FakeJakartaV2())
        self.model = NoiseModel.from_backend(self.chip)

    def validate(self, circuit):
        from qiskit_ibm_runtime.utils.utils import is_isa_circuit

        assert not is_isa_circuit(circuit, self.chip.target)


class Iqm(QiskitChip):
    def __init__(self, name):
        module = import_module(f"iqm.qiskit_iqm.fake_backends.fake_{name.lower()}")
        super().__init__(getattr(module, f"IQMFake{name}")())
        self.model = self.chip.noise_model

    def validate(self, circuit):
        import_module("iqm.qiskit_iqm.iqm_circuit_validation").validate_circuit(circuit, self.chip)


class Aqt(QiskitChip):
    def __init__(self):
        super().__init__(import_module("qiskit_aqt_provider").AQTProvider().offline.noisy())
        self.model = self.chip.simulator.options.noise_model

    def validate(self, circuit):
        import_module("qiskit_aqt_provider._transformers").circuits_to_aqt_job([circuit], 100)


def recording(text):
    """Return an emulator of these properties, which validates and keeps all that it is sent."""
    from braket.emulation.local_emulator import LocalEmulator

    class Recording(LocalEmulator):
        def run(self, task, shots):
            self.sent.append((task, shots))
            return super().run(task, shots)

    emulator = Recording.from_json(text)
    emulator.sent = []
    return emulator


class Braket:
    def __init__(self, text):
        from braket.schema_common import BraketSchemaBase

        self.chip = self.device = BraketSchemaBase.parse_raw_schema(text)
        self.emulator = recording(text)

    def chances(self, qnode, *args):
        from braket.circuits import Circuit, Gate, Noise
        from braket.devices import LocalSimulator

        emulator = qml.device("pqc_embed.qiskit", backend=self.emulator)
        qml.set_shots(qnode.update(device=emulator), 100)(*args)
        task, _ = self.emulator.sent.pop()
        noisy = self.emulator.transform(task if isinstance(task, Circuit) else task[0]).instructions
        measured = [each.target[0] for each in noisy if each.operator.name == "Measure"]
        circuit = Circuit([each for each in noisy if isinstance(each.operator, Gate | Noise)])
        circuit.i(measured).probability(measured)
        return LocalSimulator("braket_dm").run(circuit, shots=0).result().values[0]


class Google:
    def __init__(self, name):
        self.engine = import_module("cirq_google").engine
        self.chip = self.device = self.engine.load_device_noise_properties(name)
        self.grid = self.engine.create_device_from_processor_id(name)

    def _in_cirq(self, sent):
        """Gates that start at one time make a moment. An RZ takes no time."""
        import cirq

        gates = {
            "rx": lambda t: cirq.PhasedXZGate.from_matrix(cirq.unitary(cirq.rx(t))),
            "ry": lambda t: cirq.PhasedXZGate.from_matrix(cirq.unitary(cirq.ry(t))),
            "rz": cirq.rz,
            "cz": lambda: cirq.CZ,
            "xx_plus_yy": lambda *_: cirq.SQRT_ISWAP,
            "reset": cirq.ResetChannel,
        }
        # Each qubit has a clock that runs back from its last operation.
        clock, timed, measured = defaultdict(int), [], {}
        for each in reversed(sent.data):
            qubits = [self.chip.qubits[sent.find_bit(qubit).index] for qubit in each.qubits]
            if each.clbits:
                measured[sent.find_bit(each.clbits[0]).index] = qubits[0]
            elif each.name == "delay":
                clock[qubits[0]] += each.params[0]
            else:
                gate = gates[each.name](*map(float, each.params))
                times = (t for kind, t in self.chip.gate_times_ns.items() if isinstance(gate, kind))
                length = 0 if each.name == "rz" else next(times)
                clock.update({qubit: clock[qubit] + length for qubit in qubits})
                timed.append((gate.on(*qubits), not length, {q: clock[q] for q in qubits}))
        offset, moments = dict.fromkeys(measured.values(), 0), defaultdict(list)
        for _, _, clocks in timed * len(clock):  # A two-qubit gate sets one clock by the other.
            for known in [qubit for qubit in clocks if qubit in offset][:1]:
                offset = {q: clocks[known] + offset[known] - t for q, t in clocks.items()} | offset
        for op, is_virtual, clocks in reversed(timed):
            (start,) = {time + offset[qubit] for qubit, time in clocks.items()}
            moments[start, is_virtual].append(op)
        circuit = cirq.Circuit()
        for key in sorted(moments, reverse=True):
            circuit += cirq.Circuit(moments[key])
        return circuit, [measured[bit] for bit in sorted(measured)]

    def chances(self, qnode, *args):
        import cirq
        from cirq_google import NoiseModelFromGoogleNoiseProperties

        circuit, measured = self._in_cirq(pe.to_qiskit(qnode, backend=self.chip)(*args))
        circuit += cirq.Moment(cirq.measure(*measured, key="m"))
        self.grid.validate_circuit(circuit)
        noisy = circuit.with_noise(NoiseModelFromGoogleNoiseProperties(self.chip))
        ops = [op for op in noisy.all_operations() if not cirq.is_measurement(op)]
        order = [*measured, *(circuit.all_qubits() - set(measured))]
        simulator = cirq.DensityMatrixSimulator(dtype=np.complex128)
        state = simulator.simulate(cirq.Circuit(ops), qubit_order=order).final_density_matrix
        return state.diagonal().real.reshape(2 ** len(measured), -1).sum(axis=1)


def _braket(write, *args):
    return "braket", lambda: Braket(write(*args))


CHIPS = {
    "ibm": ("qiskit_ibm_runtime", Ibm),
    "garnet": ("iqm", partial(Iqm, "Garnet")),
    "deneb": ("iqm", partial(Iqm, "Deneb")),
    "aqt": ("qiskit_aqt_provider", Aqt),
    "braket prx": _braket(calibrations.superconducting),
    "braket xx": _braket(calibrations.superconducting, ("prx", "rz", "xx"), None),
    "braket iswap": _braket(calibrations.superconducting, ("rx", "rz", "iswap"), None),
    "braket zz": _braket(calibrations.ion_trap),
    "braket ms": _braket(calibrations.ion_trap, "MS"),
    "willow": ("cirq_google", partial(Google, "willow_pink")),
    "weber": ("cirq_google", partial(Google, "weber")),
}


@cache
def vendor_of(name):
    package, make = CHIPS[name]
    if find_spec(package) is None:
        pytest.skip(f"{package} is not installed")
    return make()
