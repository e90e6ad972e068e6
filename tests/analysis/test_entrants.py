"""Each entrant starts afresh, goes by its own name, and fails alone."""

import io
import os
import random
import subprocess
import sys

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from own_methods import START, energy, half_shift
from reference import ramp, random_dataset

import pqc_embed as pe
from pqc_embed._compat.optimizer_history import clear_history

DRAW = {"repeats": 3, "seed": 0, "progress": False}
RACE = {"methods": "parameter-shift", "steps": 3, "repeats": 1, "seed": 0, "progress": False}
MAKERS = {
    "spsa": lambda: qml.SPSAOptimizer(maxiter=10),
    "qn-spsa": lambda: qml.QNSPSAOptimizer(0.05, finite_diff_step=0.3, seed=0),
    "natural": lambda: qml.MomentumQNGOptimizer(0.1, lam=0.1),
    "shot-adaptive": lambda: qml.ShotAdaptiveOptimizer(min_shots=10),
    "adam": qml.AdamOptimizer,
    "rms": qml.RMSPropOptimizer,
    "nesterov": qml.NesterovMomentumOptimizer,
}


class Wrapper:
    def __init__(self):
        self.inner = [qml.AdamOptimizer(0.1), random.Random(0), np.random.RandomState(0)]

    def step_and_cost(self, cost, weights):
        adam, first, second = self.inner
        return adam.step(cost, weights) + 0.01 * (first.random() + second.rand()), None


def chain(device, width=1, channel=False):
    @qml.qnode(device, shots=50)
    def cost(weights):
        qml.RY(weights[0], 0)
        for wire in range(width - 1):
            qml.CNOT([wire, wire + 1])
        if channel:
            qml.BitFlip(0.1, 0)
        return qml.expval(qml.Z(width - 1))

    return cost


def stepped(optimizer):
    cost, weights = chain(qml.device("default.qubit", seed=0)), qml.numpy.array([0.8])
    for _ in range(2):
        weights, _ = optimizer.step_and_cost(cost, weights)
    return optimizer


def reasons(report, key):
    return {record[key]: record["reason"] for record in report.records}


@pytest.mark.parametrize("name", MAKERS)
def test_no_attribute_remembers_a_step(name):
    used, new = stepped(MAKERS[name]()), MAKERS[name]()
    clear_history(used)
    # Each step sets `ak` and `trainable_args` before it reads them, and `rng` is seeded elsewhere.
    for key in (vars(used).keys() | vars(new).keys()) - {"ak", "trainable_args", "rng"}:
        assert_equal(vars(used)[key], vars(new)[key], key)


@pytest.mark.parametrize("make", [MAKERS["spsa"], MAKERS["qn-spsa"], MAKERS["natural"], Wrapper])
def test_a_stepped_optimizer_races_as_a_new_one(make):
    used, new = (
        pe.compare_training(energy(), START, 10**4, optimizers=each, **RACE).runs[0]["weights"]
        for each in (stepped(make()), make())
    )
    assert_array_equal(used, new)
    assert (new != START).any()


class FailsLate:
    stepsize, calls = 0.1, 0

    def step(self, cost, weights):
        self.calls += 1
        return weights + 0.1 if self.calls == 1 else {}["<b>"]


@pytest.mark.parametrize("rate", [0.1, [0.1, 0.2]])
def test_an_optimizer_that_fails_gets_a_row(rate, plt):
    optimizers = {"qn": qml.QNSPSAOptimizer(), "select": qml.RotoselectOptimizer()}
    optimizers |= {"late": FailsLate(), "adam": "adam"}
    cost = chain(qml.device("default.mixed"), channel=True)
    report = pe.compare_training(
        cost, [0.4], 10**4, optimizers=optimizers, learning_rate=rate, **RACE
    )
    why = reasons(report, "optimizer")
    assert "BitFlip" in why["qn"] and "generators" in why["select"] and why["adam"] is None
    assert f"seed 0. KeyError in {__name__}: '<b>'" in why["late"]
    assert "<b>" not in report._repr_html_() and len(report.plot().lines) == 1
    (run,) = report.runs
    assert_allclose(run["costs"][-1], 0.8 * np.cos(run["weights"][0]))


