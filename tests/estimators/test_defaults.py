"""What `fit` chooses from the rows, and one circuit for all classes."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import make_blobs, make_moons
from sklearn.utils.estimator_checks import (
    check_classifiers_train,
    check_regressors_train,
    check_sample_weight_equivalence_on_dense_data,
)

import pqc_embed as pe

# Fits are cut short to save time, so their costs have not levelled off.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

X, Y = make_blobs(60, centers=[[0, 0], [4, 0], [0, 4]], cluster_std=0.5, random_state=0)


def classifier(**options):
    return pe.EmbeddedClassifier(random_state=0, **options)


def majority(p, votes):
    return p if votes == 1 else majority(3 * p**2 - 2 * p**3, votes // 3)


def test_the_probability_and_the_cost_are_the_circuits_own():
    rows, labels = make_moons(200, noise=0.1, random_state=0)
    model = classifier().fit(rows, labels)
    (weights,), ansatz = model.weights_, model.ansatz_
    one = pe.model_qnode(pe.Hierarchical(ansatz.n_qubits, block="general"), "pqc_embed.tree")
    p = majority(one(weights, model.angles(rows)), ansatz.votes)
    assert ansatz.votes > 9
    assert_allclose(model.predict_proba(rows)[:, 1], p, atol=1e-11)
    assert_allclose(model.cost_qnode(rows, labels)(weights), np.mean((p - labels) ** 2))


def test_votes_follow_the_rows_and_their_noise():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(1000, 2))
    clean, coin = rows[:, 0] > 0, rng.random(1000) < 0.5
    votes = [
        classifier(max_iter=1).fit(rows[:n], labels[:n]).ansatz_.votes
        for n, labels in ((1000, clean), (1000, coin), (100, coin))
    ]
    assert votes == [81, 27, 3]
    assert classifier(max_iter=1, votes=1).fit(rows, clean).ansatz_.votes == 1


@pytest.mark.slow
def test_a_rare_class_is_not_voted_away():
    rows = np.random.default_rng(0).normal(size=(1000, 2))
    rare = np.hypot(*(rows - 1).T) < 0.5
    found = classifier().fit(rows, rare).predict(rows)
    assert rare.mean() < 0.06 and found[rare].mean() > 0.8 and found[~rare].mean() < 0.01


@pytest.mark.parametrize(
    ("options", "width", "top"),
    [
        ({"qubits_per_feature": 24}, 48, 3 * np.pi / 8),
        ({"cost": "cnot"}, 48, 3 * np.pi / 8),
        ({"qubits_per_feature": 2}, 4, np.pi / 2),
        ({"device": "default.qubit"}, 2, np.pi / 2),
    ],
)
def test_named_settings_get_the_plain_circuit(options, width, top):
    model = classifier(max_iter=1, **options).fit([[0, 0], [4, 4]], [0, 1])
    assert model.ansatz_ == pe.Hierarchical(width, block="general")
    assert_allclose(model.angles([[1, 1]]), np.full((1, width), top / 4))


def test_the_regressor_minimises_the_squared_error():
    line = np.linspace(0, 1, 200)[:, None]
    target = 3 + 2 * np.sin(6 * line[:, 0])
    model = pe.EmbeddedRegressor(random_state=0).fit(line, target)
    p, q = ((v - target.min()) / np.ptp(target) for v in (model.predict(line), target))
    cost = model.cost_qnode(line, target)(model.weights_[0])
    assert_allclose(cost, np.mean((p - q) ** 2 + q * (1 - q)))
    assert model.score(line, target) > 0.98


def test_one_circuit_for_all_classes(tmp_path):
    model = classifier(multi_class="joint").fit(X, Y)
    (weights,) = model.weights_
    p = model.model_qnode()(weights, model.angles(X))
    assert model.score(X, Y) == 1
    assert_allclose(model.predict_proba(X), p / p.sum(axis=1, keepdims=True), atol=1e-11)
    assert_allclose(model.cost_qnode(X, Y)(weights), np.mean((p - np.eye(3)[Y]) ** 2))
    assert model.predict_proba(X[:1]).shape == (1, 3)
    model.save(tmp_path / "model.json")
    loaded = pe.load(tmp_path / "model.json")
    assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))
    assert_array_equal(loaded.partial_fit(X, Y).weights_, model.partial_fit(X, Y).weights_)


@pytest.mark.slow
@pytest.mark.parametrize("multi_class", ["pairs", "joint"])
def test_votes_predict_alike_on_other_devices(multi_class):
    model = classifier(qubits_per_feature=2, votes=9, multi_class=multi_class, max_iter=10)
    exact = model.fit(X, Y).predict_proba(X[:2])
    model.set_params(reuse=True)
    assert_allclose(model.set_params(device="default.mixed").predict_proba(X[:2]), exact, atol=1e-9)
    model.set_params(device="pqc_embed.qiskit", shots=2000)
    assert_allclose(model.predict_proba(X[:2]), exact, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "check"),
    [
        (classifier(), check_sample_weight_equivalence_on_dense_data),
        (classifier(multi_class="joint"), check_classifiers_train),
        (pe.EmbeddedRegressor(), check_sample_weight_equivalence_on_dense_data),
        (pe.EmbeddedRegressor(), check_regressors_train),
    ],
)
def test_scikit_learn_conventions_that_the_choices_could_break(model, check):
    check(type(model).__name__, model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"votes": 4}, "`votes`.*power of 3"),
        ({"votes": "many"}, "`votes`.*'auto'"),
        ({"multi_class": "ovr"}, "`multi_class`"),
        ({"multi_class": "joint", "feature_map": qml.AngleEmbedding}, "`multi_class`"),
        ({"ansatz": pe.Hierarchical(2, classes=3)}, "`ansatz`.*classes"),
        ({"ansatz": pe.Hierarchical(2, votes=3), "votes": 9}, "`ansatz`.*votes"),
    ],
)
def test_bad_choices(options, message):
    with pytest.raises(ValueError, match=message):
        classifier(**options).fit(X, Y)


@pytest.mark.parametrize("change", [{"votes": 1}, {"multi_class": "joint"}])
def test_training_goes_on_only_with_the_fitted_circuit(change):
    model = classifier(max_iter=1, warm_start=True).fit(X, Y)
    with pytest.raises(ValueError, match="fitted circuit"):
        model.set_params(**change).fit(X, Y)
    clone(model).fit(X, Y)
