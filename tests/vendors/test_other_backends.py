"""Backends with no calibration or no coupling map, missing packages, and stored vendors' noise."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from zoo import vendor_of

import pqc_embed as pe

FIXTURES = Path(__file__).parents[1] / "fixtures"
X = np.random.default_rng(0).uniform(size=(24, 2))
Y = X[:, 0] > X[:, 1]


def test_a_chip_with_no_calibration_says_so():
    chip = GenericBackendV2(5, noise_info=False, seed=0)
    with pytest.warns(UserWarning, match="has no calibration"):
        pe.EmbeddedClassifier(layout=chip, random_state=0).fit(X, Y)
    options = {"methods": "parameter-shift", "repeats": 3, "progress": False}
    with pytest.warns(UserWarning, match="has no calibration"):
        report = pe.compare_gradients(
            pe.Hierarchical(2), pe.Dataset(X, Y), [0.4] * 9, noise=chip, **options
        )
    assert "no calibration, and so no noise" in str(report)


def test_plain_aer_serves_as_a_layout(tmp_path):
    model = pe.EmbeddedClassifier(layout=AerSimulator(), random_state=0).fit(X, Y)
    model.save(tmp_path / "model")
    ideal = pe.model_qnode(model.ansatz_, "pqc_embed.tree")(model.weights_[0], model.angles(X))
    assert_allclose(pe.load(tmp_path / "model").predict_proba(X)[:, 1], ideal, atol=1e-9)
    assert model.score(X, Y) > 0.85


@pytest.mark.parametrize("name", ["garnet", "deneb", "aqt"])
def test_a_fakes_own_run_agrees_with_the_tree_device(name):
    chip = vendor_of(name).chip
    ansatz = pe.Hierarchical(4, chip, "general")
    model = pe.model_qnode(ansatz, qml.device("pqc_embed.tree", backend=chip))
    args = np.zeros(ansatz.n_weights), np.zeros(4)
    counts = chip.run(pe.to_qiskit(model, backend=chip)(*args), shots=2000).result().get_counts()
    chance = model(*args)
    assert chance > 0.01 and abs(counts["1"] / 2000 - chance) < 5 * (chance / 2000) ** 0.5


def test_aqts_jobs_are_valid_and_counted(mocker):
    vendor = vendor_of("aqt")
    run = mocker.spy(vendor.chip, "run")
    cost = pe.cost_qnode(
        pe.Hierarchical(2), pe.Dataset(X[:6], Y[:6]), device=vendor.chip, shots=100
    )
    plan = pe.budget(cost, steps=1)
    pe.train(cost, np.linspace(-7, 7, 9), steps=1, progress=False)
    sent = [(call.args[0], call.kwargs["shots"]) for call in run.call_args_list]
    assert [len(circuits) for circuits, _ in sent] == [50, 10, 6] and plan.jobs == 3
    assert plan.shots == sum(len(circuits) * shots for circuits, shots in sent)
    for circuits, _ in sent:
        for circuit in circuits:
            vendor.validate(circuit)


def test_a_change_to_a_fakes_noise_takes_effect_at_once():
    from qiskit.circuit.library import RXGate
    from qiskit_aer.noise import coherent_unitary_error

    vendor = type(vendor_of("garnet"))("Adonis")
    model, args = (
        pe.model_qnode(pe.Hierarchical(2), qml.device("pqc_embed.tree", backend=vendor.chip)),
        ([0.4] * 9, X[0]),
    )
    before, error = model(*args), coherent_unitary_error(RXGate(0.1).to_matrix())
    for qubit in range(5):
        vendor.model.add_quantum_error(error, "r", [qubit], warnings=False)
    assert abs(model(*args) - before) > 1e-3
    assert_allclose(model(*args), vendor.chances(model, *args)[1], atol=1e-8)


@pytest.mark.parametrize(
    ("present", "advised", "harmful"),
    [
        ("iqm", "[aer]", "[ibm]"),
        ("braket", "[braket]", "[qiskit]"),
        ("cirq_google", "[google]", "[ibm]"),
    ],
)
def test_a_missing_package_names_an_extra_that_breaks_nothing(
    monkeypatch, present, advised, harmful
):
    from pqc_embed.vendors.extras import missing

    for name in "iqm", "braket", "cirq_google":
        monkeypatch.setitem(sys.modules, name, json if name == present else None)
    text = str(missing(ModuleNotFoundError(name="qiskit_aer")))
    assert advised in text and harmful not in text


@pytest.mark.slow
def test_a_backend_needs_no_runtime():
    code = """
import sys
sys.modules["qiskit_ibm_runtime"] = None
import pqc_embed as pe
from qiskit_aer import AerSimulator
assert pe.model_qnode(pe.Hierarchical(1), AerSimulator(), 10)([0, 0, 0], [0]) == 0
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_shots_on_default_tensor_are_refused():
    with pytest.raises(ValueError, match=r"`shots` must be None on default\.tensor"):
        pe.model_qnode(pe.Hierarchical(2), "default.tensor", shots=100)


def test_qjit_is_refused(mocker):
    model = pe.model_qnode(pe.Hierarchical(2))
    mocker.patch.dict(sys.modules, catalyst=json)
    mocker.patch.object(qml.compiler, "active", return_value=True)
    with pytest.raises(TypeError, match=r"`qml\.qjit` cannot compile"):
        model([0.4] * 9, X[0])


def test_version_6_still_predicts_as_it_did():
    expected = json.loads((FIXTURES / "predictions-v6.json").read_text())
    assert_allclose(pe.load(FIXTURES / "vendor-v6.json").predict_proba(X), expected, atol=1e-9)
