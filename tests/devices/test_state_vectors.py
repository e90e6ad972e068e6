"""State vectors in the tree device, against PennyLane's simulators."""

import tracemalloc

import numba
import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane.exceptions import DeviceError
from scipy.stats import unitary_group

import pqc_embed as pe
from pqc_embed.simulator import state_engine

TREE = "pqc_embed.tree"


@pytest.fixture
def widths(mocker):
    """The widths of the state vectors that have been run."""
    spy = mocker.spy(state_engine._States, "__init__")
    return lambda: {call.args[1].program.n_qubits for call in spy.call_args_list}


def layers(weights, wires):
    qml.StronglyEntanglingLayers(weights.reshape(4, len(wires), 3), wires)


def dense(n_qubits):
    return pe.CustomAnsatz(layers, n_qubits, 12 * n_qubits)


def dataset(n_qubits, n_rows=3):
    rng = np.random.default_rng(0)
    return pe.Dataset(
        rng.uniform(0, 1.5, (n_rows, n_qubits)), np.arange(n_rows) % 2, 1 + rng.random(n_rows)
    )


GATES = [
    lambda t, a, b, c: qml.RX(t, a),
    lambda t, a, b, c: qml.PauliRot(t, "YX", [a, b]),
    lambda t, a, b, c: qml.PauliRot(t, "IY", [a, b]),
    lambda t, a, b, c: qml.IsingZZ(t, [a, b]),
    lambda t, a, b, c: (qml.CY([a, b]), qml.CZ([b, c]), qml.T(a)),
    lambda t, a, b, c: (qml.Toffoli([a, b, c]), qml.SX(b)),
    lambda t, a, b, c: qml.QubitUnitary(unitary_group.rvs(4, random_state=c), [a, b]),
    lambda t, a, b, c: qml.CRY(t, [a, b]),
]


def random_gates(x, rows, n, seed):
    rng = np.random.default_rng(seed)
    for wire in range(n):
        qml.RY(rows * (1 + wire), wire)
    for k in range(6 * n):
        angle = x[k % len(x)] * (rows if k % 7 == 0 else 1)
        GATES[k % len(GATES)](angle, *map(int, rng.choice(n, 3, replace=False)))
    for wire in range(n - 1):
        qml.CNOT([wire + 1, wire])


# A block has 11 qubits, and from 17 on the threads share one state.
@pytest.mark.parametrize(
    ("n", "n_rows"),
    [(6, 1), (7, 5), (11, 3), (12, 33), (13, 2), pytest.param(17, 2, marks=pytest.mark.slow)],
)
def test_values_and_gradients_of_random_circuits(n, n_rows, widths):
    def circuit(x, rows):
        random_gates(x, rows, n, seed=n)
        word = qml.prod(qml.X(0), qml.Y(1), *map(qml.Z, range(2, n)))
        return qml.expval(word + 0.3 * qml.Y(3) @ qml.Y(5)), qml.probs([4, 0, 2]), qml.var(qml.X(1))

    def total(device, x, rows):
        energy, chances, variance = qml.QNode(circuit, device, diff_method="best")(x, rows)
        return qml.math.sum(
            (energy + chances @ np.arange(8.0) + variance) * np.arange(1, n_rows + 1)
        )

    def by_rows(x, rows):
        qnode = qml.QNode(circuit, qml.device("lightning.qubit"), diff_method=None)
        results = [qnode(x, row) for row in rows]
        return sum((k + 1) * (e + p @ np.arange(8.0) + v) for k, (e, p, v) in enumerate(results))

    rng = np.random.default_rng(0)
    x, rows, dx, d_rows = (rng.normal(size=size) for size in (5, n_rows, 5, n_rows))
    gradient = qml.grad(lambda x, rows: total(qml.device(TREE), x, rows))
    by_x, by_row = gradient(qml.numpy.array(x), qml.numpy.array(rows))
    up, down = (by_rows(x + h * dx, rows + h * d_rows) for h in (1e-6, -1e-6))
    assert_allclose(gradient.forward, (up + down) / 2, rtol=1e-9)
    assert_allclose(by_x @ dx + by_row @ d_rows, (up - down) / 2e-6, rtol=1e-6)
    assert widths() == {n}


def test_a_reduced_state_and_shots(widths):
    def circuit(measurement):
        random_gates(np.arange(5.0), 0.3, 9, seed=1)
        return measurement()

    def run(device, measurement, shots=None):
        return qml.QNode(circuit, qml.device(device, seed=0), shots=shots)(measurement)

    reduced, energy = (
        lambda: qml.density_matrix([5, 1]),
        lambda: qml.expval(qml.X(0) @ qml.Y(8) - qml.Z(0)),
    )
    assert_allclose(run(TREE, reduced), run("default.qubit", reduced), atol=1e-12)
    assert_allclose(run(TREE, energy, 10**8), run("default.qubit", energy), atol=1e-3)
    assert widths() == {9}


