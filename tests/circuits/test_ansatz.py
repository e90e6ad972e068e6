from functools import partial

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from reference import ramp, random_dataset

import pqc_embed as pe
from pqc_embed.circuits.dataset_encodings import MultiplexedRY
from pqc_embed.circuits.row_preparation import ProductState


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["tree", "chain", "mera"])
@pytest.mark.parametrize("block", ["euler", "general"])
@pytest.mark.parametrize("n", [1, 2, 3, 5, 6])
def test_every_feature_and_weight_reaches_the_output(layout, block, n):
    ansatz, rng = pe.Hierarchical(n, layout, block), np.random.default_rng(n)
    weights = qml.numpy.array(rng.uniform(-3, 3, ansatz.n_weights))
    angles = qml.numpy.array(rng.uniform(0.2, 1.2, n))
    for gradient in qml.grad(pe.model_qnode(ansatz))(weights, angles):
        assert np.abs(gradient).min() > 1e-10


def test_a_general_block_spans_all_two_qubit_unitaries_up_to_the_dropped_qubit():
    ansatz = pe.Hierarchical(2, block="general")

    def output_paulis(weights):
        unitary = qml.matrix(ansatz, wire_order=[0, 1])(weights)
        paulis = [qml.matrix(p(1), wire_order=[0, 1]) for p in (qml.X, qml.Y, qml.Z)]
        return np.ravel([unitary.conj().T @ p @ unitary for p in paulis]).view(float)

    at = np.random.default_rng(0).normal(size=ansatz.n_weights)
    jacobian = [
        (output_paulis(at + h) - output_paulis(at - h)) / 2e-6 for h in 1e-6 * np.eye(len(at))
    ]
    assert np.linalg.matrix_rank(jacobian, tol=1e-6) == ansatz.n_weights == 15 - 3


def test_templates_are_valid_operations():
    (circuit,) = qml.tape.make_qscript(pe.Hierarchical(2))(np.arange(9.0), ["a", 3]).operations
    valid = partial(qml.ops.functions.assert_valid, skip_capture=True)
    valid(circuit)
    valid(ProductState(np.array([0.1, 0.2]), [0, 1, 2], (0, 1, 0)))
    valid(MultiplexedRY(np.arange(4.0), [0, 1, 2]), skip_differentiation=True)


def test_long_templates_that_differ_in_the_middle_hash_apart():
    a, b = np.zeros(2000), np.zeros(2000)
    b[1000] = 1
    assert len({ProductState(x, [0], (1000,)).hash for x in (a, b)}) == 2


def test_initial_weights_are_seeded_and_trainable():
    first, again, other = map(pe.Hierarchical(3).initial_weights, (0, 0, 1))
    assert first.requires_grad and (first == again).all() and (first != other).all()


def layers(weights, wires):
    qml.StronglyEntanglingLayers(weights.reshape(1, 2, 3), wires)


def test_custom_ansatz():
    data = random_dataset(0, 5, 2)

    @qml.qnode(qml.device("default.qubit"))
    def by_hand(weights):
        qml.AngleEmbedding(2 * data.angles, [0, 1], rotation="Y")
        layers(weights, [0, 1])
        return qml.probs(wires=1)

    def brier(weights):
        return qml.numpy.sum(data.sample_weight * (by_hand(weights)[:, 1] - data.labels) ** 2)

    cost = pe.cost_qnode(pe.CustomAnsatz(layers, 2, 6, output_wire=1), data, "squared")
    assert_allclose(cost(ramp(6)), brier(ramp(6)))
    assert_allclose(qml.grad(cost)(ramp(6)), qml.grad(brier)(ramp(6)), atol=1e-12)


def test_a_custom_ansatz_may_not_touch_the_label_qubit():
    stray = pe.CustomAnsatz(lambda weights, wires: qml.RX(weights[0], 1), 1, 1)
    with pytest.raises(ValueError, match="wires it is given"):
        pe.cost_qnode(stray, random_dataset(0, 2, 1))([0.1])


@pytest.mark.parametrize(
    "gate",
    [
        lambda column, wires: qml.RY(column, wires[0]),
        lambda column, wires: qml.RY(column[:1], wires[0]),
        lambda column, wires: qml.AngleEmbedding(column[:, None], wires[:1]),
        lambda column, wires: qml.BasicEntanglerLayers(column[:, None, None], wires[:1]),
        lambda column, wires: qml.ctrl(qml.adjoint(qml.RY), wires[1])(column, wires[0]),
        lambda column, wires: qml.cond(qml.measure(wires[1]), qml.RY)(column, wires[0]),
    ],
)
def test_a_batch_inside_the_ansatz_is_refused(gate, xor):
    ansatz = pe.CustomAnsatz(lambda w, wires: gate(w[0] * xor.angles[:, 0], wires), 2, 1)
    with pytest.raises(ValueError, match="no batch of its own"):
        pe.cost_qnode(ansatz, xor)([0.3])
    with pytest.raises(ValueError, match="no batch of its own"):
        pe.model_qnode(ansatz)([0.3], xor.angles)


@pytest.mark.parametrize("device", ["default.qubit", "pqc_embed.tree"])
def test_vmap_over_weights_is_no_batch_inside_the_ansatz(jax, device):
    ansatz = pe.CustomAnsatz(lambda w, wires: qml.RY(w[0], wires[0]), 1, 1)
    cost = pe.cost_qnode(ansatz, pe.Dataset([[0.2], [0.5]], [0, 0]), device=device)
    weights = np.array([[0.1], [0.9]])
    expected = (np.sin(weights / 2 + [0.2, 0.5]) ** 2).mean(axis=1)
    assert_allclose(jax.jit(jax.vmap(cost))(jax.numpy.array(weights)), expected)


@pytest.mark.parametrize("encoding", ["mixed", "indexed", "unindexed"])
def test_two_datasets_never_share_a_cached_result(encoding):
    cache, device, weights = {}, qml.device("pqc_embed.tree"), np.arange(9.0)
    costs = [
        pe.cost_qnode(pe.Hierarchical(2), random_dataset(k, 4, 2), encoding=encoding)
        for k in (0, 1)
    ]
    tapes = [cost.construct([weights], {}) for cost in costs]
    found = [qml.execute([tape], device, cache=cache)[0] for tape in tapes]
    assert_allclose(found, [cost(weights) for cost in costs])
    # It holds whichever of the two PennyLane asks, and without the other.
    first, second = (tape[0] for tape in tapes)
    assert first.hash != second.hash and hash(first) != hash(second)
    assert type(first).__hash__ is not qml.operation.Operator.__hash__
