"""Angles from a row's likeness to the training rows."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import make_moons
from sklearn.linear_model import RidgeCV

import pqc_embed as pe
from pqc_embed import _storage
from pqc_embed.estimators import landmarks

FIXTURES = Path(__file__).parents[1] / "fixtures"
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def curves(n, seed):
    """Two close copies of a curve that winds through six dimensions."""
    rng, shape = np.random.default_rng(seed), np.random.default_rng(0).random((2, 8, 6))
    turns, y = np.outer(rng.random(n), np.pi * np.arange(1, 9)), np.arange(n) % 2
    return np.cos(turns) @ shape[0] + np.sin(turns) @ shape[1] + 0.1 * y[:, None], y


X, Y = curves(200, 1)


def fitted(X=X, y=Y, sample_weight=None, **options):
    return pe.EmbeddedClassifier(random_state=0, **options).fit(X, y, sample_weight)


@pytest.fixture(scope="module")
def model():
    return fitted()


def test_they_learn_what_windows_cannot(model, mocker):
    mocker.patch.object(landmarks.Landmarks, "learn", return_value=None)
    assert model.score(*curves(500, 2)) > 0.93 > 0.88 > fitted().score(*curves(500, 2))


def test_the_circuit_makes_the_prediction(model):
    circuit = pe.model_qnode(model.ansatz_, "pqc_embed.tree")
    angles = model.angles(X)
    assert_allclose(circuit(model.weights_[0], angles), model.predict_proba(X)[:, 1], atol=1e-11)
    assert_allclose(model.angles(X[7:8]), angles[7:8], atol=1e-9)
    # No qubit holds the answer, and the untrained circuit knows nothing.
    assert np.abs(np.corrcoef(Y, angles.T)[0, 1:]).max() < 0.4 and model.loss_curve_[0] > 0.2


def test_the_validation_is_that_of_ridge_regression():
    rng = np.random.default_rng(0)
    rows, y = rng.normal(size=(30, 12)), rng.normal(size=(30, 1))
    y[:2, 0] = -9, 9  # No prediction is then clipped.
    found = landmarks._validated(rows @ rows.T, y - y.mean())
    ridge = RidgeCV([found.ridge], store_cv_results=True).fit(rows, y)
    assert_allclose(found.error, ridge.cv_results_.mean())


def test_windows_stay_where_they_suit():
    rows = np.random.default_rng(0).normal(size=(300, 10))
    codes, moons = np.round(X), make_moons(600, noise=0.1, random_state=0)
    for case in (rows, abs(rows[:, 0]) > 0.7), (codes.clip(-4, 4), Y), moons:
        assert fitted(*case, max_iter=1)._landmarks is None
    assert pe.EmbeddedClassifier().partial_fit(X, Y, [0, 1])._landmarks is None


def test_weights_are_repeats():
    counts = np.random.default_rng(0).integers(3, size=len(Y))
    weighted = fitted(sample_weight=counts, max_iter=5)
    repeated = fitted(X.repeat(counts, axis=0), Y.repeat(counts), max_iter=5)
    assert weighted._landmarks
    assert_allclose(weighted.predict_proba(X), repeated.predict_proba(X), atol=1e-6)


@pytest.mark.parametrize("multi_class", ["pairs", "joint"])
def test_three_classes_and_a_constant_column(multi_class):
    rows = np.vstack([X, X[Y == 1] + 0.1])
    rows, y = np.column_stack([rows, np.ones(len(rows))]), np.append(Y, [2] * 100)
    found = fitted(rows, y, multi_class=multi_class)
    assert found._landmarks and found.score(rows, y) > 0.97


def test_a_file_keeps_them(model, tmp_path):
    model.save(path := tmp_path / "model.json")
    assert_array_equal(pe.load(path).predict_proba(X), model.predict_proba(X))
    assert pe.load(path).partial_fit(X, Y).score(X, Y) > 0.97
    content = _storage.read(path, "model", 2**28)
    content["landmarks"]["offsets"] = np.zeros(1)
    _storage.write(path, "model", {k: _storage.encode(v) for k, v in content.items()}, 2**28)
    with pytest.raises(ValueError, match="landmarks"):
        pe.load(path)


def test_the_plot_names_no_column(model, plt):
    texts = [text.get_text() for text in model.plot().get_legend().get_texts()]
    assert "all columns, by landmarks" in texts and "column 0" not in texts


def test_version_8_still_predicts_as_it_did():
    expected = json.loads((FIXTURES / "predictions-v8.json").read_text())
    moons, sales = (pe.load(FIXTURES / f"{name}-v8.json") for name in ("landmarks", "sales"))
    rows = pd.DataFrame({"day": ["03.04.2023", "25.01.2023"], "shop": ["shop 3", "shop 11"]})
    assert_allclose(moons.predict_proba([[0, 0.5], [1, 0], [2, 1]]), expected["moons"], atol=1e-9)
    assert_allclose(sales.predict(rows), expected["sales"], atol=1e-9)
