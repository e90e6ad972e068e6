import pickle

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane import numpy as pnp
from reference import random_circuit

from pqc_embed import hadamard_test

WIRES = ["a", 0, "b"]
MATRIX = np.array([[1, 2 - 1j], [2 + 1j, -0.5]])
MEASUREMENTS = {
    "word": lambda: qml.expval(qml.X("a") @ qml.Y(0)),
    "scaled word": lambda: qml.expval(2 * qml.I("b") - 0.3 * qml.Y("b")),
    "projector": lambda: qml.expval(qml.Projector([0], "b")),
    "wide projector": lambda: qml.expval(qml.Projector([0, 1], ["b", 0])),
    "sum": lambda: qml.expval(qml.X("a") + 0.5 * qml.Z("a") @ qml.Z("b") + qml.I(0)),
    "hamiltonian": lambda: qml.expval(qml.Hamiltonian([0.2, -1.0], [qml.X(0), qml.Z(0)])),
    "hermitian": lambda: qml.expval(qml.Hermitian(MATRIX, 0)),
    "probs": lambda: qml.probs(wires=["b", "a"]),
    "probs of op": lambda: qml.probs(op=qml.X("b")),
    "all probs": lambda: qml.probs(),
    "several": lambda: (qml.expval(qml.Z(0)), qml.probs(wires=["a"]), qml.expval(qml.X("b"))),
}


def pair(circuit, device=None, **options):
    return (
        qml.QNode(
            circuit, device or qml.device("default.qubit"), diff_method=hadamard_test, **options
        ),
        qml.QNode(circuit, device or qml.device("default.qubit"), diff_method="backprop"),
    )


def flat(qnode):
    def joined(*args):
        result = qnode(*args)
        return qml.math.hstack(result) if isinstance(result, tuple) else result

    return joined


def assert_matches_backprop(circuit, x, method=hadamard_test):
    ours, backprop = pair(circuit)
    expected = qml.jacobian(flat(backprop))(x)
    assert np.abs(expected).max() > 1e-4
    assert_allclose(qml.jacobian(flat(ours.update(diff_method=method)))(x), expected, 0, 1e-9)


def random_case(seed):
    apply, n = random_circuit(seed, WIRES, depth=8)
    measure = list(MEASUREMENTS.values())[seed % len(MEASUREMENTS)]

    def circuit(x):
        apply(x)
        return measure()

    return circuit, pnp.array(np.random.default_rng(seed).normal(size=n))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(33))
def test_random_circuits_match_backprop(seed):
    assert_matches_backprop(*random_case(seed))


def test_the_comparison_catches_a_wrong_sign():
    def flipped(tape):
        tapes, process = hadamard_test(tape)
        ends = [[*t.operations[:-1], qml.adjoint(t.operations[-1])] for t in tapes]
        return [t.copy(operations=ops) for t, ops in zip(tapes, ends, strict=True)], process

    wrong = qml.transform(flipped, expand_transform=hadamard_test.expand_transform)
    with pytest.raises(AssertionError, match="Mismatched"):
        assert_matches_backprop(*random_case(0), method=wrong)


