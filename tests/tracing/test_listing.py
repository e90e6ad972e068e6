"""A user's ansatz is compiled once, and equals the same function in a plain QNode."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from reference import random_dataset

import pqc_embed as pe
from pqc_embed.circuits.ansatz_operations import HierarchicalCircuit
from pqc_embed.tracing.recording import UserCircuit

TREE = "pqc_embed.tree"
DATA, W = random_dataset(0, 3, 3), np.array([0.3, -1.1, 0.8, 2.0])


def scaled(w, on):
    for wire in on:
        qml.RY(w[0], wire)
        qml.RX(2 * w[1] + 0.1, wire)
    qml.IsingZZ(w[2] ** 2 / w[3], on[:2])
    qml.CNOT([on[2], on[0]])
    qml.RY(1 - qml.math.sin(w[3]) * w[0], on[0])


def controlled(w, on):
    qml.CRY(w[0], [on[1], on[2]])
    qml.ctrl(qml.RX(w[1], on[0]), on[2], [0])
    qml.ControlledPhaseShift(w[2], on[:2])
    qml.SingleExcitation(w[3] - w[0], on[:2])
    qml.U3(w[1], w[2], w[3], on[0])


def pooled(w, on):
    qml.IsingXX(w[0], on[1:])
    first, second = qml.measure(on[1]), qml.measure(on[2])
    qml.cond(first, qml.RY, qml.RX)(w[1], on[0])
    qml.cond(first & ~second, qml.Rot)(w[2], 0.4, 2 * w[3], on[0])
    qml.cond(second, qml.H)(on[0])
    qml.cond(second, qml.U3)(*w[:3], wires=on[0])


def measured_and_used(w, on):
    qml.cond(qml.measure(on[1]), qml.RY)(w[0], on[0])
    qml.RY(w[1], on[1])
    qml.CNOT([on[1], on[0]])


def output_measured(w, on):
    qml.RY(w[0], on[0])
    qml.cond(qml.measure(on[0]), qml.RY)(w[1], on[1])


def expected(circuit, w):
    """Return the Fredkin cost of labels 1/2, which sees whether the output was measured."""

    @qml.qnode(qml.device("default.qubit"))
    def mean_x(row):
        qml.AngleEmbedding(2 * row, range(3), "Y")
        circuit(w, [0, 1, 2])
        return qml.expval(qml.X(0))

    return DATA.sample_weight @ [(1 - mean_x(row)) / 4 for row in DATA.angles]


def cost_of(circuit, method="best", wires=None):
    data = pe.Dataset(DATA.angles, [0.5] * 3, DATA.sample_weight)
    device = qml.device(TREE, wires=wires)
    return pe.cost_qnode(pe.CustomAnsatz(circuit, 3, 4), data, "fredkin", "mixed", device, method)


def differences(circuit):
    steps = 1e-6 * np.eye(len(W))
    return [(expected(circuit, W + s) - expected(circuit, W - s)) / 2e-6 for s in steps]


@pytest.mark.parametrize("circuit", [scaled, controlled, pooled])
@pytest.mark.parametrize(("method", "wires"), [("best", None), (pe.hadamard_test, list("abcdef"))])
def test_it_runs_as_one_operation_without_its_function(circuit, method, wires, mocker):
    cost = cost_of(circuit, method, wires)
    cost(0 * W + 1)
    calls = mocker.spy(UserCircuit, "call")
    assert_allclose(cost(W), expected(circuit, W), atol=1e-12)
    assert_allclose(qml.grad(cost)(qml.numpy.array(W)), differences(circuit), atol=1e-8)
    assert isinstance(cost.construct([W], {})[1], HierarchicalCircuit) and not calls.called


@pytest.mark.parametrize("circuit", [measured_and_used, output_measured])
def test_a_measurement_that_is_seen_later_stays(circuit):
    assert_allclose(cost_of(circuit)(W), expected(circuit, W), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("circuit", [scaled, pooled])
def test_other_frameworks(circuit, jax):
    import torch

    cost, weights = cost_of(circuit), torch.tensor(W, requires_grad=True)
    cost(weights).backward()
    assert_allclose(weights.grad, differences(circuit), atol=1e-8)
    assert_allclose(jax.jit(jax.grad(cost))(W), weights.grad, atol=1e-10)
