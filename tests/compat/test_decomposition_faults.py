"""PennyLane's faults in the decompositions and matrices of gates.

Each test asserts the right behaviour. When one passes, its reason says which workaround can go.
"""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane.exceptions import DecompositionUndefinedError
from scipy.linalg import block_diag, expm

X, Y, Z = np.array([[0.0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1])
ANGLES = np.array([0.3, 0.8])


def matrix_of_parts(op):
    return qml.matrix(qml.tape.QuantumScript(op.decomposition()), wire_order=op.wires)


def slope(gates, t, observable):
    """Backpropagate through the gates that `gates(t)` returns."""

    @qml.qnode(qml.device("default.qubit"), diff_method="backprop")
    def circuit(t):
        with qml.QueuingManager.stop_recording():
            ops = gates(t)
        for op in ops:
            qml.apply(op)
        return qml.expval(observable)

    return qml.grad(circuit)(qml.numpy.array(t))


def rotation_matrix(t):
    """Return the matrix of RY(t), in a form that autograd traces."""
    return qml.math.cos(t / 2) * np.eye(2) - 1j * qml.math.sin(t / 2) * Y


@pytest.mark.xfail(
    strict=True,
    raises=TypeError,
    reason="The power of an exponential decomposes into a bare operator, and not into a list. Our "
    "own decomposition of such powers could then go.",
)
def test_power_of_an_exponential_decomposes():
    op = qml.pow(qml.exp(qml.X(0), 0.3j), 2)
    assert_allclose(matrix_of_parts(op), expm(0.6j * X), atol=1e-12)


@pytest.mark.xfail(
    strict=True,
    raises=DecompositionUndefinedError,
    reason="A negative whole power of most gates has no decomposition. Our rewriting of it with "
    "adjoints could then go.",
)
def test_negative_power_decomposes():
    op = qml.pow(qml.IsingXX(0.3, [0, 1]) @ qml.H(0), -1)
    expected = np.kron(X + Z, np.eye(2)) @ expm(0.15j * np.kron(X, X)) / np.sqrt(2)
    assert_allclose(matrix_of_parts(op), expected, atol=1e-12)


@pytest.mark.xfail(
    strict=True,
    raises=qml.exceptions.DeviceError,
    reason="A controlled BlockEncode has no decomposition, so default.mixed cannot run it. Our "
    "replacing it by its matrix could then go.",
)
def test_controlled_block_encoding_runs_on_default_mixed():
    @qml.qnode(qml.device("default.mixed"))
    def circuit():
        qml.X(0)
        qml.ctrl(qml.BlockEncode(np.array([[0.6]]), 1), 0)
        return qml.probs(1)

    assert_allclose(circuit(), [0.36, 0.64])


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The decomposition of a state loses its derivative where an amplitude is zero. Our "
    "smooth preparation of states could then go.",
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:Output seems independent")
def test_state_preparation_is_smooth_at_a_zero_amplitude():
    def gates(t):
        state = qml.math.stack([qml.math.cos(t / 2), qml.math.sin(t / 2)])
        return qml.MottonenStatePreparation(state, 0).decomposition()

    assert_allclose(slope(gates, 0.0, qml.X(0)), 1)


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The decomposition of a unitary loses its derivative at the identity. Our rotations by "
    "zero that carry a matrix's derivative could then go.",
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:Output seems independent")
def test_unitary_decomposes_smoothly_at_the_identity():
    def gates(t):
        return qml.QubitUnitary(rotation_matrix(t), 0).decomposition()

    assert_allclose(slope(gates, 0.0, qml.X(0)), 1)


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="SelectPauliRot leaves out rotations by zero when JAX's arrays are not being traced, "
    "as under an applied gradient transform. Our own decomposition of it could then go.",
)
def test_multiplexer_keeps_its_rotations_by_zero():
    jax = pytest.importorskip("jax")
    op = qml.SelectPauliRot(jax.numpy.zeros(2), [0], 1, "Y")
    assert len(qml.tape.QuantumScript(op.decomposition()).get_parameters()) == 2


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="FABLE leaves out trainable rotations whose angle is zero, even with no tolerance. Our "
    "negative tolerance for it could then go.",
)
def test_fable_keeps_its_derivative_for_equal_entries():
    def gates(t):
        matrix = 0.5 + t * np.array([[1.0, 0], [0, 0]])
        return qml.FABLE(matrix, [0, 1, 2], tol=0).decomposition()

    # The first amplitude is half of the first entry, so its probability is (0.5 + t)^2 / 4.
    assert_allclose(slope(gates, 0.0, qml.Projector([0, 0, 0], [0, 1, 2])), 0.25)


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="A controlled gate is decomposed by the value of its base's matrix, which loses the "
    "derivative at zero. Our own decomposition of controlled gates could then go.",
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:Output seems independent")
def test_controlled_gate_decomposes_smoothly_at_zero():
    def gates(t):
        return [qml.X(0), *qml.ctrl(qml.U3(t, 0.0, 0.0, 1), 0).decomposition()]

    assert_allclose(slope(gates, 0.0, qml.X(1)), 1)


@pytest.mark.xfail(
    strict=True,
    raises=ValueError,
    reason="qml.ctrl rejects a unitary whose matrix autograd traces. Our use of the generic "
    "controlled class for it could then go.",
)
def test_traced_unitary_can_be_controlled():
    def gates(t):
        return [qml.X(0), qml.ctrl(qml.QubitUnitary(rotation_matrix(t), 1), 0)]

    assert_allclose(slope(gates, 0.3, qml.Z(1)), -np.sin(0.3))


