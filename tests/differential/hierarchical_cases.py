"""Our own ansatz with each cost, and its answer from the manual's formulas in plain NumPy."""

from functools import reduce

import numpy as np
import sizes
from budget import affords_gradient
from builder_cases import MIXED, Differences, Setting
from drawing import QISKIT, TREE, weighted

# Name: how often it is drawn, its copies of the ansatz, and its other wires.
COSTS = {
    "model": (4, 1, 0),
    "cnot": (2, 1, 1),
    "fredkin": (1, 1, 2),
    "squared": (2, 2, 2),
    "least-squares": (1, 2, 2),
}
X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
CNOT = np.eye(4)[[0, 1, 3, 2]]
MAP_ANGLE = 0.7


def is_hierarchical(seed, family):
    return family != "narrow" and np.random.default_rng([seed, 0, 7]).random() < 0.3


class Case(Setting):
    gates = ("Hierarchical",)

    def __init__(self, seed, attempt=0, family="wide", **chosen):
        super().__init__(seed, attempt, family)
        rng = np.random.default_rng([*self.key, 1])
        self.noise, self.cost = None, weighted(rng, {name: row[0] for name, row in COSTS.items()})
        self.layout = weighted(rng, {"tree": 2, "chain": 1, "mera": 1})
        self.block = weighted(rng, {"euler": 2, "general": 1})
        _, copies, others = COSTS[self.cost]
        index = (self.n_rows - 1).bit_length()
        indexed = self.cost != "model" and rng.random() < 0.3 and self.width > others + index + 1
        self.encoding = "indexed" if indexed else "mixed"
        others += index * indexed
        # Two copies cannot fill every width. The next one up is taken, unless that is too wide.
        spare = self.width - others + (copies - 1) * (self.width < sizes.MAX_WIRES)
        self.n_qubits = spare // copies
        self.width = copies * self.n_qubits + others
        # The feature map entangles all qubits, which the tree device and default.mixed must hold.
        room = self.device not in (TREE, MIXED) or self.width <= (10 if self.n_rows <= 3 else 7)
        room = room and (self.prepares_quickly or not (indexed or self.device == QISKIT))
        self.mapped = bool(room and rng.random() < 0.25)
        vars(self).update(chosen)
        blocks = sum(map(len, layers(self.n_qubits, self.layout)))
        self.x = rng.normal(0, 0.6, 3 + blocks * (6 if self.block == "euler" else 9))
        n_gates = copies * len(self.x)
        self.differentiated = affords_gradient(self, self.n_rows, n_gates, n_gates)

    def parts(self):
        ansatz = f"Hierarchical({self.n_qubits}, {self.layout}, {self.block})"
        return ansatz, self.cost, self.encoding, self.mapped and "feature map"

    def answer(self):
        return Answer(self)


def layers(n_qubits, layout):
    """Return the (source, target) pairs of each layer."""
    if layout == "chain":
        return [[(k, k + 1)] for k in range(n_qubits - 1)]
    found, live = [], list(range(n_qubits))
    while len(live) > 1:
        if layout == "mera" and len(live) > 2:
            found.append(list(zip(live[1::2], live[2::2], strict=False)))
        pairs = list(zip(live[::2], live[1::2], strict=False))
        pairs[1::2] = [pair[::-1] for pair in pairs[1::2]]
        found.append(pairs)
        sources = [source for source, _ in pairs]
        live = [qubit for qubit in live if qubit not in sources]
    return found


def rotation(word, angle):
    return np.cos(angle / 2) * np.eye(len(word)) - 1j * np.sin(angle / 2) * word


def product(words, angles):
    """Return the matrix of a rotation about each word in turn, by the next of the angles."""
    return reduce(np.matmul, [rotation(word, next(angles)) for word in words][::-1])


def matrices(case, weights):
    """Return each block as a matrix and its qubits. The last acts on the output alone."""
    angles, found, output = iter(weights), [], 0
    for layer in layers(case.n_qubits, case.layout):
        qubits = sorted(qubit for pair in layer for qubit in pair)
        euler = {qubit: product([X, Z, X], angles) for qubit in qubits}
        for source, output in layer:
            general = case.block == "general"
            joining = product([np.kron(p, p) for p in (X, Y, Z)], angles) if general else CNOT
            found.append((joining @ np.kron(euler[source], euler[output]), [source, output]))
    return [*found, (product([X, Z, X], angles), [output])]


def apply(state, matrix, qubits):
    front = np.moveaxis(state, qubits, range(len(qubits)))
    turned = (matrix @ front.reshape(len(matrix), -1)).reshape(state.shape)
    return np.moveaxis(turned, range(len(qubits)), qubits)


class Answer(Differences):
    def __init__(self, case):
        self.case, rng = case, np.random.default_rng([*case.key, 6])
        self.rows = rng.uniform(0, np.pi / 2, (case.n_rows, case.n_qubits))
        self.labels = rng.random(case.n_rows)
        if case.cost in ("cnot", "squared"):
            self.labels = self.labels.round()
        shares = rng.uniform(1, 3, case.n_rows)
        self.shares = shares / shares.sum()
        self.differentiate(case, 5e-6)

    def output(self, gates, row):
        """Return the density matrix of the output qubit."""
        state = reduce(np.multiply.outer, [np.array([np.cos(g), np.sin(g)]) for g in row])
        chain = range(len(row) - 1) if self.case.mapped else ()
        feature_map = [(rotation(np.kron(X, X), MAP_ANGLE), [k, k + 1]) for k in chain]
        for matrix, qubits in [*feature_map, *gates]:
            state = apply(state, matrix, qubits)
        amplitudes = np.moveaxis(state, qubits[0], 0).reshape(2, -1)
        return amplitudes @ amplitudes.conj().T

    def one(self, gates, row, label):
        state = self.output(gates, row)
        coin = np.array([np.cos(np.pi * label / 2), np.sin(np.pi * label / 2)])
        p, q = state[1, 1].real, coin[1] ** 2
        return {
            "model": p,
            "cnot": abs(p - label),
            "fredkin": (1 - (coin @ state @ coin).real) / 2,
            "squared": (p - label) ** 2,
            "least-squares": (p - q) ** 2 + q * (1 - q),
        }[self.case.cost]

    def at(self, weights):
        gates, pairs = matrices(self.case, weights), zip(self.rows, self.labels, strict=True)
        return self.shares @ [self.one(gates, *pair) for pair in pairs]
