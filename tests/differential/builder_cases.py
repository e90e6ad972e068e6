"""The users' circuits of builders.py, and their answers from a loop over the rows."""

from copy import copy
from functools import cache, cached_property, reduce
from itertools import product

import numpy as np
import pennylane as qml
import sizes
from budget import affords_gradient, count_gates
from catalogue import CHANNELS, FOR_QISKIT, PREPARATIONS, RECIPES, SMALL
from drawing import (
    FRAMEWORKS,
    N_ARGUMENTS,
    QISKIT,
    QISKIT_MODES,
    QISKIT_SHOTS,
    REAL_SHOTS,
    SHOTS,
    TREE,
    Draw,
    NoReference,
    check_norms,
    random_direction,
    weighted,
)
from folding import contracted, draw_span, fold, span
from pennylane.operation import Channel

QUBIT, MIXED, LIGHTNING = "default.qubit", "default.mixed", "lightning.qubit"
LAM = 0.97
ROWS, LABELS, SHARES = np.array([[0.2, 0.4], [1.0, 0.3]]), np.array([0, 1]), np.array([0.7, 0.3])
# The last two are differentiated by the row.
PARTS = {"ansatz": 5, "model": 1, "re-uploading": 2, "indexed": 1, "map": 1, "map of rows": 1}
LABELLED = ("ansatz", "re-uploading", "indexed")
DEVICES = {
    "narrow": {TREE: 5, QUBIT: 3, MIXED: 1, LIGHTNING: 1},
    "medium": {TREE: 5, QUBIT: 3, MIXED: 1, LIGHTNING: 1},
    "wide": {TREE: 3, QUBIT: 6, LIGHTNING: 1},  # A density matrix on 10 wires takes too long.
    "qiskit": {QISKIT: 1},
}
METHODS = {"best": 3, "parameter-shift": 3, "hadamard-test": 3, "finite-diff": 1}
QISKIT_METHODS = {"parameter-shift": 9, "hadamard-test": 9, None: 2}  # None has real shots.
NOISES = {None: 3, "register": 1, "gate": 1, "model": 1}
NO_ANSATZ = ("QubitDensityMatrix", "Snapshot")
NAMES = [name for name in RECIPES if name not in NO_ANSATZ]
LOSSY = {*CHANNELS, "cond"}
# Work wires make a density matrix slow. The first two gates take four or five, the rest fewer.
ROOMY = ("BBQRAM", "HybridQRAM")
BORROWING = ("MPSPrep", "ModExp", "Multiplier", "QROMStatePreparation", "SemiAdder")
BORROWING += ("Superposition", "TemporaryAND")
MIXED_WIRES = 7  # A density matrix on more wires is drawn only for the cheapest cases.


@cache
def _kraus(lam, n_wires):
    paulis = [np.eye(2), *(qml.matrix(p(0)) for p in (qml.X, qml.Y, qml.Z))]
    words = [reduce(np.kron, word) + 0j for word in product(paulis, repeat=n_wires)]
    kraus = [np.sqrt((1 - lam) / len(words)) * word for word in words]
    return [np.sqrt(lam) * words[0], *kraus]


def depolarize(lam, wires):
    return qml.QubitChannel(_kraus(lam, len(wires)), wires)


def by_name(op):
    """A noise model's strength, which tells a gate from another that stands in for it."""
    return LAM + 0.002 * len(op.name) % 0.02


def opened(ops):
    """PennyLane opens adjoints and templates before it applies a noise model."""
    for op in ops:
        closed = hasattr(qml.templates, op.name) or isinstance(op, qml.ops.Adjoint)
        yield from opened(op.decomposition()) if closed and op.has_decomposition else [op]


def reaches_out(op):
    """Whether a gate, or one inside it, uses wires that it does not list as its own."""
    inside = [op.base] if isinstance(op, qml.ops.SymbolicOp) else []
    inside += op.operands if isinstance(op, qml.ops.CompositeOp) else ()
    work = set(op.hyperparameters.get("work_wires") or ())
    return isinstance(op, qml.IQP) or not work <= set(op.wires) or any(map(reaches_out, inside))


def plain(ops):
    """The manual's gates: at most three wires and one parameter, which is an angle."""
    for op in ops:
        inner = op.base if isinstance(op, qml.ops.Conditional) else op
        small = len(op.wires) <= 3 and len(op.data) <= 1 and inner.has_matrix
        small = small and not reaches_out(op)
        if isinstance(op, qml.Barrier | qml.GlobalPhase):
            continue
        if (small and (op.has_generator or not op.data)) or not op.has_decomposition:
            yield op
        else:
            yield from plain(op.decomposition())


class OwnWires(Draw):
    def spare(self, n):
        self.spares += (new := list(range(4 + len(self.spares), 4 + len(self.spares) + n)))
        return new


