import os
import pickle
import subprocess
import sys

import numpy as np
import pennylane as qml
import pytest
from joblib import Parallel, delayed
from numpy.testing import assert_allclose, assert_array_equal
from pennylane import numpy as pnp
from pennylane.exceptions import DeviceError
from reference import ramp, random_circuit, random_dataset

import pqc_embed as pe
from pqc_embed.simulator import engine, executable

TREE = "pqc_embed.tree"
WIRES = ["a", 0, "b", 3]
MATRIX = np.array([[1, 2 - 1j], [2 + 1j, -0.5]])
MEASUREMENTS = [
    lambda: qml.expval(qml.X("a") @ qml.Y(0) @ qml.Z(3)),
    lambda: qml.expval(qml.X("a") + 0.5 * qml.Z("a") @ qml.Z("b") + 2 * qml.I(0)),
    lambda: qml.expval(qml.Hermitian(MATRIX, 0) @ qml.X("a")),
    lambda: qml.expval(qml.Projector([0, 1], ["b", 0])),
    lambda: qml.probs(wires=["b", "a", 3]),
    lambda: qml.probs(),
    lambda: (qml.expval(qml.Z(0)), qml.probs(op=qml.X("a")), qml.expval(qml.Z(0))),
    lambda: qml.var(qml.Y("b")),
]


def joined(circuit, device, **options):
    qnode = qml.QNode(circuit, qml.device(device), **options)
    return lambda *args: qml.math.hstack(r) if isinstance(r := qnode(*args), tuple) else r


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(32))
def test_random_circuits_match_default_mixed(seed):
    apply, n = random_circuit(seed, WIRES, depth=10, channels=True)

    def circuit(x):
        apply(x)
        return MEASUREMENTS[seed % len(MEASUREMENTS)]()

    x = pnp.array(np.random.default_rng(seed).normal(size=n))
    ours, theirs = joined(circuit, TREE), joined(circuit, "default.mixed")
    assert_allclose(ours(x), theirs(x), 0, 1e-10)
    assert_allclose(qml.jacobian(ours)(x), qml.jacobian(theirs)(x), 0, 1e-10)


def test_reduced_states():
    apply, _ = random_circuit(1, WIRES, depth=10, channels=True)

    def circuit(x):
        apply(x)
        return qml.density_matrix([3, "a"]), qml.purity(["b"]), qml.mutual_info([0], [3])

    results = [qml.QNode(circuit, qml.device(d))(np.arange(4.0)) for d in (TREE, "default.mixed")]
    for ours, theirs in zip(*results, strict=True):
        assert_allclose(ours, theirs, 0, 1e-10)


def batched(w, data):
    qml.AngleEmbedding(data, [0, 1], rotation="Y")
    qml.Rot(*w, 0)
    qml.CRX(50 * data[..., 0], [0, 1])
    qml.IsingYY(data[..., 1], [1, 2])
    qml.RY(data[..., 1], 1)
    qml.AmplitudeDamping(0.2, 1)
    return qml.probs(wires=[1, 0])


@pytest.mark.slow
@pytest.mark.parametrize("rows", [1, 2, 3, 33])
def test_batches_equal_a_loop(rows):
    rng = np.random.default_rng(rows)
    args = pnp.array(rng.random(3)), pnp.array(rng.normal(size=(rows, 2)))
    factors = rng.random((rows, 4))
    ours, single = joined(batched, TREE), joined(batched, "default.mixed")

    def loop(w, data):
        return pnp.stack([single(w, row) for row in data])

    assert_allclose(np.array(ours(*args)), np.array(loop(*args)), 0, 1e-10, strict=True)
    found, wanted = (
        qml.grad(lambda *a, f=f: pnp.sum(factors * f(*a)))(*args) for f in (ours, loop)
    )
    assert_allclose(np.append(*found), np.append(*wanted), 0, 1e-10)


def test_batched_matrices():
    def circuit(t):
        qml.StatePrep(np.eye(2), 0)
        qml.QubitUnitary(qml.RX.compute_matrix(np.array([0.3, 0.9])), 0)
        qml.RX(t, 0)
        return qml.expval(qml.Z(0))

    assert_allclose(qml.jacobian(joined(circuit, TREE))(pnp.array(0.1)), [-np.sin(0.4), np.sin(1)])


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["tree", "chain", "mera"])
@pytest.mark.parametrize(
    ("cost", "n", "block"),
    [("cnot", 7, "general"), ("fredkin", 6, "euler"), ("squared", 4, "general")],
)
def test_every_layout_cost_and_method(layout, cost, n, block):
    ansatz, data = pe.Hierarchical(n, layout, block), random_dataset(0, 5, n)
    weights = ansatz.initial_weights(0)
    peer = pe.cost_qnode(ansatz, data, cost, device="lightning.qubit", diff_method="adjoint")
    value, gradient = peer(weights), qml.grad(peer)(weights)
    for method in "best", pe.hadamard_test, "parameter-shift":
        ours = pe.cost_qnode(ansatz, data, cost, device=TREE, diff_method=method)
        assert_allclose(ours(weights), value, 0, 1e-10)
        assert_allclose(qml.grad(ours)(weights), gradient, 0, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["indexed", "unindexed"])
