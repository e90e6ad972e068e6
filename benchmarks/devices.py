"""Run each call that the manual advises at the largest size that it names, and check the result.

The check is a loop over the rows on another simulator, and a central difference of it.
"""

import argparse
import time
from typing import NamedTuple

import numpy as np
import pennylane as qml

import pqc_embed as pe
from pqc_embed.experiments.output import print_table

TREE, QUBIT, LIGHTNING, MIXED = (
    "pqc_embed.tree",
    "default.qubit",
    "lightning.qubit",
    "default.mixed",
)
QISKIT = "pqc_embed.qiskit"
LABELS = np.array([0, 1])


class Call(NamedTuple):
    device: str
    circuit: str  # "tree", "chain", "map", "states", "dense" or "re-uploading".
    n_qubits: int
    cost: str | None = "cnot"  # None is a prediction.
    noise: bool = False
    shots: int | None = None


CALLS = [
    Call(TREE, "tree", 128),
    Call(TREE, "chain", 1024),
    Call(TREE, "map", 12, "fredkin"),
    Call(TREE, "states", 12),
    Call(TREE, "dense", 20, "squared"),
    Call(TREE, "re-uploading", 18),
    Call(TREE, "dense", 8, noise=True),
    Call(QUBIT, "dense", 14, "squared"),
    Call(LIGHTNING, "dense", 18, "squared"),
    Call(MIXED, "dense", 6, noise=True),
    Call(QISKIT, "tree", 128, None, shots=200),
]


def dense(weights, wires):
    for distance in 1, 2, 3, 1:
        for k, wire in enumerate(wires):
            qml.RY(weights[k], wire)
        for k, wire in enumerate(wires):
            if (other := wires[(k + distance) % len(wires)]) != wire:
                qml.CNOT([wire, other])


def uploading(weights, row, wires):
    qml.AngleEmbedding(2 * row, wires, rotation="Y")
    dense(weights, wires)


def function_of(call, device, rows):
    """Return the call as a function from the weights to one number."""
    n, feature_map = (
        call.n_qubits,
        {"map": qml.IQPEmbedding, "states": qml.StatePrep}.get(call.circuit),
    )
    if call.circuit in ("tree", "chain"):
        ansatz = pe.Hierarchical(n, call.circuit, "general")
    elif call.circuit == "re-uploading":
        ansatz = pe.CustomAnsatz(uploading, n, n, reupload=True)
    else:
        ansatz = pe.CustomAnsatz(dense, n, n)
    noise = pe.Depolarizing(0.999, "gate") if call.noise else None
    options = {
        "device": device,
        "diff_method": "best",
        "noise": noise,
        "shots": call.shots,
        "seed": 0,
    }
    if call.cost is None:
        model = pe.model_qnode(ansatz, **options)
        return ansatz, lambda weights: qml.math.mean(model(weights, rows))
    data = pe.Dataset(rows, LABELS, feature_map=feature_map, n_qubits=n if feature_map else None)
    return ansatz, pe.cost_qnode(ansatz, data, call.cost, **options)


def by_hand(call, ansatz, rows):
    """Return the same function from plain circuits, one for each row."""
    wires = list(range(call.n_qubits))
    wide = call.circuit in ("tree", "chain")
    device = qml.device(
        MIXED if call.noise or wide else QUBIT if call.device != QUBIT else LIGHTNING
    )

    def circuit(weights, row):
        if call.circuit in ("map", "states"):
            (qml.IQPEmbedding if call.circuit == "map" else qml.StatePrep)(row, wires)
        else:
            for wire in wires:
                qml.RY(2 * row[wire], wire)
        with qml.QueuingManager.stop_recording():
            gates = qml.tape.make_qscript(ansatz if wide else dense)(weights, wires).operations
            gates = gates[0].decomposition() if wide else gates
        for gate in gates:
            qml.apply(gate)
            if call.noise:
                depolarize(gate.wires)
        return qml.expval(qml.Z(ansatz.output_wire))

    qnode = qml.QNode(circuit, device, diff_method=None)
    qnode = pe.reuse_qubits(qnode) if wide else qnode

    def function(weights):
        z = np.array([qnode(weights, row) for row in rows])
        if call.cost is None:
            return np.mean(1 - z) / 2
        errors = (1 - z * (1 - 2 * LABELS) * (0.999 if call.noise else 1)) / 2
        return np.mean({"cnot": errors, "fredkin": errors / 2, "squared": errors**2}[call.cost])

    return function


def depolarize(wires):
    words = [qml.matrix(word, range(len(wires))) for word in qml.pauli.pauli_group(len(wires))]
    kraus = [np.sqrt(0.001 / len(words)) * word for word in words]
    qml.QubitChannel([np.sqrt(0.999) * np.eye(len(words[0])), *kraus], wires)


def measure(call):
    rng = np.random.default_rng(0)
    rows = rng.uniform(0, 0.6, (2, 2**call.n_qubits if call.circuit == "states" else call.n_qubits))
    if call.circuit == "states":
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    ansatz, function = function_of(call, call.device, rows)
    weights = ansatz.initial_weights(0) * (1 if call.circuit in ("tree", "chain") else 0.1)
    began = time.perf_counter()
    value = float(function(weights))
    gradient = None if call.shots else qml.grad(function)(weights)
    seconds = time.perf_counter() - began

    reference, plain = by_hand(call, ansatz, rows), np.array(weights)
    direction = 1e-5 * rng.normal(size=len(weights))
    up, down = reference(plain + direction), reference(plain - direction)
    error = abs(value - (up + down) / 2)
    slope = np.nan if gradient is None else abs(gradient @ direction - (up - down) / 2) / 1e-5
    assert error < (4 * np.sqrt(0.125 / call.shots) if call.shots else 1e-6) and not slope > 1e-5, (
        call
    )
    return {
        **call._asdict(),
        "seconds": round(seconds, 2),
        "value error": f"{error:.0e}",
        "slope error": f"{slope:.0e}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="run each call on 3 qubits")
    quick = parser.parse_args().quick
    print_table([measure(call._replace(n_qubits=3) if quick else call) for call in CALLS])