@pytest.mark.xfail(
    strict=True,
    raises=NotImplementedError,
    reason="A controlled power is decomposed through a matrix power, which autograd cannot trace. "
    "Our opening of it before the Hadamard test could then go.",
)
def test_controlled_power_decomposes_under_autograd():
    def gates(t):
        return [qml.X(0), *qml.ctrl(qml.pow(qml.RX(t, 1), 2), 0).decomposition()]

    assert_allclose(slope(gates, 0.3, qml.Z(1)), -2 * np.sin(0.6))


@pytest.mark.xfail(
    strict=True,
    raises=ValueError,
    reason="Autograd cannot differentiate the matrix of a SpecialUnitary. Our exception for "
    "matrix exponentials under autograd could then go.",
)
def test_special_unitary_backpropagates_under_autograd():
    def gates(t):
        return [qml.QubitUnitary(qml.SpecialUnitary(t * np.array([1.0, 0, 0]), 0).matrix(), 0)]

    assert_allclose(slope(gates, 0.3, qml.Z(0)), -2 * np.sin(0.6))


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The matrix of a BlockEncode takes a square root that spoils its derivative. Our "
    "refusal to differentiate it could then go.",
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_block_encoding_backpropagates():
    def gates(t):
        return [qml.BlockEncode(t * np.eye(2), [0, 1])]

    assert_allclose(slope(gates, 0.3, qml.Z(0)), 4 * 0.3)  # The value is 2 t^2 - 1.


@pytest.mark.xfail(
    strict=True,
    raises=ImportError,
    reason="An exponential of a PyTorch tensor fails to decompose. Our scaling of a fixed "
    "exponential's angles under noise could then go.",
)
def test_exponential_of_a_tensor_decomposes():
    torch = pytest.importorskip("torch")
    t = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    op = qml.exp(qml.X(0) @ qml.Y(1), 1j * t)
    assert_allclose(matrix_of_parts(op).detach(), expm(0.3j * np.kron(X, Y)), atol=1e-12)


@pytest.mark.xfail(
    strict=True,
    raises=TypeError,
    reason="An evolution looks at its value to find its generator, which jax.jit forbids. Our "
    "exception for it when we look for plain gates could then go.",
)
def test_evolution_has_a_generator_under_jit():
    jax = pytest.importorskip("jax")
    assert jax.jit(lambda t: qml.evolve(qml.X(0), t).has_generator)(0.3)


@pytest.mark.xfail(
    strict=True,
    raises=AttributeError,
    reason="HilbertSchmidt fails to decompose when it holds PyTorch's tensors. Our conversion of "
    "its fixed parameters to NumPy could then go.",
)
def test_hilbert_schmidt_of_a_tensor_decomposes():
    torch = pytest.importorskip("torch")
    op = qml.HilbertSchmidt([qml.RX(torch.tensor(0.3, dtype=torch.float64), 1)], [qml.I(0)])
    assert_allclose(abs(matrix_of_parts(op)[0, 0]), np.cos(0.15))


@pytest.mark.xfail(
    strict=True,
    raises=ValueError,
    reason="A controlled gate computes with its base's traced matrix, just to tell whether it has "
    "a decomposition. Our not asking such gates could then go.",
)
def test_controlled_special_unitary_has_a_decomposition_under_autograd():
    found = []

    def ask(angles):
        found.append(qml.ctrl(qml.SpecialUnitary(angles, 1), 0).has_decomposition)
        return angles[0]

    qml.grad(ask)(qml.numpy.array([0.1, 0.2, 0.3]))
    assert found == [True]


@pytest.mark.xfail(
    strict=True,
    raises=RuntimeError,
    reason="The matrix of a trainable batch of IsingXY fails in PyTorch. Our decomposing of that "
    "gate could then go.",
)
def test_batched_ising_xy_has_a_matrix_in_torch():
    torch = pytest.importorskip("torch")
    expected = [expm(0.25j * t * (np.kron(X, X) + np.kron(Y, Y))) for t in ANGLES]
    op = qml.IsingXY(torch.tensor(ANGLES, requires_grad=True), [0, 1])
    assert_allclose(op.matrix().detach(), expected, atol=1e-12)


@pytest.mark.xfail(
    strict=True,
    raises=DecompositionUndefinedError,
    reason="A unitary with a batch of one fails to decompose. Our splitting of batches of one on "
    "the tree device could then go.",
)
def test_unitary_with_a_batch_of_one_decomposes():
    op = qml.QubitUnitary(np.kron(X, Z)[None], [0, 1])
    assert_allclose(matrix_of_parts(op), [np.kron(X, Z)], atol=1e-6)


@pytest.mark.xfail(
    strict=True,
    raises=DecompositionUndefinedError,
    reason="The decomposition of a controlled gate takes its batch for a single gate. Our "
    "splitting of such batches into rows could then go.",
)
def test_controlled_batch_decomposes():
    op = qml.ctrl(qml.RY(ANGLES, 2), [0, 1])
    expected = [block_diag(np.eye(6), rotation_matrix(t)) for t in ANGLES]
    assert_allclose(matrix_of_parts(op), expected, atol=1e-12)