@pytest.mark.parametrize("rows", [7, 70])
def test_encodings(encoding, rows):
    args = pe.Hierarchical(2), random_dataset(0, rows, 2), "cnot", encoding
    ours, theirs = (pe.cost_qnode(*args, d, "best") for d in (TREE, "default.qubit"))
    assert_allclose(qml.grad(ours)(ramp(9)), qml.grad(theirs)(ramp(9)), 0, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["best", pe.hadamard_test])
def test_jax_and_torch(jax, method):
    import torch

    ansatz, data = pe.Hierarchical(2), random_dataset(0, 3, 2)
    args = np.array(ramp(9)), np.array(data.angles)
    model = pe.model_qnode(ansatz, TREE, diff_method=method)
    expected = qml.jacobian(pe.model_qnode(ansatz))(*map(pnp.array, args))
    by_jax = jax.jacobian(model, argnums=(0, 1))
    for found in (
        by_jax(*map(jax.numpy.array, args)),
        jax.jit(by_jax)(*args),
        torch.autograd.functional.jacobian(model, tuple(map(torch.tensor, args))),
    ):
        for part, wanted in zip(found, expected, strict=True):
            assert_allclose(part, wanted, 0, 1e-10)


def test_vmap_over_weights(jax):
    cost = pe.cost_qnode(
        pe.Hierarchical(2), random_dataset(0, 3, 2), device=TREE, diff_method="best"
    )
    starts = np.random.default_rng(0).normal(size=(3, 9))
    expected = [qml.grad(cost)(pnp.array(w)) for w in starts]
    assert_allclose(jax.vmap(jax.grad(cost))(jax.numpy.array(starts)), expected, 0, 1e-12)


def test_one_gate_object_in_two_places():
    gate = qml.RX(0.3, 0)
    tape = qml.tape.QuantumScript([gate, gate], [qml.expval(qml.Z(0))])
    assert_allclose(qml.device(TREE).compute_vjp(tape, 1.0), [-np.sin(0.6)] * 2)


def test_shots_are_seeded_shared_and_tracked():
    def draw(device):
        @qml.qnode(device, shots=[4000, 10])
        def bell():
            qml.RY(1.0, 0)
            qml.CNOT([0, 1])
            return qml.sample(qml.X(0) @ qml.X(1)), qml.sample(qml.X(0)), qml.sample(qml.X(1))

        return bell()[0]

    device = qml.device(TREE, seed=0)
    twin = pickle.loads(pickle.dumps(device))
    with qml.Tracker(device) as tracker:
        both, first, second = draw(device)
    assert_array_equal(both, first * second)
    assert_array_equal(both, draw(twin)[0])
    assert_allclose(both.mean(), np.sin(1), atol=4 * np.cos(1) / np.sqrt(4000))
    assert tracker.totals["shots"] == 4010


def wide(seed, n=1024, rows=70):
    ansatz = pe.Hierarchical(n, block="general")
    cost = pe.cost_qnode(
        ansatz, random_dataset(seed, rows, n), "squared", device=TREE, diff_method="best"
    )
    return cost, ansatz.initial_weights(seed)


def test_a_wide_gradient_matches_finite_differences_and_reaches_the_leaves():
    cost, weights = wide(0)
    gradient = qml.grad(cost)(weights)
    step = 1e-6 * np.random.default_rng(0).normal(size=len(weights))
    assert_allclose(2 * gradient @ step, cost(weights + step) - cost(weights - step), 1e-6)
    assert np.abs(gradient[: 3 * 1024]).mean() > 1e-7


def wide_gradient(seed):
    cost, weights = wide(seed, 64, 300)
    return qml.grad(cost)(weights)


