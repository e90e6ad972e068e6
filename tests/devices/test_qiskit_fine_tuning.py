"""`fine_tune`, on small chips with errors that their calibration does not show."""

import json
from copy import copy
from functools import cache
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from qiskit.circuit.library import RXGate, RYGate, RZXGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap, InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    amplitude_damping_error,
    coherent_unitary_error,
    depolarizing_error,
)

import pqc_embed as pe
from pqc_embed.chips.channels import made_physical, relaxation
from pqc_embed.simulator.pauli_transfer import ROTATIONS

TREE, FIXTURES = "pqc_embed.tree", Path(__file__).parents[1] / "fixtures"
X = np.random.default_rng(0).uniform(-1, 1, (90, 2))
Y = X[:, 0] + X[:, 1] > 0


def grid():
    basis = ["cz", "id", "rz", "sx", "x"]
    return GenericBackendV2(6, basis, coupling_map=CouplingMap.from_grid(2, 3), seed=1)


@cache
def hidden(kind):
    chip, rng = grid(), np.random.default_rng(1)
    model = NoiseModel.from_backend(chip, readout_error=kind == "coherent")
    for name, gates in ("sx", [RXGate, RYGate]), ("cz", [RZXGate]):
        for place, gate in ((place, gate) for place in chip.target[name] for gate in gates):
            error = coherent_unitary_error(gate(rng.normal(0, 0.15)).to_matrix())
            if kind != "coherent":
                error = (
                    depolarizing_error(0.03, 2) if name == "cz" else amplitude_damping_error(0.005)
                )
            model.add_quantum_error(error, name, place, warnings=False)
    if kind != "coherent":
        model.add_all_qubit_readout_error([[0.97, 0.03], [0.12, 0.88]])
    return AerSimulator.from_backend(chip, noise_model=model)


def exact(chip):
    return qml.device(TREE, backend=chip, seed=0)


@cache
def fitted():
    return pe.EmbeddedClassifier(layout=grid(), random_state=0).fit(X, Y)


@cache
def tuned(kind):
    return copy(fitted()).set_params(device=hidden(kind)).fine_tune(X, Y, max_shots=100_000)


def chances(model, device=TREE):
    return copy(model).set_params(device=device).predict_proba(X)[:, 1]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["coherent", "random"])
def test_the_corrected_simulation_is_the_true_chips(kind):
    """At new weights, the chip's own noise model is the independent answer."""
    ansatz, rng = pe.Hierarchical(4, fitted().ansatz_.layout, "general"), np.random.default_rng(0)
    weights, rows = rng.uniform(-3, 3, ansatz.n_weights), rng.uniform(0, 1.5, (50, 4))
    true, before, after = (
        pe.model_qnode(ansatz, device)(weights, rows)
        for device in (exact(hidden(kind)), fitted()._calibration, tuned(kind)._calibration)
    )
    assert np.abs(after - true).max() < 0.015 < np.abs(before - true).max() / 4


def test_a_channel_is_kept_and_an_impossible_one_is_mended():
    possible = np.kron(relaxation(1, 1.5, 0.2), ROTATIONS["Y"].at(0.4))
    assert_allclose(made_physical(possible), possible, atol=1e-12)
    assert_allclose(made_physical(np.diag([1, 1.01, 1.01, 1.01])), np.eye(4), atol=1e-12)


@pytest.mark.slow
def test_it_wins_back_what_exact_gradients_would():
    chip = exact(hidden("coherent"))
    best = copy(fitted()).set_params(device=chip, warm_start=True).fit(X, Y)
    before, ours, exacts = (
        np.mean((chances(m, chip) - Y) ** 2) for m in (fitted(), tuned("coherent"), best)
    )
    assert before - ours > 0.9 * (before - exacts) > 0.03
    assert tuned("coherent").get_params() == fitted().get_params() | {"device": hidden("coherent")}


@pytest.mark.slow
def test_a_matching_chip_gets_almost_no_correction_and_a_seed_repeats_it():
    first, second = (
        copy(fitted()).set_params(device=grid()).fine_tune(X, Y, max_shots=3000) for _ in "ab"
    )
    assert_allclose(first.weights_, second.weights_)
    assert np.mean(np.abs(chances(first) - chances(first, exact(grid())))) < 0.03


@pytest.mark.slow
def test_the_correction_is_saved_and_lasts_until_the_calibration_changes(tmp_path):
    model = copy(tuned("coherent")).set_params(device=TREE)
    model.save(tmp_path / "model.json")
    loaded = pe.load(tmp_path / "model.json")
    assert_allclose(chances(loaded), chances(model), atol=1e-12)
    for each in loaded, model:
        assert each.partial_fit(X, Y)._calibration == tuned("coherent")._calibration
    newer = grid()
    newer.target.update_instruction_properties("sx", (0,), InstructionProperties(3e-8, 0.002))
    with pytest.warns(UserWarning, match="what `fine_tune` learned of the old one is dropped"):
        assert not model.set_params(layout=newer).partial_fit(X, Y)._calibration.corrections


def test_version_7_still_predicts_as_it_did():
    expected = json.loads((FIXTURES / "predictions-v7.json").read_text())
    assert_allclose(chances(pe.load(FIXTURES / "fine-tuned-v7.json")), expected, atol=1e-9)


@pytest.mark.slow
def test_a_regressor_on_the_tree_device_with_a_backend():
    y, chip = X[:, 0] - X[:, 1], exact(hidden("coherent"))
    model = pe.EmbeddedRegressor(layout=grid(), random_state=0).fit(X, y).set_params(device=chip)
    assert model.score(X, y) < 0.85
    with qml.Tracker(chip) as tracker:
        model.fine_tune(X, y, max_shots=20_000)
    assert 19_000 < tracker.totals["shots"] <= 20_000 and model.score(X, y) > 0.9


@pytest.mark.slow
def test_ctrl_c_in_training_keeps_what_was_paid_for(mocker):
    model = copy(fitted()).set_params(device=grid())
    mocker.patch(
        "pqc_embed.estimators.fitting.Fitter.fit_all", side_effect=[True, KeyboardInterrupt]
    )
    with pytest.raises(KeyboardInterrupt):
        model.fine_tune(X, Y, max_shots=2000)
    assert model._calibration.corrections and not model.warm_start


@pytest.mark.parametrize(
    ("device", "max_shots", "message"),
    [
        (TREE, 10**4, r"`device` must be generic_backend_6q.*set_params\(device=chip\)"),
        ("default.qubit", 10**4, "`device` must be"),
        (AerSimulator(), 10**4, "`device` must be"),
        (grid(), 100, "`max_shots` must be at least"),
        (grid(), 0, "`max_shots` must be"),
    ],
)
def test_refusals(device, max_shots, message):
    with pytest.raises(ValueError, match=message):
        copy(fitted()).set_params(device=device).fine_tune(X, Y, max_shots=max_shots)


def test_a_model_without_a_chip_is_refused():
    model = pe.EmbeddedClassifier(qubits_per_feature=1).fit(X, Y).set_params(device=grid())
    with pytest.raises(ValueError, match="Fit with layout=chip"):
        model.fine_tune(X, Y, max_shots=10**4)
