"""What the differential tests do not draw, held to the values in pinned/behaviour.json.

Those are the fingerprints of stored checkpoints, which must never change, the counts of circuits,
and Hadamard gradients under noise that reaches the ancilla. A new case needs a new entry there.
"""

import json
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from reference import random_dataset

import pqc_embed as pe
from pqc_embed.training.checkpoint_fingerprint import fingerprint

TREE, PINNED = "pqc_embed.tree", Path(__file__).parent / "pinned" / "behaviour.json"
DATA, LONG = random_dataset(0, 3, 3), random_dataset(1, 11, 3)
MAPPED = pe.Dataset(DATA.angles, DATA.labels, feature_map=qml.IQPEmbedding)


def layers(w, on):
    qml.StronglyEntanglingLayers(qml.math.reshape(w[:9], (1, 3, 3)), on)


def wrapped(w, on):
    qml.ctrl(qml.RY(w[0], on[0]), on[1], [0])
    qml.adjoint(qml.Rot(w[1], w[2], w[3], on[1]))
    qml.pow(qml.IsingXY(w[4], on[1:]), 2)
    qml.evolve(qml.X(on[0]) + qml.Z(on[0]) @ qml.Z(on[2]), w[5])
    qml.MultiRZ(w[6] * w[7], on)
    qml.QFT(on)
    qml.CRot(w[8], 0.3, w[0], [on[1], on[0]])


def uploading(w, row, on):
    for k in range(3):
        qml.RY(w[k] * row[k] + w[3 + k], on[k])
        qml.CRX(w[6 + k], [on[k], on[k - 1]])


CIRCUITS = {
    "tree": (pe.Hierarchical(3), DATA, "cnot", "mixed"),
    "general, squared": (pe.Hierarchical(3, block="general"), DATA, "squared", "mixed"),
    "indexed, fredkin": (pe.Hierarchical(3, "chain"), DATA, "fredkin", "indexed"),
    "votes": (pe.Hierarchical(3, votes=3), DATA, "cnot", "mixed"),
    "layers, map": (pe.CustomAnsatz(layers, 3, 9), MAPPED, "cnot", "mixed"),
    "wrapped": (pe.CustomAnsatz(wrapped, 3, 9), DATA, "cnot", "mixed"),
    "uploading": (pe.CustomAnsatz(uploading, 3, 9, reupload=True), DATA, "cnot", "mixed"),
    "uploading, indexed": (
        pe.CustomAnsatz(uploading, 3, 9, reupload=True),
        LONG,
        "cnot",
        "indexed",
    ),
}
FLIP = qml.noise.partial_wires(qml.AmplitudeDamping, 0.05)
NOISES = {
    "none": None,
    "register": pe.Depolarizing(0.98),
    "gate": pe.Depolarizing(0.98, "gate"),
    "model": qml.NoiseModel({qml.noise.op_in([qml.H, qml.RX, qml.RY, qml.RZ]): FLIP}),
}


def cost(circuit, **options):
    ansatz, *problem = CIRCUITS[circuit]
    return pe.cost_qnode(ansatz, *problem, device=TREE, **options), ansatz.initial_weights(0)


def fingerprint_of(circuit, noise):
    qnode, weights = cost(circuit, noise=NOISES[noise], shots=100, seed=0)
    return fingerprint(qnode, "rotosolve", np.array(weights))


def counts_of(circuit, method):
    bill = pe.budget(cost(circuit, diff_method=method, shots=100)[0], steps=1)
    return [bill.wires, bill.circuits, bill.shots]


def noisy_gradient_of(circuit, noise, method):
    qnode, weights = cost(circuit, noise=NOISES[noise], diff_method=method)
    return qml.grad(qnode)(weights).tolist()


SMALL = [name for name in CIRCUITS if name != "uploading, indexed"]
CASES = {
    fingerprint_of: [
        (circuit, noise) for circuit in CIRCUITS for noise in ("none", "gate", "model")
    ],
    counts_of: [
        (circuit, method)
        for circuit in SMALL
        for method in ("hadamard-test", "hadamard-joint", "parameter-shift", "spsa")
    ],
    noisy_gradient_of: [
        (circuit, noise, method)
        for circuit in SMALL
        for noise in ("register", "gate", "model")
        for method in ("hadamard-test", "hadamard-joint")
    ],
}


def key(function, case):
    return " | ".join([function.__name__, *case])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "case"),
    [pytest.param(f, case, id=key(f, case)) for f, cases in CASES.items() for case in cases],
)
def test_behaviour_is_as_pinned(function, case):
    expected, found = json.loads(PINNED.read_text())[key(function, case)], function(*case)
    if function is noisy_gradient_of:
        assert_allclose(found, expected, 0, 1e-10)
    else:
        assert found == expected
