"""Votes and one circuit per class, against closed forms and against the circuit spelt out."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from reference import random_dataset
from scipy.stats import binom

import pqc_embed as pe
from pqc_embed.circuits.votes import Majority
from pqc_embed.frontend.copies.vote_estimator import chance_of_majority
from pqc_embed.frontend.resource_counter import counting

TREE = "pqc_embed.tree"
COSTS = {"cnot": lambda e: e, "fredkin": lambda e: e / 2, "squared": lambda e: e**2}
NOISES = [None, pe.Depolarizing(0.99), pe.Depolarizing(0.95, "gate")]


def problem(n, votes, classes, rows=3):
    data, rng = random_dataset(0, rows, n), np.random.default_rng(1)
    labels = np.eye(classes)[rng.integers(classes, size=rows)] if classes > 1 else data.labels
    ansatz = pe.Hierarchical(n, votes=votes, classes=classes)
    return ansatz, pe.Dataset(data.angles, labels, data.sample_weight), ansatz.initial_weights(0)


def outputs(ansatz, weights, angles):
    """Each class's output, from a plain model and the formula for a majority."""
    one = pe.model_qnode(pe.Hierarchical(ansatz.n_qubits))
    p = qml.math.stack([one(w, angles) for w in weights.reshape(ansatz.classes, -1)]).T
    for _ in range(round(np.log(ansatz.votes) / np.log(3))):
        p = 3 * p**2 - 2 * p**3
    return p if ansatz.classes > 1 else p[:, 0]


def test_the_majority_gate():
    gate = Majority([0, 1, 2])
    assert_allclose(
        gate.matrix(), qml.matrix(qml.tape.QuantumScript(gate.decomposition()), [0, 1, 2])
    )


