"""The public interface. Each name here is a promise: add with care, and never remove or reorder."""

import inspect
import pydoc
import re
from configparser import ConfigParser
from dataclasses import fields
from pathlib import Path

import pennylane as qml
import pytest

import pqc_embed as pe
from pqc_embed.analysis.amplitude import CostEstimate
from pqc_embed.analysis.gradient_report import GradientReport
from pqc_embed.analysis.training_report import TrainingReport
from pqc_embed.cli import main
from pqc_embed.experiments.study import Study
from pqc_embed.training.budget import Budget
from pqc_embed.training.result import TrainingResult

DOCS = Path(__file__).parents[1] / "docs"
ESTIMATOR = (
    "* qubits_per_feature= layout= block= encoding= image_shape= device= diff_method= shots= "
    "noise= optimizer= learning_rate= batch_size= max_iter= tol= warm_start= verbose= random_state="
    " ansatz= feature_map= scale= votes= reuse= max_shots="
)
ESTIMATOR_METHODS = {
    "fit": "X y sample_weight=",
    "predict": "X",
    "score": "X y sample_weight=",
    "save": "path",
    "angles": "X",
    "model_qnode": "",
    "cost_qnode": "X y sample_weight= * circuit=",
    "plot": "ax= * circuit=",
}

# Parameters in order. One with = has a default, and those after * are keyword-only.
# Programs depend on this table, so it changes only to take in ADDED at a release. The releases so
# far are 29527cd, e64885b and 01de56d.
RELEASED = {
    "Dataset": "angles labels sample_weight= * feature_map= n_qubits=",
    "Hierarchical": "n_qubits layout= block= * votes= classes=",
    "Hierarchical.initial_weights": "seed=",
    "Hierarchical.plot": "ax=",
    "Hierarchical.__call__": "weights wires=",
    "CustomAnsatz": "circuit n_qubits n_weights output_wire= * reupload=",
    "CustomAnsatz.initial_weights": "seed=",
    "CustomAnsatz.__call__": "weights wires=",
    "Depolarizing": "lam scope=",
    "cost_qnode": "ansatz data cost= encoding= device= diff_method= shots= noise= seed= "
    "* gradient_kwargs= max_diff= reuse=",
    "model_qnode": "ansatz device= shots= noise= seed= "
    "* diff_method= feature_map= max_diff= reuse=",
    "hadamard_test": "tape aux_wire= device_wires= * readout=",
    "reuse_qubits": "tape * device=",
    "to_qiskit": "qnode * backend=",
    "train": "cost weights optimizer= learning_rate= steps= "
    "* target_cost= callback= progress= checkpoint= max_shots=",
    "budget": "ansatz data cost= encoding= "
    "* diff_method= shots= optimizer= steps= gradient_kwargs= device= reuse= rows=",
    "compare_gradients": "ansatz data weights shots= "
    "* cost= device= noise= methods= repeats= seed= n_jobs= progress=",
    "compare_training": "qnode weights shots= "
    "* methods= optimizers= learning_rate= steps= repeats= seed= n_jobs= progress=",
    "cost_floor": "data",
    "estimate_cost": "ansatz data weights queries= seed= * cost= device= noise=",
    "load": "path * ansatz= feature_map=",
    "EmbeddedClassifier": f"{ESTIMATOR} cost= class_weight= n_jobs= multi_class=",
    "EmbeddedClassifier.partial_fit": "X y classes= sample_weight=",
    "EmbeddedClassifier.predict_proba": "X",
    **{f"EmbeddedClassifier.{name}": text for name, text in ESTIMATOR_METHODS.items()},
    "EmbeddedRegressor": ESTIMATOR,
    "EmbeddedRegressor.partial_fit": "X y sample_weight=",
    **{f"EmbeddedRegressor.{name}": text for name, text in ESTIMATOR_METHODS.items()},
}
ADDED = {
    "Hierarchical": "* pool= shared=",
    "train": "* batch_size= validation= patience=",
    "budget": "* weights=",
    "EmbeddedClassifier.fine_tune": "X y * max_shots sample_weight=",
    "EmbeddedRegressor.fine_tune": "X y * max_shots sample_weight=",
    "compare_training": "* noise= checkpoint=",
    "benchmark": "problems= * methods= optimizers= shots= noise= repeats= seed= n_jobs= "
    "checkpoint= progress=",
}
NAMES = {name.split(".")[0] for name in RELEASED | ADDED}

