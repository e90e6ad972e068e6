"""Feature maps, states and re-uploading, against a loop over the rows on default.qubit."""

import pickle
from functools import partial

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from reference import ramp, random_dataset

import pqc_embed as pe

TREE = "pqc_embed.tree"
RNG = np.random.default_rng(0)
ROWS, LABELS, SHARES = RNG.normal(size=(3, 2)), np.array([0, 1, 1]), np.array([0.5, 0.2, 0.3])
STATES = RNG.normal(size=(3, 4)) + 1j * RNG.normal(size=(3, 4))
STATES /= np.linalg.norm(STATES, axis=1, keepdims=True)
WEIGHTS = 3 * ramp(4)


def plain(row, wires):
    qml.RY(np.sum(row**2), wires[0])
    qml.CRX(np.sin(row[0]) - row[1], wires)


def branching(row, wires):
    if row[0] > 0:
        qml.H(wires[1])
    qml.RY(np.linalg.norm(row), wires[0])


def layer(w, wires):
    qml.RX(w[0], wires[0])
    qml.RY(w[1], wires[1])
    qml.CNOT([wires[1], wires[0]])
    qml.RZ(0.4, wires[0])
    qml.IsingXX(w[2], wires)
    qml.RY(w[3], wires[0])


def reuploading(w, row, wires):
    qml.AngleEmbedding(row, wires)
    layer(w, wires)
    qml.RY(w[0] * row[1] + w[1], wires[0])


def reuploading_by_sign(w, row, wires):
    qml.RY(w[0] * row[0], wires[0])
    if row[0] > 0:
        qml.CRY(w[1], wires[::-1])
    layer(w, wires)


CASES = {
    "angle": (ROWS, qml.AngleEmbedding, layer),
    "amplitude": (STATES.real + 2, partial(qml.AmplitudeEmbedding, normalize=True), layer),
    "iqp": (ROWS, qml.IQPEmbedding, layer),
    "states": (STATES, qml.StatePrep, layer),
    "plain": (ROWS, plain, layer),
    "branching": (ROWS, branching, layer),
    "reuploading": (ROWS, None, reuploading),
    "both branching": (ROWS, branching, reuploading_by_sign),
}
every_case = pytest.mark.parametrize("case", CASES)


def problem(case):
    rows, feature_map, circuit = CASES[case]
    ansatz = pe.CustomAnsatz(circuit, 2, 4, reupload=circuit is not layer)
    return ansatz, pe.Dataset(rows, LABELS, SHARES, feature_map=feature_map, n_qubits=2)


def noisy(gates, lam):
    for gate in gates:
        qml.apply(gate)
        if lam < 1:
            words = [
                qml.matrix(p, gate.wires)
                for p in qml.pauli.pauli_group(
                    len(gate.wires), dict(zip(gate.wires, range(2), strict=False))
                )
            ]
            kraus = [np.sqrt((1 - lam) / len(words)) * word for word in words]
            qml.QubitChannel([np.sqrt(lam) * np.eye(len(words[0])), *kraus], gate.wires)


def loop(case, weights, lam=1.0):
    """Return each row's probability of label 1."""
    rows, feature_map, circuit = CASES[case]

    @qml.qnode(qml.device("default.qubit" if lam == 1 else "default.mixed", wires=2))
    def one(row):
        if feature_map:
            feature_map(row, [0, 1])
        with qml.QueuingManager.stop_recording():
            tape = qml.tape.make_qscript(circuit)(weights, *[row][: circuit is not layer], [0, 1])
            parts = [op.decomposition() if op.name == "AngleEmbedding" else [op] for op in tape]
        noisy([gate for part in parts for gate in part], lam)
        return qml.expval(qml.Hermitian(np.diag([0.0, 1.0]), 0))

    return qml.math.stack([one(row) for row in rows])


def expected(case, cost, lam=1.0):
    def function(weights):
        error = LABELS + (1 - 2 * LABELS) * loop(case, weights, lam)
        error = lam * error + (1 - lam) / 2  # The label's CNOT is a gate too.
        return qml.math.sum(
            SHARES * {"cnot": error, "fredkin": error / 2, "squared": error**2}[cost]
        )

    return function(WEIGHTS), qml.grad(function)(WEIGHTS)


def assert_matches(qnode, answer, tolerance=1e-9):
    assert_allclose(qnode(WEIGHTS), answer[0], 0, tolerance)
    assert_allclose(qml.grad(qnode)(WEIGHTS), answer[1], 0, tolerance)


@pytest.mark.slow
@every_case
@pytest.mark.parametrize("cost", ["cnot", "fredkin", "squared"])
def test_costs_and_gradients(case, cost):
    answer = expected(case, cost)
    for encoding, device, method in [
        ("mixed", TREE, "best"),
        ("mixed", TREE, pe.hadamard_test),
        ("mixed", "default.qubit", pe.hadamard_test),
        ("mixed", "default.qubit", "best"),
        ("mixed", "lightning.qubit", "parameter-shift"),
        ("indexed", "default.qubit", "best"),
    ]:
        assert_matches(pe.cost_qnode(*problem(case), cost, encoding, device, method), answer)


