"""One row in the table of rules teaches every entry point a gate."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane.exceptions import DeviceError
from reference import random_dataset

import pqc_embed as pe
from pqc_embed.lowering.rules import RULES, Rule

TREE = "pqc_embed.tree"


class Twist(qml.operation.Operation):
    """PennyLane knows neither its matrix nor its decomposition."""

    num_params, num_wires = 1, 2


def written_out(angle, wires):
    return [qml.RY(angle, wires[0]), qml.CNOT(wires), qml.RX(2 * angle, wires[1])]


@pytest.fixture
def rule(monkeypatch):
    monkeypatch.setitem(RULES, Twist, Rule(decompose=lambda op: written_out(op.data[0], op.wires)))


def circuit(gate, wrap):
    def function(x):
        qml.RY(0.7, 2)
        qml.RX(0.2, 0)
        wrap(gate)(x[0], [0, 1])
        qml.RY(x[1], 1)
        return qml.expval(qml.Z(1) + qml.Y(0))

    return function


WRAPPERS = {
    "bare": lambda gate: gate,
    "adjoint": qml.adjoint,
    "controlled": lambda gate: qml.ctrl(gate, 2),
}


def test_the_gate_is_refused_without_its_rule():
    with pytest.raises(DeviceError, match=r"Twist.*Write it with gates"):
        qml.QNode(circuit(Twist, WRAPPERS["bare"]), qml.device(TREE))(np.ones(2))


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
@pytest.mark.parametrize(
    ("device", "method"),
    [(TREE, "best"), (TREE, "parameter-shift"), ("default.qubit", pe.hadamard_test)],
)
def test_a_users_qnode(rule, wrap, device, method):
    x = qml.numpy.array([0.4, -1.1])
    expected = qml.QNode(circuit(written_out, wrap), qml.device("default.qubit"))
    found = qml.QNode(circuit(Twist, wrap), qml.device(device), diff_method=method)
    assert_allclose(found(x), expected(x), atol=1e-12)
    assert_allclose(qml.grad(found)(x), qml.grad(expected)(x), atol=1e-12)


def test_the_qiskit_device(rule):
    x, bare = np.array([0.4, -1.1]), WRAPPERS["bare"]
    expected = qml.QNode(circuit(written_out, bare), qml.device("default.qubit"))
    found = qml.QNode(circuit(Twist, bare), qml.device("pqc_embed.qiskit", seed=0), shots=40_000)
    assert_allclose(found(x), expected(x), atol=0.03)


@pytest.mark.parametrize(
    ("device", "options"),
    [
        (TREE, {"noise": pe.Depolarizing(0.9, "gate")}),
        ("default.mixed", {"noise": pe.Depolarizing(0.9, "gate"), "reuse": True}),
        ("default.qubit", {"diff_method": "backprop"}),
        ("lightning.qubit", {"diff_method": "adjoint"}),
    ],
)
def test_a_cost(rule, device, options):
    def cost(gate):
        ansatz = pe.CustomAnsatz(lambda w, wires: gate(w[0], wires), 2, 1, 1)
        return pe.cost_qnode(ansatz, random_dataset(0, 3, 2), device=device, **options)

    weights, found, expected = qml.numpy.array([0.4]), cost(Twist), cost(written_out)
    assert_allclose(found(weights), expected(weights), atol=1e-12)
    assert_allclose(qml.grad(found)(weights), qml.grad(expected)(weights), atol=1e-12)