ESTIMATOR_DEFAULTS = {
    **dict(scale=True, qubits_per_feature="auto", votes="auto", layout="tree", block="general"),
    **dict(encoding="mixed", device="pqc_embed.tree", diff_method="best", reuse="auto"),
    **dict(optimizer="adam", learning_rate=0.04, batch_size="auto", max_iter=2000, tol=0.02),
    "warm_start": False,
}
COST_DEFAULTS = dict(cost="cnot", encoding="mixed", diff_method=pe.hadamard_test, reuse="auto")
# These are all the defaults other than None.
DEFAULTS = {
    "Hierarchical": dict(layout="tree", block="euler", votes=1, classes=1, shared=False),
    "CustomAnsatz": dict(output_wire=0, reupload=False),
    "Depolarizing": dict(scope="register"),
    "cost_qnode": dict(COST_DEFAULTS, device="default.qubit", max_diff=1),
    "model_qnode": dict(device="default.qubit", diff_method="best", max_diff=1, reuse="auto"),
    "hadamard_test": dict(readout="ancilla"),
    "reuse_qubits": dict(device="default.mixed"),
    "train": dict(optimizer="adam", learning_rate=0.01, progress=True),
    "budget": dict(COST_DEFAULTS, optimizer="adam", steps=300),
    "compare_gradients": dict(
        shots=1000, cost="cnot", device="pqc_embed.tree", repeats=50, progress=True
    ),
    "compare_training": dict(shots=10**6, learning_rate=0.05, steps=100, repeats=5, progress=True),
    "benchmark": dict(shots=100_000, repeats=10, progress=True),
    "estimate_cost": dict(queries=1000, cost="cnot", device="default.qubit"),
    "EmbeddedClassifier": dict(ESTIMATOR_DEFAULTS, cost="squared", multi_class="pairs"),
    "EmbeddedRegressor": ESTIMATOR_DEFAULTS,
    **{
        f"Embedded{kind}.{method}": dict(circuit=0)
        for kind in ("Classifier", "Regressor")
        for method in ("cost_qnode", "plot")
    },
}

RESULTS = {
    TrainingResult: "weights steps stop_reason costs weight_history circuits shots plot "
    "best_weights validation_costs",
    Budget: "wires circuits shots jobs price seconds",
    GradientReport: "records exact plot draws save provenance",
    TrainingReport: "records repeats plot runs save provenance",
    Study: "records verdicts ranking provenance plot save",
    CostEstimate: "value interval queries",
}
# Each flag has the default that its help states, if it has one.
ON_IRIS = {"classes": "[1, 2]", "cost": "cnot", "lam": "none", "scope": "register"}
FLAGS = {
    "train": ON_IRIS
    | {"encoding": "mixed", "methods": "['hadamard-test', 'parameter-shift']", "steps": "150"}
    | {"learning-rate": "0.05", "shots": "exact"},
    "compare": ON_IRIS
    | {"training": None, "methods": "all", "shots": "1000", "repeats": "50", "n-jobs": "1"},
    "reproduce": {"steps": "each experiment's own"},
    "benchmark": {"problems": "all", "methods": "two", "optimizers": "eight", "shots": "100000"}
    | {"repeats": "10", "lam": "none", "scope": "register", "n-jobs": "-1", "checkpoint": "none"},
}


def assert_takes(function, *texts):
    positional, keywords, optional = [], set(), set()
    for text in texts:
        before, _, after = text.replace("=", "").partition("*")
        positional += before.split()
        keywords |= set(after.split())
        optional |= set(re.findall(r"(\w+)=", text))
    found = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    assert [p.name for p in found if p.kind is p.POSITIONAL_OR_KEYWORD] == positional
    assert {p.name for p in found if p.kind is not p.POSITIONAL_OR_KEYWORD} == keywords
    assert {p.name for p in found if p.default is not p.empty} >= optional


def defaults_of(function):
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.default not in (p.empty, None)}


def test_names():
    assert sorted(pe.__all__) == sorted(NAMES)
    found = {name for name, value in vars(pe).items() if not inspect.ismodule(value)}
    assert {name for name in found if not name.startswith("_")} == NAMES


@pytest.mark.parametrize("name", RELEASED | ADDED)
def test_parameters(name):
    owner, _, method = name.partition(".")
    function = getattr(getattr(pe, owner), method) if method else getattr(pe, owner)
    assert_takes(function, RELEASED.get(name, ""), ADDED.get(name, ""))
    assert defaults_of(function) == DEFAULTS.get(name, {})
    if name in RELEASED and name in ADDED:  # A released call must need no new argument.
        assert re.fullmatch(r"\*( \w+=)+", ADDED[name])


