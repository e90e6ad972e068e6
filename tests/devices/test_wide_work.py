"""Wide work runs if it fits in memory, and is otherwise refused before any of it is done."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator

import pqc_embed as pe
from pqc_embed import _checks
from pqc_embed.simulator import state_kernels

TREE = "pqc_embed.tree"


@pytest.fixture
def free(monkeypatch):
    return lambda mib: monkeypatch.setattr(_checks, "available_memory", lambda: mib * 2**20)


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(state_kernels, "sweep", lambda *_: pytest.fail("The work has begun."))


def parity(t, n_wires):
    """Return a word whose mean is 3 cos t."""
    qml.RY(t, 0)
    for k in range(1, n_wires, 2):
        qml.X(k)
    return 3 * qml.prod(*map(qml.Z, range(n_wires)))


def test_the_variance_of_a_wide_word():
    qnode = qml.QNode(lambda t: qml.var(parity(t, 40)), qml.device(TREE))
    angles = np.array([0.4, 1.1])
    assert_allclose(qnode(angles), 9 * np.sin(angles) ** 2)
    assert_allclose(qml.grad(qnode)(qml.numpy.array(0.4)), 9 * np.sin(0.8))


def test_the_variance_of_a_wide_sum():
    qnode = qml.QNode(lambda t: qml.var(parity(t, 40) + qml.X(0)), qml.device(TREE))
    assert_allclose(qnode(0.4), 10 - (3 * np.cos(0.4) + np.sin(0.4)) ** 2)


def test_the_moments_of_a_wide_word_come_from_the_same_shots():
    @qml.qnode(qml.device(TREE, seed=0), shots=[20_000, 10])
    def moments(t):
        word = parity(t, 40)
        return qml.expval(word), qml.var(word)

    angles = np.array([0.4, 1.1])
    (mean, variance), (rough, _) = moments(angles)
    assert_allclose(mean, 3 * np.cos(angles), atol=0.06)
    assert_allclose(variance, 9 * np.sin(angles) ** 2, atol=0.3)
    assert_allclose(rough / 0.6, np.round(rough / 0.6), atol=1e-12)


@pytest.mark.parametrize(("name", "shots"), [(TREE, None), ("pqc_embed.qiskit", 4000)])
@pytest.mark.filterwarnings("ignore:.* has no calibration")
def test_the_variance_of_a_wide_word_on_a_backend(name, shots):
    line = [[k, k + 1] for k in range(39)]
    chip = GenericBackendV2(40, coupling_map=line, noise_info=False, seed=0)
    backend = AerSimulator(method="matrix_product_state") if shots else chip
    device = qml.device(name, backend=backend, seed=0)
    qnode = qml.QNode(lambda t: qml.var(parity(t, 40)), device, shots=shots)
    assert_allclose(qnode(1.1), 9 * np.sin(1.1) ** 2, atol=0.5 if shots else 1e-9)


def test_too_many_eigenvalues_are_refused():
    qnode = qml.QNode(lambda: qml.var(qml.Projector([0] * 40, range(40))), qml.device(TREE))
    with pytest.raises(MemoryError, match="eigenvalues of an observable on 40 wires"):
        qnode()


def dense(t, n_wires):
    for k in range(n_wires):
        qml.RY(t, k)
    for a in range(n_wires):
        for b in range(a):
            qml.IsingXX(t, [a, b])
            qml.RY(t, b)


def test_too_many_probabilities_are_refused_at_once(free, no_work):
    free(300)
    qnode = qml.QNode(lambda: dense(0.3, 22) or qml.probs(range(22)), qml.device(TREE))
    with pytest.raises(MemoryError, match="Measuring 22 wires together"):
        qnode()


@pytest.mark.parametrize("interface", ["autograd", "jax"])
def test_a_gradient_is_refused_before_its_value_is_computed(free, no_work, interface, request):
    free(100)
    qnode = qml.QNode(lambda t: dense(t, 22) or qml.expval(qml.Z(20)), qml.device(TREE))
    grad = qml.grad if interface == "autograd" else request.getfixturevalue("jax").grad
    with pytest.raises(MemoryError, match="22 qubits and its gradient"):
        grad(qnode)(qml.math.asarray(0.3, like=interface))


def test_a_given_state_is_not_counted_as_its_gates(free):
    rows = np.random.default_rng(0).normal(size=(20, 2**12))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    ansatz = pe.Hierarchical(12)
    weights = ansatz.initial_weights(seed=0)

    def gradient(device):
        model = pe.model_qnode(ansatz, device, feature_map=qml.StatePrep)
        return qml.grad(lambda w: qml.math.sum(model(w, rows)))(weights)

    free(1000)
    assert_allclose(gradient("default.qubit"), gradient(TREE), atol=1e-10)
    free(70)
    with pytest.raises(MemoryError, match="another diff_method than backprop"):
        gradient("default.qubit")
