"""Faults of default.qubit, default.mixed and lightning.qubit.

Each test asserts the right behaviour. When one passes, its reason says which workaround can go.
"""

import tracemalloc

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane.devices.qubit import apply_operation

ANGLES = np.array([0.3, 0.8])


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="From 13 axes on, default.qubit multiplies each row of an autograd state by every row "
    "of a batched rotation. Our substitute rotations could then go.",
)
def test_batched_rotation_keeps_the_rows_of_a_wide_state_apart():
    state = qml.numpy.ones((2, *[2] * 12), complex) / 64
    found = apply_operation(qml.RY(ANGLES, 0), state, is_state_batched=True)
    shape = found.shape  # Pytest would take seconds to print the array itself.
    assert shape == (2,) * 13
    expected = [qml.RY.compute_matrix(t).sum(axis=1) / 64 for t in ANGLES]
    assert_allclose(found.reshape(2, 2, -1)[..., 0], expected)


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="default.qubit drops the axis of a batch of one when it measures a sum. Our splitting "
    "of such batches could then go.",
)
def test_batch_of_one_keeps_its_axis_for_a_sum():
    @qml.qnode(qml.device("default.qubit"), diff_method="parameter-shift")
    def circuit():
        qml.RX(ANGLES[:1], 0)
        return qml.expval(qml.Hamiltonian([1.0, 1.0], [qml.Z(0), qml.X(0)]))

    assert np.shape(circuit()) == (1,)


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="default.qubit builds a matrix over all the wires for FlipSign. Our own reflection "
    "about zero could then go.",
)
def test_flip_sign_needs_no_matrix():
    @qml.qnode(qml.device("default.qubit"))
    def circuit():
        qml.FlipSign([0] * 9, range(9))
        return qml.state()

    circuit()  # The first call may import modules.
    tracemalloc.start()
    try:
        circuit()
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 4**9  # The matrix takes 8 times as many bytes or more, and the state 8 kB.


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="A device spends separate shots on probabilities that name no observable. Our naming "
    "of their basis could then go.",
)
def test_probabilities_share_shots_with_z():
    tape = qml.tape.QuantumScript([qml.H(0)], [qml.probs(0), qml.expval(qml.Z(0))], shots=10_000)
    ((probabilities, mean),) = qml.execute([tape], qml.device("default.qubit", seed=0))
    assert_allclose(probabilities @ [1, -1], mean, atol=1e-12)


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="A device that is seeded with a JAX key starts every call from it. Our reseeded copies "
    "of such devices could then go.",
)
def test_key_gives_fresh_shots():
    jax = pytest.importorskip("jax")

    @qml.qnode(qml.device("default.qubit", seed=jax.random.PRNGKey(0)), shots=64)
    def circuit():
        qml.H(0)
        return qml.sample(wires=0)

    assert not np.array_equal(circuit(), circuit())


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="Some entropies take a wire's label for its position in a density matrix. Our "
    "relabelling of their wires could then go.",
)
def test_entropy_follows_the_wire_order():
    rho = np.kron(np.eye(2) / 2, np.diag([1.0, 0]))
    found = qml.vn_entropy(1).process_density_matrix(rho, qml.wires.Wires([1, 0]))
    assert_allclose(found, np.log(2))


def on_default_mixed(gates, observable):
    @qml.qnode(qml.device("default.mixed"), diff_method="backprop")
    def circuit(t):
        gates(t)
        return qml.expval(observable)

    return circuit


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="default.mixed takes roots of probabilities, so that the gradient is NaN where one is "
    "zero. Our measuring of Z as a dense matrix could then go.",
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_default_mixed_has_a_gradient_at_a_zero_probability():
    circuit = on_default_mixed(lambda t: [qml.RX(t, 0), qml.CNOT([0, 1])], qml.Z(1))
    assert_allclose(qml.grad(circuit)(qml.numpy.array(0.3)), -np.sin(0.3))


@pytest.mark.xfail(
    strict=True,
    raises=RuntimeError,
    reason="default.mixed loses the PyTorch gradient of a batched phase shift. Our replacing it "
    "by RZ could then go.",
)
@pytest.mark.parametrize("gate", [qml.PhaseShift, qml.U1])
@pytest.mark.filterwarnings("ignore:To copy construct")  # That copy is the fault.
def test_default_mixed_differentiates_a_batched_phase_in_torch(gate):
    torch = pytest.importorskip("torch")
    angles = torch.tensor(ANGLES, requires_grad=True)
    circuit = on_default_mixed(lambda t: [qml.H(0), gate(t, 0)], qml.X(0))
    circuit(angles).sum().backward()
    assert_allclose(angles.grad, -np.sin(ANGLES))


@pytest.mark.xfail(
    strict=True,
    raises=np.exceptions.AxisError,
    reason="default.mixed loses the batch of a rotation about the identity. Our replacing it by a "
    "batch of zero rotations could then go.",
)
def test_default_mixed_keeps_the_batch_of_an_identity_rotation():
    circuit = on_default_mixed(lambda t: qml.PauliRot(t, "I", 0), qml.Z(0))
    assert_allclose(circuit(ANGLES), np.ones(2), strict=True)


