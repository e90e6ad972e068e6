"""The tree device with a backend, against Aer's density matrix under Aer's model of that chip."""

import pickle
from functools import cache

import aer_reference
import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane.exceptions import DeviceError
from qiskit.circuit.library import RXGate, RZXGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap, InstructionProperties
from qiskit_aer import AerSimulator, noise
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import fake_provider

import pqc_embed as pe
from pqc_embed.vendors.qiskit.backend_noise import noise_model

TREE = "pqc_embed.tree"


@cache
def fake(name):
    return getattr(fake_provider, name)()


def by_aer(qnode, chip, *args, model=None):
    circuit = pe.to_qiskit(qnode, backend=chip)(*args)
    if model is None and chip.num_qubits > 20:  # Aer takes many seconds for a whole large chip.
        model = noise_model(chip.target, [circuit])
    return aer_reference.probabilities(circuit, model or aer_reference.model_of(chip))


def line(n_qubits=3):
    return GenericBackendV2(n_qubits, coupling_map=CouplingMap.from_line(n_qubits), seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["FakeGuadalupeV2", "FakeSherbrooke", "FakeFez"])  # CX, ECR, CZ
@pytest.mark.parametrize(
    ("n", "layout", "reuse"), [(8, "chip", False), (5, "mera", False), (8, "tree", True)]
)
def test_values_and_gradients_equal_aers(name, n, layout, reuse):
    chip, rng = fake(name), np.random.default_rng(0)
    ansatz = pe.Hierarchical(n, chip if layout == "chip" else layout, "general")
    w, rows = rng.normal(size=ansatz.n_weights), rng.uniform(0, np.pi / 2, (2, n))
    model = pe.model_qnode(ansatz, qml.device(TREE, backend=chip), reuse=reuse)
    circuit = pe.to_qiskit(model, backend=chip)(w, rows[0])
    blocks = sum(gate.kind is qml.IsingXX for gate in ansatz.gates)
    assert ("reset" in circuit.count_ops()) == reuse and "delay" in circuit.count_ops()
    assert (circuit.num_nonlocal_gates() > 3 * blocks) == (layout != "chip") or reuse

    def aer(w, row):
        return by_aer(model, chip, w, row)[1]

    assert_allclose(model(w, rows), [aer(w, row) for row in rows], 0, 1e-9)
    assert np.abs(model(w, rows) - pe.model_qnode(ansatz)(w, rows)).max() > 1e-3
    both = qml.numpy.array(w), qml.numpy.array(rows)
    by_weights, by_rows = qml.grad(lambda w, rows: model(w, rows)[1])(*both)
    # Each weight is the angle of one noiseless RZ, so the shift rule holds under the noise.
    for k in 0, len(w) // 2, len(w) - 5:
        shift = np.pi / 2 * np.eye(len(w))[k]
        assert_allclose(
            by_weights[k], (aer(w + shift, rows[1]) - aer(w - shift, rows[1])) / 2, 0, 1e-9
        )
    row = np.where(np.arange(n) == 1, 0, rows[1]) + np.pi / 2 * np.outer([1, 0], np.arange(n) == 1)
    middle = np.where(np.arange(n) == 1, np.pi / 4, rows[1])
    slope = qml.grad(lambda row: model(w, row))(qml.numpy.array(middle))[1]
    assert_allclose(slope, aer(w, row[0]) - aer(w, row[1]), 0, 1e-9)
    assert not by_rows[0].any() and by_rows[1].any()


def test_the_model_for_some_qubits_is_aers_own_for_the_whole_chip():
    chip, ansatz = fake("FakeManilaV2"), pe.Hierarchical(3)
    args = pe.model_qnode(ansatz), chip, ansatz.initial_weights(0), np.ones(3)
    part = noise_model(chip.target, [pe.to_qiskit(args[0], backend=chip)(*args[2:])])
    assert_allclose(by_aer(*args, model=part), by_aer(*args), 0, 1e-15)


def own_model():
    """Errors that are coherent or lopsided, for all qubits or some, also on resets and readings."""
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.coherent_unitary_error(RXGate(0.1).to_matrix()), "sx")
    model.add_all_qubit_quantum_error(noise.coherent_unitary_error(RZXGate(0.2).to_matrix()), "cx")
    model.add_quantum_error(noise.amplitude_damping_error(0.2), "sx", [1], warnings=False)
    model.add_all_qubit_quantum_error(noise.PauliError(["X", "I"], [0.1, 0.9]), "reset")
    model.add_all_qubit_quantum_error(noise.phase_damping_error(0.05), "rz")
    model.add_all_qubit_readout_error([[0.9, 0.1], [0.25, 0.75]])
    model.add_readout_error([[0.98, 0.02], [0.3, 0.7]], [0], warnings=False)
    return model