@pytest.mark.slow
@every_case
def test_noise_reuse_and_pickles(case):
    answer, noise = expected(case, "cnot", 0.9), pe.Depolarizing(0.9, "gate")
    for device, reuse in (TREE, False), ("default.mixed", False), ("default.mixed", True):
        options = {"device": device, "diff_method": "parameter-shift", "reuse": reuse}
        cost = pe.cost_qnode(*problem(case), noise=noise, **options)
        assert_matches(pickle.loads(pickle.dumps(cost)), answer)


@pytest.mark.slow
@every_case
@pytest.mark.parametrize("device", [TREE, "default.qubit", "pqc_embed.qiskit"])
def test_shots_and_their_budget(case, device):
    cost = pe.cost_qnode(*problem(case), device=device, shots=4000, seed=0)
    assert_matches(cost, expected(case, "cnot"), 0.05)
    plan = pe.budget(*problem(case), shots=4000, steps=1, device=device)
    run = pe.train(cost, WEIGHTS, steps=1, progress=False)
    assert (plan.circuits, plan.shots) == (run.circuits.sum(), run.shots.sum())


@pytest.mark.slow
def test_fewer_shots_than_rows_are_unbiased():
    cost = pe.cost_qnode(*problem("reuploading"), device=TREE, shots=2, seed=0)
    draws = [cost(np.array(WEIGHTS)) for _ in range(400)]
    assert abs(np.mean(draws) - expected("reuploading", "cnot")[0]) < 4 * np.std(draws) / 20


@every_case
@pytest.mark.parametrize("device", [TREE, "default.qubit"])
def test_models(case, device):
    (ansatz, data), answer = problem(case), loop(case, np.array(WEIGHTS))
    model = pe.model_qnode(ansatz, device, feature_map=data.feature_map)
    for rows in slice(None), slice(1), 0:
        assert_allclose(
            model(np.array(WEIGHTS), data.angles[rows]), answer[rows], 0, 1e-9, strict=True
        )


@pytest.mark.slow
@pytest.mark.parametrize("case", ["states", "branching", "reuploading"])
def test_analyses(case):
    args, (value, gradient) = (*problem(case), WEIGHTS), expected(case, "cnot")
    assert_allclose(pe.estimate_cost(*args, queries=1500, seed=0).value, value, atol=0.015)
    report = pe.compare_gradients(*args, shots=3000, repeats=3, seed=0)
    assert_allclose(report.exact, gradient, atol=1e-9)
    assert all(r["bias"] < 0.05 for r in report.records if r["method"] != "spsa")
    assert_allclose(pe.hadamard_test(pe.cost_qnode(*args[:2]))(WEIGHTS), gradient, atol=1e-9)
    assert_matches(pe.cost_qnode(*args[:2], encoding="indexed", device=TREE), (value, gradient))


@pytest.mark.parametrize("n_rows", [3, 9])
def test_the_floor_of_states(n_rows):
    states = np.random.default_rng(1).normal(size=(n_rows, 8)).view(complex)
    states /= np.linalg.norm(states, axis=1, keepdims=True)
    labels = np.arange(n_rows) % 2
    difference = sum(
        (1 - 2 * y) * np.outer(s, s.conj()) for s, y in zip(states, labels, strict=True)
    )
    floor = (1 - np.abs(np.linalg.eigvalsh(difference)).sum() / n_rows) / 2
    assert_allclose(
        pe.cost_floor(pe.Dataset(states, labels, feature_map=qml.StatePrep, n_qubits=2)), floor
    )


def test_a_wide_product_map_equals_our_own_angles():
    ours, ansatz = random_dataset(0, 6, 40), pe.Hierarchical(40, block="general")
    turned = partial(qml.AngleEmbedding, rotation="Y")
    mapped = pe.Dataset(2 * ours.angles, ours.labels, ours.sample_weight, feature_map=turned)
    costs = [
        pe.cost_qnode(ansatz, d, "squared", device=TREE, diff_method="best") for d in (ours, mapped)
    ]
    assert_allclose(*(qml.grad(cost)(ansatz.initial_weights(0)) for cost in costs), atol=1e-12)
    assert_allclose(pe.cost_floor(mapped), pe.cost_floor(ours), atol=1e-9)


@pytest.mark.parametrize(("first", "second"), [("angle", "iqp"), ("reuploading", "both branching")])
def test_another_map_is_another_problem(tmp_path, first, second):
    def run(case, steps):
        cost = pe.cost_qnode(*problem(case), device=TREE, shots=2, seed=0)
        return pe.train(cost, WEIGHTS, steps=steps, checkpoint=tmp_path / "run.json")

    run(first, 1)
    whole = pe.train(pe.cost_qnode(*problem(first), device=TREE, shots=2, seed=0), WEIGHTS, steps=3)
    assert_allclose(run(first, 3).weights, whole.weights)
    with pytest.raises(ValueError, match="circuit or dataset"):
        run(second, 4)


