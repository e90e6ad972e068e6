import json
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

import pqc_embed as pe

# Fits are cut short to save time, so their costs have not levelled off.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

Y = np.arange(24) % 2
X = 4 * Y[:, None] + np.random.default_rng(0).uniform(-1, 1, (24, 2))  # No outliers to clip.
QUICK = {"random_state": 0, "max_iter": 3}


def layers(weights, wires):
    qml.StronglyEntanglingLayers(weights.reshape(2, 2, 3), wires)


def reuploading(weights, row, wires):
    qml.RY(weights[0] * row[0] + weights[1], wires[0])
    qml.RX(weights[2] * row[1], wires[0])


LAYERS, REUPLOADING = (
    pe.CustomAnsatz(layers, 2, 12),
    pe.CustomAnsatz(reuploading, 1, 3, reupload=True),
)
BOTH = {"ansatz": LAYERS, "feature_map": qml.IQPEmbedding}
CASES = [
    BOTH,
    {"ansatz": REUPLOADING},
    {"ansatz": pe.CustomAnsatz(lambda w, wires: layers(w, wires), 2, 12)},
    {"feature_map": lambda row, wires: qml.AngleEmbedding(row, wires)},
]


def classifier(**options):
    return pe.EmbeddedClassifier(**QUICK | options)


@pytest.mark.slow
@parametrize_with_checks(
    [classifier(feature_map=qml.AngleEmbedding, max_iter=40, learning_rate=0.1)]
)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [pe.EmbeddedClassifier, pe.EmbeddedRegressor])
@pytest.mark.parametrize("circuits", CASES)
def test_copies_predict_and_train_on_alike(kind, circuits, tmp_path):
    model = clone(kind(**QUICK, **circuits, batch_size=12)).fit(X, Y)
    model.save(tmp_path / "m.json")
    copies = pickle.loads(pickle.dumps(model)), pe.load(tmp_path / "m.json", **circuits)
    model.partial_fit(X, Y)
    for copy in copies:
        assert_allclose(copy.partial_fit(X, Y).weights_, model.weights_)
        assert_allclose(copy.predict(X), model.predict(X))


@pytest.mark.slow
def test_grid_search_and_a_new_process(tmp_path):
    model = classifier(**BOTH, max_iter=40, learning_rate=0.2, cost="cnot")
    search = GridSearchCV(model, {"feature_map": [qml.AngleEmbedding, qml.IQPEmbedding]}, cv=2)
    best = search.fit(X, Y).best_estimator_
    assert search.best_score_ > 0.9
    best.save(tmp_path / "m.json")
    script = (
        f"import sys; sys.path.insert(0, sys.argv[2]); from {Path(__file__).stem} import *\n"
        f"m = pe.load(sys.argv[1], ansatz=LAYERS, feature_map=qml.{best.feature_map.__name__})\n"
        "print(m.predict_proba(X).tolist())"
    )
    command = [sys.executable, "-c", script, tmp_path / "m.json", Path(__file__).parent]
    assert_allclose(json.loads(subprocess.check_output(command)), best.predict_proba(X))


def test_a_map_gets_each_feature_once_scaled_to_pi():
    model, rows = classifier(**BOTH).fit(X, Y), np.pi * (X - X.min(0)) / np.ptp(X, axis=0)

    @qml.qnode(qml.device("default.qubit"))
    def plain(row):
        qml.IQPEmbedding(row, [0, 1])
        layers(model.weights_[0], [0, 1])
        return qml.probs(0)

    expected = np.array([plain(row) for row in rows])
    assert_allclose(model.predict_proba(X), expected)
    assert_allclose(model.cost_qnode(X, Y)(model.weights_[0]), np.mean((expected[:, 1] - Y) ** 2))


def test_unscaled_rows(tmp_path):
    states = X / np.linalg.norm(X, axis=1, keepdims=True)
    model = classifier(ansatz=pe.Hierarchical(1), feature_map=qml.StatePrep, scale=False)
    model.fit(states, Y).save(tmp_path / "m.json")
    loaded = pe.load(tmp_path / "m.json", feature_map=qml.StatePrep)
    assert loaded.get_params() == model.get_params()
    assert_array_equal(loaded.angles(states), states)
    model = classifier(ansatz=pe.Hierarchical(4), scale=False).fit(abs(states), Y)
    model.save(tmp_path / "m.json")
    assert_array_equal(pe.load(tmp_path / "m.json").angles(abs(states)), np.tile(abs(states), 2))


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"ansatz": pe.Hierarchical(3)}, "ansatz"),
        ({"ansatz": layers}, "ansatz"),
        ({"feature_map": "iqp"}, "feature_map"),
        ({"ansatz": LAYERS, "qubits_per_feature": 2}, "qubits_per_feature"),
        ({"feature_map": qml.IQPEmbedding, "qubits_per_feature": 2}, "qubits_per_feature"),
        ({"ansatz": REUPLOADING, "image_shape": (1, 2)}, "image_shape"),
        ({"scale": "no"}, "scale"),
        ({"scale": False}, "X"),
    ],
)
def test_bad_parameters_are_named(options, name):
    with pytest.raises((ValueError, TypeError), match=f"`{name}`"):
        classifier(**options).fit(X, Y)


