import pickle

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from reference import ramp, random_dataset
from sklearn.datasets import load_iris

import pqc_embed as pe

TREE, QISKIT = "pqc_embed.tree", "pqc_embed.qiskit"


def jakarta(seed=0):
    from qiskit_ibm_runtime.fake_provider import FakeJakartaV2

    return qml.device(QISKIT, backend=FakeJakartaV2(), seed=seed)


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 2, 3, 5, 7, 8, 11, 33, 96, 384])
def test_a_tree_takes_logarithmically_many_qubits_and_a_chain_two(n):
    for layout, most in ("tree", int(np.log2(n)) + 1), ("chain", 2):
        ansatz = pe.Hierarchical(n, layout, "general")
        ops = qml.tape.make_qscript(ansatz)(ansatz.initial_weights(0)).operations
        (tape,), _ = pe.reuse_qubits(qml.tape.QuantumScript(ops, [qml.probs(ansatz.output_wire)]))
        assert len(tape.wires) <= most


@pytest.mark.slow
@pytest.mark.parametrize("cost", ["cnot", "fredkin", "squared"])
@pytest.mark.parametrize(
    ("device", "method", "encoding", "noise"),
    [
        ("default.mixed", "best", "mixed", pe.Depolarizing(0.98)),
        (TREE, pe.hadamard_test, "mixed", pe.Depolarizing(0.98, "gate")),
        (TREE, "best", "mixed", None),
        ("default.mixed", "parameter-shift", "indexed", None),
    ],
)
def test_reuse_changes_no_cost_or_gradient(cost, device, method, encoding, noise):
    args = pe.Hierarchical(3), random_dataset(0, 2, 3), cost, encoding
    plain = pe.cost_qnode(*args, TREE, method, noise=noise)
    narrow = pickle.loads(
        pickle.dumps(pe.cost_qnode(*args, device, method, noise=noise, reuse=True))
    )
    assert_allclose(narrow(ramp(15)), plain(ramp(15)), 0, 1e-9)
    assert_allclose(qml.grad(narrow)(ramp(15)), qml.grad(plain)(ramp(15)), 0, 1e-9)