def with_reset(x):
    qml.RY(x[0], 0)
    qml.CRX(x[1], [0, 2])
    qml.measure(0, reset=True)
    qml.Rot(*x, 1)
    qml.CNOT([2, 0])
    qml.IsingYY(x[2], [1, 0])
    return qml.probs(wires=[2, 0, 1])


@pytest.mark.parametrize("holder", ["Aer", "chip", "sampler"])
def test_a_noise_model_of_the_users(holder):
    model, x = own_model(), qml.numpy.array([0.3, 1.1, -0.7])
    backend = AerSimulator(noise_model=model)
    if holder == "chip":
        backend = AerSimulator.from_backend(line(), noise_model=model)
    if holder == "sampler":
        backend = SamplerV2(options={"run_options": {"noise_model": model}})
    qnode = qml.QNode(with_reset, qml.device(TREE, backend=backend))

    def aer(x):
        return aer_reference.probabilities(pe.to_qiskit(qnode, backend=backend)(np.array(x)), model)

    assert_allclose(qnode(x), aer(x), 0, 1e-12)
    differences = [(aer(x + h) - aer(x - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert_allclose(qml.jacobian(qnode)(x).T, differences, 0, 1e-8)


def test_an_error_before_a_measurement_and_one_that_is_added_later():
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.amplitude_damping_error(0.25), "measure")
    device = qml.device(TREE, backend=AerSimulator(noise_model=model))
    qnode = qml.QNode(lambda: (qml.X(0), qml.probs(0))[1], device)
    assert_allclose(qnode(), [0.25, 0.75])
    device.backend.options.noise_model.add_all_qubit_readout_error([[1, 0], [0.2, 0.8]])
    assert_allclose(qnode(), [0.4, 0.6])


@pytest.mark.filterwarnings("ignore:.* has no calibration")
def test_a_new_calibration_takes_effect_at_once():
    chip = GenericBackendV2(2, noise_info=False)
    qnode = qml.QNode(lambda: qml.expval(qml.Z(0)), qml.device(TREE, backend=chip))
    assert qnode() == 1
    for qubit in 0, 1:
        chip.target.update_instruction_properties(
            "measure", (qubit,), InstructionProperties(error=0.1)
        )
    assert_allclose(qnode(), 0.8)


@pytest.mark.filterwarnings("ignore:.* has no calibration")
def test_the_terms_of_a_wide_sum_are_read_one_by_one():
    chip = GenericBackendV2(40, coupling_map=CouplingMap.from_line(40), noise_info=False)

    @qml.qnode(qml.device(TREE, backend=chip))
    def energy(x):
        for wire in range(40):
            qml.RY(x, wire)
        return qml.expval(qml.sum(*(qml.Z(k) @ qml.Z(k + 1) for k in range(39)), qml.X(0)))

    x = qml.numpy.array(0.4)
    assert_allclose(energy(x), 39 * np.cos(x) ** 2 + np.sin(x))
    assert_allclose(qml.grad(energy)(x), -39 * np.sin(2 * x) + np.cos(x))


def test_shots_follow_the_exact_values_and_repeat_with_a_seed():
    def circuit(x):
        qml.RY(x, 0)
        qml.CNOT([0, 1])
        return qml.probs([1, 0]), qml.expval(qml.X(0) @ qml.X(1) - qml.Z(1)), qml.var(qml.Z(0))

    def run(shots):
        found = qml.QNode(circuit, qml.device(TREE, backend=line(), seed=0), shots=shots)(
            np.array([1, 2.0])
        )
        return np.column_stack(found)

    assert_allclose(run(10**8), run(None), atol=1e-3)
    assert (run(100) == run(100)).all() and np.abs(run(100) - run(None)).max() > 1e-3


def test_what_a_chip_cannot_do_is_refused():
    device = qml.device(TREE, backend=line())
    with pytest.raises(
        DeviceError, match=r"channel BitFlip .* runs only what that device would send"
    ):
        qml.QNode(lambda: (qml.BitFlip(0.1, 0), qml.probs(0))[1], device)()
    with pytest.raises(DeviceError, match="at most 3 qubits on generic"):
        qml.QNode(lambda: qml.probs(range(4)), device)()
    with pytest.raises(TypeError, match="`backend` must be a BackendV2"):
        qml.device(TREE, backend="ibm_fez")
    with pytest.raises(ValueError, match="`device` must be noiseless"):
        pe.estimate_cost(pe.Hierarchical(1), pe.Dataset([[0]], [0]), [0, 0, 0], device=device)


def test_a_qnode_on_it_can_be_pickled():
    model = pe.model_qnode(pe.Hierarchical(1, votes=3), qml.device(TREE, backend=line()))
    assert pickle.loads(pickle.dumps(model))([1, 2, 3], [0.4]) == model([1, 2, 3], [0.4])
