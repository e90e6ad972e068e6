"""Rare classes and large tables."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import make_classification
from sklearn.metrics import average_precision_score, recall_score

import pqc_embed as pe

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]


def test_a_rare_class_is_learnt_and_its_weight_shifts_the_odds(tmp_path):
    X, y = make_classification(12_000, 8, weights=[0.995], flip_y=0, random_state=0)
    plain = pe.EmbeddedClassifier(random_state=0).fit(X[:4000], y[:4000])
    clone(plain).set_params(class_weight="balanced").fit(X[:4000], y[:4000]).save(tmp_path / "m")
    balanced = pe.load(tmp_path / "m")
    (common, rare), shifted = (each.predict_proba(X[4000:]).T for each in (plain, balanced))
    assert average_precision_score(y[4000:], rare) > 0.3  # Chance is 0.005.
    assert_allclose(shifted[1] / shifted[0], rare / common * (1 / y[:4000].mean() - 1))
    recalls = [recall_score(y[4000:], each.predict(X[4000:])) for each in (plain, balanced)]
    assert recalls[1] > recalls[0] + 0.1
    assert_array_equal(balanced.weights_, plain.weights_)


def test_a_large_table_levels_off():
    X = np.random.default_rng(0).uniform(-1, 1, (62_000, 2))
    y = np.sin(6 * X[:, 0]) > 2 * X[:, 1]
    model = pe.EmbeddedClassifier(random_state=0).fit(X[:60_000], y[:60_000])
    assert model.score(X[60_000:], y[60_000:]) > 0.97 and model.ansatz_.votes == 243


@pytest.mark.slow
def test_the_largest_categories_of_a_long_tail_are_told_apart():
    rng = np.random.default_rng(0)
    rates, shop = np.exp(rng.normal(0, 2, 80)), rng.integers(80, size=3000)
    y = rng.poisson(rng.gamma(2, 0.5, 3000) * rates[shop])
    names = np.char.add("shop ", np.arange(80).astype(str)).astype(object)[:, None]
    found = pe.EmbeddedRegressor(random_state=0).fit(names[shop], y).predict(names)
    assert 1 - np.mean((found - rates) ** 2) / rates.var() > 0.9


def test_a_class_of_one_row_adds_few_steps():
    rows = np.random.default_rng(0).normal(size=(1500, 2))
    y = np.arange(1500) == np.hypot(*rows.T).argmax()
    model = pe.EmbeddedClassifier(random_state=0).fit(rows, y)
    assert model.n_iter_ < 400 and model.predict_proba(rows)[:, 1].argmax() == y.argmax()
