import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane.wires import Wires
from scipy.linalg import block_diag

from pqc_embed.lowering.multiplexers import along_gray_code, multiplexed_rotation
from pqc_embed.lowering.parameters import rebind
from pqc_embed.lowering.walker import Target, dropping, lower


def matrix(ops, n_wires):
    return qml.matrix(qml.tape.QuantumScript(list(ops)), wire_order=range(n_wires))


def test_a_target_gets_only_its_native_gates():
    native = {"RZ", "RY", "RX", "CNOT", "GlobalPhase"}
    ops = [qml.Toffoli([0, 1, 2]), qml.Barrier([0, 1]), qml.IsingXY(0.3, [2, 0]), qml.QFT([1, 2])]
    found = list(lower(ops, Target((dropping(qml.Barrier),), lambda op: op.name in native)))
    assert {op.name for op in found} <= native
    assert_allclose(matrix(found, 3), matrix([ops[0], *ops[2:]], 3), atol=1e-12)


def test_a_replacement_comes_before_a_native_gate_and_is_final():
    def doubled(op):
        return [op, op] if op.name == "SWAP" else None

    found = lower([qml.SWAP([0, 1]), qml.X(0)], Target((doubled,), lambda op: True))
    assert [op.name for op in found] == ["SWAP", "SWAP", "PauliX"]


@pytest.mark.slow
@pytest.mark.parametrize("n_controls", [0, 1, 3, 7])
def test_both_forms_of_the_multiplexer(n_controls):
    angles = np.random.default_rng(n_controls).normal(size=2**n_controls)
    wires = Wires(range(n_controls + 1))
    expected = block_diag(*map(qml.RY.compute_matrix, angles))
    words = multiplexed_rotation(angles, "Y", wires[:-1], wires[-1:])
    assert_allclose(matrix(words, len(wires)), expected, atol=1e-10)
    assert_allclose(
        matrix(along_gray_code(qml.RY, angles, wires), len(wires)), expected, atol=1e-10
    )


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (lambda v: qml.RX(v, 0), ()),
        (lambda v: qml.MultiRZ(v, [0, 1]), ()),
        (lambda v: qml.PCPhase(v, 2, [0, 1]), ()),
        (lambda v: qml.SpecialUnitary(v, 0), (3,)),
        (lambda v: qml.ControlledQubitUnitary(v, [0, 1], control_values=[0]), (2, 2)),
    ],
)
def test_a_gate_may_gain_or_lose_a_batch(make, shape):
    batch = np.random.default_rng(0).normal(size=(3, *shape))
    row, rows = make(batch[0]), make(batch)
    assert (row.batch_size, rows.batch_size) == (None, 3)  # The gates now keep these.
    assert rebind(row, [batch]).batch_size == 3
    assert rebind(rows, [batch[1]]).batch_size is None
    assert_allclose(rebind(rows, [batch[1]]).matrix(), make(batch[1]).matrix())
