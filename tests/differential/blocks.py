"""Sets `Hierarchical`, with every kind of block, against its circuit written out in PennyLane.

    python tests/differential/blocks.py --first 1000 --count 300 --family narrow

A seed fixes a layout, its blocks, shared weights, votes, classes, a cost, an encoding and what
builders.py draws: a device, a gradient method, shots, noise and a framework. The circuits are
narrow in every family, and "qiskit" runs on that device. `--pin` rewrites pinned/blocks.txt.
"""

import sys
from pathlib import Path

import builders
import numpy as np
import pennylane as qml
from budget import affords_gradient
from builder_cases import LAM, MIXED, Differences, Setting, depolarize, plain
from drawing import QISKIT, TREE, weighted
from judging import judge, main
from state_vectors import sometimes_forced

import pqc_embed as pe

sys.path.append(str(Path(__file__).parents[1]))
import written_out

KINDS = [*written_out.TURNS, *written_out.BLOCKS]
QUICK = [*(("narrow", seed) for seed in range(16)), *(("qiskit", seed) for seed in range(4))]


class Case(Setting):
    gates = ("Hierarchical",)

    def __init__(self, seed, attempt, family):
        super().__init__(seed, attempt, family if family == "qiskit" else "narrow")
        rng = np.random.default_rng([*self.key, 1])
        block, pool = rng.choice(KINDS, 2).tolist()
        block = "rotations" if block == "measured" else block
        layout = weighted(rng, {"qcnn": 3, "tree": 2, "mera": 1, "chain": 1})
        pool, shared = pool if rng.random() < 0.7 else None, bool(rng.random() < 0.5)
        self.cost = weighted(rng, {"model": 2, "cnot": 3, "squared": 2, "fredkin": 1})
        self.encoding = weighted(rng, {"mixed": 4, "indexed": self.cost != "model"})
        extra = weighted(rng, {"none": 3, "votes": 1, "classes": 1, "states": 1})
        self.votes, self.classes = 3 if extra == "votes" else 1, 2 if extra == "classes" else 1
        self.has_states, self.n_rows = extra == "states", 3
        copies = self.votes * self.classes * (1 + (self.cost == "squared"))
        # The reference has noise after a single copy's gates, of which none is conditional.
        is_plain = copies == 1 and self.cost in ("model", "cnot") and pool != "measured"
        has_noise = self.noise and is_plain and self.method != "hadamard-test"
        self.noise = "gate" if has_noise and self.device in (TREE, MIXED) else None
        self.encoding = "mixed" if self.noise else self.encoding
        room = {TREE: 24, MIXED: 7, QISKIT: 10}.get(self.device, 12)
        for n_qubits in range(rng.integers(2, 7), 1, -1):
            self.form = n_qubits, layout, block, pool, shared
            _, n_wires, n_weights = written_out.sizes(*self.form)
            self.width = copies * n_wires + 3 * self.classes + 2 * (self.encoding == "indexed")
            if self.width <= room and n_wires <= (6 if self.noise else 9):
                break
        else:
            self.device, self.mode, self.shots = TREE, None, None
            self.method = self.method or "best"
        self.reuse = bool(self.device in (TREE, MIXED) and copies == 1 and rng.random() < 0.15)
        self.x = rng.normal(0, 0.8, self.classes * n_weights)
        n_gates = 8 * copies * n_qubits
        self.differentiated = affords_gradient(self, self.n_rows, n_gates // 4, n_gates)

    def parts(self):
        sizes = f"votes={self.votes}, classes={self.classes}"
        return self.form, sizes, self.cost, self.encoding, self.has_states and "states", self.noise

    def answer(self):
        return Answer(self)


class Answer(Differences):
    def __init__(self, case):
        self.case, rng, n_qubits = case, np.random.default_rng([*case.key, 6]), case.form[0]
        self.rows = rng.uniform(0, np.pi / 2, (case.n_rows, n_qubits))
        if case.has_states:
            self.rows = rng.normal(size=(case.n_rows, 2**n_qubits, 2)) @ [1, 1j]
            self.rows /= np.linalg.norm(self.rows, axis=1, keepdims=True)
        self.labels = rng.integers(2, size=(case.n_rows, case.classes))
        self.shares = rng.dirichlet(np.full(case.n_rows, 5))
        self.differentiate(case, 5e-6)

    def chances(self, weights):
        case, wires = self.case, range(self.case.form[0])
        gates = qml.tape.make_qscript(written_out.circuit)(weights, *case.form).operations
        if case.noise:
            gates = [op for gate in plain(gates) for op in (gate, depolarize(LAM, gate.wires))]
        starts = (
            qml.StatePrep(row, wires)
            if case.has_states
            else qml.AngleEmbedding(2 * row, wires, "Y")
            for row in self.rows
        )
        output = qml.probs(written_out.sizes(*case.form)[0])
        tapes = [qml.tape.QuantumScript([start, *gates], [output]) for start in starts]
        device = qml.device(MIXED if case.noise else "default.qubit")
        return np.array(qml.execute(tapes, device))[:, 1]

    def at(self, weights):
        case = self.case
        p = np.transpose([self.chances(each) for each in weights.reshape(case.classes, -1)])
        p = 3 * p**2 - 2 * p**3 if case.votes > 1 else p
        wrong = abs(p - self.labels)
        cnot = 0.5 + (wrong - 0.5) * (LAM if case.noise else 1)
        costs = {"model": p, "cnot": cnot, "squared": wrong**2, "fredkin": wrong / 2}
        return self.shares @ costs[case.cost].mean(axis=1)


def our_function(case, answer):
    ansatz = written_out.hierarchical(*case.form, votes=case.votes, classes=case.classes)
    noise = case.noise and pe.Depolarizing(LAM, "gate")
    options = builders.options_of(case, case.width) | {"noise": noise}
    mapping = {"feature_map": qml.StatePrep} if case.has_states else {}
    if case.cost == "model":
        model = pe.model_qnode(ansatz, **mapping, **options)

        def by_row(weights):
            found = model(weights, answer.rows)
            return found if case.classes == 1 else (found[:, 0] + found[:, 1]) / 2

        return lambda weights: builders.mean(answer, by_row(weights))
    mapping |= {"n_qubits": ansatz.n_qubits} if mapping else {}
    data = pe.Dataset(answer.rows, answer.labels.squeeze(), answer.shares, **mapping)
    return pe.cost_qnode(ansatz, data, case.cost, case.encoding, **options)


def outcome(seed, family="narrow"):
    def compare(case, answer):
        builders.check(case, answer, our_function(case, answer))

    with sometimes_forced(seed):
        return judge(lambda attempt: Case(seed, attempt, family), compare)


if __name__ == "__main__":
    sys.exit(main("blocks", outcome, QUICK, __doc__))
