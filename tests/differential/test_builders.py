"""Users' gates inside the QNode builders, against a loop over the rows and its differences."""

import builders
import numpy as np
import pennylane as qml
import pytest
from drawing import TREE
from judging import pinned
from numpy.testing import assert_allclose

import pqc_embed as pe
from pqc_embed.lowering import stand_in_rotations

QUBIT, MIXED, LIGHTNING = "default.qubit", "default.mixed", "lightning.qubit"
SHIFT, REFUSED = "parameter-shift", "A trainable gate must have a derivative"
DATA, WEIGHTS = pe.Dataset([[0.2, 0.4], [1.0, 0.3]], [0, 1]), np.array([0.7, -0.4])


def outcome(gate, part, device, method, noise=None, framework="autograd", seed=5):
    settings = {"part": part, "device": device, "method": method, "noise": noise, "shots": None}
    return builders.outcome(seed, gates=[gate, "RX"], framework=framework, **settings).result


@pytest.mark.slow
@pytest.mark.parametrize("part", range(4))
def test_each_seed_has_its_pinned_outcome(part):
    """After a change that is meant, run `python tests/differential/builders.py --pin`."""
    seeds, lines = builders.QUICK[part::4], pinned("builders")
    found = [builders.outcome(seed, family).line() for family, seed in seeds]
    assert found == [lines[each] for each in seeds]


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        ("pow", "ansatz", TREE, SHIFT, "gate"),
        ("QubitUnitary", "indexed", TREE, "best"),
        ("MultiplexerStatePreparation", "indexed", TREE, "hadamard-test", None, "torch"),
        ("evolve a sum", "ansatz", TREE, SHIFT, "gate"),
        ("evolve a sum", "ansatz", QUBIT, "best"),
        ("evolve a sum", "ansatz", QUBIT, "best", None, "jax.jit"),
        ("exp", "ansatz", QUBIT, SHIFT),
        ("cond", "ansatz", TREE, SHIFT, "gate"),
        ("SpecialUnitary", "ansatz", QUBIT, SHIFT, None, "torch"),
        ("QuantumPhaseEstimation", "model", TREE, "best", "model"),
        ("DoubleExcitationPlus", "ansatz", MIXED, "best"),
        ("AmplitudeEmbedding", "map", QUBIT, "best"),
        ("PCPhase", "indexed", TREE, "best"),
        ("PCPhase", "re-uploading", LIGHTNING, "best"),
        ("MultiRZ", "re-uploading", TREE, "best", "model"),
        ("MultiRZ", "indexed", QUBIT, SHIFT),
        ("PhaseShift", "map of rows", MIXED, "best", None, "torch"),
        ("U1", "map of rows", MIXED, "best", None, "torch"),
        ("IsingXY", "map of rows", QUBIT, "best", None, "torch"),
        ("QubitUnitary", "map of rows", LIGHTNING, "best"),
    ],
    ids=str,
)
def test_a_gate_that_pennylane_would_rewrite_is_right(case):
    assert outcome(*case) == "right"


@pytest.mark.parametrize(
    "case",
    [("BasisRotation", "ansatz", QUBIT, "best"), ("QubitUnitary", "ansatz", TREE, SHIFT, "gate")],
    ids=str,
)
def test_a_gate_without_a_derivative_has_its_value_and_a_refusal(case):
    assert outcome(*case) == REFUSED


def test_a_planted_fault_is_found(monkeypatch):
    rule = stand_in_rotations._shift_rule
    monkeypatch.setattr(
        stand_in_rotations, "_shift_rule", lambda rows: np.multiply(rule(rows), [-1, 1, 1])
    )
    assert "Mismatched elements" in outcome("evolve a sum", "ansatz", TREE, SHIFT, "gate")


def test_an_evolution_has_the_hessian_of_its_closed_form():
    """exp(-i t (X + Z)) takes |0> to |1> with probability sin^2(sqrt(2) t) / 2."""
    ansatz = pe.CustomAnsatz(lambda w, on: qml.evolve(qml.X(on[0]) + qml.Z(on[0]), w[0]), 1, 1)
    cost = pe.cost_qnode(ansatz, pe.Dataset([[0.0]], [0]), diff_method=SHIFT, max_diff=2)
    found = qml.jacobian(qml.grad(cost))(qml.numpy.array([0.3]))
    assert_allclose(found, [[2 * np.cos(2 * np.sqrt(2) * 0.3)]], atol=1e-9)


def test_indexed_noise_refuses_gates_that_depend_on_values():
    def circuit(weights, row, wires):
        qml.RY(weights[0] if row[0] > 0.5 else weights[1], wires[0])

    ansatz = pe.CustomAnsatz(circuit, 2, 2, reupload=True)
    with pytest.raises(ValueError, match="`encoding` cannot be 'indexed' with `noise`"):
        pe.cost_qnode(ansatz, DATA, encoding="indexed", noise=pe.Depolarizing(0.9))
    indexed, mixed = (pe.cost_qnode(ansatz, DATA, encoding=e) for e in ("indexed", "mixed"))
    assert_allclose(indexed(WEIGHTS), mixed(WEIGHTS))
