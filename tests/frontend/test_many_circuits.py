"""The short ways for small circuits that are run very often, against the plain ones."""

import pickle

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose

import pqc_embed as pe
from pqc_embed.frontend.compiled_call import CompiledCall
from pqc_embed.frontend.resource_counter import counting
from pqc_embed.training import batch_evaluation, loop

TREE = "pqc_embed.tree"
X, Y, Z = qml.X, qml.Y, qml.Z
SUMS = {
    "Ising": Z(0) @ Z(1) + Z(1) @ Z(2) + 0.7 * X(0) + 0.7 * X(1) - X(2),
    "with a constant": qml.Hamiltonian([0.5, 2, -1], [qml.I(0), Y(2) @ X(0), Z(0)]),
    "with a word twice": qml.sum(X(0) @ Z(1), Y(1), 2 * (Z(1) @ X(0)), -1 * Y(1)),
    "grouped": qml.Hamiltonian([1, 2, 3], [X(0) @ X(1), Y(0) @ Y(1), Z(2)], grouping_type="qwc"),
    "with a Hadamard": qml.H(0) + Z(1),
}
BASES = {
    "Ising": 2,
    "with a constant": 2,
    "with a word twice": 2,
    "grouped": 2,
    "with a Hadamard": 1,  # Its terms are on different wires.
}


def energy(observable, shots=None, seed=0, scale=(1,)):
    @qml.qnode(qml.device(TREE, seed=seed), shots=shots)
    def circuit(w):
        for k in range(3):
            qml.RX(scale[0] * w[k], k)
        qml.CNOT([0, 1])
        qml.Rot(w[0], 0.4, w[1] + w[2], 2)
        qml.CZ([2, 1])
        return qml.expval(observable)

    return circuit


@pytest.mark.parametrize("shots", [50, [20, 30]])
@pytest.mark.parametrize("name", SUMS)
def test_a_sum_gets_the_same_shots_as_its_separate_circuits(name, shots):
    """With a tracker, the device has PennyLane split the tape by basis."""
    w, together, apart = (
        np.array([[0.3, 1], [1.1, 2], [-0.6, 3]]),
        *(energy(SUMS[name], shots) for _ in "ab"),
    )
    with qml.Tracker(apart.device) as tracker:
        expected = apart(w)
    assert_allclose(together(w), expected, atol=1e-12)
    counted = loop.with_counting(together)
    with counting(limit=np.inf) as counter:
        counted(w)
    # PennyLane's tracker would count a term that is no Pauli word as a circuit of its own.
    assert counter.shots == BASES[name] * 2 * 50
    assert tracker.totals["simulations"] == BASES[name]
    assert_allclose(energy(SUMS[name], 10**9)(w), energy(SUMS[name])(w), atol=1e-3)


@pytest.mark.slow
def test_frugal_takes_the_same_steps_with_its_points_as_rows(monkeypatch, mocker):
    def run():
        return pe.train(
            energy(Z(0) @ Z(2), 10), [0.3, 1.1, -0.6], "frugal", max_shots=400, progress=False
        )

    made = mocker.spy(loop.LockedQNode, "construct")
    recorded = run()
    assert made.call_count < recorded.steps + 5
    monkeypatch.setattr(batch_evaluation, "compiled_points", lambda *_: None)
    plain = run()
    assert_allclose(recorded.weight_history, plain.weight_history, atol=1e-12)
    assert (recorded.circuits == plain.circuits).all() and (recorded.shots == plain.shots).all()


def test_a_recording_that_has_gone_stale_is_dropped():
    scale, points = [1], np.array([[0.3, 1.1, -0.6], [1, 2, 3]])
    evaluate = batch_evaluation.BatchEvaluator(
        loop.with_counting(energy(SUMS["Ising"], 1, scale=scale)), points[0]
    )
    for scale[0] in 1, 2:
        assert_allclose(
            evaluate(points, 10**9), energy(SUMS["Ising"], scale=scale)(points.T), atol=1e-3
        )


