"""Time trees of a user's blocks beside built-in ones, and Hur's QCNN beside its peers."""

import argparse
import time

import numpy as np
import pennylane as qml
from research_circuits import LIGHTNING, TREE, with_jax

import pqc_embed as pe
from pqc_embed.experiments.output import print_table

RNG = np.random.default_rng(0)


def euler(w, wires):
    for k in range(6):
        (qml.RZ if k % 3 == 1 else qml.RX)(w[k], wires[k // 3])


def general(w, wires):
    euler(w, wires)
    for angle, gate in zip(w[6:], (qml.IsingXX, qml.IsingYY, qml.IsingZZ), strict=True):
        gate(angle, wires)


def controlled(w, wires):
    euler(w, wires)
    for angle, gate in zip(w[6:], (qml.CRX, qml.CRY, qml.CRZ), strict=True):
        gate(angle, wires)


def with_ancilla(w, wires):
    euler(w, wires)
    for angle, pair in zip(w[6:], ([0, 2], [2, 1], [0, 1]), strict=True):
        qml.IsingXX(angle, [wires[k] for k in pair])


def su4(w, wires):
    """This is the general two-qubit unitary of Vatan and Williams, with three CNOTs."""
    for k in 0, 1:
        qml.U3(*w[3 * k : 3 * k + 3], wires[k])
    qml.CNOT(wires)
    qml.RY(w[6], wires[0])
    qml.RZ(w[7], wires[1])
    qml.CNOT(wires[::-1])
    qml.RY(w[8], wires[0])
    qml.CNOT(wires)
    for k in 0, 1:
        qml.U3(*w[9 + 3 * k : 12 + 3 * k], wires[k])


def pooling(w, wires):
    qml.CRZ(w[0], wires)
    qml.X(wires[0])
    qml.CRX(w[1], wires)


def ours(ansatz, data):
    gradient = qml.grad(pe.cost_qnode(ansatz, data, device=TREE, diff_method="best"))
    return gradient, ansatz.initial_weights(0)


def race(contenders, seconds):
    """Return each one's least time. They take turns, so that all meet the same machine."""
    best = dict.fromkeys(contenders, np.inf)
    for _ in range(3):
        for name, (function, weights) in contenders.items():
            end = time.perf_counter() + seconds
            while (began := time.perf_counter()) < end:
                np.asarray(function(weights))
                best[name] = min(best[name], time.perf_counter() - began)
    return best


def as_states(n_qubits, n_rows):
    states = RNG.normal(size=(n_rows, 2**n_qubits))
    states /= np.linalg.norm(states, axis=1, keepdims=True)
    return pe.Dataset(states, np.arange(n_rows) % 2, feature_map=qml.StatePrep, n_qubits=n_qubits)


def trees(kind, data, seconds):
    """Every block has nine gates."""
    blocks = {"built-in": "general"} | {
        f.__name__: pe.CustomAnsatz(f, 2 + (f is with_ancilla), 9)
        for f in (general, controlled, with_ancilla)
    }
    trees = {name: pe.Hierarchical(data.n_qubits, block=each) for name, each in blocks.items()}
    best = race({name: ours(each, data) for name, each in trees.items()}, seconds)
    base = best.pop("built-in")
    size = {"qubits": data.n_qubits, "rows": len(data), "of": kind, "built_in_ms": 1000 * base}
    return size | {name: each / base for name, each in best.items()}


def qcnn(n, seconds):
    block, pool = pe.CustomAnsatz(su4, 2, 15), pe.CustomAnsatz(pooling, 2, 2)
    ansatz, data = pe.Hierarchical(n, "qcnn", block, pool=pool, shared=True), as_states(n, 25)

    def by_hand(device, method):
        @qml.qnode(qml.device(device, wires=n), diff_method=method)
        def model(weights):
            qml.StatePrep(data.angles, range(n))
            for level, w in enumerate(weights.reshape(-1, 17)):
                live = list(range(0, n, 2**level))
                ring = list(zip(live, live[1:] + live[:1], strict=True))
                for pair in ring[::2] + ring[1::2] * (len(live) > 2):
                    su4(w[:15], pair)
                for pair in ring[::2]:
                    pooling(w[15:], pair[::-1])
            return qml.expval(qml.Z(0))

        return lambda w: qml.math.mean(1 - model(w) * (1 - 2 * data.labels)) / 2

    gradient, weights = ours(ansatz, data)
    contenders = {
        TREE: gradient,
        "default.qubit, backprop": qml.grad(by_hand("default.qubit", "backprop")),
        f"{LIGHTNING}, adjoint": qml.grad(by_hand(LIGHTNING, "adjoint")),
        "default.qubit, jax.jit": with_jax(by_hand("default.qubit", "backprop")),
    }
    for each in contenders.values():
        np.testing.assert_allclose(each(weights), gradient(weights), atol=1e-10)
    best = race({name: (each, weights) for name, each in contenders.items()}, seconds)
    return [
        {"contender": k, "ms": 1000 * t, "against_ours": t / best[TREE]} for k, t in best.items()
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    seconds, widths = (0.001, [2]) if parser.parse_args().quick else (0.2, [8, 256])
    sizes = [(n, rows) for n in widths for rows in (25, 600)]
    angles = [pe.Dataset(RNG.random((rows, n)), np.arange(rows) % 2) for n, rows in sizes]
    found = [trees("angles", data, seconds) for data in angles]
    print_table(
        found + [trees("states", as_states(widths[0], rows), seconds) for rows in (25, 600)]
    )
    print_table(qcnn(widths[0], seconds))
