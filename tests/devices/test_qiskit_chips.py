"""The Qiskit device on chips: layouts, dead couplers, gate counts, delays and export."""

import warnings
from functools import cache

import fakes
import numpy as np
import pennylane as qml
import pytest
import qiskit_ibm_runtime as runtime
from numpy.testing import assert_allclose
from pennylane.exceptions import DeviceError
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap, InstructionProperties, generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import fake_provider
from reference import random_dataset
from service import real_backend

import pqc_embed as pe
from pqc_embed.vendors.qiskit.gates import lowered
from pqc_embed.vendors.qiskit.pre_layout_rewrites import assembled, listed
from pqc_embed.vendors.qiskit.simulated_backend import Simulator
from pqc_embed.vendors.qiskit.targets import read_target
from pqc_embed.vendors.qiskit.transpiling import Transpiler, UserNoise

NAME = "pqc_embed.qiskit"


@cache
def fake(name):
    return getattr(fake_provider, name)()


def pairs(circuit):
    return [each.qubits for each in listed(circuit) if len(each.qubits) == 2]


def exported(ansatz, backend, **options):
    model = pe.model_qnode(ansatz, "pqc_embed.tree", **options)
    return pe.to_qiskit(model, backend=backend)(ansatz.initial_weights(0), np.ones(ansatz.n_qubits))


def chance_of_one(circuit):
    """Simulate a transpiled circuit of one measurement, exactly and without noise."""
    (qubit,) = (each.qubits[0] for each in circuit.data if each.name == "measure")
    bare = circuit.copy_empty_like()
    for each in circuit.data:
        if each.name not in ("measure", "delay"):
            bare.append(each)
    bare.save_probabilities([qubit])
    method = "density_matrix" if "reset" in circuit.count_ops() else "statevector"
    return AerSimulator(method=method).run(bare).result().data()["probabilities"][1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "FakeArmonkV2",
        "FakeAlmadenV2",
        "FakeOslo",
        "FakeKyoto",
        "FakeCairoV2",
        "FakeFez",
        "FakeTorino",
    ],
)
def test_a_sample_of_the_fake_backends(name):
    assert fakes.deviation(fake(name)) < 4


def test_a_generic_backend():
    assert fakes.deviation(GenericBackendV2(3, seed=0)) < 4


@pytest.mark.slow
def test_a_fake_backend_that_has_made_its_own_noise_model_still_runs():
    backend = fake_provider.FakeOslo()  # Its qubit 2 has T2 > 2 T1.
    backend.run(QuantumCircuit(1)).result()
    model = pe.model_qnode(pe.Hierarchical(7), backend, 100, seed=0)
    assert 0 <= model(np.zeros(39), np.zeros(7)) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["FakeFez", "FakeTorino"])
def test_a_wide_model_has_no_reset_and_no_gate_on_a_dead_coupler(name):
    circuit, target = exported(pe.Hierarchical(64, block="general"), fake(name)), fake(name).target
    assert any(use.error == 1 for use in target["cz"].values())
    assert max(target["cz"][pair].error for pair in pairs(circuit)) < 1
    assert "reset" not in circuit.count_ops()
    assert len({qubit for pair in pairs(circuit) for qubit in pair}) >= 64


def test_a_chip_whose_couplers_are_all_dead_says_so():
    with pytest.raises(DeviceError, match="at most 1 qubits on fake_kyoto that live couplers join"):
        exported(pe.Hierarchical(2), fake("FakeKyoto"))


def test_a_coupler_that_dies_is_left_at_once(mocker):
    backend, sent = fake_provider.FakeManilaV2(), mocker.spy(Simulator, "run")
    model = pe.model_qnode(pe.Hierarchical(2), backend, 10)
    model(np.ones(9), [0.1, 0.2])
    (used,) = pairs(sent.call_args.args[1][0][0].circuit)
    backend.target.update_instruction_properties("cx", used, InstructionProperties(3e-7, 1.0))
    model(np.ones(9), [0.1, 0.2])
    assert set(*pairs(sent.call_args.args[1][0][0].circuit)) != set(used)


@pytest.mark.filterwarnings("ignore:qiskit-ibm-runtime .* is old")
def test_a_refreshed_target_is_followed():
    backend, client = real_backend()
    model = pe.model_qnode(pe.Hierarchical(2), backend, 10)
    model(np.ones(9), [0.1, 0.2])
    (used,) = pairs(client.jobs["job-0"].pubs[0][0])
    for gate in client.properties["gates"]:
        if set(gate["qubits"]) == set(used):
            next(p for p in gate["parameters"] if p["name"] == "gate_error")["value"] = 1
    backend.refresh()
    model(np.ones(9), [0.1, 0.2])
    assert set(*pairs(client.jobs["job-1"].pubs[0][0])) != set(used)