def test_a_circuit_that_branches_computes_or_changes_stays_right():
    settings = {"turns": 1}

    def branches(w, wires):
        try:
            positive = bool(w[0] > 0)
        except TypeError:
            positive = True
        qml.RY(w[0] if positive else w[1], wires)

    def changes(w, wires):
        for _ in range(settings["turns"]):
            qml.RY(w[0], wires)

    def computes(w, wires):
        qml.RY(w[0] * w[1], wires)

    models = [pe.model_qnode(pe.CustomAnsatz(f, 1, 2), TREE) for f in (branches, changes, computes)]
    assert_allclose(
        [m([0.3, 0.8], [0]) for m in models], np.sin(np.array([0.3, 0.3, 0.24]) / 2) ** 2
    )
    settings["turns"] = 2
    assert_allclose(
        [m([-0.3, 0.8], [0]) for m in models], np.sin(np.array([0.8, 0.6, 0.24]) / 2) ** 2
    )


def test_a_plain_circuit_is_recorded_as_one_template():
    def block(w, wires):
        qml.RY(w[0], wires[0])
        qml.RY(w[1], wires[1])
        qml.CNOT(wires)

    ansatz = pe.CustomAnsatz(
        lambda w, wires: qml.TTN(wires, 2, block, 2, w.reshape(-1, 2)), 8, 14, 7
    )
    tape = pe.cost_qnode(ansatz, random_dataset(0, 2, 8), device=TREE).construct([ramp(14)], {})
    assert len(tape.operations) == 3


@pytest.mark.parametrize("case", [None, "iqp", "amplitude", "reuploading"])
@pytest.mark.parametrize(
    ("device", "method"), [(TREE, "best"), ("default.qubit", pe.hadamard_test)]
)
def test_torch_layers(case, device, method):
    import torch

    rows, feature_map, circuit = CASES[case] if case else (np.abs(ROWS), None, layer)
    ansatz = pe.CustomAnsatz(circuit, 2, 4, reupload=circuit is not layer)
    model = pe.model_qnode(ansatz, device, diff_method=method, feature_map=feature_map)
    quantum = qml.qnn.TorchLayer(
        model, {"weights": 4}, {"weights": torch.tensor(np.array(WEIGHTS))}
    )
    inputs = torch.tensor(rows, requires_grad=True)
    (quantum(inputs) @ torch.tensor(SHARES)).backward()
    step = 1e-6 * np.random.default_rng(0).normal(size=rows.size + 4)
    a, b = (
        model(np.array(WEIGHTS) + s[:4], rows + s[4:].reshape(rows.shape)) for s in (step, -step)
    )
    assert_allclose(np.append(quantum.weights.grad, inputs.grad) @ step, SHARES @ (a - b) / 2, 1e-5)


@pytest.mark.parametrize("case", ["iqp", "reuploading"])
def test_jax(jax, case):
    for method in "best", pe.hadamard_test:
        cost = pe.cost_qnode(*problem(case), device=TREE, diff_method=method)
        assert_allclose(
            jax.jit(jax.grad(cost))(np.array(WEIGHTS)), expected(case, "cnot")[1], atol=1e-9
        )


def data(rows, feature_map, n_qubits=2):
    return pe.Dataset(rows, LABELS, feature_map=feature_map, n_qubits=n_qubits)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: data(STATES[:, :3], qml.StatePrep), r"row 0, of shape \(3,\), with 2 qubits"),
        (lambda: data(STATES * [[1], [2], [1]], qml.StatePrep), "row 1.*norm 1, got 2"),
        (lambda: data(ROWS, lambda row, wires: qml.expval(qml.Z(0))), "measurements"),
        (lambda: data(ROWS, lambda row, wires: qml.measure(0)), "pure state"),
        (lambda: data(ROWS, lambda row, wires: qml.RX(row[0], 2)), "wires it is given"),
        (lambda: data(ROWS, lambda row, wires: qml.RX(row, 0)), "batch of 2"),
        (lambda: data(ROWS, lambda row, wires: qml.RX(np.sqrt(row[1]), 0)), "finite angles"),
        (lambda: data(ROWS, qml.IQPEmbedding, 3), "`n_qubits`"),
        (lambda: data(ROWS * np.nan, qml.IQPEmbedding), "finite"),
        (lambda: pe.cost_qnode(pe.Hierarchical(3), data(ROWS, plain)), "2 qubits for 3"),
        (lambda: pe.cost_qnode(pe.Hierarchical(2), data(ROWS, None)), "reupload=True"),
        (lambda: pe.cost_qnode(*problem("reuploading"), encoding="unindexed"), "unindexed"),
        (lambda: pe.cost_floor(data(ROWS, None)), "re-uploading"),
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