@pytest.mark.parametrize(
    "change", [{"feature_map": qml.AngleEmbedding}, {"ansatz": None}, {"scale": False}]
)
def test_training_goes_on_only_with_the_fitted_circuits(change):
    with pytest.raises(ValueError, match="go on"):
        classifier(**BOTH).fit(X, Y).set_params(**change).partial_fit(X, Y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fitted", "given", "message"),
    [
        (BOTH, {}, "`ansatz` and `feature_map` must be given"),
        (BOTH, {"ansatz": LAYERS}, "^`feature_map` must be given"),
        (BOTH, BOTH | {"feature_map": qml.AngleEmbedding}, "output differs"),
        (BOTH, BOTH | {"feature_map": qml.StatePrep}, "fails on"),
        (BOTH, BOTH | {"ansatz": REUPLOADING}, "n_qubits"),
        (
            BOTH,
            BOTH | {"ansatz": pe.CustomAnsatz(lambda w, q: layers(1.001 * w, q), 2, 12)},
            "differs",
        ),
        ({"feature_map": qml.IQPEmbedding}, {"feature_map": qml.AngleEmbedding}, "differs"),
        ({"ansatz": LAYERS}, BOTH, "`feature_map` must be None"),
        ({"ansatz": pe.Hierarchical(2)}, {"ansatz": pe.Hierarchical(4)}, "one that was saved"),
    ],
)
def test_load_refuses_other_circuits(fitted, given, message, tmp_path):
    classifier(**fitted).fit(X, Y).save(tmp_path / "m.json")
    with pytest.raises(ValueError, match=message):
        pe.load(tmp_path / "m.json", **given)


NOTEBOOK = """
def turn(angle, wire):
    qml.RY(angle, wire)

def encode(row, wires):
    turn(row[0], wires[0])

def circuit(weights, wires):
    turn(weights[0], wires[0])

def reupload(weights, row, wires):
    turn(weights[0] * row[0], wires[0])
"""


@pytest.mark.parametrize("kind", [pe.EmbeddedClassifier, pe.EmbeddedRegressor])
@pytest.mark.parametrize("function", ["encode", "circuit", "reupload"])
def test_a_redefined_helper_warns(kind, function, tmp_path):
    cells, name = {"qml": qml}, "feature_map" if function == "encode" else "ansatz"
    exec(NOTEBOOK, cells)
    given = cells[function]
    if name == "ansatz":
        given = pe.CustomAnsatz(given, 2, 1, reupload=function == "reupload")
    model = kind(**QUICK, **{name: given}).fit(X, Y)
    model.save(tmp_path / "m.json")
    loaded, expected = pe.load(tmp_path / "m.json", **{name: given}), model.predict(X)
    uses = [
        lambda: model.predict(X),
        lambda: loaded.predict(X),
        model.model_qnode,
        lambda: model.cost_qnode(X, Y),
        lambda: model.save(tmp_path / "other.json"),
    ]
    for gate in "RX(angle, wire)", "RY(1.001 * angle, wire)", "RY(angle, 1 - wire)":
        exec(f"def turn(angle, wire): qml.{gate}", cells)
        for use in uses:
            with pytest.warns(UserWarning, match=f"^`{name}` must give the gates") as caught:
                use()
            assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        exec("def turn(x, w): qml.RY(2 * x / 2, wires=[w])", cells)
        assert_allclose(model.predict(X), expected)
    exec("def turn(angle, wire): qml.RY(-angle, wire)", cells)
    with pytest.warns(UserWarning, match="must give the gates"):
        model.partial_fit(X, Y)
    with warnings.catch_warnings(action="error"):
        model.predict(X)


@pytest.mark.filterwarnings("error:.*must give the gates")
def test_maps_that_are_random_or_refuse_other_rows_are_not_taken_for_redefined():
    rng, bits = np.random.default_rng(0), np.c_[Y, 1 - Y]

    def noisy(row, wires):
        qml.AngleEmbedding(row + rng.normal(0, 0.01), wires)

    def binary(row, wires):
        qml.RY({0: 0.0, np.pi: 2.0}[row[0]], wires[0])

    for feature_map in noisy, binary:
        assert classifier(feature_map=feature_map).fit(bits, Y).predict(bits).shape == Y.shape
