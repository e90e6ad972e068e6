"""PennyLane's faults in its gradient transforms and its interfaces to the frameworks.

Each test asserts the right behaviour. When one passes, its reason says which workaround can go.
"""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane.tape import QuantumScript

ANGLES = np.array([0.3, 0.8])


def on_default_qubit(diff_method="parameter-shift", **options):
    return qml.qnode(qml.device("default.qubit", seed=0), diff_method=diff_method, **options)


def jacobian(transform, tape, **options):
    tapes, postprocess = transform(tape, **options)
    return postprocess(qml.execute(tapes, qml.device("default.qubit", seed=0)))


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="Under autograd, qml.math.detach can leave an array that is marked as trainable. Our "
    "own detaching could then go.",
)
def test_detached_array_is_not_trainable():
    found = []

    def detach(angles):
        found.append(qml.math.detach(angles))
        return angles[0]

    qml.grad(detach)(qml.numpy.array(ANGLES))
    assert not qml.math.requires_grad(found[0])


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The matrix of a Hermitian loses the mark of a trainable array. Our reading of its "
    "data instead could then go.",
)
def test_matrix_of_a_hermitian_stays_trainable():
    assert qml.math.requires_grad(qml.Hermitian(qml.numpy.eye(2, requires_grad=True), 0).matrix())


@pytest.mark.xfail(
    strict=True,
    raises=TypeError,
    reason="PennyLane fails to find the frequencies of a controlled gate that takes any number of "
    "wires. Our rewriting of it for parameter-shift could then go.",
)
def test_controlled_multi_rz_has_frequencies():
    op = qml.ctrl(qml.MultiRZ(0.3, [1, 2]), 0)
    assert_allclose(op.parameter_frequencies, [(0.5, 1)])


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="PennyLane's default shifts are ill-conditioned where two frequencies are close. Our "
    "own shift rule could then go.",
)
@pytest.mark.filterwarnings("ignore:Solving linear problem")
def test_shift_rule_for_close_frequencies_is_well_conditioned():
    frequencies = (0.001, 1.0, 1.001)
    coefficients, shifts = qml.gradients.generate_shift_rule(frequencies).T
    assert_allclose(np.sin(np.outer(frequencies, shifts)) @ coefficients, frequencies, atol=1e-6)
    assert np.abs(coefficients).sum() < 10  # The best rule has the largest frequency, about 1.


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="Parameter-shift takes a finite difference for a conditional rotation, which shot "
    "noise swamps. Our conditional with a shift rule could then go.",
)
def test_conditional_rotation_is_shifted():
    with qml.queuing.AnnotatedQueue() as queue:
        qml.X(0)
        qml.cond(qml.measure(0), qml.RX)(0.3, 1)
        qml.expval(qml.Z(1))
    tapes, _ = qml.gradients.param_shift(QuantumScript.from_queue(queue))
    assert_allclose([abs(tape.get_parameters()[0] - 0.3) for tape in tapes], np.pi / 2)


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="Parameter-shift is silently wrong under postselection. Our refusal of it could then "
    "go.",
)
def test_parameter_shift_under_postselection():
    @on_default_qubit()
    def circuit(t):
        qml.RY(t, 0)
        qml.CRY(np.pi / 2, [0, 1])
        qml.measure(1, postselect=0)
        return qml.expval(qml.Z(0))

    # The value is (1 + 3 cos t) / (3 + cos t).
    expected = -8 * np.sin(0.3) / (3 + np.cos(0.3)) ** 2
    assert_allclose(qml.grad(circuit)(qml.numpy.array(0.3)), expected)


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="Parameter-shift is silently wrong for a purity. Our refusal of measurements that are "
    "not linear in the state could then go.",
)
def test_parameter_shift_of_a_purity():
    tape = QuantumScript([qml.RY(0.3, 0), qml.CNOT([0, 1])], [qml.purity(0)])
    assert_allclose(jacobian(qml.gradients.param_shift, tape), -np.sin(0.6) / 2)


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="Parameter-shift is wrong for the variance of a sum. Our rewriting of variances as "
    "expectation values could then go.",
)
def test_parameter_shift_of_the_variance_of_a_sum():
    tape = QuantumScript([qml.RY(0.3, 0)], [qml.var(qml.Z(0) + qml.Z(1))])
    assert_allclose(jacobian(qml.gradients.param_shift, tape), np.sin(0.6))


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="Parameter-shift mishandles a trainable Hermitian. Our rewriting of trainable "
    "observables as Pauli words could then go.",
)
def test_parameter_shift_by_a_hermitian():
    @on_default_qubit()
    def circuit(t):
        qml.RY(0.3, 0)
        return qml.expval(qml.Hermitian(t * np.diag([1.0, -1]), 0))

    assert_allclose(qml.grad(circuit)(qml.numpy.array(0.5)), np.cos(0.3), atol=1e-6)


@pytest.mark.xfail(
    strict=True,
    raises=NotImplementedError,
    reason="PennyLane's transforms cannot differentiate by a parameter that is a batch. Our "
    "splitting of trainable batches into rows could then go.",
)
def test_parameter_shift_by_a_batch():
    tape = QuantumScript([qml.RX(ANGLES, 0)], [qml.expval(qml.Z(0))])
    assert_allclose(np.sum(jacobian(qml.gradients.param_shift, tape)), -np.sin(ANGLES).sum())


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The shortcut for a derivative of zero forgets the batch. Our stacking of those zeros, "
    "and our turning off of the shortcut, could then go.",
)
@pytest.mark.parametrize("name", ["param_shift", "finite_diff", "hadamard_grad"])
def test_zero_derivative_keeps_the_batch(name):
    ops = [qml.RX(ANGLES, 0), qml.RX(0.3, 1)]
    tape = QuantumScript(ops, [qml.expval(qml.Z(0))], trainable_params=[1])
    options = {"aux_wire": 2} if name == "hadamard_grad" else {}
    assert np.shape(jacobian(getattr(qml.gradients, name), tape, **options)) == (2,)


