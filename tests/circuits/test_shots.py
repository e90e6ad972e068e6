import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import ramp, random_dataset
from scipy import stats

import pqc_embed as pe

TREE = "pqc_embed.tree"
ONE = pe.Hierarchical(1)
# Rows far apart, so that a fixed number of shots per row would have too small a variance.
DATA = pe.Dataset([[0.1], [0.2], [1.5]], [0, 1, 0], [3, 1, 1])


def assert_binomial(counts, shots, p):
    edges = np.unique(stats.binom.ppf([0.1, 0.3, 0.5, 0.7, 0.9], shots, p))
    expected = np.diff([0, *stats.binom.cdf(edges, shots, p), 1]) * len(counts)
    found = np.bincount(np.searchsorted(edges, np.rint(counts)), minlength=len(expected))
    assert_allclose(counts, np.rint(counts), atol=1e-9)
    assert stats.chisquare(found, expected).pvalue > 1e-3


@pytest.mark.parametrize(
    ("device", "encoding", "noise"),
    [
        ("default.qubit", "mixed", None),
        ("default.qubit", "indexed", None),
        ("lightning.qubit", "mixed", pe.Depolarizing(0.8)),
        (TREE, "mixed", None),
        (TREE, "mixed", pe.Depolarizing(0.8, "gate")),
    ],
)
def test_the_sampled_cost_is_binomial(device, encoding, noise):
    exact, sampled = (
        pe.cost_qnode(ONE, DATA, "cnot", encoding, device, shots=s, noise=noise, seed=0)
        for s in (None, 40)
    )
    assert_binomial([40 * sampled([0.1, 0.2, 0.3]) for _ in range(300)], 40, exact([0.1, 0.2, 0.3]))


@pytest.mark.parametrize("device", ["default.qubit", TREE])
def test_the_sampled_gradient_is_binomial(device):
    noise = pe.Depolarizing(0.98)
    exact, sampled = (
        qml.grad(pe.cost_qnode(ONE, DATA, device=device, shots=s, noise=noise, seed=0))
        for s in (None, 30)
    )
    draws = np.array([sampled(3 * ramp(3)) for _ in range(150)])
    for column, slope in zip(draws.T, exact(3 * ramp(3)), strict=True):
        assert_binomial(30 * (column + 0.5), 30, slope + 0.5)


@pytest.mark.parametrize("device", ["default.qubit", TREE])
@pytest.mark.parametrize("rows", [4, 100_000])
def test_shots_are_the_total_per_circuit(device, rows):
    cost = pe.cost_qnode(ONE, random_dataset(0, rows, 1), device=device, shots=500, seed=0)
    with qml.Tracker(cost.device) as tracker:
        qml.grad(cost)(ramp(3))
    assert tracker.totals["shots"] == 500 * (1 + 3)


@pytest.mark.parametrize(
    "device",
    ["default.qubit", "default.mixed", "lightning.qubit", TREE, "qiskit.aer", "cirq.simulator"],
)
def test_seeds_repeat_a_run_but_not_a_call(device):
    def calls(seed):
        model = pe.model_qnode(ONE, device, shots=1000, seed=seed)
        return np.array([model([1, 2, 3], [[0.5]] * 3) for _ in range(2)])

    first = calls(0)
    assert_array_equal(first, calls(0))
    assert len(np.unique(first)) > 3
    exact = pe.model_qnode(ONE)([1, 2, 3], [0.5])
    assert_allclose(first, exact, atol=0.07)
    assert_allclose(pe.model_qnode(ONE, device)([1, 2, 3], [0.5]), exact, atol=1e-12)


def fake_backend():
    from qiskit_ibm_runtime.fake_provider import FakeJakartaV2

    return qml.device("qiskit.remote", wires=3, backend=FakeJakartaV2(), seed_transpiler=0)


@pytest.mark.parametrize(
    "device",
    [
        "default.qubit",
        "default.mixed",
        "lightning.qubit",
        TREE,
        "qiskit.aer",
        fake_backend,
        "cirq.simulator",
    ],
)
def test_one_model_trains_on_seven_devices(device):
    data = pe.Dataset([[0.0], [np.pi / 2]], [0, 1])
    cost = pe.cost_qnode(
        ONE, data, device=device() if callable(device) else device, shots=400, seed=0
    )
    result = pe.train(cost, [0.9, 0.1, 0.9], learning_rate=0.25, steps=2)
    assert result.costs[0] > 0.5 > 0.3 > result.costs[-1]
    assert result.shots.sum() == pe.budget(ONE, data, shots=400, steps=2).shots == 400 * 9


@pytest.mark.parametrize(
    ("name", "encoding", "method", "optimizer", "wires"),
    [
        ("cnot", "indexed", pe.hadamard_test, "adam", 5),
        ("squared", "mixed", "parameter-shift", "adam", 4),
        ("fredkin", "mixed", "best", "adam", 3),
        ("squared", "mixed", "spsa", "rotosolve", 4),
    ],
)
def test_budget_matches_the_run(name, encoding, method, optimizer, wires):
    plan = pe.budget(
        ONE, DATA, name, encoding, diff_method=method, shots=7, optimizer=optimizer, steps=3
    )
    device = qml.device("default.qubit", wires=plan.wires, seed=0)
    with qml.Tracker(device) as tracker:
        result = pe.train(
            pe.cost_qnode(ONE, DATA, name, encoding, device, method, 7, seed=0),
            ramp(3),
            optimizer,
            steps=3,
        )
    assert (plan.wires, plan.circuits, plan.shots) == (
        wires,
        result.circuits.sum(),
        tracker.totals["shots"],
    )


@pytest.mark.parametrize("name", ["qiskit.aer", "cirq.simulator", "cirq.mixedsimulator"])
def test_plugin_device_objects(xor, name):
    ansatz, device = pe.Hierarchical(2), qml.device(name, wires=4)
    weights = ansatz.initial_weights(0)
    exact, sampled = (
        pe.cost_qnode(ansatz, xor, device=d, shots=s) for d, s in [(TREE, None), (device, 4000)]
    )
    assert_allclose(sampled(weights), exact(weights), atol=0.05)  # Six standard errors.
    assert_allclose(qml.grad(sampled)(weights), qml.grad(exact)(weights), atol=0.05)