def test_one_failed_seed_leaves_no_median():
    class Fussy:
        def step(self, cost, weights):
            assert weights[0] < 5
            return weights + 0.1

    starts = iter([[0.1], [9.0]])
    cost, options = chain(qml.device("default.qubit")), RACE | {"repeats": 2}
    report = pe.compare_training(cost, lambda _: next(starts), 99, optimizers=Fussy(), **options)
    (record,) = report.records
    assert "seed 1" in record["reason"] and np.isnan(record["cost"]) and len(report.runs) == 1


@pytest.mark.parametrize("form", ["qnode", "dataset"])
@pytest.mark.parametrize("in_dry_run", [True, False])
def test_a_method_that_fails_gets_a_row(form, in_dry_run):
    @qml.transform
    def broken(tape):
        if in_dry_run or tape.shots.total_shots != 1000:  # The dry runs have that many.
            raise RuntimeError("Out of order.")
        return half_shift.tape_transform(tape)

    dataset = pe.Hierarchical(1), random_dataset(0, 3, 1), ramp(3)
    given = (energy(), START) if form == "qnode" else dataset
    report = pe.compare_gradients(*given, shots=99, methods=[broken, "spsa"], **DRAW)
    why = reasons(report, "method")
    assert f"RuntimeError in {__name__}: Out of order." in why["broken"] and why["spsa"] is None
    assert list(report.draws) == ["spsa"] and "Out of order" in str(report)


def test_a_trotter_product_with_a_matrix_is_compared():
    @qml.qnode(qml.device("default.qubit"))
    def cost(weights):
        qml.TrotterProduct(qml.X(0) + qml.Hermitian(np.diag([1.0, -1.0]), 0), weights[0])
        return qml.expval(qml.Z(0))

    report = pe.compare_gradients(cost, [0.4], 10**5, **DRAW)
    assert len(report.records) == 6 and "hadamard-test" in report.draws
    for draws in report.draws.values():  # The cost is cos 2t.
        assert_allclose(draws, -2 * np.sin(0.8), atol=0.25)


@pytest.mark.slow
def test_a_wide_chain_on_the_qiskit_device():
    backend = pytest.importorskip("qiskit_aer").AerSimulator(method="matrix_product_state")
    cost = chain(qml.device("pqc_embed.qiskit", backend=backend), 40)
    report = pe.compare_gradients(cost, [0.4], 400, methods="parameter-shift", **DRAW)
    assert_allclose(report.exact, [-np.sin(0.4)])
    assert report.records[0]["bias"] < 0.1
    (run,) = pe.compare_training(cost, [0.4], 700, optimizers="adam", **RACE).runs
    assert_allclose(run["costs"][[0, -1]], np.cos([0.4, *run["weights"]]))


def test_only_a_built_in_hadamard_test_is_credited(plt):
    methods = {"hadamard": half_shift, "hadamard-test": "hadamard", "hadamard-joint": "spsa"}
    names = ["hadamard", "hadamard-test (PennyLane)", "hadamard-joint"]
    report = pe.compare_gradients(energy(), START, methods=methods, **DRAW)
    assert [label.get_text() for label in report.plot().get_yticklabels()] == names
    race = pe.compare_training(energy(), START, optimizers="adam", **RACE | {"methods": methods})
    assert [line.get_label() for line in race.plot().lines] == [f"adam, {name}" for name in names]
    for text in str(report), str(race), report._repr_html_(), race._repr_html_():
        assert text.count("(PennyLane)") == 1 and "(pqc_embed)" not in text


def with_bars():
    cost, shown = chain(qml.device("default.qubit")), {"progress": True}
    assert pe.compare_gradients(cost, [0.4], methods="spsa", **DRAW | shown).draws
    assert pe.compare_training(cost, [0.4], 99, optimizers="adam", **RACE | shown).runs


@pytest.mark.parametrize("is_closed", [True, False])
def test_a_broken_stream_ends_no_comparison(is_closed, monkeypatch):
    stream = io.StringIO()
    stream.close()
    monkeypatch.setattr(sys, "stderr", stream if is_closed else None)
    with_bars()


@pytest.mark.slow
def test_a_disabled_bar_ends_no_comparison():
    settings = {"TQDM_DISABLE": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", f"import runpy; runpy.run_path({__file__!r})['with_bars']()"]
    subprocess.run(command, env=os.environ | settings, check=True)