@pytest.mark.xfail(
    strict=True,
    raises=TypeError,
    reason="default.mixed fails to backpropagate through a matrix on more than two wires under "
    "autograd. Our rewriting of wide gates could then go.",
)
def test_default_mixed_backpropagates_through_a_wide_gate():
    def gates(t):
        qml.X(0)
        qml.X(1)
        qml.DoubleExcitationPlus(t, range(4))

    circuit = on_default_mixed(gates, qml.Hermitian(np.diag([1.0, -1]), 0))
    assert_allclose(qml.grad(circuit)(qml.numpy.array(0.3)), np.sin(0.3))


@pytest.mark.xfail(
    strict=True,
    raises=qml.exceptions.MatrixUndefinedError,
    reason="default.mixed looks for the matrix of a state preparation in mid-circuit. Our "
    "decomposing of it could then go.",
)
def test_default_mixed_prepares_a_state_in_mid_circuit():
    circuit = on_default_mixed(lambda state: [qml.H(0), qml.StatePrep(state, 1)], qml.Z(1))
    assert_allclose(circuit(np.array([0.6, 0.8])), 0.36 - 0.64)


def slope(gate, device, diff_method):
    """Differentiate a circuit with rotations on both sides of `gate`."""

    @qml.qnode(qml.device(device, wires=4), diff_method=diff_method)
    def circuit(t):
        for wire in range(4):
            qml.RY(t[0] + 0.4 * wire, wire)
        gate(t[1])
        for wire in range(4):
            qml.RX(t[2] + 0.3 * wire, wire)
        return qml.expval(qml.Z(0) @ qml.Z(1) @ qml.Z(2))

    return qml.grad(circuit)(qml.numpy.array([0.3, 0.8, 0.5]))


def assert_lightning_is_right(gate):
    expected = slope(gate, "default.qubit", "backprop")
    assert_allclose(slope(gate, "lightning.qubit", "adjoint"), expected, atol=1e-10)


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The adjoint method of lightning.qubit silently gives zeros beside some gates. Our "
    "rewriting of those gates for lightning could then go.",
)
@pytest.mark.parametrize(
    "gate",
    [
        pytest.param(lambda t: qml.OrbitalRotation(t, range(4)), id="OrbitalRotation"),
        pytest.param(lambda _: qml.BlockEncode(np.array([[0.6]]), 0), id="BlockEncode"),
    ],
)
def test_lightning_adjoint_keeps_count_of_the_parameters(gate):
    assert_lightning_is_right(gate)


@pytest.mark.xfail(
    strict=True,
    raises=IndexError,
    reason="The adjoint method of lightning.qubit fails on some gates that it runs. Our rewriting "
    "of those gates for lightning could then go.",
)
@pytest.mark.parametrize(
    "gate",
    [
        pytest.param(lambda t: qml.PCPhase(t, 1, [0, 1]), id="PCPhase"),
        pytest.param(
            lambda _: qml.ctrl(qml.QubitUnitary(np.eye(2)[::-1], 1), 0), id="controlled unitary"
        ),
    ],
)
def test_lightning_adjoint_takes_every_gate_that_it_runs(gate):
    assert_lightning_is_right(gate)


@pytest.mark.xfail(
    strict=True,
    raises=RuntimeError,
    reason="The adjoint method of lightning.qubit fails on a wrapper around a fixed gate with "
    "several parameters. Our rewriting of wrappers for lightning could then go.",
)
def test_lightning_adjoint_takes_a_wrapper():
    assert_lightning_is_right(lambda _: qml.adjoint(qml.Rot(0.1, 0.2, 0.3, 0)))


@pytest.mark.xfail(
    strict=True,
    raises=TypeError,
    reason="PennyLane cannot convert PyTorch's bfloat16 to NumPy for a device. Our widening of "
    "half precision could then go.",
)
def test_half_precision_is_simulated():
    torch = pytest.importorskip("torch")

    @qml.qnode(qml.device("default.qubit"), diff_method="parameter-shift")
    def circuit(t):
        qml.RY(t, 0)
        return qml.expval(qml.Z(0))

    assert_allclose(float(circuit(torch.tensor(0.5, dtype=torch.bfloat16))), np.cos(0.5), 0.01)


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The matrix of a product of PyTorch tensors is cast to the integers of a CNOT's. Fixed "
    "templates could then keep their tensors.",
)
def test_product_with_a_torch_tensor_is_unitary():
    import torch

    angle = torch.tensor(0.3, dtype=torch.float64)
    gates = qml.CNOT([0, 1]), qml.RZ(angle, 1), qml.CNOT([0, 1]), qml.RZ(angle, 1)
    assert_allclose(np.abs(qml.prod(*gates).matrix().numpy()), np.eye(4))


@pytest.mark.xfail(
    strict=True,
    raises=RuntimeError,
    reason="ThermalRelaxationError multiplies a PyTorch tensor by a NumPy array. Our writing it "
    "as two other channels could then go.",
)
def test_thermal_relaxation_takes_a_pytorch_tensor():
    torch = pytest.importorskip("torch")
    excited = torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
    assert len(qml.ThermalRelaxationError(excited, 1.0, 0.8, 0.3, 0).kraus_matrices()) == 6
