"""Blocks from the literature, and hierarchical circuits of them written out gate by gate."""

from itertools import count

import numpy as np
import pennylane as qml

import pqc_embed as pe


def rotations(w, wires):
    qml.RY(w[0], wires[0])
    qml.RX(w[1], wires[1])
    qml.CNOT(wires)
    qml.IsingYY(w[2], wires)


def controlled(w, wires):
    qml.CRZ(w[0], wires)
    qml.X(wires[0])
    qml.CRX(2 * w[1] - 0.3, wires)


def measured(w, wires):
    qml.Hadamard(wires[0])
    outcome = qml.measure(wires[0])
    qml.cond(outcome, qml.RY, qml.RX)(w[0], wires[1])
    qml.cond(outcome, qml.Rot)(w[1], 0.4, w[0], wires[1])
    qml.RY(w[2], wires[1])


def ancilla(w, wires):
    qml.RY(w[0], wires[2])
    qml.CNOT([wires[0], wires[2]])
    qml.IsingXX(w[1], [wires[2], wires[1]])
    qml.CZ(wires[:2])
    qml.RY(w[2], wires[1])


def unitary(w, wires):
    qml.SpecialUnitary(w, wires[1])
    qml.CNOT(wires)
    qml.U3(w[1], 0.2, w[2], wires[1])


def by_label(w, wires):
    qml.RY(w[0], max(wires))
    qml.CNOT(wires)
    qml.RY(w[1] * (2 if wires[1] == 0 else 1), wires[1])


BLOCKS = {
    "rotations": pe.CustomAnsatz(rotations, 2, 3),
    "controlled": pe.CustomAnsatz(controlled, 2, 2),
    "measured": pe.CustomAnsatz(measured, 2, 3),
    "ancilla": pe.CustomAnsatz(ancilla, 3, 3),
    "unitary": pe.CustomAnsatz(unitary, 2, 3),
    "by_label": pe.CustomAnsatz(by_label, 2, 2),
}
EULER = qml.RX, qml.RZ, qml.RX
TURNS = {"euler": EULER, "general": EULER, "real": (qml.RY,)}


def hierarchical(n, layout, block, pool=None, shared=False, **options):
    block, pool = BLOCKS.get(block, block), BLOCKS.get(pool, pool)
    return pe.Hierarchical(n, layout, block, pool=pool, shared=shared, **options)


def layers(n, layout):
    """Yield each layer's level, whether it drops qubits, and its pairs."""
    live = list(range(n))
    for level in range(n - 1):
        if len(live) == 1:
            return
        even, odd = (list(zip(live[k::2], live[k + 1 :: 2], strict=False)) for k in (0, 1))
        ring = [(live[-1], live[0])] if len(live) > 2 else []
        if layout == "qcnn":
            second = [odd, ring] if len(live) % 2 else [odd + ring]
            yield from ((level, False, each) for each in (even, *second))
            dropping = [pair[::-1] for pair in even]
        elif layout == "chain":
            dropping = even[:1]
        else:
            yield level, False, odd * (layout == "mera")
            dropping = [pair[:: (-1) ** k] for k, pair in enumerate(even)]
        yield level, True, dropping
        live = [qubit for qubit in live if qubit not in dict(dropping)]


def circuit(weights, n, layout, block, pool=None, shared=False):
    """Queue the circuit. Return its output wire, its number of wires and its number of weights."""
    index, fresh, sets, output = count(), count(n), {}, 0

    def take(size, key=None):
        if not (shared and key in sets):
            sets[key] = [weights[next(index)] for _ in range(size)]
        return sets[key]

    def turn(kind, wire, angles):
        for gate, angle in zip(TURNS[kind], angles, strict=True):
            gate(angle, wire)

    for level, drops, pairs in layers(n, layout):
        kind, key = (pool or block) if drops else block, (level, drops)
        for wire in sorted(sum(pairs, ())) if kind in TURNS and not shared else ():
            turn(kind, wire, take(len(TURNS[kind])))
        for pair in pairs:
            output = pair[1]
            if kind in BLOCKS:
                wires = [*pair, *(next(fresh) for _ in range(BLOCKS[kind].n_qubits - 2))]
                BLOCKS[kind].circuit(qml.math.stack(take(BLOCKS[kind].n_weights, key)), wires)
                continue
            for side, wire in enumerate(pair if shared else ()):
                turn(kind, wire, take(len(TURNS[kind]), (key, side)))
            if kind != "general":
                qml.CNOT(pair)
                continue
            for gate, angle in zip(
                (qml.IsingXX, qml.IsingYY, qml.IsingZZ), take(3, key), strict=True
            ):
                gate(angle, pair)
    if (pool or block) in TURNS:
        turn(pool or block, output, take(len(TURNS[pool or block]), "closing"))
    return output, next(fresh), next(index)


def sizes(*form):
    with qml.QueuingManager.stop_recording():
        return circuit(np.zeros(10_000), *form)


def chances(weights, rows, *form, prepare=None):
    """Return each row's chance of reading 1, from default.qubit."""

    @qml.qnode(qml.device("default.qubit"), diff_method=None)
    def one(row):
        (prepare or (lambda row, wires: qml.AngleEmbedding(2 * row, wires, "Y")))(
            row, range(form[0])
        )
        return qml.probs(circuit(weights, *form)[0])

    return np.array([one(row)[1] for row in rows])
