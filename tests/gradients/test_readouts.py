"""The joint readout, and the tree device's reading of all probes at once."""

from itertools import product

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from reference import random_dataset
from scipy.stats import multinomial

import pqc_embed as pe
from pqc_embed.frontend.resource_counter import counting
from pqc_embed.gradients.hadamard_batch import batched_test

TREE = "pqc_embed.tree"
COSTS, READOUTS = ["cnot", "fredkin", "squared"], ["ancilla", "joint"]


def own(w, wires):
    qml.RY(w[0], wires[0])
    qml.IsingZZ(w[1], wires[:2])
    qml.RX(0.7, wires[1])
    qml.CNOT(wires[1::-1])
    qml.RX(w[0], wires[0])
    qml.RX(w[2], wires[2])  # It cannot affect the output.


@pytest.mark.slow
@pytest.mark.parametrize(("name", "readout"), list(product(COSTS, READOUTS)))
@pytest.mark.parametrize("noise", [None, pe.Depolarizing(0.97), pe.Depolarizing(0.9, "gate")])
@pytest.mark.parametrize(
    "ansatz", [pe.Hierarchical(3, block="general"), pe.CustomAnsatz(own, 3, 3)]
)
def test_the_batched_tape_is_the_same_circuits(name, readout, noise, ansatz):
    """With 10^14 shots, every outcome's probability shows to 1e-6."""
    weights = qml.numpy.array(np.random.default_rng(0).normal(size=ansatz.n_weights))
    for shots in None, 10**14:
        cost = pe.cost_qnode(
            ansatz,
            random_dataset(0, 3, 3),
            name,
            "mixed",
            TREE,
            shots=shots,
            noise=noise,
            seed=0,
            gradient_kwargs={"readout": readout},
        )
        with counting() as one_by_one:
            tapes, _ = pe.hadamard_test(cost.construct([weights], {}), readout=readout)
            expected = qml.execute(tapes, cost.device)
        with counting() as together:
            tapes, _ = batched_test(cost.construct([np.array(weights)], {}), readout=readout)
            assert_allclose(qml.execute(tapes, cost.device)[0], expected, 0, 1e-6)
        assert (together.circuits, together.shots) == (one_by_one.circuits, one_by_one.shots)
        assert_allclose(
            qml.grad(cost)(weights), pe.hadamard_test(cost, readout=readout)(weights), 0, 1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize("device", ["default.qubit", "default.mixed", "lightning.qubit", TREE])
def test_the_joint_gradient_on_each_device(xor, device):
    ansatz = pe.Hierarchical(2)
    weights, exact = ansatz.initial_weights(0), pe.cost_qnode(ansatz, xor, diff_method="best")
    for shots, tolerance in (None, 1e-10), (20000, 0.02):
        cost = pe.cost_qnode(ansatz, xor, "cnot", "mixed", device, "hadamard-joint", shots, seed=0)
        assert_allclose(qml.grad(cost)(weights), qml.grad(exact)(weights), 0, tolerance)


@pytest.mark.parametrize("shots", [1, 2, 3, 6])
def test_the_joint_readout_is_unbiased_at_any_number_of_shots(shots):
    tape = qml.tape.QuantumScript([qml.RY(0.7, 0)], [qml.expval(qml.Z(0))], shots)
    (circuit,), estimate = pe.hadamard_test(tape, readout="joint")
    assert not any(op.name == "CZ" for op in circuit.operations)
    chances = qml.device("default.qubit").execute(circuit.copy(shots=None))
    outcomes = [np.array(c) for c in product(range(shots + 1), repeat=4) if sum(c) == shots]
    mean = sum(multinomial.pmf(c, shots, chances) * estimate([c / shots]) for c in outcomes)
    assert_allclose(mean, -np.sin(0.7))


@pytest.mark.slow
@pytest.mark.parametrize("name", COSTS)
@pytest.mark.parametrize("steps", [0, 60])
def test_the_joint_readout_has_the_variance_of_parameter_shift(name, steps):
    ansatz, data = pe.Hierarchical(2), pe.Dataset([[0.1, 0.2], [1.4, 1.1], [0.3, 0.1]], [0, 1, 0])
    exact = pe.cost_qnode(ansatz, data, name, device=TREE, diff_method="best")
    weights = pe.train(exact, ansatz.initial_weights(0), "adam", 0.1, steps, progress=False).weights
    shifted, _ = qml.workflow.construct_batch(qml.gradients.param_shift(exact))(weights)
    values = np.array(qml.execute(shifted, exact.device))
    expected = np.sum(values * (1 - values)) / 4 / 50  # Half the shots for each of two circuits.
    joint = qml.grad(
        pe.cost_qnode(ansatz, data, name, "mixed", TREE, "hadamard-joint", 100, seed=0)
    )
    assert_allclose(np.var([joint(weights) for _ in range(400)], axis=0).sum(), expected, rtol=0.1)


def test_no_circuit_for_a_parameter_that_cannot_matter():
    ops = [qml.RX(0.1, 0), qml.CNOT([0, 1]), qml.RX(0.2, 0), qml.Barrier([0, 1]), qml.RY(0.3, 2)]
    tapes, process = pe.hadamard_test(qml.tape.QuantumScript(ops, [qml.expval(qml.Z(1))]))
    assert len(tapes) == 1
    assert_allclose(process(qml.execute(tapes, qml.device("default.qubit"))), [-np.sin(0.1), 0, 0])


def test_a_wide_noisy_gradient_is_the_exact_one_damped():
    ansatz, noise = pe.Hierarchical(256, block="general"), pe.Depolarizing(0.999, "gate")
    args, weights = (ansatz, random_dataset(0, 5, 256)), ansatz.initial_weights(0)
    best, test = (
        pe.cost_qnode(*args, device=TREE, diff_method=m, noise=noise)
        for m in ("best", "hadamard-test")
    )
    ratios = qml.grad(test)(weights) / qml.grad(best)(weights)
    assert set(np.round(np.log(ratios) / np.log(0.999), 1)) == {5, 6}  # The test's own gates.


def test_an_unknown_readout(xor):
    for device in TREE, "default.qubit":
        cost = pe.cost_qnode(
            pe.Hierarchical(2), xor, device=device, gradient_kwargs={"readout": "x"}
        )
        with pytest.raises(ValueError, match="`readout`"):
            qml.grad(cost)(pe.Hierarchical(2).initial_weights(0))