def test_no_illegal_rzz_on_a_chip_with_fractional_gates():
    def circuit():
        qml.X(0)
        qml.H(1)
        qml.ControlledPhaseShift(1, [0, 1])
        qml.IsingZZ(-2.0, [0, 1])
        return qml.expval(qml.X(1))

    sampler = runtime.SamplerV2(fake_provider.FakeFractionalBackend())
    qnode = qml.QNode(circuit, qml.device(NAME, backend=sampler, seed=0), shots=2000)
    assert "rzz" in sampler.backend().target
    assert "rzz" not in pe.to_qiskit(qnode, backend=sampler)().count_ops()
    assert qnode() == pytest.approx(np.cos(3), abs=0.15)


@pytest.mark.parametrize("name", ["FakeFez", "FakeSherbrooke", "FakeJakartaV2"])
def test_a_general_block_takes_three_two_qubit_gates(name):
    ansatz = pe.Hierarchical(4, block="general")
    weights, row = np.random.default_rng(0).normal(size=ansatz.n_weights), [0.1, 0.5, 0.9, 1.3]
    model = pe.model_qnode(ansatz)
    circuit = pe.to_qiskit(model, backend=fake(name))(weights, row)
    assert len(pairs(circuit)) == 9
    assert chance_of_one(circuit) == pytest.approx(float(model(weights, row)), abs=1e-9)


def sent_for_a_gradient(backend, ansatz, method, **options):
    """Return the circuits of a cost and its gradient, on a real backend with this calibration."""
    backend, client = real_backend(backend)
    client.simulates, data = False, random_dataset(0, 1, ansatz.n_qubits)
    cost = pe.cost_qnode(ansatz, data, device=backend, diff_method=method, shots=1, **options)
    qml.grad(cost)(weights := ansatz.initial_weights(0))
    pubs = [pub for job in client.jobs.values() for pub in job.pubs]
    return [circuit for circuit, _, _ in pubs], pubs, data, weights


def rotated_qubits(circuit):
    """Return the chip's qubit that each parameter turns."""
    found = {}
    for each in listed(circuit):
        for value in each.operation.params:
            found |= dict.fromkeys(getattr(value, "parameters", ()), each.qubits)
    return [found[parameter] for parameter in circuit.parameters]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:qiskit-ibm-runtime .* is old")
@pytest.mark.parametrize(
    ("name", "n_qubits", "method"),
    [
        ("FakeFez", 4, "hadamard-test"),
        ("FakeFez", 4, "parameter-shift"),
        ("FakeGuadalupeV2", 8, "hadamard-joint"),
        ("FakeGuadalupeV2", 4, "hadamard"),
        ("FakeJakartaV2", 8, "hadamard-test"),  # It reuses qubits.
    ],
)
def test_all_circuits_of_a_gradient_have_the_models_layout(name, n_qubits, method):
    ansatz = pe.Hierarchical(n_qubits, block="general")
    (value, *others), *_ = sent_for_a_gradient(fake(name), ansatz, method)
    assert others and "delay" not in value.count_ops()
    expected = rotated_qubits(value)
    for circuit in others:
        assert rotated_qubits(circuit)[: len(expected)] == expected


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:qiskit-ibm-runtime .* is old")
@pytest.mark.parametrize(
    ("name", "n_qubits", "cost"),
    [("FakeGuadalupeV2", 5, "cnot"), ("FakeJakartaV2", 2, "fredkin"), ("FakeManilaV2", 5, "cnot")],
)
def test_the_routed_hadamard_circuits_give_the_exact_gradient(name, n_qubits, cost):
    ansatz = pe.Hierarchical(n_qubits, block="general")
    _, pubs, data, weights = sent_for_a_gradient(fake(name), ansatz, pe.hadamard_test, cost=cost)
    value, *probes = (chance_of_one(c.assign_parameters(values[0])) for c, values, _ in pubs)
    exact = pe.cost_qnode(ansatz, data, cost, device="pqc_embed.tree", diff_method="best")
    slopes = np.reshape(0.5 - np.array(probes), (-1, ansatz.n_weights)).sum(axis=0)
    assert value == pytest.approx(float(exact(weights)), abs=1e-9)
    assert_allclose(slopes, qml.grad(exact)(weights), atol=1e-9)


def test_the_export_is_what_a_fake_backend_runs(mocker):
    ansatz, sent = pe.Hierarchical(4, block="general", votes=3), mocker.spy(Simulator, "run")
    weights, row, backend = ansatz.initial_weights(0), np.ones(4), fake("FakeFez")
    model = pe.model_qnode(ansatz, backend, 10)
    model(weights, row)
    ((circuit, (values,), _),) = sent.call_args.args[1]
    found = pe.to_qiskit(model, backend=backend)(weights, row)
    assert found == circuit.circuit.assign_parameters(values) and found.layout is not None
    waiting = {each.qubits for each in listed(found) if each.operation.name == "delay"}
    assert waiting and waiting <= {(qubit,) for pair in pairs(found) for qubit in pair}