@pytest.mark.xfail(
    strict=True,
    raises=ValueError,
    reason="A gradient transform does not know which wires a bare qml.probs() covers on the "
    "device. Our naming of those wires could then go.",
)
def test_hadamard_gradient_of_bare_probabilities():
    device = qml.device("default.qubit", wires=2)

    @qml.qnode(device, diff_method="hadamard", gradient_kwargs={"aux_wire": 1})
    def circuit(t):
        qml.RX(t, 0)
        return qml.probs()

    found = qml.jacobian(circuit)(qml.numpy.array(0.3))
    assert_allclose(found, np.sin(0.3) / 2 * np.array([-1, 0, 1, 0]), atol=1e-12)


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="A derivative beyond max_diff is silently zero. Our guard on the order of derivatives "
    "could then go, as it could if PennyLane raised an error.",
)
@pytest.mark.filterwarnings("ignore:Output seems independent")
def test_second_derivative_is_not_silently_zero():
    @on_default_qubit()
    def circuit(t):
        qml.RX(t, 0)
        return qml.expval(qml.Z(0))

    assert_allclose(qml.grad(qml.grad(circuit))(qml.numpy.array(0.3)), -np.cos(0.3))


@pytest.mark.xfail(
    strict=True,
    raises=RuntimeError,
    reason="PennyLane sets up no gradient when only the weights of IQP are trainable. Our refusal "
    "of such circuits could then go.",
)
def test_parameter_shift_by_the_weights_of_iqp():
    torch = pytest.importorskip("torch")

    @on_default_qubit()
    def circuit(weights):
        qml.IQP(weights, 1, [[[0]]])
        return qml.expval(qml.Z(0))

    weights = torch.tensor([0.3], dtype=torch.float64, requires_grad=True)
    circuit(weights).backward()
    assert_allclose(weights.grad, [-2 * np.sin(0.6)])


@pytest.mark.xfail(
    strict=True,
    raises=TypeError,
    reason="Under jax.jit, the Jacobian of a shot vector has the wrong shape. Our splitting of "
    "shot vectors could then go.",
)
def test_shot_vector_has_a_jacobian_under_jit():
    jax = pytest.importorskip("jax")

    @on_default_qubit(shots=[2000, 3000])
    def circuit(t):
        qml.RX(t[0], 0)
        qml.RX(t[1], 0)
        return qml.expval(qml.Z(0)), qml.probs(0)

    found = jax.jit(jax.jacobian(circuit))(jax.numpy.array(ANGLES))
    assert_allclose([mean for mean, _ in found], -np.sin(ANGLES.sum()), atol=0.1)


@pytest.mark.xfail(
    strict=True,
    raises=RuntimeError,
    reason="The JAX interface hands the axes of jax.vmap and jax.jacobian together to a device's "
    "vector-Jacobian product. Our own boundary to JAX could then go.",
)
def test_device_product_gives_a_jacobian_under_jax():
    jax = pytest.importorskip("jax")

    @on_default_qubit("adjoint", device_vjp=True)
    def circuit(t):
        qml.RX(t, 0)
        return qml.expval(qml.Z(0)), qml.expval(qml.Y(0))

    found = jax.jacobian(jax.vmap(circuit))(jax.numpy.array(ANGLES))
    assert_allclose(found, [np.diag(-np.sin(ANGLES)), np.diag(-np.cos(ANGLES))], atol=1e-6)


class UnitGradients(qml.devices.Device):
    """Answers zero, with a derivative of one by every entry of every parameter."""

    def execute(self, circuits, execution_config=None):
        return tuple(np.array(0.0) for _ in circuits)

    def supports_derivatives(self, execution_config=None, circuit=None):
        return True

    supports_vjp = supports_derivatives

    def compute_vjp(self, circuits, cotangents, execution_config=None):
        return tuple(
            tuple(np.ones(np.shape(v)) for v in tape.get_parameters()) for tape in circuits
        )


@pytest.mark.xfail(
    strict=True,
    raises=ValueError,
    reason="The PyTorch interface makes one array of a device's gradients, which fails if their "
    "shapes differ. Our tuple that poses as an array could then go.",
)
def test_device_gradients_of_two_shapes_reach_torch():
    torch = pytest.importorskip("torch")

    @qml.qnode(UnitGradients(), diff_method="device", device_vjp=True)
    def circuit(angle, vector):
        qml.RX(angle, 0)
        qml.SpecialUnitary(vector, 0)
        return qml.expval(qml.Z(0))

    angle, vector = (torch.ones(s, dtype=torch.float64, requires_grad=True) for s in [(), (3,)])
    circuit(angle, vector).backward()
    assert_allclose(vector.grad, np.ones(3))


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="Under autograd, the matrix of an evolution of non-commuting terms is not unitary. "
    "`is_exponential_under_autograd` could then go.",
)
def test_an_evolution_of_overlapping_terms_is_unitary_under_autograd():
    matrix = qml.evolve(qml.Z(0) @ qml.Z(1) + qml.X(1), qml.numpy.array(0.7)).matrix()
    assert np.allclose(matrix @ matrix.conj().T, np.eye(4))