@pytest.mark.slow
@pytest.mark.parametrize(
    "gate",
    [
        lambda x: qml.exp(qml.X(0) @ qml.Y(1), 1j * x[0]),
        lambda x: qml.evolve(qml.X(0) + qml.Z(0) @ qml.Z(1), x[0]),
        lambda x: qml.adjoint(qml.CRY(x[0], [0, 1])),
        lambda x: qml.pow(qml.RX(x[0], 1), 1.5),
        lambda x: qml.ctrl(qml.GlobalPhase(x[0]), 0),
        lambda x: qml.ctrl(qml.Rot(*x, 1), [0, 2], control_values=[0, 1]),
        lambda x: qml.BasicEntanglerLayers(x.reshape(1, 3), [0, 1, 2]),
        lambda x: (qml.GlobalPhase(x[1]), qml.MultiRZ(x[0], [0, 1, 2])),
    ],
)
def test_unusual_gates_match_finite_differences(gate):
    def circuit(x):
        qml.StatePrep(np.arange(1, 9) * np.exp(1j * np.arange(8) ** 2), [0, 1, 2], normalize=True)
        gate(x)
        return qml.expval(qml.Y(0) @ qml.Y(1) + qml.X(1))

    ours, plain = pair(circuit)
    x = np.array([0.3, -0.8, 1.1])
    expected = [(plain(x + h) - plain(x - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert np.abs(expected).max() > 1e-3
    assert_allclose(qml.grad(ours)(pnp.array(x)), expected, atol=1e-7)


@pytest.mark.parametrize("seed", [0, 7, 10])
def test_applied_directly_gives_derivatives_by_the_arguments(seed):
    circuit, x = random_case(seed)
    ours, backprop = pair(circuit)
    result = hadamard_test(ours)(x)
    result = np.vstack(result) if isinstance(result, tuple) else result
    assert_allclose(result, qml.jacobian(flat(backprop))(x), atol=1e-9)


def batched(w, data):
    qml.AngleEmbedding(data, [0, 1], rotation="Y")
    qml.Rot(*w[:3], 0)
    qml.CNOT([0, 1])
    qml.RX(w[3], 2)  # It cannot affect the output.
    return qml.probs(wires=[1, 0])


@pytest.mark.parametrize("rows", [1, 2, 4])
@pytest.mark.parametrize("trainable", [False, True])
def test_batched_data(rows, trainable):
    rng = np.random.default_rng(rows)
    args = pnp.array(rng.random(4)), pnp.array(rng.random((rows, 2)), requires_grad=trainable)
    ours, backprop = pair(batched)
    expected = qml.jacobian(backprop)(*args)
    for result in qml.jacobian(ours)(*args), hadamard_test(ours)(*args):
        for found, wanted in zip(result, expected, strict=True):
            assert_allclose(found, wanted, atol=1e-9, strict=True)


def test_trainable_coefficients():
    def circuit(x):
        qml.RY(x[0], 0)
        rest = qml.Hamiltonian(x[1:] ** 2, [qml.X(0), qml.I(0)])
        return qml.expval(qml.sum(qml.s_prod(x[1], qml.Z(0)), rest))

    x = pnp.array([0.3, 0.7, -0.2])
    expected = [-0.7 * np.sin(0.3) + 0.49 * np.cos(0.3), np.cos(0.3) + 1.4 * np.sin(0.3), -0.4]
    assert_allclose(qml.grad(pair(circuit)[0])(x), expected, atol=1e-9)
    assert_allclose(hadamard_test(pair(circuit)[0])(x), expected, atol=1e-9)


def small(x):
    qml.Rot(x[0], x[1] ** 2, x[0], 0)
    qml.CRX(x[1], [0, 1])
    return qml.expval(qml.Y(1) + qml.X(0))


@pytest.mark.parametrize("wires", [None, [0, "p", 1, "q"]])
def test_second_derivatives(wires):
    device = qml.device("default.qubit", wires=wires)
    ours, backprop = pair(small, device, max_diff=2, gradient_kwargs={"device_wires": wires})
    x = pnp.array([0.4, 0.9])
    assert_allclose(qml.jacobian(qml.grad(ours))(x), qml.jacobian(qml.grad(backprop))(x), atol=1e-9)


@pytest.mark.parametrize("wires", [None, [2, "spare", 0, 1]])
def test_probs_of_all_wires_follow_the_device(wires):
    def circuit(x):
        qml.RY(x, 2)
        qml.CRX(2 * x, [2, 0])
        qml.RY(0.3, 1)
        return qml.probs()

    device = qml.device("default.qubit", wires=wires)
    ours, backprop = pair(circuit, device, gradient_kwargs={"device_wires": wires})
    x = pnp.array(0.7)
    assert_allclose(qml.jacobian(ours)(x), qml.jacobian(backprop)(x), atol=1e-9)


def test_shot_vectors():
    circuit, x = random_case(10)
    ours, backprop = pair(circuit, qml.device("default.qubit", seed=0), shots=[20000, 30000])
    copies = hadamard_test(ours)(x)
    assert len(copies) == 2
    for copy in copies:
        assert_allclose(np.vstack(copy), qml.jacobian(flat(backprop))(x), atol=0.06)


def test_channels():
    apply, _ = random_circuit(3, WIRES, depth=6, channels=True)

    def circuit(x):
        apply(x)
        return qml.expval(qml.Z(0))

    ours, backprop = pair(circuit, qml.device("default.mixed"))
    x = pnp.array([0.1, 0.5, 0.9, 1.3])
    assert_allclose(qml.grad(ours)(x), qml.grad(backprop)(x), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("jit", [False, True])
def test_jax(jax, jit):
    wrap = jax.jit if jit else lambda f: f
    ours, backprop = pair(small)
    x = jax.numpy.array([0.4, 0.9])
    expected = qml.grad(backprop)(pnp.array(x))
    assert_allclose(wrap(jax.grad(ours))(x), expected, atol=1e-9)
    assert_allclose(wrap(hadamard_test(ours))(x), expected, atol=1e-9)
    ours, backprop = pair(batched)
    args = np.arange(4.0), np.array([[0.1, 0.2], [0.7, 0.9]])
    found = wrap(jax.jacobian(ours, argnums=(0, 1)))(*map(jax.numpy.array, args))
    for part, wanted in zip(found, qml.jacobian(backprop)(*map(pnp.array, args)), strict=True):
        assert_allclose(part, wanted, atol=1e-9)


def test_torch_layer():
    import torch

    def layer_circuit(inputs, w):
        qml.AngleEmbedding(inputs, [0, 1])
        qml.Rot(*w, 0)
        qml.CNOT([0, 1])
        return qml.expval(qml.Z(0)), qml.expval(qml.Y(1))

    gradients = []
    for qnode in pair(layer_circuit):
        start = {"w": torch.tensor([0.1, 0.6, 1.2])}
        layer = qml.qnn.TorchLayer(qnode, {"w": 3}, init_method=start).double()
        inputs = torch.tensor([[0.1, 0.2], [0.7, 0.9]], dtype=torch.float64, requires_grad=True)
        (layer(inputs) ** 2).sum().backward()
        gradients.append(np.append(layer.w.grad, inputs.grad))
    assert_allclose(*gradients, atol=1e-9)
    x = torch.tensor([0.4, 0.9], dtype=torch.float64, requires_grad=True)
    ours, backprop = pair(small)
    expected = qml.grad(backprop)(pnp.array([0.4, 0.9]))
    assert_allclose(hadamard_test(ours)(x).detach(), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("body", "name"),
    [
        (lambda x: qml.purity(0), "purity"),
        (lambda x: (qml.BitFlip(x, 0), qml.expval(qml.Z(0)))[1], "BitFlip"),
        (lambda x: (qml.BlockEncode(x * np.eye(2), [0, 1]), qml.expval(qml.Z(0)))[1], "Block"),
        (lambda x: (qml.measure(0), qml.expval(qml.Z(0)))[1], "MidMeasure"),
    ],
)
def test_refuses_by_name(body, name):
    @qml.qnode(qml.device("default.mixed"), diff_method=hadamard_test)
    def circuit(x):
        qml.RX(x, 0)
        return body(x)

    with pytest.raises(ValueError, match=name):
        qml.grad(circuit)(pnp.array(0.2))


def test_tapes_of_plain_numbers():
    tape = qml.tape.QuantumScript([qml.RX(0.5, 0)], [qml.expval(qml.Z(0))])
    tapes, process = hadamard_test(tape)
    assert_allclose(process(qml.execute(tapes, qml.device("default.qubit"))), -np.sin(0.5))
    with pytest.raises(ValueError, match="Rot"):
        hadamard_test(tape.copy(operations=[qml.Rot(1.0, 2.0, 3.0, 0)]))
    with pytest.raises(ValueError, match="free wire"):
        hadamard_test(tape, aux_wire=0)
    with pytest.raises(ValueError, match="which wires"):
        hadamard_test(tape.copy(measurements=[qml.probs()]), aux_wire=1)


def test_pickles_by_name():
    assert pickle.loads(pickle.dumps(hadamard_test)) is hadamard_test
