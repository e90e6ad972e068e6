"""Estimators and model files with the user's blocks, pooling and shared weights."""

import json
import pickle
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from written_out import BLOCKS, chances, hierarchical

import pqc_embed as pe

FIXTURES = Path(__file__).parents[1] / "fixtures"
X = np.random.default_rng(0).random((30, 3))
Y = (X[:, 0] > X[:, 1]).astype(int)
FORM = 3, "qcnn", "ancilla", "measured", True


def fitted(y=Y, **options):
    model = pe.EmbeddedClassifier(random_state=0, **options)
    return clone(model).partial_fit(X, y, classes=np.unique(y))


def test_predictions_are_the_circuits():
    model = fitted(ansatz=hierarchical(*FORM))
    expected = chances(model.weights_[0], model.angles(X[:3]), *FORM)
    assert_allclose(model.predict_proba(X[:3])[:, 1], expected)
    assert len(model.plot().patches) == 3


@pytest.mark.parametrize(
    ("options", "given"),
    [
        ({"ansatz": hierarchical(3, "qcnn", "real", "general", True)}, None),
        ({"ansatz": hierarchical(*FORM), "votes": 3}, hierarchical(*FORM)),
        ({"block": BLOCKS["rotations"], "layout": "qcnn"}, BLOCKS["rotations"]),
        ({"block": BLOCKS["ancilla"], "multi_class": "joint"}, BLOCKS["ancilla"]),
    ],
)
def test_a_model_loads_and_goes_on(tmp_path, options, given):
    y = Y + (X[:, 2] > 0.7) if "multi_class" in options else Y
    (model := fitted(y, **options)).save(tmp_path / "m")
    copies = pe.load(tmp_path / "m", ansatz=given), pickle.loads(pickle.dumps(model))
    expected = model.partial_fit(X, y).predict_proba(X)
    for each in copies:
        assert each.get_params() == model.get_params()
        assert_allclose(each.partial_fit(X, y).predict_proba(X), expected)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, "`ansatz` must be given"),
        (hierarchical(3, "qcnn", "ancilla", "rotations", True), "output differs"),
        (hierarchical(3, "qcnn", "ancilla", "controlled", True), "the ansatz has"),
        (hierarchical(3, "tree", "ancilla", "measured", True), "must be the one that was saved"),
        (BLOCKS["measured"], "must have the blocks"),
    ],
)
def test_other_blocks_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        pe.load(FIXTURES / "blocks-v5.json", ansatz=given)


def test_version_5_still_predicts():
    model = pe.load(FIXTURES / "blocks-v5.json", ansatz=hierarchical(*FORM))
    expected = json.loads((FIXTURES / "predictions-v5.json").read_text())
    assert_allclose(model.predict_proba(X[:4])[:, 1], expected)


def test_a_redefined_block_warns():
    gates = [qml.CRY]
    model = fitted(block=pe.CustomAnsatz(lambda w, wires: gates[0](w[0], wires), 2, 1))
    gates[0] = qml.CRX
    with pytest.warns(UserWarning, match="`block` must give the gates"):
        model.predict(X)