class Setting:
    """What a seed fixes for any ansatz: the width, the rows, the device and the gradient method."""

    def __init__(self, seed, attempt, family):
        self.seed, self.key, self.family = seed, [seed, attempt], family
        rng = np.random.default_rng(seed)
        self.part, self.device = weighted(rng, PARTS), weighted(rng, DEVICES[family])
        self.method = weighted(rng, QISKIT_METHODS if family == "qiskit" else METHODS)
        self.noise, self.framework = weighted(rng, NOISES), weighted(rng, FRAMEWORKS)
        self.shots = SHOTS if self.device == TREE and rng.random() < 0.15 else None
        if self.method == "finite-diff":
            self.shots = None
        self.width, self.n_rows, self.mode, self.reuse = sizes.CORE, len(ROWS), None, False
        if family == "narrow":
            return
        self.width = weighted(rng, sizes.WIDTHS[family])
        self.n_rows = weighted(rng, sizes.batches(family, self.width))
        if self.device != TREE and (family == "qiskit" or rng.random() < 0.8):
            self.noise = None  # Most noise would move the circuit to the tree device.
        if family == "qiskit":
            self.mode = weighted(rng, QISKIT_MODES)
            self.shots = QISKIT_SHOTS if self.method else REAL_SHOTS
            self.reuse = bool(self.width < 8 and rng.random() < 0.1)
        if self.device == MIXED and self.width > MIXED_WIRES:
            self.method, self.n_rows, self.noise = "best", 1, None
        if self.device == QUBIT and self.n_rows == sizes.MANY_ROWS and self.width > 13:
            self.method = "hadamard-test"  # Backpropagation would keep gigabytes of states.

    @property
    def contender(self):
        return f"{self.device}, {self.method or 'real shots'}"

    @property
    def prepares_quickly(self):
        """Whether there is time for an arbitrary state, which may take 2^wires gates."""
        return self.device == TREE or self.width <= (7 if self.device == QISKIT else 9)

    def __repr__(self):
        parts = *self.parts(), self.contender, self.framework, self.mode, self.reuse and "reuse"
        size = f"{self.width} wires, rows {self.n_rows}, shots {self.shots}"
        return f"{self.family} seed {self.seed}: {tuple(filter(None, parts))}, {size}"


class Case(Setting):
    """Gates from the catalogue. A seed fixes the first, and each attempt draws the rest."""

    def __init__(self, seed, attempt=0, family="narrow", **chosen):
        super().__init__(seed, attempt, family)
        names = [name for name in FOR_QISKIT if name in NAMES] if family == "qiskit" else NAMES
        first = names[seed % len(names)]
        self._suit(first)
        rng = np.random.default_rng([*self.key, 1])
        second = str(
            rng.choice(names if rng.random() < (0.1 if family == "qiskit" else 0.3) else SMALL)
        )
        self.gates = [first, second if self._takes(second) else "RX"]
        self.x = np.append(rng.normal(size=N_ARGUMENTS - 1), 0.0)
        self.frozen = rng.random() < 0.5
        self.span = None
        if family in ("medium", "wide") and not self.noise and LOSSY.isdisjoint(self.gates):
            self.span = draw_span(rng, self.device, self.width - self.n_added, self.n_rows)
        vars(self).update(chosen)

    @cached_property
    def differentiated(self):
        if self.family == "narrow":
            return True
        n_trainable, n_gates = count_gates(self.circuit, self.x)
        if self.part == "indexed":  # Each rotation is multiplexed over the rows.
            n_trainable, n_gates = 2 * self.n_rows * n_trainable, 2 * self.n_rows * n_gates
        return affords_gradient(self, self.n_rows, n_trainable, n_gates)

    def _suit(self, gate):
        """Change the settings that do not go with each other, or with this gate."""
        if gate in ROOMY:
            self.noise, self.device = None, QUBIT if self.device == MIXED else self.device
        slow = gate in BORROWING or self.n_rows == sizes.MANY_ROWS
        if slow and self.family != "narrow":
            self.noise = None
        if gate in CHANNELS and self.noise == "register":
            self.noise = None
        if self.noise and self.method == "hadamard-test":
            # Depolarizing reaches the probes, so the test would not give the cost's derivative.
            self.noise = "model"
        channels = self.noise in ("gate", "model") or gate in CHANNELS
        if channels and self.device in (QUBIT, LIGHTNING):
            self.device = TREE
        if gate in LOSSY and self.part.startswith("map"):  # A feature map must be unitary.
            self.part = "model"
        # An indexed circuit's gates are the rows' own, multiplexed.
        slow = self.n_rows > 3 or not self.prepares_quickly
        if self.part == "indexed" and (self.noise or gate in LOSSY or slow):
            self.part = "re-uploading"

    def _takes(self, gate):
        suited = copy(self)
        suited._suit(gate)
        return vars(suited) == vars(self)

    def parts(self):
        return self.part, self.gates, self.span, self.noise

    def answer(self):
        return Answer(self)

    @property
    def n_added(self):
        """How many wires the cost adds to the circuit's own: the label's, and the index."""
        index = (self.n_rows - 1).bit_length() if self.part == "indexed" else 0
        return index + (self.part in LABELLED)

    @cached_property
    def further(self):
        """The wires that bring the core, with its gates' work wires, up to the width."""
        core = copy(self)
        core.further, core.span = [], None
        with qml.queuing.AnnotatedQueue():
            return list(range(core.circuit(self.x), self.width - self.n_added))

    def circuit(self, x):
        """Queue the gates, and return how many qubits they take."""
        d = OwnWires(np.random.default_rng([*self.key, 2]), x, frozen=self.frozen)
        outer = Draw(np.random.default_rng([*self.key, 4]), x, frozen=self.frozen)

        def apply(name):
            d.style = d.pick(["computed", "computed", "computed", "shared", "zero", "fixed"])
            RECIPES[name](d, d.rng.permutation(4).tolist())

        first = self.gates[0] in PREPARATIONS
        for name in self.gates[:first]:
            apply(name)
        for wire in range(4):
            qml.RX(d.rng.normal(), wire)
        fold(outer, self.further, range(4))
        for name in self.gates[first:]:
            apply(name)
        span(outer, self.span, [*range(4), *self.further, *d.spares])
        qml.RY(x[0], 1)
        for wire in 3, 2, 1:  # So that every qubit reaches the output.
            qml.RY(d.rng.normal(), wire)
            qml.CRX(2.0, [wire, wire - 1])
        return 4 + len(d.spares) + len(self.further)

    def argument(self, x, row):
        if self.part in ("ansatz", "model", "map"):
            return x
        return x * (1 + row[0])


