import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pennylane as qml
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import pqc_embed as pe
from pqc_embed import _storage

# Fits are cut short to save time, so their costs have not levelled off.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

FIXTURES = Path(__file__).parents[1] / "fixtures"
X = pd.DataFrame({"länge": [0.0, 1, 2, 3, 4, 5], "width": [5.0, 3, 4, 1, 2, 0]})
Y = np.array([0, 0, 1, 1, 2, 2])
QUICK = {"random_state": 0, "qubits_per_feature": 1, "max_iter": 10}


@pytest.fixture
def path(tmp_path):
    pe.EmbeddedClassifier(**QUICK).fit(X, Y).save(tmp_path / "model.json")
    return tmp_path / "model.json"


@pytest.mark.slow
def test_a_new_process_predicts_identically(path):
    script = (
        "import sys, pqc_embed as pe; print(pe.load(sys.argv[1]).predict_proba([[1, 2]]).tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-W", "ignore", "-c", script, path])
    rows = pd.DataFrame([[1, 2]], columns=X.columns)
    assert (
        json.loads(printed) == pe.EmbeddedClassifier(**QUICK).fit(X, Y).predict_proba(rows).tolist()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "y", [Y > 0, Y.astype("uint8"), Y.astype(float), Y.astype("U1"), pd.Series(Y.astype(str))]
)
def test_classes_names_and_parameters_survive(path, y):
    options = {"noise": pe.Depolarizing(0.9), "class_weight": "balanced", "image_shape": (2, 1)}
    model = pe.EmbeddedClassifier(**QUICK, **options, shots=50).fit(X, y)
    model.save(path)
    loaded = pe.load(path)
    assert loaded.get_params() == model.get_params()
    assert_array_equal(loaded.feature_names_in_, model.feature_names_in_, strict=True)
    assert_array_equal(loaded.predict(X), model.predict(X), strict=True)
    assert_array_equal(loaded.loss_curve_, model.loss_curve_)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [pe.EmbeddedClassifier, pe.EmbeddedRegressor])
@pytest.mark.parametrize("shots", [None, 20])
def test_five_partial_fits_and_five_more_equal_ten(path, kind, shots):
    def go_on(model, calls):
        for k in calls:
            options = {"classes": [0, 1]} if kind is pe.EmbeddedClassifier else {}
            model.partial_fit(X[k % 3 :] * (1 + k), Y[k % 3 :] > 1, **options)
        return model

    model = kind(**QUICK, batch_size=3, shots=shots)
    go_on(clone(model), range(5)).save(path)
    resumed, whole = go_on(pe.load(path), range(5, 10)), go_on(model, range(10))
    assert_array_equal(resumed.weights_, whole.weights_)
    assert_array_equal(resumed.predict(X), whole.predict(X))


@pytest.mark.slow
def test_another_device_predicts_the_same(path):
    model = pe.EmbeddedRegressor(**QUICK, device=qml.device("default.qubit")).fit(X, Y)
    with pytest.warns(UserWarning, match="`device`.*pqc_embed.tree"):
        model.save(path)
    for device in "pqc_embed.tree", "lightning.qubit":
        assert_allclose(pe.load(path).set_params(device=device).predict(X), model.predict(X))


def resealed(text, **changes):
    document = json.loads(text)
    document["content"] |= {key: _storage.encode(value) for key, value in changes.items()}
    return json.dumps(document | {"sha256": _storage.checksum(document["content"])})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:200], "damaged"),
        (lambda text: text.replace("tree", "mera"), "checksum"),
        (lambda text: re.sub(r'"version": \d+', '"version": 99', text), "Upgrade"),
        (lambda text: text.replace("pqc_embed.model", "pqc_embed.other"), "pqc_embed.other"),
        (lambda text: resealed(text, estimator="os.system"), "damaged"),
        (lambda text: resealed(text, ansatz=[10**9, "tree", "euler"]), "width"),
        (lambda text: resealed(text, classes=np.arange(2)), "fit together"),
        (lambda text: resealed(text, encoders=[("Nothing", {})]), "fit together"),
        (lambda text: resealed(text, encoders=[("Quantity", {"kind": "code"})] * 2), "encoding"),
        (lambda text: resealed(text, rare=(3,)), "fit together"),
        (lambda text: resealed(text, windows=np.zeros((2, 2))), "fit together"),
    ],
)
def test_bad_files(path, spoil, message):
    path.write_text(spoil(path.read_text()))
    with pytest.raises(ValueError, match=message):
        pe.load(path)


def test_an_oversized_file_is_not_read(path):
    with open(path, "ab") as file:
        file.truncate(2**28 + 1)
    with pytest.raises(ValueError, match="at most 268,435,456 bytes"):
        pe.load(path)


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    def full_disk(_):
        raise OSError("no space")

    before = path.read_bytes()
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        pe.EmbeddedRegressor(**QUICK).fit(X, Y).save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_version_1_still_opens():
    expected = json.loads((FIXTURES / "predictions-v1.json").read_text())
    classifier, regressor = (pe.load(FIXTURES / f"{name}-v1.json") for name in expected)
    assert classifier.classes_.tolist() == ["a", "b", "c"]
    assert_allclose(classifier.predict_proba(X), expected["classifier"], atol=1e-12)
    assert_allclose(regressor.predict(X), expected["regressor"], atol=1e-12)
    assert regressor.partial_fit(X, Y).n_iter_ == 11


def test_version_4_still_opens():
    expected = json.loads((FIXTURES / "predictions-v4.json").read_text())
    model = pe.load(FIXTURES / "table-v4.json")
    assert_allclose(model.predict_proba(expected["rows"]), expected["probabilities"], atol=1e-10)


def test_an_old_model_refuses_a_gap_by_name(tmp_path):
    pe.load(FIXTURES / "regressor-v1.json").save(tmp_path / "again.json")
    with pytest.raises(ValueError, match="'width' has missing values"):
        pe.load(tmp_path / "again.json").predict(X.assign(width=np.nan))


def test_version_1_goes_on_training_its_own_circuit():
    model = pe.load(FIXTURES / "classifier-v1.json")
    ansatz, angles, steps = model.ansatz_, model.angles(X), model.n_iter_
    model.set_params(warm_start=True, qubits_per_feature="auto").fit(X, model.classes_[Y])
    assert model.ansatz_ == ansatz and model.n_iter_ > steps
    assert_array_equal(model.angles(X), angles)


@pytest.mark.parametrize("name", ["classifier", "joint", "regressor", "mapped"])
def test_version_2_still_opens(name):
    expected = json.loads((FIXTURES / "predictions-v2.json").read_text())[name]
    feature_map = qml.AngleEmbedding if name == "mapped" else None
    model = pe.load(FIXTURES / f"{name}-v2.json", feature_map=feature_map)
    rows = [[0.1], [0.31], [0.68], [2.0]]
    assert_allclose(getattr(model, "predict_proba", model.predict)(rows), expected, atol=1e-10)
    assert model.partial_fit(rows, model.predict(rows)).n_iter_ == 26