def test_the_export_of_a_cost_for_a_chip_keeps_the_row_as_parameters(xor):
    cost = pe.cost_qnode(pe.Hierarchical(2), xor)
    circuit = pe.to_qiskit(cost, backend=fake("FakeManilaV2"))(0.1 * np.arange(1, 10))
    rows = np.c_[2 * xor.angles, np.pi * xor.labels]
    found = np.mean([chance_of_one(circuit.assign_parameters(row)) for row in rows])
    assert found == pytest.approx(0.7699411161, abs=1e-8)


def test_reuse_that_memory_forces_warns_and_stays_out_of_the_export():
    ansatz = pe.Hierarchical(64)
    backend = GenericBackendV2(100, coupling_map=CouplingMap.from_grid(10, 10), seed=0)
    with pytest.warns(UserWarning, match="memory, and not the chip, forces qubit reuse"):
        model = pe.model_qnode(ansatz, backend, 10)
    arguments = ansatz.initial_weights(0), np.ones(64)
    assert "reset" not in pe.to_qiskit(model, backend=backend)(*arguments).count_ops()
    with warnings.catch_warnings(action="error"):  # Here the chip forces it, or the user asks.
        pe.model_qnode(ansatz, fake("FakeJakartaV2"), 10)
        pe.model_qnode(ansatz, backend, 10, reuse=True)
    assert exported(ansatz, fake("FakeJakartaV2")).count_ops()["reset"] == 57
    assert exported(ansatz, backend, reuse=True).count_ops()["reset"] == 57


@pytest.mark.parametrize("basis", [("rz", "sx", "cx"), ("r", "cz"), ("u", "cx"), ("p", "sx", "cx")])
def test_no_angle_reaches_the_global_phase(basis, mocker):
    """Qiskit would take hours over the sum of some thousand such phases."""

    def circuit(t):
        for gate in qml.PhaseShift, qml.RX, qml.RY, qml.RZ:
            gate(t, 0)
            qml.H(1)
        for gate in qml.ControlledPhaseShift, qml.CRX, qml.CRY, qml.CRZ, qml.IsingXX, qml.IsingYY:
            gate(t, [0, 1])
        return qml.probs(1)

    backend = GenericBackendV2(2, list(basis), noise_info=False)
    transpiled = mocker.spy(Transpiler, "_translated")
    exact = qml.QNode(circuit, qml.device("default.qubit"))
    found = pe.to_qiskit(exact, backend=backend)(0.7)
    assert transpiled.spy_return.parameters
    assert isinstance(transpiled.spy_return.global_phase, float)
    assert_allclose(chance_of_one(found), exact(0.7)[1])


@pytest.mark.parametrize("name", ["FakeFez", "FakeSherbrooke", "FakeGuadalupeV2"])
@pytest.mark.parametrize("block", ["general", "euler", "real"])
def test_parts_and_waits_are_those_of_qiskits_own_passes(name, block, mocker):
    chip, spy = fake(name), mocker.spy(Transpiler, "_native_parts")
    ansatz = pe.Hierarchical(7, chip, block)
    ops = pe.model_qnode(ansatz).construct([ansatz.initial_weights(0), np.ones(7)], {}).operations
    transpiler = Transpiler(read_target(chip.target), chip.target, UserNoise(), True)
    ours = transpiler.get(0, lowered(ops), [ansatz.output_wire], None, delays=True)
    placed, n = spy.call_args.args[1], chip.num_qubits
    options = {"initial_layout": list(range(n)), "scheduling_method": "alap"}
    passes = generate_preset_pass_manager(1, target=transpiler.target, **options)
    theirs = passes.run(assembled(placed.instructions, n, 1))
    assert len(ours.parts) > (1 if block == "real" else 7)

    def by_qubit(circuit):
        """A qubit's waits count up to its last gate with another, or its measurement."""
        found = {qubit: [] for qubit in placed.layout}
        for operation, qubits, clbits in reversed(listed(circuit)):
            for own in (found[qubit] for qubit in qubits if qubit in found):
                if len(qubits) > 1 or clbits or own:
                    angles = [
                        str(p) if hasattr(p, "bind") else round(p, 9) for p in operation.params
                    ]
                    own.append((operation.name, qubits, angles))
        return found

    assert by_qubit(ours.circuit) == by_qubit(theirs)
    assert ours.seconds == pytest.approx(theirs.estimate_duration(chip.target))


def test_the_circuits_of_a_hadamard_test_share_their_parts(mocker):
    chip, spy = fake_provider.FakeGuadalupeV2(), mocker.spy(Transpiler, "_transpile")
    ansatz = pe.Hierarchical(12, chip, "general")
    cost = pe.cost_qnode(
        ansatz, random_dataset(0, 2, 12), device=qml.device("pqc_embed.tree", backend=chip)
    )
    qml.grad(cost)(ansatz.initial_weights(0))
    parts = [part for circuit in spy.spy_return_list for part in circuit.parts]
    assert spy.call_count == 1 + ansatz.n_weights and len(set(parts)) < len(parts) / 10
