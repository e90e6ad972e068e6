"""Each baseline against its paper's update rule, or against the library that has it."""

import threading
from functools import partial

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import pqc_embed as pe
from pqc_embed.training import spsa
from pqc_embed.training.cans import CANS
from pqc_embed.training.optimizers import BASELINES

TREE, START = "pqc_embed.tree", np.array([0.4, 1.1])
train = partial(pe.train, progress=False)


def energy(shots=None, device=TREE):
    @qml.qnode(qml.device(device, seed=0), shots=shots)
    def circuit(w):
        qml.RY(w[0], 0)
        qml.CRY(w[1], [0, 1])
        qml.RY(w[0], 1)
        return qml.expval(qml.Z(0) @ qml.Z(1) + 0.5 * qml.X(0))

    return circuit


def cans(is_global):
    return CANS(0.1, 2.0, is_global, *np.zeros((3, 3)), np.full(3, 2))


def test_icans_gives_each_weight_its_best_shots_up_to_the_best_weights():
    (state := cans(False)).learn(np.array([0.1, 0.01, 0.2]), np.array([1.0, 1.0, 0.5]))
    # 2 L a / (2 - L a) is 2/9, which gives 23, 2201 and 3 shots. The last gains most per shot.
    assert_array_equal(state.shots, [3, 3, 3])
    state.learn(np.array([0.3, 0.01, -0.2]), np.array([1.0, 1.0, 0.5]))
    chi = (0.99 * 0.1 + 0.3) / 1.99
    assert_array_equal(state.shots, [np.ceil(2 / 9 / chi**2)] * 3)
    assert_allclose(state.move, [-0.03, -0.001, 0.02])


def test_gcans_shares_out_its_shots_by_the_deviations():
    (state := cans(True)).learn(np.array([0.03, 0, 0.04]), np.array([1.0, 4.0, 0]))
    assert_array_equal(
        state.shots, [np.ceil(2 / 9 * 3 / 0.002501), np.ceil(2 / 9 * 6 / 0.002501), 2]
    )


@pytest.mark.parametrize("device", [TREE, "default.qubit"])
def test_cans_estimates_the_gradient_and_its_single_shot_variance(monkeypatch, device):
    seen = []
    monkeypatch.setattr(CANS, "learn", lambda self, *found: seen.append(found))
    circuit = qml.QNode(
        lambda w: (qml.RY(2 * w[0], 0), qml.expval(qml.Z(0)))[1],
        qml.device(device, seed=0),
        shots=1,
    )
    train(circuit, [0.4], "icans", steps=600 if device == TREE else 150, max_shots=10**6)
    gradients, variances = np.array(seen)[..., 0].T
    # Each of the two shifted costs has the variance cos^2, and the factor 1.
    for found, expected in (gradients, -2 * np.sin(0.8)), (variances, 2 * np.cos(0.8) ** 2):
        assert abs(found.mean() - expected) < 3.5 * found.std() / len(found) ** 0.5


def test_spsa_has_spalls_gains():
    points = []

    def cost(w):
        points.append(w[0])
        return 3 * w[0]

    result = train(cost, [0.0], "spsa", 0.5, 4)
    k = np.arange(1, 5)
    assert_allclose(np.diff(result.weight_history[:, 0]), -0.5 * (31 / (k + 30)) ** 0.602)
    assert_allclose(abs(np.diff(points[20:])[::2]) / 2, 0.2 / (k + 1) ** 0.101)


def test_qnspsa_finds_the_metric_and_takes_the_natural_step(mocker):
    made = mocker.spy(spsa.QNSPSAStepper, "_state")
    train(energy(), START, "qnspsa", 1e-9, 1500)
    metric = qml.adjoint_metric_tensor(energy(device="default.qubit"))(qml.numpy.array(START))
    assert_allclose(made.spy_return.metric, metric, atol=0.03)
    one = qml.QNode(lambda w: (qml.RY(w[0], 0), qml.expval(qml.Z(0)))[1], qml.device(TREE))
    moved = train(one, [1.0], "qnspsa", 0.1, 1).weights[0] - 1
    assert_allclose(moved, 0.1 * np.sin(1) / ((1 + 0.25) / 2 + 0.1), rtol=0.01)


def test_cobyla_is_scipys():
    plain = energy(device="default.qubit")
    result = train(plain, START, "cobyla", steps=1000)
    expected = minimize(plain, START, method="COBYLA")
    assert (result.stop_reason, result.steps) == ("converged", expected.nfev)
    assert_allclose(result.weights, expected.x, atol=1e-9)
    assert_allclose(result.costs, list(map(energy(), result.weight_history)))
    train(energy(), START, "cobyla", steps=3)
    assert not [each for each in threading.enumerate() if each.name.endswith("(_run)")]


@pytest.mark.parametrize("name", BASELINES)
def test_a_baseline_descends_within_its_budget(name):
    with qml.Tracker((cost := energy(40)).device) as tracker:
        result = train(cost, START, name, max_shots=12_000)
    assert tracker.totals["shots"] == result.shots.sum() <= 12_000
    assert result.shots.sum() > 10_000 or result.stop_reason == "converged"
    assert energy()(result.weights) < energy()(START) - 0.3


@pytest.mark.parametrize("name", BASELINES)
def test_a_baseline_resumes_exactly(tmp_path, xor, name):
    def run(steps, path=None):
        ansatz = pe.Hierarchical(2, block="real")
        cost = pe.cost_qnode(ansatz, xor, encoding="indexed", device=TREE, shots=20, seed=0)
        return train(cost, [1.0, 2, 3], name, steps=steps, max_shots=10**5, checkpoint=path)

    run(2, tmp_path / "f")
    assert_array_equal(run(6, tmp_path / "f").weight_history, run(6).weight_history)
    assert_array_equal(pe.load(tmp_path / "f").costs, run(6).costs)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("icans", {}, "`max_shots` must be a number for optimizer='icans'"),
        ("gcans", {"max_shots": 999, "learning_rate": 9}, "must be below 2 / L"),
        ("qnspsa", {}, "needs a pure state"),
        ("cobyla", {"batch_size": 2}, "`batch_size` must be None"),
        ("spsa", {"learning_rate": abs}, "can be a schedule only"),
    ],
)
def test_what_a_baseline_cannot_do_is_refused(xor, name, options, message):
    cost = pe.cost_qnode(pe.Hierarchical(2), xor, device=TREE, shots=5)
    with pytest.raises(ValueError, match=message):
        train(cost, np.ones(9), name, **options)