@pytest.mark.parametrize(
    ("ansatz", "cost", "noise"),
    [
        (pe.Hierarchical(4), "cnot", None),
        (pe.Hierarchical(4, "mera", "general"), "fredkin", None),
        (pe.Hierarchical(4, "qcnn", shared=True), "cnot", None),
        (pe.Hierarchical(4), "squared", None),
        (pe.Hierarchical(4), "cnot", pe.Depolarizing(0.99, "gate")),
    ],
)
def test_a_costs_compiled_points_equal_its_calls(iris, ansatz, cost, noise):
    exact, sampled = (
        pe.cost_qnode(ansatz, iris, cost, device=TREE, shots=shots, noise=noise, seed=0)
        for shots in (None, 1)
    )
    weights = np.array(ansatz.initial_weights(0))
    points = weights + np.kron(np.eye(len(weights)), [[0.7], [-2]])
    evaluate = batch_evaluation.BatchEvaluator(loop.with_counting(sampled), weights)
    assert evaluate.compiled
    assert_allclose(evaluate(points, 10**14), list(map(exact, points)), atol=1e-6)


def test_a_tracker_sees_the_points():
    points = np.array([[0.3, 1.1, -0.6], [1, 2, 3]])
    free, watched = (
        batch_evaluation.BatchEvaluator(loop.with_counting(energy(SUMS["Ising"], 1)), points[0])
        for _ in "ab"
    )
    with qml.Tracker(watched.cost.device) as tracker:
        assert_allclose(watched(points, 10**9), free(points, 10**9), atol=1e-3)
    assert tracker.totals["shots"] == 2 * 2 * 10**9


def test_weights_in_the_observable_are_not_taken_for_constants():
    @qml.qnode(qml.device(TREE, seed=0), shots=1)
    def circuit(w):
        qml.RX(w[0], 0)
        return qml.expval(w[1] * Z(0) + X(0))

    points = np.array([[0.3, 2], [1, -3]])
    evaluate = batch_evaluation.BatchEvaluator(loop.with_counting(circuit), points[0])
    assert_allclose(evaluate(points, 10**9), np.cos(points[:, 0]) * points[:, 1], atol=1e-3)


@pytest.mark.parametrize("noise", [None, pe.Depolarizing(0.99), pe.Depolarizing(0.99, "gate")])
@pytest.mark.parametrize(
    ("cost", "options"), [("fredkin", {}), ("squared", {"votes": 9, "classes": 2})]
)
def test_a_compiled_call_equals_the_first(cost, options, noise, mocker):
    ansatz, rng = pe.Hierarchical(5, block="general", **options), np.random.default_rng(0)
    data = pe.Dataset(rng.random((2, 5)), np.eye(2) if options else [0.3, 1])
    build = lambda: pe.cost_qnode(ansatz, data, cost, device=TREE, diff_method="best", noise=noise)  # noqa: E731
    repeated, short = build(), mocker.spy(CompiledCall, "differentiable")
    for seed in range(3):
        w, first = ansatz.initial_weights(seed), build()
        # Two calls in one trace must each keep their own weights.
        found = qml.grad(lambda w: repeated(w) ** 2 + repeated(2 * w))
        expected = qml.grad(lambda w, first=first: first(w) ** 2 + build()(2 * w))
        assert_allclose(found(w), expected(w), atol=1e-14)
        assert_allclose(found.forward, expected.forward, atol=1e-14)
    assert short.call_count == 5
    with pytest.raises(ValueError, match="`weights` must be finite"):
        qml.grad(repeated)(w * np.nan)
    with pytest.raises(ValueError, match="`max_diff` must be at least 2"):
        qml.jacobian(qml.grad(repeated))(w)
    assert_allclose(qml.grad(pickle.loads(pickle.dumps(repeated)))(w), qml.grad(first)(w))
    result = pe.train(repeated, w, steps=4, progress=False)
    assert result.circuits.tolist() == [1] * 5
