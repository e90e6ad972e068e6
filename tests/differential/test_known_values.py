"""Circuits on which a natural assumption fails, each with its value in closed form."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane import numpy as pnp
from pennylane.exceptions import DeviceError

import pqc_embed as pe

TREE = "pqc_embed.tree"
WAYS = [("default.qubit", pe.hadamard_test), (TREE, "best"), (TREE, "parameter-shift")]
T = np.array([0.3, 1.1])


def qnode(circuit, device=TREE, method="best", **options):
    return qml.QNode(circuit, qml.device(device, seed=0), diff_method=method, **options)


def z(*_):
    return qml.expval(qml.Z(0))


def hermitian(x):
    qml.RY(0.3, 0)
    return qml.expval(qml.Hermitian(x[0] * np.diag([1, -1]) + x[1] * np.eye(2)[::-1], 0))


def variance(x):
    qml.RY(x, 0)
    return qml.var(qml.Z(0) + qml.Z(1))


def padded(x):
    qml.AmplitudeEmbedding(x, [0, 1], pad_with=0)
    return qml.expval(qml.Z(1))


CASES = [
    (lambda w: z(qml.BasicEntanglerLayers(w, [0])), [[[0.1]], [[0.5]], [[0.9]]], None),
    (lambda x: (z(qml.RX(x, 0)), qml.expval(qml.Y(0))), T, -np.sin(T)),
    (hermitian, [1, 0.5], [np.cos(0.3), np.sin(0.3)]),
    (variance, 0.4, np.sin(0.8)),
    (lambda x: (qml.RY(x, 0), qml.var(qml.Z(0)))[1], T, np.sin(2 * T)),
    (padded, [0.3, 0.5, 0.4], [1.2, -2, 1.6]),
    (lambda x: z(qml.X(0), qml.FermionicSWAP(x, [0, 1])), T, np.sin(T)),
    (lambda x: z(qml.X(1), qml.X(2), qml.ctrl(qml.RY(x, 0), [1, 2])), [0.3], None),
    (lambda x: z(qml.evolve(qml.X(0) + qml.Z(0), x)), T, -(2**0.5) * np.sin(8**0.5 * T)),
    (lambda x: z(qml.H(0), qml.PCPhase(x, 1, 0), qml.H(0)), T, -2 * np.sin(2 * T)),
    (lambda x: z(qml.evolve(0.5 * qml.X(0), x)), T, None),
]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("circuit", "x", "expected"), CASES)
def test_gradient_of_the_first_results_sum(way, circuit, x, expected):
    def total(x):
        result = qnode(circuit, *way)(x)
        return pnp.sum(result[0] if circuit is CASES[1][0] else result)

    found = qml.grad(total)(pnp.array(x))
    assert_allclose(found, -np.sin(x) if expected is None else expected, 0, 1e-9)


def test_two_batched_operations():
    def circuit():
        qml.AmplitudeEmbedding([[1, 0, 1, 0], [1, 0, 2, 0]], [0, 1], normalize=True)
        qml.MultiRZ([0.3, 0.9], [0, 1])
        return qml.expval(qml.X(0))

    assert_allclose(qnode(circuit)(), np.cos([0.3, 0.9]) * [1, 0.8], strict=True)


def test_phase_estimation_on_a_batch_of_one():
    def circuit(x):
        qml.QuantumPhaseEstimation(qml.RX(x, 0), estimation_wires=[1])
        return qml.expval(qml.Z(1))

    assert_allclose(qnode(circuit)(T[:1]), np.cos(T[:1] / 2), strict=True)


@pytest.mark.parametrize("way", WAYS)
def test_the_wire_order_of_a_late_basis_state(way):
    def circuit(x):
        qml.RY(x, "a")
        qml.BasisState(np.array([0, 1]), ["b", "c"])  # PennyLane meets "c" first.
        qml.Z("b")
        return qml.probs()

    assert_allclose(qnode(circuit, *way)(pnp.array(0.3))[2], np.cos(0.15) ** 2)


def test_a_fixed_and_a_trainable_observable_under_jit(jax):
    def circuit(x):
        qml.RY(x, 0)
        return qml.expval(qml.Projector(np.array([0.6, 0.8j]), 0)), qml.expval(x * qml.Z(0))

    model = qnode(circuit, *WAYS[0])
    found = jax.jit(jax.grad(lambda x: sum(model(x))))(0.3)
    assert_allclose(found, np.cos(0.3) + (0.14 - 0.3) * np.sin(0.3))


def test_a_fixed_trotter_product_under_jit(jax):
    def circuit(x):
        qml.TrotterProduct(qml.dot([0.5, 0.3], [qml.Y(0), qml.Z(1)]), 0.4)
        qml.RY(x, 0)
        return z()

    assert_allclose(jax.jit(jax.grad(qnode(circuit, *WAYS[0])))(0.7), -np.sin(0.7 - 0.4))


def test_a_variance_with_shots():
    assert_allclose(qml.grad(qnode(variance, shots=10**6))(pnp.array(0.4)), np.sin(0.8), 0, 0.01)


@pytest.mark.parametrize("shots", [None, 10**6])
def test_mid_circuit_measurements(shots):
    def circuit(w):
        qml.RY(w[0], 1)
        qml.cond(outcome := qml.measure(1), qml.RY)(w[1], 0)
        return z(), qml.var(outcome)

    found = qml.jacobian(lambda w: pnp.stack(qnode(circuit, shots=shots)(w)))(pnp.array(T))
    first = [np.sin(0.3) / 2 * (np.cos(1.1) - 1), -(np.sin(0.15) ** 2) * np.sin(1.1)]
    assert_allclose(found, [first, [np.sin(0.6) / 4, 0]], 0, 0.005 if shots else 1e-9)


def test_shots_never_fall_back_to_finite_differences():
    noisy = qnode(lambda p: z(qml.X(0), qml.AmplitudeDamping(p, 0)), shots=1000)
    with pytest.raises(DeviceError, match="AmplitudeDamping"):
        qml.grad(noisy)(pnp.array(0.2))


@pytest.mark.parametrize("way", WAYS)
def test_the_second_derivative_of_a_state_with_a_zero(way):
    x = pnp.array([0.3, 0.5, 0.4])
    expected = qml.jacobian(qml.grad(lambda v: 1 - 2 * v[1] ** 2 / pnp.sum(v**2)))(x)
    assert_allclose(qml.jacobian(qml.grad(qnode(padded, *way, max_diff=2)))(x), expected, 0, 1e-8)


def test_vmap_over_data_with_shared_weights(jax):
    model = qnode(lambda w, x: z(qml.RY(x, 0), qml.RY(w, 0)))
    mapped = jax.vmap(model, (None, 0))
    slopes = -np.sin(0.5 + T)
    assert_allclose(jax.jit(jax.grad(lambda w: mapped(w, T).sum()))(0.5), slopes.sum())
    assert_allclose(jax.jacrev(mapped, 1)(0.5, jax.numpy.array(T)), np.diag(slopes), atol=1e-12)


def test_minibatches_of_iqp_in_a_torch_layer():
    import torch

    def circuit(inputs, w):
        qml.IQPEmbedding(inputs, [0, 1])
        qml.RY(w, 0)
        return z()

    found = []
    for way in ("default.qubit", "backprop"), *WAYS:
        layer = qml.qnn.TorchLayer(qnode(circuit, *way), {"w": ()}, torch.nn.init.ones_).double()
        inputs = torch.tensor([[0.1, 0.2], [0.7, 0.9], [1, 2]], dtype=float, requires_grad=True)
        (layer(inputs) ** 2).sum().backward()
        found.append(np.append(layer.w.grad, inputs.grad))
        assert_allclose(found[-1], found[0], atol=1e-9)


def test_all_probabilities_of_a_template_that_keeps_a_tensor():
    import torch

    def circuit(w):
        qml.MPS([0, 1], 2, lambda weights, wires: qml.RY(weights[0], wires[0]), 1, 2 * w)
        qml.Z(1)
        return qml.probs()

    w = torch.tensor([[0.3]], dtype=float, requires_grad=True)
    qnode(circuit)(w)[0].backward()
    assert_allclose(w.grad, -np.sin(0.6))


def test_the_ancilla_is_the_devices_free_wire():
    def on(wires):
        def circuit(x):
            qml.RX(x, "a")
            return qml.expval(qml.Z("a"))

        device = qml.device("default.qubit", wires=wires)
        return qml.QNode(circuit, device, diff_method=pe.hadamard_test)

    x = pnp.array(0.3)
    assert_allclose([qml.grad(on(["a", "b"]))(x), pe.hadamard_test(on(["a", "b"]))(x)], -np.sin(x))
    assert_allclose(on(["a"])(x), np.cos(x))
    with pytest.raises(ValueError, match="one more wire"):
        qml.grad(on(["a"]))(x)


def test_a_tape_with_nothing_trainable_warns():
    tape = qml.tape.QuantumScript([qml.RX(0.5, 0)], [z()], trainable_params=[])
    with pytest.warns(UserWarning, match="no trainable parameters"):
        assert pe.hadamard_test(tape)[0] == []


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    "wrap", [qml.adjoint, lambda op: qml.ctrl(op, 2, 0), lambda op: qml.ctrl(qml.adjoint(op), 2, 0)]
)
@pytest.mark.parametrize(
    "gate", [lambda t: qml.FermionicSWAP(t, [0, 1]), lambda t: qml.exp(qml.X(0), 0.5j * t)]
)
def test_a_wrapped_exponential_of_a_batch(gate, wrap, way):
    import torch

    def circuit(t):
        qml.X(1)
        wrap(gate(2 * t))
        return z()

    t = torch.tensor(T, requires_grad=True)
    found = qnode(circuit, *way)(t)
    found.sum().backward()
    assert_allclose([found.detach(), t.grad], [np.cos(2 * T), -2 * np.sin(2 * T)])


def test_an_entropy_with_shots_is_refused_before_any_gradient():
    import jax

    def circuit(t):
        qml.RY(t, 0)
        return z(), qml.vn_entropy([0])

    sampled = qnode(circuit, shots=10)
    with pytest.raises(DeviceError, match="not accepted with finite shots"):
        jax.jit(jax.grad(lambda t: sampled(t)[0].sum()))(T)


def test_a_hessian_by_the_direct_hadamard_gradient_under_jax():
    import jax

    options = {"max_diff": 2, "gradient_kwargs": {"mode": "direct"}}
    circuit = qnode(lambda t: z(qml.RY(t, 0)), TREE, "hadamard", **options)
    assert_allclose(jax.hessian(circuit)(0.3), -np.cos(0.3), 1e-6)


@pytest.mark.parametrize("t2", [0.8, 1.7])
def test_thermal_relaxation_backpropagates_in_pytorch(t2):
    torch = pytest.importorskip("torch")

    def circuit(w, wires):
        qml.ThermalRelaxationError(w[0], 1.0, t2, w[1], wires[0])
        qml.RY(0.9, wires[0])

    def closed_form(w):
        z = 1 - 2 * w[0] + (np.cos(0.8) - 1 + 2 * w[0]) * torch.exp(-w[1])
        return (1 - np.cos(0.9) * z + np.sin(0.9) * np.sin(0.8) * torch.exp(-w[1] / t2)) / 2

    model = pe.model_qnode(pe.CustomAnsatz(circuit, 1, 2), "default.mixed")
    w = torch.tensor([0.2, 0.3], dtype=torch.float64, requires_grad=True)
    found, right = model(w, [0.4]), closed_form(w)
    assert_allclose(found.item(), right.item(), atol=1e-7)
    assert_allclose(*(torch.autograd.grad(y, w)[0] for y in (found, right)), atol=1e-6)
