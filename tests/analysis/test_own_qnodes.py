"""Both comparisons on a QNode. The cost of `two_turns` is cos a cos b."""

import numpy as np
import pandas as pd
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from reference import ramp, random_dataset

import pqc_embed as pe
from pqc_embed.analysis.qnode_variants import Variants

START = np.array([0.9, 0.4])
GRADIENT = -np.sin(START) * np.cos(START[::-1])
QUICK = {"steps": 10, "repeats": 3, "seed": 0, "progress": False}


def two_turns(device="default.qubit", **options):
    @qml.qnode(qml.device(device, **options))
    def cost(weights):
        a, b = qml.math.flatten(weights)
        qml.RY(a, 0)
        qml.RY(b, 1)
        return qml.expval(qml.Z(0) @ qml.Z(1))

    return cost


def frame(report):
    return pd.DataFrame(report.records).drop(columns="seconds", errors="ignore")


@pytest.mark.slow
def test_gradients_match_theory():
    methods = ["hadamard-test", "parameter-shift", "hadamard-joint"]
    report = pe.compare_gradients(
        two_turns(), START[None], shots=400, methods=methods, repeats=150, seed=0
    )
    assert_allclose(report.exact, GRADIENT[None])
    found = frame(report)
    assert found.circuits.tolist() == [2, 4, 2] and (found.shots == 800).all()
    # Here each shifted cost is plus or minus the derivative, so all three have one variance.
    assert (abs(found.variance - np.sum(1 - GRADIENT**2) / 400) < 3.5 * found.variance_error).all()
    assert (found.bias < 3 * found.bias_error).all()


@pytest.mark.slow
def test_a_sum_is_paid_for_in_each_basis():
    @qml.qnode(qml.device("default.qubit"))
    def energy(weights):
        qml.RY(weights[0], 0)
        qml.CNOT([0, 1])
        return qml.expval(qml.Z(0) + qml.Z(1) + qml.X(0) @ qml.X(1))

    methods = ["hadamard-test", "parameter-shift", "hadamard-joint"]
    found = frame(pe.compare_gradients(energy, [1.0], 100, methods=methods, repeats=3, seed=0))
    assert found.circuits.tolist() == [2, 4, 2] and (found.shots == 200).all()
    report = pe.compare_training(energy, [1.0], 5000, methods=methods, optimizers="adam", **QUICK)
    assert frame(report).query("shots == 5000").circuits.tolist() == [42, 62, 42]


def test_every_way_to_call_it_agrees():
    options = {"methods": "spsa", "repeats": 3, "seed": 0}
    first, *others = (
        frame(pe.compare_gradients(two_turns(), *args, **named, **options))
        for args, named in [
            ((START, 50), {}),
            ((START,), {"shots": 50}),
            ((), {"weights": START, "shots": 50}),
        ]
    )
    assert first.shots[0] == 100 and all(first.equals(other) for other in others)


def test_a_method_that_does_not_apply_says_why(plt):
    report = pe.compare_gradients(two_turns(wires=2), START, repeats=3, seed=0)
    found = frame(report).set_index("method")
    assert found.index[found.variance.isna()].tolist() == [
        "hadamard-test",
        "hadamard",
        "hadamard-joint",
    ]
    assert found.shots["parameter-shift"] == 2000
    assert "free wire" in str(report) and "free wire" in report._repr_html_()
    assert len(report.plot().patches) == 6
    report.records[0]["reason"] = "<b>"
    assert "<b>" not in report._repr_html_()


