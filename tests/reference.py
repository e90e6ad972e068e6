"""Answers worked out with plain NumPy, and the problems that they belong to."""

from functools import reduce

import numpy as np
import pennylane as qml

from pqc_embed import Dataset

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
CNOT = np.eye(4)[[0, 1, 3, 2]]
IRIS_GRADIENT = {0: -0.0005716381, 7: -0.0329536071, 13: -0.0158829832, 20: 0.0271706101}


def ramp(n):
    return qml.numpy.array(0.1 * np.arange(1, n + 1), requires_grad=True)


def random_dataset(seed, rows, features, binary=True):
    rng = np.random.default_rng(seed)
    labels = rng.integers(2, size=rows) if binary else rng.random(rows)
    return Dataset(rng.uniform(0, np.pi / 2, (rows, features)), labels, rng.random(rows) + 0.1)


def rotation(pauli, t):
    return np.cos(t / 2) * np.eye(2) - 1j * np.sin(t / 2) * pauli


def embed(matrix, wires, n):
    identity = np.eye(2**n).reshape([2] * n + [-1])
    k = len(wires)
    moved = np.tensordot(matrix.reshape([2] * 2 * k), identity, (range(k, 2 * k), wires))
    return np.moveaxis(moved, range(k), wires).reshape(2**n, 2**n)


def iris_gates(weights):
    """The paper's four-qubit circuit, as (matrix, wires). Its output is wire 2."""
    angles = iter(np.asarray(weights))
    gates = []
    for step in (0, 1, 2, 3, (0, 1), (3, 2), 1, 2, (1, 2), 2):
        if isinstance(step, tuple):
            gates.append((CNOT, list(step)))
        else:
            gates += [(rotation(pauli, next(angles)), [step]) for pauli in (X, Z, X)]
    return gates


def row_state(angles):
    return reduce(np.kron, [np.array([np.cos(g), np.sin(g)]) for g in angles])


def noisy_reading(gates, rows, row_weights, wire, lam=1.0):
    """P(1) on a wire, with a literal density matrix and register noise after every gate."""
    n = rows.shape[1]
    rho = sum(w * np.outer(s, s) for w, s in zip(row_weights, map(row_state, rows), strict=True))
    for matrix, wires in gates:
        full = embed(matrix, wires, n)
        rho = lam * full @ rho @ full.conj().T + (1 - lam) * np.eye(2**n) / 2**n
    return np.trace(embed(np.diag([0, 1]), [wire], n) @ rho).real


def random_circuit(seed, wires, depth, channels=False):
    """Return (apply, n_parameters) for a circuit with shared and processed parameters."""
    rng = np.random.default_rng(seed)
    kinds = [
        qml.RX, qml.RY, qml.RZ, qml.PhaseShift, qml.Rot, qml.U2, qml.H, qml.S, qml.T, qml.CNOT,
        qml.CZ, qml.SWAP, qml.CRX, qml.CRY, qml.CRot, qml.IsingXX, qml.IsingXY, qml.IsingZZ,
        qml.ControlledPhaseShift, qml.SingleExcitation, qml.Toffoli, qml.CSWAP, qml.PauliRot,
    ]  # fmt: skip
    noisy = [qml.AmplitudeDamping, qml.DepolarizingChannel, qml.PhaseDamping, qml.BitFlip]
    recipe = []
    for _ in range(depth):
        kind = kinds[rng.integers(len(kinds))]
        size = kind.num_wires or rng.integers(1, 4)
        on = [wires[k] for k in rng.permutation(len(wires))[:size]]
        extra = ["".join(rng.choice(list("XYZ"), size))] if kind is qml.PauliRot else []
        recipe.append((kind, rng.integers(4, size=(kind.num_params, 2)), extra, on))
        if channels and rng.random() < 0.4:
            recipe.append((noisy[rng.integers(4)], [], [0.3 * rng.random()], on[:1]))

    def apply(x):
        for k, wire in enumerate(wires):
            qml.RY(x[k % 4], wire)
        for kind, picks, extra, on in recipe:
            kind(*(x[i] * qml.math.sin(x[j]) + x[j] for i, j in picks), *extra, wires=on)

    return apply, 4
