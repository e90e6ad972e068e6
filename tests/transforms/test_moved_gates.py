"""Templates keep their values and gradients when they are put on other wires."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose

import pqc_embed as pe

TREE, X = "pqc_embed.tree", np.array([0.4, 1.1, -0.7, 0.9])


def block(weights, wires):
    qml.RY(weights[0], wires[0])
    qml.CRX(weights[1], wires)


def mps(x, wires):
    return qml.MPS(wires, 2, block, 2, qml.math.reshape(x, (2, 2))[: len(wires) - 1])


def conditional_mps(x):
    qml.cond(qml.measure(0), mps)(x, [2, 3])


def late_state(x):
    qml.CNOT([0, 3])
    qml.StatePrep(qml.math.stack([qml.math.cos(x[0] - X[0]), qml.math.sin(x[0] - X[0])]), 4)
    qml.CH([4, 3])
    qml.RY(0.3, 4)
    qml.CNOT([4, 3])


CIRCUITS = {
    "MPS": lambda x: mps(x, [2, 1, 3]),
    "controlled MPS": lambda x: qml.ctrl(mps(x, [2, 3]), 1),
    "conditional MPS": conditional_mps,
    "QRAM": lambda x: qml.SelectOnlyQRAM([[0, 1], [1, 1]], [2], [3, 1]),
    "HilbertSchmidt": lambda x: qml.HilbertSchmidt(qml.RZ(0.3, 3), qml.H(1)),
    "work wire": lambda x: qml.MultiControlledX([1, 2, 3], work_wires=[0]),
    "batch": lambda x: qml.AngleEmbedding(qml.math.reshape(x, (2, 2)), [2, 3]),
    "late state": late_state,
}


def differences(function):
    return np.array([(function(X + h) - function(X - h)) / 2e-5 for h in 1e-5 * np.eye(4)])


@pytest.mark.parametrize("name", CIRCUITS)
def test_reuse(name):
    def circuit(x):
        for wire in range(4):
            qml.Rot(x[wire], 1.0 + wire, 0.3, wire)
        CIRCUITS[name](x)
        qml.CNOT([2, 3])
        return qml.expval(qml.Y(3))

    plain = qml.QNode(circuit, qml.device("default.qubit"))
    narrow = pe.reuse_qubits(qml.QNode(circuit, qml.device(TREE)))
    assert_allclose(narrow(X), plain(X), 0, 1e-9)
    assert_allclose(qml.jacobian(narrow)(qml.numpy.array(X)).T, differences(plain), 0, 1e-7)


def test_the_copies_of_the_squared_cost():
    def feature_map(row, wires):
        qml.IQP(row, 3, [[[0]], [[1, 2]]])

    def circuit(weights, wires):
        qml.RY(weights[3], wires[1])
        qml.ctrl(mps(weights, wires[1:]), wires[0])

    @qml.qnode(qml.device("default.qubit"))
    def error(weights):
        feature_map([0.3, 0.8], [0, 1, 2])
        circuit(weights, [0, 1, 2])
        return qml.expval(qml.Projector([1], 2))

    data = pe.Dataset([[0.3, 0.8]], [0], feature_map=feature_map, n_qubits=3)
    cost = pe.cost_qnode(pe.CustomAnsatz(circuit, 3, 4, output_wire=2), data, "squared")
    assert_allclose(cost(X), error(X) ** 2)
    assert_allclose(qml.grad(cost)(qml.numpy.array(X)), 2 * error(X) * differences(error), 0, 1e-7)


def test_the_hadamard_test_keeps_the_condition_on_a_trainable_gate():
    @qml.qnode(qml.device("default.qubit"), diff_method=pe.hadamard_test)
    def circuit(t):
        qml.cond(qml.measure(0, reset=True), qml.RY)(t, 1)
        return qml.expval(qml.Z(1))

    assert circuit(qml.numpy.array(0.5)) == pytest.approx(1)
    with pytest.raises(ValueError, match="cannot differentiate through"):
        qml.grad(circuit)(qml.numpy.array(0.5))