@pytest.mark.slow
def test_training_reaches_the_minimum(plt, capsys):
    options = QUICK | {"steps": 30, "learning_rate": 0.2, "progress": True}
    methods = ["parameter-shift", "hadamard-joint"]
    qnode, optimizers = two_turns(wires=2), ["adam", "gradient-descent", "rotosolve"]
    report = pe.compare_training(
        qnode, START, 60_000, methods=methods, optimizers=optimizers, **options
    )
    assert "comparing methods in training" in capsys.readouterr().err
    found = frame(report).fillna({"method": ""})
    last = found.groupby(["optimizer", "method"]).last()
    refused = last.reason.notna()
    assert last.index[refused].get_level_values("method").tolist() == ["hadamard-joint"] * 2
    assert (last.shots == 60_000).all() and (last.cost[~refused] < -0.9).all()
    assert (last.cost_low < last.cost_high)[~refused].all()  # Each run has its own shot noise.
    assert_allclose(found.cost[0], np.cos(START).prod())  # 1% of the budget buys no step.
    assert last.circuits["adam", "parameter-shift"] == 1 + 30 * 5
    assert "does not apply: It needs a free wire" in str(report)
    assert len(report.plot().lines) == 3


@pytest.mark.slow
@pytest.mark.parametrize("device", ["default.qubit", "default.mixed", "lightning.qubit"])
def test_the_seed_alone_decides_the_shots(device):
    def costs(qnode, seed):
        options = QUICK | {"steps": 2, "seed": seed, "optimizers": "adam", "methods": "spsa"}
        return frame(pe.compare_training(qnode, START, 500, **options))

    qnode, untouched = (qml.set_shots(two_turns(device, wires=2, seed=1), 99) for _ in range(2))
    first = costs(qnode, 0)
    assert qnode(START) == untouched(START)
    assert first.equals(costs(qnode, 0)) and not first.equals(costs(qnode, 1))
    draws = [Variants(qnode, START).sampled(None, 10**4, np.random.default_rng(0)) for _ in "ab"]
    assert draws[0](START) == draws[1](START) != draws[0](START)


@pytest.mark.slow
def test_cores_and_a_dask_cluster_give_the_same_runs():
    from distributed import Client, LocalCluster

    def runs(n_jobs):
        options = QUICK | {"steps": 2, "optimizers": "adam", "methods": "hadamard-test"}
        return frame(pe.compare_training(two_turns(), START, 500, n_jobs=n_jobs, **options))

    alone = runs(None)
    assert runs(2).equals(alone)
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster, Client(cluster):
        assert runs(-1).equals(alone)


def test_transforms_stay_and_a_noisy_device_shows_as_bias():
    flipped = qml.noise.insert(two_turns("default.mixed"), qml.BitFlip, 0.1, position="end")
    assert_allclose(Variants(flipped, START).exact_gradient(), 0.8**2 * GRADIENT)
    device = qml.noise.insert(qml.device("default.mixed"), qml.BitFlip, 0.1, position="end")
    noisy = two_turns().update(device=device)
    report = pe.compare_gradients(noisy, START, 10**5, methods="parameter-shift", repeats=3, seed=0)
    assert_allclose(report.records[0]["bias"], 0.36 * np.linalg.norm(GRADIENT), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"device": "pqc_embed.tree", "noise": pe.Depolarizing(0.5)},
        {"device": "default.qubit", "encoding": "indexed", "cost": "squared"},
        {"device": "pqc_embed.tree", "reuse": True},
        {"device": "pqc_embed.qiskit"},
    ],
)
def test_our_costs_are_judged_without_noise(options):
    if options["device"] == "pqc_embed.qiskit":
        pytest.importorskip("qiskit_aer")
    ansatz, data, weights = pe.Hierarchical(1), random_dataset(0, 3, 1), 4 * ramp(3)
    qnode = pe.cost_qnode(ansatz, data, diff_method="parameter-shift", shots=7, **options)
    settings = QUICK | {"steps": 3, "repeats": 2, "optimizers": "adam", "methods": "hadamard-joint"}
    first, again = (frame(pe.compare_training(qnode, weights, 4000, **settings)) for _ in "ab")
    wrong = abs(pe.model_qnode(ansatz)(weights, data.angles) - data.labels)
    assert_allclose(first.cost[0], data.sample_weight @ wrong ** (1 + ("cost" in options)))
    assert first.cost.iloc[-1] != first.cost[0] and first.equals(again)


