"""Autograd cannot trace PennyLane's matrix of a `SpecialUnitary`, so it is given one of ours."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose

import pqc_embed as pe

TREE = "pqc_embed.tree"
GATES = {
    "one wire": lambda t: qml.SpecialUnitary(t[:3], 0),
    "two wires": lambda t: qml.SpecialUnitary(t, [1, 0]),
    "a batch": lambda t: qml.SpecialUnitary(qml.math.reshape(t, (5, 3)), 1),
    "adjoint": lambda t: qml.adjoint(qml.SpecialUnitary(t[:3], 0)),
    "controlled": lambda t: qml.ctrl(qml.SpecialUnitary(t[:3], 0), 1, control_values=0),
    "power": lambda t: qml.pow(qml.SpecialUnitary(t[:3], 0), 2),
}


def differences(function, at):
    steps = 1e-6 * np.eye(len(at))
    return np.stack([(function(at + step) - function(at - step)) / 2e-6 for step in steps], -1)


@pytest.mark.parametrize("scale", [0, 5])
@pytest.mark.parametrize(
    ("gate", "method"),
    [
        *((gate, "best") for gate in GATES),
        ("two wires", "parameter-shift"),
        ("two wires", pe.hadamard_test),
    ],
    ids=str,
)
def test_the_gradient_on_the_tree_device(gate, method, scale):
    def circuit(t):
        qml.Rot(0.3, 0.8, 0.5, 0)
        qml.Rot(0.9, 1.2, 0.2, 1)
        GATES[gate](t)
        return qml.expval(qml.X(0) @ qml.Y(1) + qml.Z(0))

    at = scale * np.random.default_rng(0).normal(size=15)
    plain = qml.QNode(circuit, qml.device("default.qubit"))
    qnode = qml.QNode(circuit, qml.device(TREE), diff_method=method)
    assert_allclose(qnode(qml.numpy.array(at)), plain(at), atol=1e-12)
    assert_allclose(qml.jacobian(qnode)(qml.numpy.array(at)), differences(plain, at), atol=1e-7)


@pytest.mark.parametrize("device", [TREE, "default.qubit", "default.mixed", "lightning.qubit"])
def test_as_the_block_of_an_ansatz(device):
    ansatz = pe.CustomAnsatz(lambda w, wires: qml.SpecialUnitary(w, wires), 2, 15)
    data = pe.Dataset([[0.2, 0.9], [1.1, 0.4]], [0, 1])
    at = np.random.default_rng(0).normal(size=15)
    expected = differences(pe.cost_qnode(ansatz, data, device="default.qubit"), at)
    cost = pe.cost_qnode(ansatz, data, device=device, diff_method="best")
    assert_allclose(qml.grad(cost)(qml.numpy.array(at)), expected, atol=1e-7)
