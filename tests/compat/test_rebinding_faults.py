"""PennyLane's faults in giving an operator new parameters or new wires.

Each test asserts the right behaviour. When one passes, its reason says which workaround can go.
"""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane.ops.functions import bind_new_parameters
from scipy.linalg import block_diag, expm

import pqc_embed as pe

X, Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])
ANGLES = np.array([0.3, 0.8])


@pytest.mark.xfail(
    strict=True,
    raises=IndexError,
    reason="An evolution under a Hamiltonian with coefficients cannot be rebound. Our own "
    "rebinding of evolutions could then go.",
)
def test_evolution_with_coefficients_is_rebound():
    op = bind_new_parameters(qml.evolve(0.5 * qml.X(0) + 0.2 * qml.Z(0), 0.1), [0.7])
    assert_allclose(op.matrix(), expm(-0.7j * (0.5 * X + 0.2 * Z)))


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="An evolution leaves its Hamiltonian's coefficients out of its data. Our search for "
    "its hidden parameters could then go.",
)
def test_tape_lists_the_coefficients_of_an_evolution():
    tape = qml.tape.QuantumScript([qml.evolve(0.5 * qml.X(0), 0.1)])
    assert 0.5 in tape.get_parameters()


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="IQP leaves its weights out of its data. Our search for its hidden parameters, and our "
    "own rebinding of it, could then go.",
)
def test_tape_lists_the_weights_of_iqp():
    tape = qml.tape.QuantumScript([qml.IQP([0.3], 2, [[[0, 1]]])])
    assert np.ravel(tape.get_parameters()).tolist() == [0.3]


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="Rebinding a ControlledQubitUnitary sets every control value to 1. Our own rebinding "
    "of it, and the flips around its controls, could then go.",
)
def test_controlled_unitary_keeps_its_control_values():
    op = bind_new_parameters(qml.ControlledQubitUnitary(Z, [0, 1], control_values=[0]), [X])
    assert_allclose(op.matrix(), block_diag(X, np.eye(2)))


@pytest.mark.xfail(
    strict=True,
    raises=RuntimeError,
    reason="Rebinding a controlled gate deep-copies its base, which PyTorch refuses for a "
    "computed coefficient. Our own rebinding of wrappers could then go.",
)
def test_controlled_gate_with_a_computed_tensor_is_rebound():
    torch = pytest.importorskip("torch")
    op = qml.ctrl(qml.exp(qml.X(1), 1j * torch.tensor(0.1, requires_grad=True)), 0)
    expected = block_diag(np.eye(2), expm(0.7j * X))
    assert_allclose(bind_new_parameters(op, [0.7j]).matrix(), expected)


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="Rebinding copies some gates with the batch size of their old data. Our rebuilding of "
    "these gates, and our own splitting of a batch into rows, could then go.",
)
@pytest.mark.parametrize(
    ("gate", "batch"),
    [
        pytest.param(lambda t: qml.MultiRZ(t, [0, 1]), ANGLES, id="MultiRZ"),
        pytest.param(lambda t: qml.PCPhase(t, 1, [0, 1]), ANGLES, id="PCPhase"),
        pytest.param(lambda t: qml.SpecialUnitary(t, 0), np.ones((2, 3)), id="SpecialUnitary"),
    ],
)
def test_one_row_of_a_batch_has_no_batch(gate, batch):
    (first, _), _ = qml.transforms.broadcast_expand(qml.tape.QuantumScript([gate(batch)]))
    assert first[0].batch_size is None


def swap_network(t):
    def acquaintance(index, wires, param):
        return qml.CRY(param, wires)

    return qml.TwoLocalSwapNetwork([0, 1], acquaintance, qml.math.reshape(t, (1,)))


def mps(t):
    def block(weights, wires):
        qml.CRY(weights[0], wires)

    return qml.MPS([0, 1], 2, block, 1, qml.math.reshape(t, (1, 1)))


@pytest.mark.xfail(
    strict=True,
    raises=RuntimeError,
    reason="Rebinding deep-copies some templates with their old data inside, which PyTorch "
    "refuses for a computed tensor. Our rebuilding of these templates could then go.",
)
@pytest.mark.parametrize("template", [mps, swap_network])
def test_template_with_a_computed_tensor_is_rebound(template):
    torch = pytest.importorskip("torch")
    op = template(2 * torch.tensor(0.1, requires_grad=True))
    rebound = bind_new_parameters(op, template(np.array(0.7)).data)
    assert_allclose(qml.matrix(rebound), qml.matrix(template(np.array(0.7))), atol=1e-12)


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="A rebound BlockEncode keeps the norm of its old matrix. Our rebuilding of it could "
    "then go.",
)
def test_rebound_block_encoding_has_its_own_norm():
    op = bind_new_parameters(qml.BlockEncode(2 * np.eye(2), [0, 1]), [0.5 * np.eye(2)])
    assert op.hyperparameters["norm"] == 0.25


