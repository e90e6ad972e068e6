"""A simulator runs the copies of a model one by one, and gives the whole circuit's results."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose

import pqc_embed as pe

TREE = "pqc_embed.tree"
ROWS = np.random.default_rng(0).uniform(0, 1.5, (3, 2))
BY_WIRE = qml.NoiseModel(
    {qml.noise.wires_in([1, 2, 4]): lambda op, **_: qml.AmplitudeDamping(0.05, op.wires[0])}
)


def both(ansatz, data, cost, name, method, noise=None, **options):
    """Return the cost on a device that has room for one copy only, and the whole one."""
    device = qml.device(name, wires=ansatz.n_qubits + 1, seed=0)
    cut = pe.cost_qnode(ansatz, data, cost, "mixed", device, method, noise=noise, seed=0, **options)
    assert cut.device.plan.cut and not cut.device.plan.reuse
    method = method if "hadamard" in method else "best"
    return cut, pe.cost_qnode(ansatz, data, cost, device=TREE, diff_method=method, noise=noise)


def assert_same(cut, whole, w, tolerance=1e-11):
    assert_allclose(cut(w), whole(w), atol=tolerance)
    assert_allclose(qml.grad(cut)(w), qml.grad(whole)(w), atol=tolerance)


@pytest.mark.parametrize(
    ("name", "method", "noise"),
    [
        ("default.qubit", "backprop", None),
        ("default.qubit", "hadamard-test", pe.Depolarizing(0.99)),
        ("default.qubit", "hadamard-joint", None),
        ("default.qubit", "hadamard", None),
        ("lightning.qubit", "adjoint", None),
        ("lightning.qubit", "parameter-shift", pe.Depolarizing(0.99)),
        ("default.mixed", "backprop", pe.Depolarizing(0.95, "gate")),
        ("default.mixed", "hadamard-test", pe.Depolarizing(0.95, "gate")),
        ("default.mixed", "parameter-shift", BY_WIRE),
    ],
)
@pytest.mark.parametrize(
    ("cost", "options", "labels"),
    [
        ("least-squares", {}, [0.2, 1, 0.6]),
        pytest.param("fredkin", {"votes": 3}, [0.2, 1, 0.6], marks=pytest.mark.slow),
        pytest.param("cnot", {"classes": 2}, [[0, 1], [1, 0], [1, 0]], marks=pytest.mark.slow),
    ],
)
def test_the_cut_circuit_equals_the_whole(cost, options, labels, name, method, noise):
    ansatz = pe.Hierarchical(2, **options)
    assert_same(
        *both(ansatz, pe.Dataset(ROWS, labels, [1, 2, 3]), cost, name, method, noise),
        ansatz.initial_weights(0),
    )


@pytest.mark.parametrize("method", ["best", "hadamard-test"])
@pytest.mark.parametrize("kind", ["own ansatz", "feature map", "re-uploading"])
def test_a_users_circuit(kind, method):
    def layer(w, wires):
        qml.CRot(*w[:3], wires)
        qml.IsingXY(2 * w[3], wires)

    ansatz = pe.CustomAnsatz(layer, 2, 4)
    if kind == "re-uploading":
        ansatz = pe.CustomAnsatz(
            lambda w, x, on: (qml.IQPEmbedding(x, on), layer(w, on)), 2, 4, reupload=True
        )
    data = pe.Dataset(
        ROWS, [0, 1, 1], feature_map=qml.IQPEmbedding if kind == "feature map" else None
    )
    assert_same(*both(ansatz, data, "squared", "default.qubit", method), ansatz.initial_weights(0))


def test_a_measurement_in_mid_circuit():
    def circuit(w, wires):
        qml.CRY(w[0], wires[:2])
        qml.cond(qml.measure(wires[1]), qml.RY)(w[1], wires[0])

    ansatz, data = pe.CustomAnsatz(circuit, 6, 2), pe.Dataset(np.tile(ROWS, 3), [0, 1, 1])
    cut, whole = (
        pe.cost_qnode(ansatz, data, "squared", device=d, diff_method="best")
        for d in ("default.qubit", TREE)
    )
    assert cut.device.plan.cut
    assert_same(cut, whole, ansatz.initial_weights(0))


@pytest.mark.slow
@pytest.mark.parametrize("framework", ["torch", "jax", "jax.jit"])
@pytest.mark.parametrize("method", ["best", "parameter-shift"])
def test_under_other_frameworks(framework, method, jax):
    module, ansatz = pytest.importorskip(framework.split(".")[0]), pe.Hierarchical(1, votes=3)
    cut, whole = both(
        ansatz, pe.Dataset(ROWS[:, :1], [0, 1, 1]), "squared", "default.qubit", method
    )
    w = ansatz.initial_weights(0)
    if framework == "torch":
        cut(x := module.tensor(np.array(w), requires_grad=True)).backward()
        found = x.grad
    else:
        found = (module.jit if "jit" in framework else lambda f: f)(module.grad(cut))(
            module.numpy.array(w)
        )
    assert_allclose(found, qml.grad(whole)(w), atol=1e-5)


def test_shots_keep_their_distribution_and_their_count():
    ansatz, data = pe.Hierarchical(1), pe.Dataset(ROWS[:, :1], [0, 1, 1])
    cut, whole = both(ansatz, data, "squared", "default.qubit", "parameter-shift", shots=20)
    w = np.array(ansatz.initial_weights(2))
    draws, mean = np.array([cut(w) for _ in range(200)]), whole(w)
    assert_allclose(20 * draws, np.rint(20 * draws), atol=1e-9)
    assert abs(draws.mean() - mean) < 4 * np.sqrt(mean * (1 - mean) / 4000)
    assert_allclose(draws.var(), mean * (1 - mean) / 20, rtol=0.35)
    bill, plain = (
        pe.budget(each, steps=1)
        for each in (
            cut,
            pe.cost_qnode(ansatz, data, "squared", diff_method="parameter-shift", shots=20),
        )
    )
    assert (bill.wires, bill.circuits, bill.shots) == (1, plain.circuits, plain.shots)


def test_twelve_qubits_with_the_squared_cost_on_the_default_device():
    ansatz = pe.Hierarchical(12)
    data = pe.Dataset(np.tile(ROWS, 6), [0, 1, 1])
    w, cost = np.array(ansatz.initial_weights(0)), pe.cost_qnode(ansatz, data, "squared")
    with qml.Tracker(cost.device) as tracker:
        assert_allclose(cost(w), pe.cost_qnode(ansatz, data, "squared", device=TREE)(w))
    assert max(each.num_allocs for each in tracker.history["resources"]) == 12
    assert len(qml.draw(cost, max_length=10**6)(w).splitlines()) == 26


def test_a_vote_of_81_copies_and_its_gradient():
    ansatz = pe.Hierarchical(2, votes=81)
    w, ours = ansatz.initial_weights(0), pe.model_qnode(ansatz, diff_method="parameter-shift")
    whole = pe.model_qnode(ansatz, TREE)
    assert_allclose(
        qml.jacobian(lambda w: ours(w, ROWS))(w),
        qml.jacobian(lambda w: whole(w, ROWS))(w),
        atol=1e-11,
    )


@pytest.mark.parametrize(
    ("wires", "method"), [(None, "backprop"), (list("abcdefghijklmn"), "parameter-shift")]
)
def test_a_circuit_that_a_transform_has_folded_runs_whole(wires, method):
    def circuit(w, on):
        qml.RY(w[0], on[0])
        qml.CRY(w[1], on[:2])

    ansatz, w = pe.CustomAnsatz(circuit, 6, 2, 1), qml.numpy.array([0.4, 1.1])
    data = pe.Dataset(np.tile(ROWS, 3), [0, 1, 1])
    device = qml.device("default.qubit", wires=wires)
    cost = pe.cost_qnode(ansatz, data, "squared", device=device, diff_method=method)
    assert cost.device.plan.cut
    whole = pe.cost_qnode(ansatz, data, "squared", device=TREE)
    assert_same(qml.noise.fold_global(cost, 3), whole, w)
