"""What holds for the chips of every vendor. A vendor whose package is missing is skipped."""

import json
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from zoo import CHIPS, vendor_of

import pqc_embed as pe
from pqc_embed.chips.chip import Chip
from pqc_embed.vendors.readers import chip_of

TREE = "pqc_embed.tree"
X = np.random.default_rng(0).uniform(size=(24, 2))
Y = X[:, 0] > X[:, 1]
DATA = pe.Dataset(X[:3], Y[:3])


@pytest.fixture(params=CHIPS)
def vendor(request):
    return vendor_of(request.param)


def exact(vendor):
    return qml.device(TREE, backend=vendor.chip)


def mixture(angles):
    """Rotations of every kind past 2 pi, a loop that needs routing, and an idle qubit."""
    for wire in range(3):
        qml.Rot(*angles[wire : wire + 3], wire)
    qml.IsingXX(angles[5], [0, 1])
    qml.CRY(angles[6], [1, 2])
    qml.Toffoli([2, 0, 1])
    qml.PauliRot(angles[7], "YZ", [2, 0])
    qml.SX(1)
    return qml.probs([2, 0, 3])


@pytest.mark.parametrize("spread", [0, 7])
def test_any_circuit_equals_the_vendors_own_simulation(vendor, spread):
    angles = np.random.default_rng(spread).uniform(-spread, spread, 8)
    qnode = qml.QNode(mixture, exact(vendor))
    found, ideal = qnode(angles), qml.QNode(mixture, qml.device("default.qubit"))(angles)
    assert_allclose(found, vendor.chances(qnode, angles), atol=1e-8)
    assert np.abs(found - ideal).max() > 0.005


def test_a_grown_tree_equals_the_vendors_own_simulation(vendor):
    ansatz = pe.Hierarchical(5, vendor.chip, "general")
    model = pe.model_qnode(ansatz, exact(vendor))
    for scale in 0, 1:
        args = scale * np.linspace(-5, 8, ansatz.n_weights), scale * np.linspace(0, 1.5, 5)
        assert_allclose(model(*args), vendor.chances(model, *args)[1], atol=1e-8)
    circuit = pe.to_qiskit(model, backend=vendor.chip)(*args)
    pairs = [each for each in circuit.data if len(each.qubits) == 2 and each.name != "move"]
    used = {circuit.find_bit(qubit).index for each in circuit.data for qubit in each.qubits}
    assert len(pairs) in (12, 24) and 0 <= len(used - {*ansatz.physical_qubits}) <= (
        "move" in circuit.count_ops()
    )


def test_the_native_gates_do_what_the_circuit_does(vendor):
    """With the vendor's simulator as the only judge, a gate of the wrong kind would pass."""
    chip = Chip.from_data(chip_of(vendor.chip).as_data())
    operations = tuple(each._replace(uses=(None,) * len(each.uses)) for each in chip.operations)
    silent = replace(chip, operations=operations, channels=(), lifetimes=(), in_moments=False)
    angles = np.linspace(-4, 9, 8)
    found = qml.QNode(mixture, qml.device(TREE, backend=silent))(angles)
    assert_allclose(found, qml.QNode(mixture, qml.device("default.qubit"))(angles), atol=1e-9)


@pytest.mark.parametrize("method", ["best", "parameter-shift", "hadamard-test", "hadamard-joint"])
def test_gradients_follow_the_noisy_cost(vendor, method):
    ansatz = pe.Hierarchical(2, vendor.chip)
    cost = pe.cost_qnode(ansatz, DATA, device=exact(vendor), diff_method=method)
    weights, direction = ansatz.initial_weights(1) + 0.7, np.linspace(-1, 2, 9)
    slope = (cost(weights + 1e-5 * direction) - cost(weights - 1e-5 * direction)) / 2e-5
    found = qml.grad(cost)(weights) @ direction
    # The ancilla has noise of its own, which shrinks the gradient.
    assert_allclose(found, slope, atol=1e-8, rtol=0.6 if "hadamard" in method else 0)