@pytest.mark.slow
@pytest.mark.parametrize("device", ["pqc_embed.tree", "default.qubit"])
def test_a_cost_with_a_vote(device):
    data, weights = random_dataset(0, 3, 1), 4 * ramp(3)
    qnode = pe.cost_qnode(pe.Hierarchical(1, votes=3), data, device=device)
    report = pe.compare_gradients(
        qnode, weights, 10**5, methods="hadamard-joint", repeats=3, seed=0
    )

    def cost(w):
        e = abs(pe.model_qnode(pe.Hierarchical(1))(w, data.angles) - data.labels)
        return data.sample_weight @ (3 * e**2 - 2 * e**3)

    slopes = [(cost(weights + h) - cost(weights - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert_allclose(report.exact, slopes, atol=1e-7)
    assert report.records[0]["bias"] < 0.01


def test_a_cost_keeps_the_labels_that_a_transform_names():
    @qml.transform
    def turned(tape):
        return [tape.copy(operations=[*tape.operations, qml.RY(0.7, "a")])], lambda r: r[0]

    device, weights = qml.device("default.qubit", wires=["a", "b", "c"]), 4 * ramp(3)
    qnode = turned(pe.cost_qnode(pe.Hierarchical(1), random_dataset(0, 3, 1), device=device))
    report = pe.compare_gradients(qnode, weights, 10**5, methods="hadamard-test", repeats=3, seed=0)
    assert_allclose(report.exact, qml.grad(qnode)(qml.numpy.array(weights)), atol=1e-12)
    assert report.records[0]["bias"] < 0.01


def test_tuning_counts_only_the_shots_that_it_draws():
    options = QUICK | {"methods": "parameter-shift", "optimizers": "adam", "repeats": 1}
    report = pe.compare_training(two_turns(), START, 5100, learning_rate=[0.1, 0.2], **options)
    assert report.records[0]["tuning_shots"] == 2 * 3 * report.runs[0]["shots"][-1]


@pytest.mark.slow
def test_frugal_runs_on_a_qnode_without_shots():
    options = QUICK | {"repeats": 1}
    report = pe.compare_training(two_turns(), START, 2000, optimizers="frugal", **options)
    assert report.records[-1]["cost"] < report.records[0]["cost"] - 0.2


def test_a_budget_too_small_for_a_step_says_so():
    report = pe.compare_training(two_turns(), START, 5, optimizers="rotosolve", **QUICK)
    assert "at least 8 shots" in report.records[0]["reason"]


@pytest.mark.parametrize(
    "options",
    [{"shots": 0}, {"methods": ["per-row"]}, {"optimizers": []}, {"repeats": 0}, {"steps": 0}],
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        pe.compare_training(two_turns(), START, **options)


def test_noise_shrinks_the_gradient_once_for_each_gate():
    options = {"methods": "parameter-shift", "noise": pe.Depolarizing(0.9, "gate"), **QUICK}
    del options["steps"]
    (record,) = pe.compare_gradients(two_turns(), START, shots=10**10, **options).records
    assert_allclose(record["bias"], (1 - 0.9**2) * np.linalg.norm(GRADIENT), atol=1e-4)


def test_bad_calls():
    probs = qml.QNode(lambda w: qml.probs(0), qml.device("default.qubit"))
    with pytest.raises(ValueError, match="`qnode` must return one number"):
        pe.compare_gradients(probs, START)
    with pytest.raises(TypeError, match="`qnode`"):
        pe.compare_training(np.sum, START)
    with pytest.raises(TypeError, match=r"or \(qnode, weights\)"):
        pe.compare_gradients(np.sum, START)
    with pytest.raises(TypeError, match="`weights`"):
        pe.compare_gradients(two_turns())
    with pytest.raises(ValueError, match="left out for a QNode"):
        pe.compare_gradients(two_turns(), START, device="default.mixed")