@pytest.mark.parametrize(
    "method",
    [
        "best",
        "hadamard-test",
        "hadamard-joint",
        pytest.param("parameter-shift", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("cost", ["cnot", "fredkin", "squared"])
def test_no_cost_widens_the_state(cost, method, widths):
    ansatz, data = dense(6), dataset(6)
    w, model = ansatz.initial_weights(0), pe.model_qnode(ansatz, diff_method="backprop")

    def by_hand(w):
        errors = (1 - 2 * data.labels) * model(w, data.angles) + data.labels
        return qml.math.sum(
            data.sample_weight * {"cnot": errors, "fredkin": errors / 2, "squared": errors**2}[cost]
        )

    ours = pe.cost_qnode(ansatz, data, cost, device=TREE, diff_method=method)
    assert_allclose(ours(w), by_hand(w))
    assert_allclose(qml.grad(ours)(w), qml.grad(by_hand)(w), atol=1e-12)
    assert widths() == {6}


def test_the_joint_readout_with_shots_on_a_state_vector(widths):
    ansatz, data = dense(7), dataset(7)
    w, options = ansatz.initial_weights(0), {"device": TREE, "seed": 0}
    sampled = pe.cost_qnode(ansatz, data, diff_method="hadamard-joint", shots=10**10, **options)
    assert_allclose(
        qml.grad(sampled)(w), qml.grad(pe.cost_qnode(ansatz, data, **options))(w), atol=1e-4
    )
    assert widths() == {7}


def test_a_state_vector_goes_on_as_a_mixture_after_a_channel(widths):
    def circuit(w):
        layers(w, range(7))
        qml.AmplitudeDamping(0.3, 2)
        qml.CRX(w[0], [2, 4])
        qml.DepolarizingChannel(0.1, 4)
        return qml.expval(qml.Y(4))

    w = dense(7).initial_weights(0)
    found, expected = (
        qml.grad(qml.QNode(circuit, qml.device(name))) for name in (TREE, "default.mixed")
    )
    assert_allclose(found(w), expected(w), atol=1e-12)
    assert_allclose(found.forward, expected.forward)
    assert widths() == {7}


@pytest.mark.parametrize("noise", [None, pe.Depolarizing(0.99, "gate")])
def test_states_that_are_given_by_their_amplitudes(noise, widths):
    n = 6 if noise else 12
    states = np.random.default_rng(0).normal(size=(5, 2**n, 2)) @ [1, 1j]
    states /= np.linalg.norm(states, axis=1, keepdims=True)
    ansatz, options = dense(n), {"feature_map": qml.StatePrep, "noise": noise}
    w, other = np.array(ansatz.initial_weights(0)), "default.mixed" if noise else "default.qubit"
    expected = pe.model_qnode(ansatz, other, **options)(w, states)
    assert_allclose(pe.model_qnode(ansatz, TREE, **options)(w, states), expected)

    @qml.qnode(qml.device(TREE))
    def own(w):
        qml.AmplitudeEmbedding(3 * states, range(n), normalize=True)
        layers(w, range(n))
        return qml.probs(0)

    assert noise or np.allclose(own(w)[:, 1], expected)
    assert widths() == {n}


def test_each_term_of_a_wide_sum_takes_only_its_own_light_cone(widths):
    def circuit(w, blocks):
        for block in blocks:
            layers(w, range(8 * block, 8 * block + 8))
        return qml.expval(qml.sum(*(qml.Z(8 * b) @ qml.X(8 * b + 5) for b in blocks), qml.I(0)))

    w = np.array(dense(8).initial_weights(0))
    one = qml.QNode(circuit, qml.device("default.qubit"))(w, [0]) - 1
    assert_allclose(qml.QNode(circuit, qml.device(TREE))(w, range(10)), 10 * one + 1)
    assert widths() == {8}


@pytest.mark.slow
@pytest.mark.parametrize(("n", "n_rows"), [(12, 150), (17, 2)])
def test_the_number_of_threads_changes_no_digit(n, n_rows, monkeypatch):
    cost = pe.cost_qnode(dense(n), dataset(n, n_rows), device=TREE, diff_method="best")
    found = []
    for n_threads in 1, 3:
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", n_threads)
        found.append(qml.grad(cost)(dense(n).initial_weights(0)))
    assert (found[0] == found[1]).all()


@pytest.mark.slow
def test_memory_does_not_grow_with_the_rows():
    def peak(n_rows):
        cost = pe.cost_qnode(
            dense(12), dataset(12, n_rows), "squared", device=TREE, diff_method="best"
        )
        qml.grad(cost)(w := dense(12).initial_weights(0))
        tracemalloc.start()
        try:
            qml.grad(cost)(w + 1)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(2000) < 1.5 * peak(250)


@pytest.mark.parametrize("device", [TREE, "default.qubit", "lightning.qubit", "default.mixed"])
def test_what_no_simulator_can_hold_is_sent_to_none(device):
    def everything(weights, wires):
        qml.RY(weights[0], wires[0])
        qml.StronglyEntanglingLayers(np.ones((8, 48, 3)), wires)

    with pytest.raises(
        (DeviceError, MemoryError), match=r"none can run it|No simulator can hold"
    ) as error:
        pe.model_qnode(pe.CustomAnsatz(everything, 48, 1), device)([0.3], np.ones(48))
    assert "Use device" not in str(error.value)


@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit"])
def test_a_wide_tree_is_sent_to_the_tree_device(device):
    with pytest.raises(MemoryError, match=r"Use device='pqc_embed.tree', or 'default.mixed'"):
        pe.model_qnode(pe.Hierarchical(64), device)


@pytest.mark.parametrize(
    ("device", "n", "n_rows", "method", "remedy"),
    [
        ("default.qubit", 12, 200, "parameter-shift", "Use device='pqc_embed.tree'"),
        ("lightning.qubit", 22, 10, "adjoint", "Use device='pqc_embed.tree'"),
        (TREE, 22, 2000, "best", "Use fewer rows"),
    ],
)
@pytest.mark.slow
@pytest.mark.filterwarnings("error:(This call|Each call like this) on")
def test_a_call_of_over_a_minute_says_so_first(device, n, n_rows, method, remedy):
    cost = pe.cost_qnode(dense(n), dataset(n, n_rows), device=device, diff_method=method)
    with pytest.raises(UserWarning, match=rf"{device} will take about [\d,]+ \w+\. {remedy}"):
        qml.grad(cost)(dense(n).initial_weights(0))