@pytest.mark.slow
def test_the_hadamard_gradient_of_a_noisy_tree_that_reuses_qubits():
    ansatz, noise = pe.Hierarchical(8), pe.Depolarizing(0.999, "gate")
    data, weights = random_dataset(0, 1, 8), ansatz.initial_weights(0)
    device = qml.device("default.mixed", wires=list("abcde"))
    narrow, plain = (pe.cost_qnode(ansatz, data, device=d, noise=noise) for d in (device, TREE))
    assert_allclose(qml.grad(narrow)(weights), qml.grad(plain)(weights), 0, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit", QISKIT])
def test_mid_circuit_resets(device):
    ansatz, rows = pe.Hierarchical(3, "chain", "general"), [[0.1, 0.2, 0.3], [1.5, 1.4, 1.3]]
    weights = np.array(ansatz.initial_weights(0))
    sampled = pe.model_qnode(ansatz, device, 200, seed=0, reuse=True)(weights, rows)
    assert_allclose(sampled, pe.model_qnode(ansatz)(weights, rows), atol=0.12)


def test_the_transform_on_a_qnode_of_ours_comes_after_its_noise(xor):
    cost = pe.cost_qnode(
        pe.Hierarchical(2), xor, device="default.mixed", noise=pe.Depolarizing(0.9)
    )
    assert_allclose(pe.reuse_qubits(cost)(ramp(9)), cost(ramp(9)))
    assert "ResetError" in qml.draw(pe.reuse_qubits(cost), level="device")(ramp(9))


@pytest.mark.slow
def test_the_default_iris_classifier_runs_elsewhere():
    X, y = load_iris(return_X_y=True)
    model = pe.EmbeddedClassifier(random_state=0).fit(X[50:], y[50:])
    expected = model.predict_proba(X[[70]])
    assert_allclose(
        model.set_params(device="default.mixed").predict_proba(X[[70]]), expected, 0, 1e-9
    )
    sampled = model.set_params(device=QISKIT, shots=200).predict_proba(X[[70]])
    assert_allclose(sampled, expected, atol=4 * 0.5 / np.sqrt(200))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, MemoryError, "64 qubits.*pqc_embed.tree.*default.mixed.*down to 7 qubits"),
        ({"device": "cirq.simulator", "shots": 9}, MemoryError, "64 qubits.*`shots` on .lightning"),
        ({"device": qml.device("default.mixed", wires=6)}, ValueError, "come down to 7"),
        ({"device": "default.mixed", "reuse": False}, MemoryError, "64 qubits"),
        ({"reuse": "yes"}, ValueError, "`reuse`"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        pe.model_qnode(pe.Hierarchical(64), **options)


@pytest.mark.parametrize("method", [pe.hadamard_test, "best"])
@pytest.mark.parametrize("level", ["gradient", "device"])
def test_drawings_show_plain_gates_on_the_tree(xor, method, level):
    cost = pe.cost_qnode(pe.Hierarchical(2), xor, device=TREE, diff_method=method)
    assert qml.draw(cost, level=level, decimals=None)(ramp(9)).count("RX") == 6
    assert qml.specs(cost, level=level)(ramp(9))["resources"].gate_types["RZ"] == 3


@pytest.fixture
def sent(monkeypatch):
    """The pubs of each job, as our simulator's sampler or Runtime's gets them."""
    from qiskit_ibm_runtime import SamplerV2

    from pqc_embed.vendors.qiskit.simulated_backend import Simulator

    def watched(run):
        return lambda sampler, pubs, **options: jobs.append(pubs) or run(sampler, pubs, **options)

    jobs = []
    for sampler in Simulator, SamplerV2:
        monkeypatch.setattr(sampler, "run", watched(sampler.run))
    return jobs


@pytest.mark.slow
def test_a_step_is_one_job_and_the_budget_says_so(sent):
    args, device = (pe.Hierarchical(1), random_dataset(0, 3, 1)), jakarta()
    plan = pe.budget(*args, shots=50, steps=2, device=device)
    assert not sent
    result = pe.train(pe.cost_qnode(*args, device=device, shots=50, seed=0), ramp(3), steps=2)
    assert (plan.jobs, plan.circuits, plan.shots) == (3, 9, 450)
    assert (len(sent), result.circuits.sum(), result.shots.sum()) == (3, 9, 450)


@pytest.mark.slow
def test_an_estimators_cost_is_billed_as_its_fit_is_sent(sent):
    X, y = [[0], [1], [2]], [0, 1, 1]
    model = pe.EmbeddedClassifier(qubits_per_feature=1, random_state=0).fit(X, y)
    model.set_params(device=jakarta(), shots=30, diff_method=pe.hadamard_test, warm_start=True)
    bill, steps = pe.budget(model.cost_qnode(X, y), steps=2), model.n_iter_
    assert not sent
    model.set_params(max_shots=bill.shots).fit(X, y)
    # Two gradients of three weights and three costs make nine circuits, on each of the three rows.
    # One copy runs twice for each shot of the squared cost, beside the ancilla.
    assert (bill.wires, bill.circuits, bill.shots, bill.jobs) == (2, 27, 540, 3)
    assert len(sent) == 3
    assert model.n_iter_ == steps + 2


@pytest.mark.parametrize(("max_shots", "steps"), [(50, 1), (89, 1), (90, 2), (129, 2), (130, 3)])
def test_a_job_carries_no_gradient_that_the_budget_cannot_use(sent, tmp_path, max_shots, steps):
    args = pe.Hierarchical(1), pe.Dataset([[0.1], [1.4]], [0, 1])
    for _ in "run", "resume":
        cost = pe.cost_qnode(*args, device="pqc_embed.qiskit", shots=10, seed=0)
        result = pe.train(cost, ramp(3), max_shots=max_shots, checkpoint=tmp_path / "run.json")
        assert (result.steps, result.shots.sum(), len(sent)) == (steps, 40 * steps + 10, steps + 1)


def test_a_gradient_whose_circuits_would_not_fit_in_memory_is_refused(sent, monkeypatch):
    ansatz = pe.Hierarchical(32, votes=3)
    cost = pe.cost_qnode(ansatz, random_dataset(0, 2, 32), device="pqc_embed.qiskit", shots=9)
    monkeypatch.setattr("pqc_embed._checks.available_memory", lambda: 2**27)
    with pytest.raises(MemoryError, match="189 circuits with about"):
        pe.train(cost, ansatz.initial_weights(0))
    assert not sent


@pytest.mark.slow
def test_a_prediction_is_one_job(sent):
    X, y = [[0], [1], [2]], [0, 1, 2]
    for kind in pe.EmbeddedClassifier, pe.EmbeddedRegressor:
        model = kind(qubits_per_feature=1, random_state=0).fit(X, y)
        model.set_params(device=jakarta(), shots=100).predict(X)
    assert len(sent) == 2


@pytest.mark.slow
def test_a_plugin_with_a_job_per_circuit_warns_once(sent):
    from qiskit_ibm_runtime.fake_provider import FakeJakartaV2

    device = qml.device("qiskit.remote", wires=3, backend=FakeJakartaV2())
    args = pe.Hierarchical(1), pe.Dataset([[0.1], [1.4]], [0, 1])
    plan = pe.budget(*args, shots=10, steps=1, device=device)
    with pytest.warns(UserWarning, match="a job for each row.*2 for this call") as caught:
        pe.train(pe.cost_qnode(*args, device=device, shots=10), ramp(3), steps=1)
    assert sum("a job" in str(each.message) for each in caught) == 1
    assert plan.jobs == len(sent) == 10


def test_the_gradient_in_the_costs_job_is_the_gradient():
    args = pe.Hierarchical(1), random_dataset(0, 3, 1)
    sampled = pe.cost_qnode(*args, device=QISKIT, shots=20000, seed=0)
    step = pe.train(lambda w: 2 * sampled(w), 3 * ramp(3), "gradient-descent", 0.5, 1)
    assert_allclose(
        3 * ramp(3) - step.weights, qml.grad(pe.cost_qnode(*args))(3 * ramp(3)), 0, 0.015
    )


@pytest.mark.slow
def test_sampled_costs_are_unbiased_and_no_noisier_than_binomial():
    data, shots = pe.Dataset([[0.1], [0.2], [1.5]], [0, 1, 0], [3, 1, 1.5]), 20
    args, weights = (pe.Hierarchical(1), data), np.array([0.1, 0.2, 0.3])
    cost, exact = (
        pe.cost_qnode(*args, device=QISKIT, shots=shots, seed=0),
        pe.cost_qnode(*args)(weights),
    )
    draws = qml.execute([cost.construct([weights], {})] * 400, cost.device, cache=False)
    bound = exact * (1 - exact) / shots
    assert abs(np.mean(draws) - exact) < 4 * np.std(draws) / 20
    assert 0 < np.var(draws) < bound


def test_the_hadamard_test_through_mid_circuit_resets():
    @pe.reuse_qubits
    @qml.qnode(qml.device(QISKIT, seed=0), shots=4000, diff_method=pe.hadamard_test)
    def chain(t):
        qml.RY(t, 0)
        for k in range(40):
            qml.CNOT([k, k + 1])
        return qml.expval(qml.Z(40))

    assert_allclose(qml.grad(chain)(qml.numpy.array(0.8)), -np.sin(0.8), atol=0.05)
