"""The two shortcuts by which the comparisons draw shots: the tree device, and the compiled call."""

from dataclasses import replace

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from own_methods import ANGLES, START, energy, qaoa
from reference import random_dataset

import pqc_embed as pe
from pqc_embed.analysis.gradient_methods import Sampler
from pqc_embed.analysis.methods import read_method
from pqc_embed.analysis.qnode_variants import Variants
from pqc_embed.frontend.compiled_cost import CompiledCost
from pqc_embed.frontend.resource_counter import counting

FIXED = ["hadamard-test", "hadamard-joint", "parameter-shift", "finite-diff", "direct-hadamard"]


def own_ansatz():
    def circuit(weights, wires):
        qml.RY(weights[0], wires[0])
        qml.CRY(weights[1] + weights[2], wires)

    return pe.cost_qnode(pe.CustomAnsatz(circuit, 2, 3, 1), random_dataset(0, 3, 2), "squared")


def stacked():
    @qml.qnode(qml.device("default.qubit"))
    def cost(w):
        qml.BasicEntanglerLayers(qml.math.stack([w[:2], 2 * w[1:]]), [0, 1])
        qml.Rot(*qml.numpy.array([w[0], 0.3, w[1] - w[2]]), 0)
        qml.CRX(qml.math.asarray(w)[2], [0, 1])
        return qml.expval(qml.Z(0) @ qml.Z(1))

    return cost


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FIXED, "hadamard", "reversed-hadamard"])
@pytest.mark.parametrize("make", [energy, own_ansatz])
def test_the_tree_stands_in_with_the_same_circuits(make, name):
    variants = Variants.checked(make(), START, 0)
    assert variants.stands_in
    (ours, spent), (theirs, billed) = (
        Sampler.of(each, read_method(name), 200_000, 0)()
        for each in (variants, replace(variants, stands_in=False))
    )
    assert (spent.circuits, spent.shots) == (billed.circuits, billed.shots)
    assert_allclose(ours, theirs, atol=0.04 if name == "finite-diff" else 0.02)


@pytest.mark.parametrize(
    "device",
    [
        lambda: qml.device("default.mixed", wires=3, readout_prob=0.1),
        lambda: qml.noise.insert(qml.device("default.mixed"), qml.BitFlip, 0.1),
        lambda: qml.device(
            "lightning.qubit", wires=3, mcmc=True, kernel_name="Local", num_burnin=9
        ),
        lambda: qml.device("pqc_embed.tree"),
    ],
)
def test_any_other_device_runs_its_own_circuits(device):
    assert not Variants.checked(energy(device()), START, None).stands_in


def test_the_report_says_who_drew_and_who_was_timed(mocker):
    qnode = energy("lightning.qubit", wires=3)
    executed = mocker.spy(type(qnode.device), "execute")
    report = pe.compare_gradients(qnode, START, methods="spsa", repeats=20, progress=False)
    assert "drawn on pqc_embed.tree" in str(report) and "timed on lightning.qubit" in str(report)
    assert 1 <= executed.call_count <= 3


@pytest.mark.parametrize("name", FIXED)
@pytest.mark.parametrize(
    ("make", "start"),
    [(energy, START), (qaoa, ANGLES), (stacked, START), (lambda: energy("pqc_embed.tree"), START)],
)
def test_a_compiled_cost_draws_what_its_qnode_draws(make, start, name):
    variants, rng = Variants.checked(make(), start, 0), np.random.default_rng(0)
    compiled, qnode = (variants.cost(read_method(name), 10**12, rng, may) for may in (True, False))
    assert isinstance(compiled, CompiledCost) and isinstance(qnode, qml.QNode)
    weights, found = qml.numpy.array(rng.uniform(-3, 3, variants.weights.shape)), []
    for cost in compiled, qnode:
        with counting(limit=np.inf) as spent:
            found.append(([cost(weights), *qml.grad(cost)(weights)], spent.circuits, spent.shots))
    assert_allclose(found[0][0], found[1][0], atol=5e-5)
    assert found[0][1:] == found[1][1:]


@pytest.mark.slow
def test_a_compiled_cost_has_the_variance_of_its_shots():
    def circuit(weights):
        qml.RY(weights[0], 0)
        return qml.expval(qml.Z(0) + 2 * qml.X(0))

    qnode = qml.QNode(circuit, qml.device("default.qubit"))
    report = pe.compare_gradients(
        qnode, [0.4], 200, methods="parameter-shift", repeats=2000, seed=0
    )
    theory = (np.cos(0.4) ** 2 + 4 * np.sin(0.4) ** 2) / 2 / 100
    assert report.records[0]["variance"] == pytest.approx(theory, rel=0.1)


@pytest.mark.parametrize(
    "angle",
    [
        lambda w: w[0] * w[1],
        lambda w: qml.math.sin(w[0]),
        lambda w: w[0] if w[0] < 100 else w[1],
        lambda w: qml.math.sqrt(1 - w[0]),
    ],
)
def test_angles_that_are_not_linear_are_not_compiled(angle):
    def circuit(weights):
        qml.RY(angle(weights), 0)
        return qml.expval(qml.Z(0))

    variants = Variants.checked(qml.QNode(circuit, qml.device("default.qubit")), START, 0)
    cost = variants.cost(read_method("parameter-shift"), 10, np.random.default_rng(0), True)
    assert isinstance(cost, qml.QNode)
