"""shots="adaptive", which measures again only the rows in doubt."""

from copy import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pqc_embed as pe
from pqc_embed.estimators.adaptive_shots import in_rounds
from pqc_embed.frontend.resource_counter import counting

X = np.random.default_rng(0).uniform(-1, 1, (150, 2))
Y = X[:, 0] + X[:, 1] > 0


@pytest.mark.parametrize(("fewest", "runs"), [(0, [60, 180, 760]), (100, [100, 140, 760])])
def test_a_row_leaves_once_it_is_clear(fewest, runs):
    shares, calls = np.array([0.9, 0.41, 0.52]), []

    def measure(rows, n):
        calls.append((rows.tolist(), n))
        return shares[None, rows] + (len(calls) == 3) / 100

    found = in_rounds(measure, lambda s: np.c_[1 - s[0], s[0]], np.array([[-1, 1]]), 3, fewest)
    assert calls == list(zip([[0, 1, 2], [1, 2], [2]], runs, strict=True))
    assert_allclose(found, [[0.9, 0.41, 0.52 + 0.0076]])


@pytest.mark.parametrize(
    ("n_classes", "options"),
    [
        (2, {}),
        (3, {}),
        (3, {"multi_class": "joint"}),
        (2, {"qubits_per_feature": 1, "votes": 3, "device": "default.qubit"}),
        (2, {"qubits_per_feature": 1, "noise": pe.Depolarizing(0.99)}),
    ],
)
def test_it_agrees_with_the_exact_model_on_fewer_runs(n_classes, options):
    y = Y if n_classes == 2 else np.digitize(X[:, 0], [-0.3, 0.3])
    later = {key: value for key, value in options.items() if key == "device"}
    exact = pe.EmbeddedClassifier(random_state=0, **options | {"device": "pqc_embed.tree"}).fit(
        X, y
    )
    model = copy(exact).set_params(shots="adaptive", **later)
    with counting() as counter:
        found = model.predict_proba(X)
    assert np.mean(found.argmax(axis=1) == exact.predict(X)) > 0.96
    assert 60 <= counter.shots / len(X) / len(exact.weights_) < 350 and counter.jobs <= 9
    assert_allclose(found.sum(axis=1), 1)
    assert np.abs(found - exact.predict_proba(X)).mean() < 0.06
    assert_allclose(model.predict_proba(X), found)
    assert model.predict(X[:1]).shape == (1,)


def test_a_fit_ignores_it_and_a_file_keeps_it(tmp_path):
    model = pe.EmbeddedClassifier(shots="adaptive", random_state=0).fit(X, Y)
    assert_allclose(model.weights_, pe.EmbeddedClassifier(random_state=0).fit(X, Y).weights_)
    model.save(tmp_path / "model.json")
    assert_allclose(pe.load(tmp_path / "model.json").predict_proba(X), model.predict_proba(X))


def test_refusals():
    with pytest.raises(ValueError, match="for a classifier, 'adaptive'"):
        pe.EmbeddedRegressor(shots="adaptive").fit(X, X[:, 0])
    with pytest.raises(ValueError, match="got 'few'"):
        pe.EmbeddedClassifier(shots="few").fit(X, Y)
    model = pe.EmbeddedClassifier(random_state=0).fit(X, Y)
    with pytest.raises(ValueError, match="with both `noise` and votes"):
        model.set_params(shots="adaptive", noise=pe.Depolarizing(0.9999)).predict(X)