def test_the_circuits_of_a_hadamard_test_are_valid(vendor):
    qnode, angles = qml.QNode(mixture, exact(vendor)), qml.numpy.linspace(-4, 9, 8)
    tape = qml.workflow.construct_tape(qnode)(angles).copy(measurements=[qml.expval(qml.X(0))])
    for test in pe.hadamard_test(tape)[0][::8]:

        @qml.qnode(qnode.device)
        def replay(test=test):
            for op in test.operations:
                qml.apply(op)
            return qml.probs(test.measurements[0].wires)

        assert_allclose(replay(), vendor.chances(replay), atol=1e-8)


@pytest.mark.parametrize(("cost", "votes"), [("cnot", 1), ("fredkin", 1), ("squared", 3)])
def test_shots_agree_with_the_exact_cost_and_repeat_with_their_seed(vendor, cost, votes):
    ansatz = pe.Hierarchical(2, vendor.chip, votes=votes)
    weights = ansatz.initial_weights(1) + 0.7

    def value(seed):
        return pe.cost_qnode(ansatz, DATA, cost, device=vendor.device, shots=1500, seed=seed)(
            weights
        )

    expected = pe.cost_qnode(ansatz, DATA, cost, device=exact(vendor))(weights)
    assert abs((found := value(0)) - expected) < 4 * 0.5 / 1500**0.5
    assert found == value(0)


def test_a_comparison_takes_the_chip_as_its_noise(vendor):
    options = {"methods": "parameter-shift", "repeats": 3, "seed": 0, "progress": False}
    report = pe.compare_gradients(
        pe.Hierarchical(2), DATA, [0.4] * 9, 10**8, noise=vendor.chip, **options
    )
    assert 0.001 < report.records[0]["bias"] < 0.2 and "has its noise" in str(report)


def test_an_estimator_fits_predicts_and_is_stored(vendor, tmp_path, plt):
    model = pe.EmbeddedClassifier(layout=vendor.chip, qubits_per_feature=2, random_state=0)
    chances = clone(model).fit(X, Y).predict_proba(X)
    assert model.fit(X, Y).score(X, Y) > 0.85 and model.ansatz_.plot()
    model.save(tmp_path / "model")
    for twin in model, pe.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert_allclose(twin.predict_proba(X), chances, atol=1e-12)
    assert_allclose(model.set_params(device=exact(vendor)).predict_proba(X), chances, atol=1e-9)
    model.set_params(device=vendor.device)
    assert pe.budget(model.model_qnode(), rows=4).shots > 3600
    assert_allclose(model.predict_proba(X[:4]), chances[:4], atol=0.15)


@pytest.mark.slow
@pytest.mark.slow
def test_fine_tuning_and_adaptive_shots_on_a_chip_that_matches(vendor):
    model = pe.EmbeddedClassifier(layout=vendor.chip, qubits_per_feature=1, random_state=0).fit(
        X, Y
    )
    model.set_params(device=vendor.chip).fine_tune(X, Y, max_shots=10_000)
    believed, true = (
        pe.model_qnode(model.ansatz_, device)(model.weights_[0], model.angles(X))
        for device in (model._calibration, exact(vendor))
    )
    assert model._calibration.corrections and np.abs(believed - true).max() < 0.06
    assert np.mean(model.set_params(shots="adaptive").predict(X[:8]) == (true[:8] > 0.5)) > 0.8


def test_models_load_in_a_new_process_without_their_vendors(tmp_path):
    expected = {}
    for name in ("deneb", "aqt", "braket zz", "willow"):
        try:
            chip = vendor_of(name).chip
        except pytest.skip.Exception:
            continue
        model = pe.EmbeddedClassifier(layout=chip, qubits_per_feature=2, random_state=0).fit(X, Y)
        model.save(tmp_path / name)
        expected[name] = model.predict_proba(X[:3])
    code = f"""
import json, sys
sys.modules.update(dict.fromkeys("iqm qiskit_aqt_provider qiskit_ibm_runtime braket cirq".split()))
import pqc_embed as pe
rows = {X[:3].tolist()}
print(json.dumps([pe.load(name).predict_proba(rows).tolist() for name in {[*expected]}]))
"""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert not done.returncode, done.stderr
    assert_allclose(json.loads(done.stdout), list(expected.values()), atol=1e-12)