@pytest.mark.slow
def test_tiles_threads_and_processes_agree(monkeypatch):
    expected = [wide_gradient(seed) for seed in range(2)]
    assert_array_equal(
        Parallel(2)(delayed(qml.grad(cost))(w) for cost, w in (wide(k, 64, 300) for k in range(2))),
        expected,
    )
    monkeypatch.setattr(engine, "_CHUNK_WORK", 1000)
    assert_allclose(wide_gradient(0), expected[0], 0, 1e-14)
    monkeypatch.setattr(engine, "_TILE_BYTES", 0)
    assert_allclose(wide_gradient(0), expected[0], 0, 1e-14)
    device = qml.device(TREE)
    tapes = [
        qml.workflow.construct_tape(cost)(np.array(w))
        for cost, w in (wide(k, 64) for k in range(4))
    ]
    assert Parallel(4, "threading")(map(delayed(device.execute), tapes)) == [*device.execute(tapes)]


@pytest.mark.slow
def test_it_runs_where_no_cache_can_be_written():
    script = """
import tempfile, pennylane as qml
def refuse(*args, **kwargs):
    raise PermissionError
tempfile.TemporaryFile = refuse  # Numba's test for a writable folder, which root always passes.
tape = qml.tape.QuantumScript([qml.X(0)], [qml.expval(qml.Z(0))])
print(qml.device("pqc_embed.tree").execute(tape))
"""
    assert (
        subprocess.check_output([sys.executable, "-c", script], env=os.environ).strip() == b"-1.0"
    )


def test_plans_are_reused(mocker):
    ansatz = pe.Hierarchical(32)
    cost = pe.cost_qnode(ansatz, random_dataset(0, 3, 32), device=TREE)
    qml.grad(cost)(ansatz.initial_weights(0))
    planned = mocker.spy(executable, "plan_of")
    qml.grad(cost)(ansatz.initial_weights(1))
    assert not planned.called


@pytest.mark.slow
def test_mera_trains_at_16_qubits():
    angles = np.random.default_rng(0).uniform(0, np.pi / 2, (64, 16))
    data = pe.Dataset(angles, angles[:, 5] > angles[:, 10])
    ansatz = pe.Hierarchical(16, "mera", "general")
    cost = pe.cost_qnode(ansatz, data, "squared", device=TREE, diff_method="best")
    result = pe.train(cost, ansatz.initial_weights(0), learning_rate=0.05, steps=100)
    predicted = pe.model_qnode(ansatz, TREE)(result.weights, angles) > 0.5
    assert np.mean(predicted == data.labels) > 0.9


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda: (qml.QFT(range(48)), qml.probs())[1], r"or a state vector of 48.*none can run it"),
        (lambda: qml.probs(wires=range(60)), "cluster of 30 qubits"),
        (lambda: qml.state(), "state"),
        (lambda: (qml.Projector([0], 0), qml.probs(0))[1], "Projector.*trace"),
    ],
)
def test_refusals(body, message):
    with pytest.raises(DeviceError, match=message):
        qml.QNode(body, qml.device(TREE))()


def test_two_traced_calls_keep_their_own_gradients():
    ansatz, data = pe.Hierarchical(2), [random_dataset(seed, 3, 2) for seed in range(2)]

    def gradient(device):
        a, b = (pe.cost_qnode(ansatz, d, device=device, diff_method="best") for d in data)
        return qml.grad(lambda w: b(w) * a(2 * w) ** 2 + 3 * a(w))(ramp(9))

    assert_allclose(gradient(TREE), gradient("default.qubit"), 0, 1e-12)


def test_a_gate_before_the_dataset_is_refused():
    cost = pe.cost_qnode(pe.Hierarchical(2), random_dataset(0, 3, 2), device=TREE)
    tape = qml.workflow.construct_tape(cost)(np.zeros(9))
    with pytest.raises(DeviceError, match="first operation"):
        qml.device(TREE).execute(tape.copy(operations=[qml.X(0), *tape.operations]))


def test_the_gradient_of_a_purity_is_refused():
    def circuit(x):
        qml.RY(x, 0)
        qml.CNOT([0, 1])
        return qml.purity([0])

    with pytest.raises(DeviceError, match="gradient of purity"):
        qml.grad(joined(circuit, TREE))(pnp.array(0.4))


def test_evolution_and_variance_of_a_sum():
    def circuit(x):
        qml.evolve(qml.X(0) + qml.Z(0), x)
        return qml.var(qml.X(0) + 2 * qml.Z(0))

    x, turn = pnp.array(0.3), 0.3 * np.sqrt(8)
    mean = 1.5 + np.cos(turn) / 2
    assert_allclose(qml.grad(joined(circuit, TREE))(x), mean * np.sin(turn) * np.sqrt(8), 1e-6)
    assert_allclose(qml.QNode(circuit, qml.device(TREE, seed=0), shots=10**5)(x), 5 - mean**2, 0.05)
