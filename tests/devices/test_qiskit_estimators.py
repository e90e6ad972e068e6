"""Estimators whose `layout` is a chip."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap, InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import cross_val_score

import pqc_embed as pe
from pqc_embed import _storage

FIXTURES = Path(__file__).parents[1] / "fixtures"
X = np.random.default_rng(0).uniform(-1, 1, (90, 3))
Y = X[:, 0] + X[:, 1] > 0


def grid():
    return GenericBackendV2(16, coupling_map=CouplingMap.from_grid(4, 4), seed=1)


def fitted(chip, y=Y, **options):
    return pe.EmbeddedClassifier(layout=chip, random_state=0, **options).fit(X, y)


def worsen(chip, error):
    for qubits in chip.target["measure"]:
        chip.target.update_instruction_properties(
            "measure", qubits, InstructionProperties(4500 * chip.target.dt, error)
        )


def test_it_fills_the_chip_and_predicts_under_its_noise():
    chip = grid()
    model = fitted(chip)
    assert model.ansatz_.n_qubits == 13 and model.score(X, Y) > 0.95
    as_fitted, args = model.predict_proba(X)[:, 1], (model.weights_[0], model.angles(X))
    noisy = pe.model_qnode(model.ansatz_, qml.device("pqc_embed.tree", backend=chip))
    assert_allclose(as_fitted, noisy(*args), atol=1e-10)
    assert np.abs(as_fitted - pe.model_qnode(model.ansatz_, "pqc_embed.tree")(*args)).max() > 1e-3
    device = qml.device("pqc_embed.qiskit", backend=chip, seed=0)
    assert_allclose(model.set_params(device=device).predict_proba(X)[:, 1], as_fitted, atol=0.12)
    assert len(device.job_ids) == 1


def test_predictions_stay_as_fitted_when_the_chip_drifts_and_after_loading(tmp_path):
    chip = grid()
    model = fitted(chip)
    before = model.predict_proba(X)
    worsen(chip, 0.3)
    model.save(tmp_path / "model.json")
    loaded = pe.load(tmp_path / "model.json")
    for each in model, loaded, pickle.loads(pickle.dumps(model)):
        assert_allclose(each.predict_proba(X), before, atol=1e-12)
    assert loaded.ansatz_ == model.ansatz_
    # Going on keeps the tree, and takes the chip as it is now.
    for each in model, loaded:
        tree = each.ansatz_
        assert each.partial_fit(X, Y).ansatz_ == tree
    assert np.abs(model.predict_proba(X) - before).max() > 0.1
    assert_allclose(loaded.predict_proba(X), model.predict_proba(X), atol=1e-9)
    assert_allclose(clone(loaded).fit(X, Y).weights_, fitted(chip).weights_, atol=1e-9)


def test_a_gate_that_went_stale_after_the_fit():
    chip = grid()
    model = fitted(chip)
    dead = model.ansatz_.physical_qubits[3]
    chip.target.update_instruction_properties("sx", (dead,), InstructionProperties(1e-8, 1.0))
    assert model.score(X, Y) > 0.95
    with pytest.warns(UserWarning, match="benchmark is stale"):
        model.set_params(device=chip).predict(X)
    # Further training takes the gate's last known error, and not the 1 that marks it.
    known = model._calibration
    assert model.set_params(device="pqc_embed.tree").partial_fit(X, Y)._calibration == known
    model.set_params(device="pqc_embed.tree").fit(X, Y)
    assert dead not in model.ansatz_.physical_qubits
    assert model.set_params(device=chip).score(X, Y) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("multi_class", ["pairs", "joint"])
def test_several_classes_take_one_job(multi_class):
    chip, y = grid(), np.digitize(X[:, 0], [-0.3, 0.3])
    model, device = (
        fitted(chip, y, multi_class=multi_class),
        qml.device("pqc_embed.qiskit", backend=chip, seed=0),
    )
    assert model.set_params(device=device).score(X, y) > 0.85 and len(device.job_ids) == 1


@pytest.mark.parametrize("options", [{}, {"qubits_per_feature": 2}])
def test_the_regressor(options):
    chip, y = grid(), X[:, 0] - X[:, 2]
    model = pe.EmbeddedRegressor(layout=chip, random_state=0, **options).fit(X, y)
    exact = model.score(X, y)
    assert exact > 0.9 and model.set_params(device=chip).score(X, y) > exact - 0.04


def test_a_regressor_has_no_more_votes_than_its_shots_can_bear():
    rows = np.random.default_rng(0).normal(size=(1500, 1))
    ideal, on_chip = (
        pe.EmbeddedRegressor(layout=layout, random_state=0).partial_fit(rows, rows[:, 0])
        for layout in ("tree", grid())
    )
    assert (ideal.ansatz_.votes, on_chip.ansatz_.votes) == (27, 1)


@pytest.mark.slow
def test_cross_validation_and_training_on_the_chip():
    chip = grid()
    assert (
        cross_val_score(pe.EmbeddedClassifier(layout=chip, random_state=0), X, Y, cv=2).min() > 0.8
    )
    model = fitted(chip)
    start = model.weights_
    model.set_params(device=chip, warm_start=True, optimizer="frugal", max_shots=20_000, max_iter=2)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit(X, Y)
    assert np.abs(model.weights_ - start).max() > 0


@pytest.mark.parametrize(
    ("options", "n_features", "message"),
    [
        ({}, 16, "room for 16 qubits.*a tree can have 15.*PCA"),
        ({"qubits_per_feature": 6}, 3, "room for 18 qubits.*lower `qubits_per_feature`"),
        ({"noise": pe.Depolarizing(0.9)}, 3, "`noise` must be None with a chip as `layout`"),
    ],
)
def test_refusals(options, n_features, message):
    with pytest.raises(ValueError, match=message):
        pe.EmbeddedClassifier(layout=grid(), **options).fit(np.eye(2, n_features), [0, 1])


@pytest.mark.parametrize("damage", ["error", "qubit", "tree"])
def test_an_edited_file_is_refused(tmp_path, damage):
    path = tmp_path / "model.json"
    fitted(grid()).save(path)
    content = _storage.read(path, "model")
    name, n_qubits, uses, *rest = content["calibration"]
    wrong = {"error": ("sx", (0,), -0.1, 1e-8), "qubit": ("sx", (16,), 0.1, 1e-8)}
    if damage == "tree":
        content["ansatz"][1]["physical_qubits"] = (0,) * 13
    else:
        content["calibration"] = (name, n_qubits, (*uses, wrong[damage]), *rest)
    _storage.write(path, "model", {key: _storage.encode(value) for key, value in content.items()})
    with pytest.raises(ValueError, match="damaged"):
        pe.load(path)


def test_a_stored_file_of_version_3_predicts_as_it_did():
    expected = json.loads((FIXTURES / "predictions-v3.json").read_text(encoding="utf-8"))
    model = pe.load(FIXTURES / "chip-v3.json")
    assert list(model.ansatz_.physical_qubits) == expected["physical_qubits"]
    assert_allclose(model.predict_proba(expected["rows"]), expected["chip"], atol=1e-9)


def test_a_noise_model_on_the_chip_is_warned_of_or_used():
    chip, errors = grid(), NoiseModel()
    errors.add_all_qubit_readout_error([[1, 0], [0.4, 0.6]])
    chip = AerSimulator.from_backend(chip, noise_model=errors)
    device = qml.device("pqc_embed.tree", backend=chip)
    with pytest.warns(UserWarning, match="not the noise model that is set on it"):
        unaware = fitted(chip).set_params(device=device)
    aware = fitted(chip, device=device)
    assert aware.ansatz_ == unaware.ansatz_
    assert aware.score(X, Y) > unaware.score(X, Y) + 0.1