@pytest.mark.slow
@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize(("votes", "classes"), [(3, 1), (81, 1), (1, 3), (9, 2)])
def test_costs_and_gradients_on_the_tree(cost, votes, classes):
    ansatz, data, weights = problem(3, votes, classes)

    def expected(w):
        error = data.labels + (1 - 2 * data.labels) * outputs(ansatz, w, data.angles)
        return qml.math.sum(data.sample_weight * COSTS[cost](error).T) / classes

    for encoding, method in (
        ("mixed", "best"),
        ("indexed", "best"),
        ("mixed", "hadamard-test"),
        ("mixed", "hadamard-joint"),
    ):
        qnode = pe.cost_qnode(ansatz, data, cost, encoding, TREE, method)
        assert_allclose(qnode(weights), expected(weights), 0, 1e-12)
        assert_allclose(qml.grad(qnode)(weights), qml.grad(expected)(weights), 0, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("method", ["hadamard-test", "hadamard-joint", "parameter-shift"])
@pytest.mark.parametrize(
    ("votes", "classes", "cost"), [(3, 1, "squared"), (9, 1, "cnot"), (1, 2, "cnot")]
)
def test_the_spelt_out_circuit_with_reuse_is_the_same(noise, method, votes, classes, cost):
    ansatz, data, weights = problem(1, votes, classes, rows=2)
    found = []
    for device, reuse in (TREE, "auto"), ("default.mixed", True):
        qnode = pe.cost_qnode(ansatz, data, cost, "mixed", device, method, noise=noise, reuse=reuse)
        with counting() as spent:
            found.append([qnode(weights), *qml.grad(qnode)(weights), spent.circuits])
    assert_allclose(*found, 0, 1e-9)


def test_transforms_that_are_applied_see_every_copy():
    ansatz, data, weights = problem(1, 3, 1)
    cost = pe.cost_qnode(ansatz, data, device="default.qubit", diff_method="best")
    for transform in qml.gradients.param_shift, pe.hadamard_test:
        assert_allclose(transform(cost)(weights), qml.grad(cost)(weights), 0, 1e-10)
    assert qml.draw(cost, decimals=None)(weights).count("RZ") == 3


@pytest.mark.slow
@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("classes", [1, 3])
def test_a_prediction_takes_one_copy_on_any_device(noise, classes):
    ansatz, data, weights = problem(2, 27, classes)
    args = np.array(weights), data.angles
    exact = pe.model_qnode(ansatz, TREE, noise=noise)(*args)
    if noise is None:
        assert_allclose(exact, outputs(ansatz, *args), 0, 1e-12, strict=True)
    assert_allclose(pe.model_qnode(ansatz, "default.mixed", noise=noise)(*args), exact, 0, 1e-9)
    for device in TREE, "default.mixed":
        assert_allclose(pe.model_qnode(ansatz, device, 2000, noise, 0)(*args), exact, 0, 0.05)


@pytest.mark.slow
def test_a_sampled_cost_on_qiskit():
    ansatz, data, weights = problem(2, 3, 1)
    sampled = pe.cost_qnode(ansatz, data, device="pqc_embed.qiskit", shots=4000, seed=0, reuse=True)
    exact = pe.cost_qnode(ansatz, data, device=TREE)
    assert_allclose(qml.grad(sampled)(weights), qml.grad(exact)(weights), 0, 0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pe.Hierarchical(2, votes=4), "power of 3"),
        (lambda: pe.Hierarchical(1, votes=3)([0, 0, 0]), "cost_qnode"),
        (lambda: pe.cost_qnode(pe.Hierarchical(2, classes=3), random_dataset(0, 3, 2)), "column"),
        (
            lambda: pe.model_qnode(pe.Hierarchical(2, votes=3), feature_map=qml.IQPEmbedding),
            "votes",
        ),
        (lambda: pe.cost_floor(problem(2, 1, 3)[1]), "one label per row"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["best", "hadamard-test", "hadamard-joint", "parameter-shift"])
@pytest.mark.parametrize(("device", "votes"), [(TREE, 3), ("default.qubit", 1)])
def test_least_squares_takes_any_label(device, votes, method):
    ansatz, data, weights = problem(2, votes, 1)
    data = pe.Dataset(data.angles, [0.1, 0.6, 1], data.sample_weight)
    q = np.sin(np.pi / 2 * data.labels) ** 2

    def expected(w):
        return qml.math.sum(
            data.sample_weight * ((outputs(ansatz, w, data.angles) - q) ** 2 + q * (1 - q))
        )

    qnode = pe.cost_qnode(ansatz, data, "least-squares", device=device, diff_method=method)
    assert_allclose(qnode(weights), expected(weights), 0, 1e-12)
    assert_allclose(qml.grad(qnode)(weights), qml.grad(expected)(weights), 0, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("lam", [1, 0.9])
@pytest.mark.parametrize(("levels", "runs"), [(1, 3), (1, 12), (2, 27), (4, 972), (7, 2187)])
def test_a_vote_over_all_choices_of_runs_is_unbiased(levels, runs, lam):
    ones, expected = np.arange(runs + 1), 0.53
    chances, estimates = (
        binom.pmf(ones, runs, expected),
        chance_of_majority(ones, runs, levels, lam),
    )
    for _ in range(levels):
        expected = lam * (3 * expected**2 - 2 * expected**3) + (1 - lam) / 2
    assert chances @ estimates == pytest.approx(expected, abs=1e-9)
    of_separate_votes = expected * (1 - expected) / (runs // 3**levels)
    assert chances @ (estimates - expected) ** 2 <= of_separate_votes + 1e-12


def test_a_sampled_prediction_takes_one_copy_with_trainable_weights_too():
    ansatz = pe.Hierarchical(2, votes=27)
    model = pe.model_qnode(ansatz, shots=100, seed=0)
    weights, rows = ansatz.initial_weights(0), np.ones((3, 2))
    assert_allclose(model(weights, rows), pe.model_qnode(ansatz, TREE)(weights, rows), 0, 0.1)
    assert pe.budget(model, rows=3).shots == 3 * 2700
