"""Wires from `qml.numpy.arange` are the wires 0, 1, ..., although their hashes differ."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from qiskit.quantum_info import Statevector
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import pqc_embed as pe

TREE, QISKIT = "pqc_embed.tree", "pqc_embed.qiskit"
TENSORS, NUMBERS = qml.numpy.arange(4), range(4)
AT = qml.numpy.array([0.7, 0.4])


def gates(t, wires):
    qml.RY(t[0], wires[0])
    qml.CNOT([0, wires[1]])
    qml.ctrl(qml.adjoint(qml.RX), wires[1])(t[1], 2)
    qml.BasicEntanglerLayers(qml.math.reshape(t, (1, 2)), [wires[2], 1])


def circuit(t, wires):
    gates(t, wires)
    return qml.expval(qml.Z(wires[1]) + 0.5 * qml.Z(1) + qml.Z(wires[0]) @ qml.Z(2))


def value_and_gradient(qnode, wires):
    return [qnode(AT, wires), *qml.grad(lambda t: qnode(t, wires))(AT)]


@pytest.fixture(scope="module")
def expected():
    return value_and_gradient(qml.QNode(circuit, qml.device("default.qubit")), NUMBERS)


@pytest.mark.xfail(strict=True, reason="`_compat/wire_labels.py` could then go.")
def test_a_tensor_hashes_as_its_number():
    assert hash(TENSORS[1]) == hash(1)


@pytest.mark.parametrize("own", [None, 4, TENSORS, qml.numpy.array(4)], ids=str)
@pytest.mark.parametrize("method", ["best", "parameter-shift", pe.hadamard_test], ids=str)
def test_on_the_tree_device(expected, own, method):
    qnode = qml.QNode(circuit, qml.device(TREE, wires=own), diff_method=method)
    assert_allclose(value_and_gradient(qnode, TENSORS), expected, atol=1e-12)


@pytest.mark.parametrize("own", [None, TENSORS], ids=str)
def test_on_the_qiskit_device(expected, own):
    qnode = qml.QNode(circuit, qml.device(QISKIT, wires=own, seed=0), shots=20_000)
    assert_allclose(value_and_gradient(qnode, TENSORS), expected, atol=0.04)


def test_a_product_on_both_labels_of_one_wire():
    word = qml.Z(TENSORS[0]) @ qml.Z(0)
    assert qml.QNode(lambda: (qml.X(0), qml.expval(word))[1], qml.device(TREE))() == 1


def test_under_a_chips_noise():
    qnode = qml.QNode(circuit, qml.device(TREE, backend=FakeManilaV2()))
    assert_allclose(value_and_gradient(qnode, TENSORS), value_and_gradient(qnode, NUMBERS))


def test_the_hadamard_test_on_another_device(expected):
    qnode = qml.QNode(circuit, qml.device("default.qubit"), diff_method=pe.hadamard_test)
    assert_allclose(value_and_gradient(qnode, TENSORS), expected, atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"aux_wire": 2}, {"device_wires": TENSORS}], ids=str)
def test_the_ancilla_keeps_the_label_that_another_device_gave_it(options):
    device = qml.device("default.qubit", wires=TENSORS)

    @qml.qnode(device, diff_method=pe.hadamard_test, gradient_kwargs=options)
    def turn(t):
        qml.RX(t, TENSORS[0])
        return qml.expval(qml.Z(TENSORS[0]))

    assert_allclose(qml.grad(turn)(AT[0]), -np.sin(0.7))


def test_probabilities_and_the_export():
    def probabilities(wires):
        gates(np.array(AT), wires)
        return qml.probs()

    expected = qml.QNode(probabilities, qml.device("default.qubit"))(NUMBERS)
    qnode = qml.QNode(probabilities, qml.device(TREE))
    assert_allclose(qnode(TENSORS), expected, atol=1e-12)
    exported = pe.to_qiskit(qnode)(TENSORS).remove_final_measurements(inplace=False)
    assert_allclose(Statevector(exported.reverse_bits()).probabilities(), expected, atol=1e-12)


def test_reuse_and_a_users_ansatz_take_tensors_for_numbers():
    labels = qml.numpy.arange(2)

    def flip(w=None, wires=None):
        qml.X(labels[0])
        qml.CNOT([0, 1])

    @pe.reuse_qubits
    @qml.qnode(qml.device("default.mixed"))
    def circuit():
        flip()
        return qml.expval(qml.Z(labels[1]))

    assert circuit() == pytest.approx(-1)
    assert pe.model_qnode(pe.CustomAnsatz(flip, 2, 1, 1))([0], [0, 0]) == pytest.approx(1)
