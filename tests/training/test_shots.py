import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pqc_embed as pe
from pqc_embed.training.frugal import Frugal

DATA = pe.Dataset([[0.25, 0.5], [1.25, 0.75]], [0, 1])
START = [0.5] * 9


def energy(device=None, shots=10):
    """Its minimum is -sqrt(2), and it takes two bases."""

    @qml.qnode(device or qml.device("default.qubit", seed=0), shots=shots)
    def circuit(weights):
        qml.RY(weights[0, 0], 0)
        qml.RY(weights[0, 1], 0)
        return qml.expval(qml.Z(0) + qml.X(0))

    return circuit


def cost(**options):
    options = {"device": "pqc_embed.tree", "shots": 10, "seed": 0} | options
    return pe.cost_qnode(pe.Hierarchical(2), DATA, **options)


def train(*args, **options):
    return pe.train(*args, progress=False, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: "adam",
        lambda: "rotosolve",
        lambda: "frugal",
        lambda: qml.ShotAdaptiveOptimizer(4),
        lambda: qml.SPSAOptimizer(10),
    ],
)
@pytest.mark.parametrize("max_shots", [50, 333])
def test_the_device_sees_the_reported_shots_and_no_more_than_the_budget(make, max_shots):
    qnode = energy()
    with qml.Tracker(qnode.device) as tracker:
        result = train(qnode, [[0.3, 0.4]], make(), max_shots=max_shots)
    assert result.stop_reason == "max shots"
    assert tracker.totals["shots"] == result.shots.sum() <= max_shots


@pytest.mark.slow
@pytest.mark.parametrize(
    "measurement",
    [
        lambda: qml.expval(qml.Z(0) @ qml.Z(1) + 0.5 * qml.X(0) + qml.Y(0) @ qml.Y(1) + qml.Z(1)),
        lambda: qml.expval(qml.Hermitian(np.array([[1, 2], [2, 0.0]]), 0)),
        lambda: qml.var(qml.X(0) + qml.Z(1)),
    ],
)
@pytest.mark.parametrize(
    ("method", "options"),
    [
        (pe.hadamard_test, {}),
        (pe.hadamard_test, {"readout": "joint"}),
        ("parameter-shift", {}),
        ("finite-diff", {"h": 0.5}),
        ("spsa", {"h": 0.1, "sampler_rng": 0}),
    ],
)
def test_every_basis_of_every_gradient_circuit_is_paid_for(method, options, measurement):
    device = qml.device("default.qubit", seed=0)

    @qml.qnode(device, shots=10, diff_method=method, gradient_kwargs=options)
    def circuit(weights):
        qml.RY(weights[0], 0)
        qml.CRX(weights[1], [0, 1])
        return measurement()

    with qml.Tracker(device) as tracker:
        result = train(circuit, [0.3, 0.4], max_shots=400)
    assert result.steps
    assert tracker.totals["shots"] == result.shots.sum() <= 400


def test_each_class_of_a_model_is_paid_for():
    device, ansatz = qml.device("pqc_embed.tree", seed=0), pe.Hierarchical(1, classes=3)
    model = pe.model_qnode(ansatz, device, 10)
    with qml.Tracker(device) as tracker:
        result = train(lambda w: qml.math.sum(model(w, [[0.1]])), START, max_shots=1500)
    assert result.steps
    assert tracker.totals["shots"] == result.shots.sum() <= 1500


@pytest.mark.parametrize("max_shots", [10, 105, 109, 110, 399])
def test_a_budget_cuts_a_run_short_and_starts_no_step_that_it_cannot_finish(max_shots):
    result = train(cost(), START, max_shots=max_shots)
    assert result.shots.tolist() == [10] + [100] * ((max_shots - 10) // 100)
    assert_array_equal(result.costs, train(cost(), START, steps=result.steps).costs)


def test_measuring_again_to_resume_is_paid_from_the_budget(tmp_path):
    device = qml.device("pqc_embed.tree", seed=0)
    options = {"max_shots": 410, "checkpoint": tmp_path / "run.json"}
    with qml.Tracker(device) as tracker:
        for steps in 1, None, None:
            result = train(cost(device=device), START, steps=steps, **options)
    assert tracker.totals["shots"] == result.shots.sum() == 320


@pytest.mark.slow
def test_frugal_finds_a_known_minimum():
    result = train(energy(), [[0.3, 0.4]], "frugal", max_shots=1200)
    assert result.shots.sum() == 1200
    assert energy(shots=None)(result.weights) == pytest.approx(-np.sqrt(2), abs=0.1)


@pytest.mark.parametrize("n", [1, 5, 21, 150])
def test_the_estimate_points_along_a_known_gradient(n):
    rng = np.random.default_rng(0)
    weights, state = rng.uniform(-3, 3, n), Frugal(rng, np.zeros(n), np.zeros(n))
    shifts = state.directions(20 * n if n > 100 else 3000, 0)
    state.learn(shifts, np.sin(weights + shifts).sum(1), np.sin(weights - shifts).sum(1), 0)
    assert np.linalg.norm(state.momentum / 0.3 - np.cos(weights)) < 0.2 * np.sqrt(n)


def test_frugal_resumes_exactly_and_spends_nothing_to_do_so(tmp_path):
    options = {"max_shots": 100, "checkpoint": tmp_path / "run.json"}
    assert train(cost(), START, "frugal", steps=3, **options).stop_reason == "steps"
    whole = train(cost(), START, "frugal", max_shots=100)
    for _ in range(2):
        resumed = train(cost(), START, "frugal", **options)
        for name in "weight_history", "costs", "shots", "stop_reason":
            assert_array_equal(getattr(resumed, name), getattr(whole, name))


def test_frugal_takes_a_reuploading_cost_on_another_device():
    def circuit(weights, row, wires):
        qml.RY(weights[0] * row[0], wires[0])

    ansatz = pe.CustomAnsatz(circuit, 1, 1, reupload=True)
    qnode = pe.cost_qnode(ansatz, pe.Dataset([[0.0], [1.0]], [0, 1]), shots=1, seed=0)
    result = train(qnode, [0.5], "frugal", steps=0, max_shots=10**8)
    assert_allclose(result.costs, (1 + np.cos(0.5)) / 4, atol=0.01)


def test_frugal_sends_one_job_a_step():
    pytest.importorskip("qiskit_aer")
    from pqc_embed.frontend.resource_counter import counting

    with counting() as ledger:
        train(cost(device="pqc_embed.qiskit"), START, "frugal", steps=1, max_shots=5000)
    assert ledger.jobs == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: train(cost(), START, max_shots=9), "`max_shots` must pay"),
        (lambda: train(cost(), START, max_shots=0), "`max_shots`"),
        (lambda: train(cost(shots=None), START, max_shots=99), "can be counted"),
        (lambda: train(cost(), START, "frugal"), "`max_shots` must be a number"),
        (lambda: train(cost(shots=None), START, "frugal", max_shots=99), "have shots"),
        (lambda: train(np.sum, START, "frugal", max_shots=99), "be a QNode"),
        (lambda: pe.budget(pe.Hierarchical(2), DATA, optimizer="frugal"), "'frugal'"),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