def test_devices():
    assert_takes(type(qml.device("pqc_embed.tree")), "wires= shots= seed= * backend=")
    assert_takes(type(qml.device("pqc_embed.qiskit")), "wires= shots= * backend= seed=")
    assert not any(defaults_of(type(qml.device(f"pqc_embed.{d}"))) for d in ("tree", "qiskit"))


def public(value):
    return {name for name in dir(value) if not name.startswith("_")}


def test_completion_offers_the_documented_attributes_alone():
    ansatz = "n_qubits n_wires n_weights output_wire votes classes reupload initial_weights"
    data = pe.Dataset([[0.0], [1.0]], [0, 1])
    result = pe.train(lambda w: w[0], [0.0], steps=0, progress=False)
    for value, names in [
        (pe, " ".join(NAMES)),
        (data, "angles labels sample_weight n_features n_qubits feature_map"),
        (pe.Hierarchical(1), f"{ansatz} layout block pool shared physical_qubits plot"),
        (pe.CustomAnsatz(print, 1, 1), f"{ansatz} circuit"),
        (pe.Depolarizing(1), "lam scope"),
        (result, RESULTS[TrainingResult]),
    ]:
        assert public(value) == set(names.split()) >= public(type(value))


def test_attributes():
    fitted = "ansatz_ weights_ loss_curve_ n_iter_ n_features_in_"
    X, y = [[0.0], [1.0]], [0, 1]
    for value, names in [
        (qml.device("pqc_embed.tree"), "backend"),
        (qml.device("pqc_embed.qiskit"), "backend max_qubits job_ids"),
        (pe.EmbeddedClassifier().partial_fit(X, y, classes=y), f"{fitted} classes_"),
        (pe.EmbeddedRegressor().partial_fit(X, y), fitted),
    ]:
        assert [name for name in names.split() if not hasattr(value, name)] == []


@pytest.mark.parametrize("name", sorted(NAMES))
def test_help_has_short_signatures(name):
    text = pydoc.plain(pydoc.render_doc(getattr(pe, name)))
    assert max(map(len, text.splitlines())) < (520 if name.startswith("Embedded") else 260)


@pytest.mark.parametrize("result", RESULTS)
def test_results(result):
    assert {*dir(result), *(each.name for each in fields(result))} >= set(RESULTS[result].split())


def test_plots():
    assert_takes(TrainingResult.plot, "ax= * x= label= floor=")
    assert_takes(GradientReport.plot, "ax=")
    assert_takes(TrainingReport.plot, "ax= * x=")
    assert defaults_of(TrainingResult.plot) == {"x": "steps"}
    assert defaults_of(TrainingReport.plot) == {"x": "shots"}


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    with pytest.raises(SystemExit):
        main([command, "--help"])
    text = capsys.readouterr().out
    flags = set(re.findall(r"\[--([\w-]+)", text))
    entries = (" ".join(entry.split()) for entry in text.split("\n  --")[1:])
    found = {e.split()[0]: (re.findall(r"\(default: (.*?)\)", e) or [None])[0] for e in entries}
    common = {"seed": "0", "output": "output"}
    common |= {} if command == "benchmark" else {"device": "pqc_embed.tree"}
    assert flags == set(found) and found == common | FLAGS[command]
    page = (DOCS / "api.md").read_text(encoding="utf-8")
    assert flags <= set(re.findall(r"`--([\w-]+)`", page))


def test_the_reference_has_every_name():
    pages = "".join(path.read_text(encoding="utf-8") for path in DOCS.glob("reference/*.rst"))
    assert set(re.findall(r"^\.\. auto\w+:: (\w+)$", pages, re.M)) == NAMES
    assert set(re.findall(r"`(\w+)`", (DOCS / "api.md").read_text(encoding="utf-8"))) >= NAMES


def test_extras():
    setup = ConfigParser()
    setup.read(DOCS.parent / "setup.cfg", encoding="utf-8")
    extras = dict(setup["options.extras_require"])
    released = "benchmark cirq dask dev docs ibm jax qiskit test torch"
    assert set(extras) == {*released.split(), "aer", "braket", "google"}
    assert not any("runtime" in extras[name] for name in ("aer", "braket", "google"))
    assert "pennylane-qiskit" in extras["qiskit"] and "pennylane-qiskit" not in extras["ibm"]