class Differences:
    """The value of `self.at` at a point, and its central difference in a random direction."""

    def differentiate(self, case, step):
        self.direction = random_direction(np.random.default_rng(case.seed), len(case.x))
        self.value = self.at(case.x)
        if not np.isfinite(self.value):
            raise NoReference("PennyLane's value is not finite")
        if case.differentiated:
            a, b = (self.at(case.x + h * self.direction) for h in (step, -step))
            self.slope = (a - b) / (2 * step)
            self.kink = abs(a + b - 2 * self.value) > 5e-7
            if not np.isfinite(self.slope):
                raise NoReference("PennyLane's value is not finite")


class Answer(Differences):
    def __init__(self, case):
        self.case, self.mapped, self.further = case, case.part.startswith("map"), case.further
        with qml.queuing.AnnotatedQueue() as queue:
            self.n_qubits = case.circuit(case.x)
        check_norms(queue.queue)
        channels = any(isinstance(op, Channel) for op in queue.queue)
        self.mixed = channels or case.noise in ("gate", "model")
        if (self.mixed or case.device == MIXED) and self.n_qubits - len(self.further) > MIXED_WIRES:
            raise NoReference("its work wires make a density matrix too slow")
        self.simulator = qml.device(MIXED if self.mixed else QUBIT)
        self.rows, self.labels, self.shares = self._data()
        self.differentiate(case, 5e-5)

    def _data(self):
        if self.case.family == "narrow":
            return np.resize(ROWS.T, (self.n_qubits, 2)).T, LABELS, SHARES
        n_rows = 1 if self.case.part == "map" else self.case.n_rows
        rng = np.random.default_rng([*self.case.key, 6])
        rows = rng.uniform(0, np.pi / 2, (n_rows, self.n_qubits))
        rows[:, self.further] /= 5  # Wider angles would hide the far wires from the output.
        shares = rng.uniform(1, 3, n_rows)
        return rows, rng.integers(2, size=n_rows), shares / shares.sum()

    def noisy(self, op):
        """The noise model leaves the label and the ancilla alone."""
        return 0 < len(op.wires) <= 3 and set(op.wires) <= set(range(self.n_qubits))

    def one(self, x, row, label):
        case = self.case
        with qml.queuing.AnnotatedQueue() as queue:
            case.circuit(case.argument(x, row))
        first, gates = [], queue.queue
        if self.mapped:
            first, gates = gates, [qml.RX(0.3, 0)]
        elif case.part in ("ansatz", "model"):
            first = [qml.RY(2 * angle, wire) for wire, angle in enumerate(row)]
        if case.part in LABELLED:
            first.append(qml.RY(np.pi * label, "label"))
            gates.append(qml.CNOT(["label", 0]))
        ops, gates = first, list(plain(gates)) if case.noise else gates
        for gate in opened(gates) if case.noise == "model" else gates:
            exponential = isinstance(gate, qml.ops.Exp)  # `default.mixed` cannot run every one.
            ops.append(qml.QubitUnitary(gate.matrix(), gate.wires) if exponential else gate)
            if case.noise == "gate" and not isinstance(gate, Channel):
                ops.append(depolarize(LAM, gate.wires))
            if case.noise == "model" and self.noisy(gate) and not isinstance(gate, Channel):
                ops.append(depolarize(by_name(gate), gate.wires))
        ops = ops if case.span else contracted(ops, self.further, pure=not self.mixed)
        (z,) = qml.execute([qml.tape.QuantumScript(ops, [qml.expval(qml.Z(0))])], self.simulator)
        return (1 - z * LAM ** (len(gates) * (case.noise == "register"))) / 2

    def at(self, x):
        pairs = zip(self.rows, self.labels, strict=True)
        return self.shares @ [self.one(x, *pair) for pair in pairs]
