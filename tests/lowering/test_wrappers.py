"""Gates inside controls, adjoints and powers, which PennyLane handles worse than the bare gates."""

import numpy as np
import pennylane as qml
import pytest
from drawing import TREE
from judging import evaluate
from numpy.testing import assert_allclose
from scipy.linalg import expm

import pqc_embed as pe

X, Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])
POINT, ROW = np.array([0.0, 0.6]), pe.Dataset([[0.0] * 4], [0])
MATRIX = qml.numpy.array(expm(-0.65j * X), requires_grad=False)

GATES = {
    "inverse evolution": lambda x: qml.pow(qml.evolve(qml.X(0) + qml.Z(0), x[0]), -1),
    "squared exponential": lambda x: qml.pow(qml.exp(qml.X(0) @ qml.Y(1), 1j * x[0]), 2),
    "hidden coefficients": lambda x: qml.ctrl(qml.evolve(qml.dot(x, [qml.X(0), qml.X(1)]), 0.8), 2),
    "inverse IQP": lambda x: qml.pow(qml.IQP([x[0], x[1]], 2, [[[0]], [[0, 1]]]), -1),
    "controlled MultiRZ at zero": lambda x: qml.ctrl(qml.MultiRZ(x[0], [0]), 1),
    "excitation controlled on 0": lambda x: qml.ctrl(qml.SingleExcitation(x[0], [0, 1]), 2, [0]),
    "matrix controlled on 0": lambda x: qml.ControlledQubitUnitary(MATRIX, [1, 0], [0]),
    "adjoint multiplexer": lambda x: qml.adjoint(qml.SelectPauliRot(x * x[0], [1], 0, "Y")),
    "adjoint phase": lambda x: qml.adjoint(qml.PauliRot(x[0], "I", [0])),
    "fixed inverse": lambda x: qml.pow(qml.OrbitalRotation(0.4, range(4)), -1),
    "fixed square": lambda x: qml.pow(qml.RX(0.4, 0), 2),
}


def circuit(gate, x, wires=None):
    for wire in range(4):
        qml.Rot(0.3, 0.5 + wire, 0.7, wire)
    GATES[gate](x)
    qml.RY(x[1], 1)
    for wire in 3, 2, 1:
        qml.RY(0.9, wire)
        qml.CRX(2.0, [wire, wire - 1])


def answer(gate):
    """Return <Z> from the circuit's matrix, and its central differences."""

    def value(x):
        state = qml.matrix(circuit, wire_order=range(4))(gate, x)[:, 0]
        return float(np.repeat(np.diag(Z), 8) @ np.abs(state) ** 2)

    return value(POINT), [(value(POINT + h) - value(POINT - h)) / 2e-5 for h in 1e-5 * np.eye(2)]


def check(function, gate):
    (value,), gradient = evaluate("autograd", function, lambda values: values[0], POINT)
    assert_allclose([value, *gradient], np.hstack(answer(gate)), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("gate", GATES)
@pytest.mark.parametrize("device", [TREE, "default.mixed", "lightning.qubit"])
def test_a_cost_of_a_wrapped_gate(gate, device):
    ansatz = pe.CustomAnsatz(lambda w, wires: circuit(gate, w), 4, 2)
    cost = pe.cost_qnode(ansatz, ROW, device=device, diff_method="best", reuse=False)
    check(lambda x: 1 - 2 * cost(x), gate)


@pytest.mark.slow
@pytest.mark.parametrize("gate", GATES)
@pytest.mark.parametrize(("device", "method"), [(TREE, "best"), ("default.qubit", "ours")])
def test_a_qnode_with_a_wrapped_gate(gate, device, method):
    @qml.qnode(qml.device(device), diff_method=pe.hadamard_test if method == "ours" else method)
    def node(x):
        circuit(gate, x)
        return qml.expval(qml.Z(0))

    check(node, gate)


def test_rows_that_differ_only_in_a_hidden_derivative_stay_apart():
    """exp(-i w r X) turns |0> by 2 w r, so after RX(1) the cost's slope at 0 is r sin(1)."""

    def gates(weights, row, wires):
        qml.RX(1.0, wires[0])
        qml.pow(qml.evolve(qml.dot(weights * row[0], [qml.X(wires[0])]), 1.0), 1)
        qml.RZ(weights[0], wires[0])

    data = pe.Dataset([[1.0], [3.0]], [0, 0], n_qubits=1)
    cost = pe.cost_qnode(pe.CustomAnsatz(gates, 1, 1, reupload=True), data)
    assert_allclose(qml.grad(cost)(qml.numpy.zeros(1)), [2 * np.sin(1)])


def test_a_variance_whose_only_trainable_numbers_are_hidden():
    """exp(-i c X) leaves Z with the variance sin^2(2 c)."""
    torch = pytest.importorskip("torch")

    @qml.qnode(qml.device(TREE), diff_method="parameter-shift")
    def node(c):
        qml.RZ(torch.tensor(0.2), 0)
        qml.evolve(qml.dot(c, [qml.X(0)]), 1.0)
        return qml.var(qml.Z(0))

    c = torch.tensor([0.3], dtype=torch.float64, requires_grad=True)
    node(c).backward()
    assert_allclose(c.grad, [2 * np.sin(1.2)], atol=1e-6)


def test_a_controlled_power_on_a_device_that_decomposes_it():
    @qml.qnode(qml.device("default.mixed"), diff_method=pe.hadamard_test)
    def node(x):
        qml.X(1)
        qml.ctrl(qml.pow(qml.RX(x, 0), 2), 1)
        return qml.expval(qml.Z(0))

    assert_allclose(qml.grad(node)(qml.numpy.array(0.3)), -2 * np.sin(0.6))


def test_a_controlled_block_encoding_has_its_value_on_default_mixed():
    def gates(weights, wires):
        qml.RY(weights[0], wires[1])
        qml.ctrl(qml.BlockEncode([[0.6]], wires[0]), wires[1])

    ansatz, row = pe.CustomAnsatz(gates, 2, 1), pe.Dataset([[0.0, 0.0]], [0])
    assert_allclose(pe.cost_qnode(ansatz, row, device="default.mixed")([np.pi / 2]), 0.32)