@pytest.mark.xfail(
    strict=True,
    raises=RuntimeError,
    reason="Rebinding HilbertSchmidt deep-copies its gates, which PyTorch refuses for a computed "
    "coefficient. Our rebuilding of it could then go.",
)
def test_hilbert_schmidt_with_a_computed_tensor_is_rebound():
    torch = pytest.importorskip("torch")
    gate = qml.exp(qml.X(1), 1j * torch.tensor(0.1, requires_grad=True))
    op = bind_new_parameters(qml.HilbertSchmidt([gate], [qml.I(0)]), [0.7j])
    assert_allclose(abs(qml.matrix(op)[0, 0]), np.cos(0.7))


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="GroverOperator's work wires stay behind when its wires are mapped. Our decomposing of "
    "gates that borrow wires could then go.",
)
def test_work_wires_are_mapped():
    op = qml.GroverOperator([0, 1, 2], work_wires=[3]).map_wires({0: "a", 3: "d"})
    assert op.hyperparameters["work_wires"].tolist() == ["d"]


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="IQP decomposes onto its old wires after they are mapped. Our decomposing of it before "
    "wires move could then go.",
)
def test_iqp_is_mapped():
    op = qml.IQP([0.3], 2, [[[0, 1]]]).map_wires({0: "a", 1: "b"})
    assert set(qml.tape.QuantumScript(op.decomposition()).wires) == {"a", "b"}


@pytest.mark.xfail(
    strict=True,
    raises=NotImplementedError,
    reason="HilbertSchmidt cannot map its wires. Our own mapping of it under qubit reuse could "
    "then go.",
)
def test_hilbert_schmidt_is_mapped():
    op = qml.HilbertSchmidt([qml.RX(0.3, 1)], [qml.H(0)]).map_wires({0: "a", 1: "b"})
    assert set(qml.tape.QuantumScript(op.decomposition()).wires) == {"a", "b"}


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="An exponential reports the wrong number of axes for its parameters. Our own count of "
    "them could then go.",
)
def test_exponential_knows_the_axes_of_its_parameters():
    assert qml.exp(qml.X(0), 1j * ANGLES).ndim_params == (0,)


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="Some templates do not report the batch in their parameters. Our search for hidden "
    "batches could then go.",
)
def test_template_reports_its_batch():
    op = qml.ApproxTimeEvolution(qml.Hamiltonian([1.0], [qml.X(0)]), ANGLES, 1)
    assert op.batch_size == 2


@pytest.mark.xfail(
    strict=True,
    raises=IndexError,
    reason="A Trotter product decomposes into evolutions that cannot be rebound. Our opening of "
    "Trotter products and QDrift could then go.",
)
def test_parts_of_a_trotter_product_are_rebound():
    parts = qml.TrotterProduct(0.5 * qml.X(0) + 0.2 * qml.Z(0), 0.3).decomposition()
    for part in parts:
        assert_allclose(bind_new_parameters(part, part.data).matrix(), part.matrix())


def changed_basis(angle):
    return qml.change_op_basis(qml.RY(0.4, 0), qml.RZ(angle, 0), qml.RX(0.9, 0))


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="Rebinding swaps the first and last parts of a change of basis. Our own rebinding of "
    "it, and the rule that always decomposes it, could then go.",
)
def test_a_change_of_basis_is_rebound():
    op = changed_basis(0.3)
    qml.assert_equal(bind_new_parameters(op, op.data), op)


@pytest.mark.parametrize(
    ("device", "method"),
    [("default.qubit", pe.hadamard_test), ("pqc_embed.tree", "parameter-shift")],
)
@pytest.mark.parametrize(
    "gate",
    [
        changed_basis,
        lambda angle: qml.adjoint(changed_basis(angle)),
        lambda angle: qml.prod(changed_basis(angle), qml.H(0)),
        lambda angle: qml.adjoint(qml.SelectPauliRot(angle[..., None] * ANGLES, [1], 0, "Y")),
    ],
)
def test_we_keep_the_order_in_a_change_of_basis(gate, device, method):
    def circuit(angle):
        qml.RX(0.7, 0)
        gate(angle)
        return qml.expval(qml.X(0) + qml.Y(0))

    rows, plain = qml.numpy.array([0.3, 1.4]), qml.QNode(circuit, qml.device("default.qubit"))
    ours = qml.QNode(circuit, qml.device(device), diff_method=method)
    value = np.vectorize(lambda angle: plain(np.array(angle)))
    slopes = (value(rows.numpy() + 1e-5) - value(rows.numpy() - 1e-5)) / 2e-5
    assert_allclose(ours(rows), value(rows.numpy()))
    assert_allclose(qml.grad(lambda x: ours(x).sum())(rows), slopes, atol=1e-8)
