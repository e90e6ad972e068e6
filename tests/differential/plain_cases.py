"""The circuits of differential.py, and PennyLane's answers for them."""

from copy import copy
from functools import cached_property
from itertools import pairwise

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

m = qml.math
SHIFT, HADAMARD = "parameter-shift", "hadamard_test"
TRANSFORM = "hadamard_test as a transform"
# Name: device, gradient method, shots, and how often it is drawn.
NARROW = {
    "tree, best": (TREE, "best", None, 5),
    "tree, parameter-shift": (TREE, SHIFT, None, 2),
    "tree, finite-diff": (TREE, "finite-diff", None, 1),
    "tree, best, shots": (TREE, "best", SHOTS, 1),
    "tree, best, shot vector": (TREE, "best", [SHOTS, 2 * SHOTS], 1),
    "tree, hadamard_test": (TREE, HADAMARD, None, 1),
    "tree, hadamard_test, shot vector": (TREE, HADAMARD, [SHOTS, 2 * SHOTS], 1),
    "hadamard_test": (None, HADAMARD, None, 4),
    "hadamard_test, joint": (None, HADAMARD, None, 1),
    "tree, hadamard_test, joint, shot vector": (TREE, HADAMARD, [SHOTS, 2 * SHOTS], 2),
    "tree, best, reuse": (TREE, "best", None, 2),
    "tree, hadamard_test, reuse": (TREE, HADAMARD, None, 1),
}
WIDE = NARROW | {TRANSFORM: (None, HADAMARD, None, 5)}
ON_QISKIT = {
    "qiskit, parameter-shift": (QISKIT, SHIFT, QISKIT_SHOTS, 8),
    "qiskit, hadamard_test": (QISKIT, HADAMARD, QISKIT_SHOTS, 6),
    "qiskit, hadamard_test, joint": (QISKIT, HADAMARD, QISKIT_SHOTS, 2),
    "qiskit, parameter-shift, shot vector": (QISKIT, SHIFT, [QISKIT_SHOTS, QISKIT_SHOTS + 1], 1),
    "qiskit, parameter-shift, reuse": (QISKIT, SHIFT, QISKIT_SHOTS, 1),
    "qiskit, real shots": (QISKIT, None, REAL_SHOTS, 2),
}
CONTENDERS = {"narrow": NARROW, "medium": WIDE, "wide": WIDE, "qiskit": ON_QISKIT}
MIXED_WIRES = 6  # A gradient on default.mixed is too slow on more.


def observable(d, w):
    matrix = np.array([[1, 2 - 1j], [2 + 1j, -0.5]])
    pauli = [qml.X, qml.Y, qml.Z]
    return d.pick(
        [
            lambda: d.pick(pauli)(w[0]),
            lambda: d.pick(pauli)(w[0]) @ d.pick(pauli)(w[1]),
            lambda: qml.Z(w[0]) + qml.Z(w[1]),
            lambda: qml.X(w[0]) - 0.5 * qml.Z(w[0]) @ qml.Y(w[1]) + 2 * qml.I(w[2]),
            lambda: qml.Hadamard(w[0]),
            lambda: qml.Hermitian(matrix, w[0]) @ qml.X(w[1]),
            lambda: qml.Projector([1, 0], w[:2]),
            lambda: qml.Projector([1], w[0]),
            lambda: qml.Projector(np.array([0.6, 0.8j]), w[0]),
            lambda: qml.Hamiltonian(d.single(2), [qml.X(w[0]), qml.Z(w[0]) @ qml.Z(w[1])]),
            lambda: qml.s_prod(d.single(), qml.Y(w[0])) + qml.Z(w[1]),
            lambda: qml.Hermitian(d.single() * d.like(matrix) + d.like(np.eye(2)[::-1] + 0j), w[0]),
        ]
    )()


# Name: how often it is drawn, and its recipe.
MEASUREMENTS = {
    "expval": (50, lambda d, w: qml.expval(observable(d, w))),
    "var": (15, lambda d, w: qml.var(observable(d, w))),
    "probs": (15, lambda d, w: qml.probs(wires=w[: d.pick([1, 2, 3])])),
    "probs of all wires": (4, lambda d, w: qml.probs()),
    "probs of a word": (4, lambda d, w: qml.probs(op=qml.X(w[0]) @ qml.Y(w[1]))),
    "density_matrix": (0.5, lambda d, w: qml.density_matrix(w[:2])),
    "purity": (0.5, lambda d, w: qml.purity(w[:1])),
    "vn_entropy": (0.25, lambda d, w: qml.vn_entropy(w[:1])),
    "mutual_info": (0.25, lambda d, w: qml.mutual_info(w[:1], w[1:2])),
    "sample": (1, lambda d, w: qml.sample(qml.X(w[0]))),
    "counts": (1, lambda d, w: qml.counts(wires=w[:2], all_outcomes=True)),
    "state": (0.1, lambda d, w: qml.state()),
    "classical_shadow": (0.1, lambda d, w: qml.classical_shadow(w[:1])),
    "shadow_expval": (0.1, lambda d, w: qml.shadow_expval(qml.X(w[0]))),
}
SAMPLED = {"sample", "counts", "classical_shadow", "shadow_expval"}
OF_STATE = {"density_matrix", "purity", "vn_entropy", "mutual_info", "state"}
OF_ALL_WIRES = {"probs of all wires", "state"}


def long_observable(kind, wires):
    if kind == "word":
        return qml.prod(qml.X(wires[0]), *map(qml.Z, wires[1:]))
    return qml.sum(*(qml.X(a) @ qml.Z(b) for a, b in pairwise(wires)))


class Case:
    """A seed fixes the first gate, the width and the contender. Each attempt draws the rest."""

    def __init__(self, seed, attempt=0, family="narrow"):
        self.seed, self.key, self.family = seed, [seed, attempt], family
        # Consecutive seeds go through the whole catalogue.
        names = FOR_QISKIT if family == "qiskit" else list(RECIPES)
        self.gates = [names[seed % len(names)]]
        self._draw_contender()
        if self.width > MIXED_WIRES and self.device is None:
            names = [name for name in names if name not in CHANNELS]
        rng = np.random.default_rng([*self.key, 1])
        others = [name for name in names if name not in PREPARATIONS]
        large = rng.random() < {"narrow": 0.5, "qiskit": 0.1}.get(family, 0.25)
        self.gates += [str(rng.choice(others if large else SMALL))]
        self.gates += [str(rng.choice(SMALL))] * int(rng.integers(2))
        self.wires = [[0, 1, 2, 3], ["a", 0, "b", 1], [3, 1, 0, 7]][rng.integers(3)]
        self.rows = [None, None, None, 1, 2, 3][rng.integers(6)]
        kinds = {name: weight for name, (weight, _) in MEASUREMENTS.items()}
        lossy = self.reset or not CHANNELS.isdisjoint(self.gates)
        if self.width > sizes.CORE and (lossy or family == "qiskit"):
            kinds = {name: weight for name, weight in kinds.items() if name not in OF_ALL_WIRES}
        if self.width > 9 and self.device is None:  # default.qubit would square the whole state.
            kinds = {name: weight for name, weight in kinds.items() if name not in OF_STATE}
        count = rng.choice([1, 1, 2, 3] if family == "narrow" else [1, 1, 1, 1, 2, 3])
        self.measurements = [weighted(rng, kinds) for _ in range(count)]
        self.fixed_wires = rng.random() < 0.25
        self.x = np.append(rng.normal(size=N_ARGUMENTS - 1), 0.0)
        self.frozen = rng.random() < 0.5
        self.sampled = not SAMPLED.isdisjoint(self.measurements)
        if self.sampled:  # Samples take memory, and have no derivative.
            self.measurements = [next(k for k in self.measurements if k in SAMPLED)]
            self.device = QISKIT if family == "qiskit" else TREE
            self.shots, self.framework = REAL_SHOTS, "autograd"
        self.span = self.long_observable = None
        if family != "narrow":
            self._draw_sizes(rng, lossy)

    def _draw_contender(self):
        rng = np.random.default_rng([self.seed, 0, 3])
        self.width = sizes.CORE
        if self.family != "narrow":
            self.width = weighted(rng, sizes.WIDTHS[self.family])
        self.mode = weighted(rng, QISKIT_MODES) if self.family == "qiskit" else None
        table = CONTENDERS[self.family]
        if self.width > MIXED_WIRES and self.gates[0] in CHANNELS:
            table = {name: row for name, row in table.items() if row[0] is not None}
        if self.width > 9 and self.family == "qiskit":  # These widths matter most to real shots.
            table = table | {"qiskit, real shots": (QISKIT, None, REAL_SHOTS, 30)}
        rng = np.random.default_rng(self.seed)
        self.contender = weighted(rng, {name: row[-1] for name, row in table.items()})
        self.framework = weighted(rng, FRAMEWORKS)
        self.device, self.method, self.shots, _ = table[self.contender]
        self.reset = self.method is None and self.mode == "Aer" and sizes.CORE < self.width <= 13

    def _draw_sizes(self, rng, lossy):
        batched = rng.random() < (0.8 if self.contender == TRANSFORM else 0.6)
        self.rows = weighted(rng, sizes.batches(self.family, self.width)) if batched else None
        if self.reset and self.width > 9:  # A row then takes Aer seconds.
            self.rows = None
        of_state = not OF_STATE.isdisjoint(self.measurements)
        if lossy or of_state or self.sampled or self.family == "qiskit":
            return
        self.span = draw_span(rng, self.device, self.width, self.rows)
        if rng.random() < (0.5 if "joint" in self.contender else 0.1):
            kind, size = weighted(rng, sizes.LONG_OBSERVABLES)
            self.long_observable = (kind, size) if size <= self.width else None

    def __repr__(self):
        extras = self.mode, self.span, self.long_observable, self.reset and "reset"
        parts = self.contender, self.framework, self.gates, self.measurements, *filter(None, extras)
        return f"{self.family} seed {self.seed}: {parts}, {self.width} wires, rows {self.rows}"

    def answer(self):
        return Answer(self)

    @cached_property
    def differentiated(self):
        if self.sampled or self.family != "qiskit":
            return not self.sampled
        n_circuits = (self.rows or 1) * len(self.measurements)
        return affords_gradient(self, n_circuits, *count_gates(self.circuit, self.x))

    def core(self):
        """Return this case without the further wires."""
        core = copy(self)
        core.width, core.further, core.span, core.long_observable = sizes.CORE, [], None, None
        return core

    @cached_property
    def further(self):
        """The wires that bring the core, with its gates' work wires, up to the width."""
        if self.width == sizes.CORE:
            return []
        used = qml.tape.make_qscript(self.core().circuit)(self.x).wires
        return list(range(10, 10 + self.width - len(used)))

    def circuit(self, x, row=None):
        d = Draw(np.random.default_rng([*self.key, 2]), x, self.rows, row, frozen=self.frozen)
        # The further wires have their own numbers, so the core is the same without them.
        outer = Draw(np.random.default_rng([*self.key, 4]), x, self.rows, row, frozen=self.frozen)

        def shuffled():
            return [self.wires[k] for k in d.rng.permutation(4)]

        def apply(name, batched):
            d.style = d.pick(["computed", "computed", "shared", "zero", "fixed"])
            d.batched = bool(self.rows) and batched
            RECIPES[name](d, shuffled())

        def turn(batched):
            d.style, d.batched = d.pick(["computed", "fixed"]), bool(self.rows) and batched
            qml.RY(d.angles(), d.pick(self.wires))

        first, *rest = self.gates
        if first in PREPARATIONS:
            apply(first, d.chance(0.7))
        for wire in self.wires:  # So that no gate meets a state that it leaves alone.
            qml.Rot(*d.rng.normal(size=3), wire)
        fold(outer, self.further, self.wires, self.reset)
        for name in rest if first in PREPARATIONS else self.gates:
            apply(name, d.chance(0.6))
        everything = [*self.wires, *self.further, *d.spares]
        span(outer, self.span, everything)
        turn(True)
        qml.CNOT(shuffled()[:2])
        d.batched = False
        found = []
        for name in self.measurements:
            d.style = d.pick(["computed", "zero", "fixed"])
            if d.outcomes and name in ("expval", "var") and d.chance(0.5):
                found.append(getattr(qml, name)(d.outcomes[0]))
            else:
                found.append(MEASUREMENTS[name][1](d, shuffled()))
        if self.long_observable:
            kind, size = self.long_observable
            found.append(qml.expval(long_observable(kind, everything[:size])))
        return tuple(found) if len(found) > 1 else found[0]


def leaves(result):
    if isinstance(result, dict):
        return [np.array(list(result.values())) / sum(result.values())]
    if type(result).__name__ in ("tuple", "list", "SequenceBox"):
        return [leaf for k in range(len(result)) for leaf in leaves(result[k])]
    return [result]


class Answer:
    """PennyLane's values and slope. It raises if PennyLane cannot run the circuit."""

    def __init__(self, case):
        self.case = case
        tape = qml.tape.make_qscript(case.circuit)(case.x)
        noisy = any(isinstance(op, qml.operation.Channel | qml.QubitDensityMatrix) for op in tape)
        self.name = "default.mixed" if noisy else "default.qubit"
        measured = qml.ops.MidMeasure in map(type, tape.operations)
        if measured and any(not each.wires for each in tape.measurements):
            raise NoReference("the wires that are read depend on how a device defers")
        check_norms(tape.operations)
        self.n_wires = len(tape.wires)
        self.wires = ["free", *tape.wires] if case.fixed_wires and not measured else None
        # The free wire and the further ones cost time, so they are left out where they can be.
        named = all(each.wires for each in tape.measurements)
        self.folded = case.further if named and not (case.span or case.long_observable) else []
        self.simulator = qml.device(self.name, wires=None if named else self.wires, seed=0)
        self.values = self.at(case.x)
        if not case.differentiated:
            return
        rng = np.random.default_rng(case.seed)
        self.weights = [rng.normal(size=value.size) for value in self.values]
        self.direction = random_direction(rng, N_ARGUMENTS)
        a, b = (self.project(self.at(case.x + h * self.direction)) for h in (5e-5, -5e-5))
        self.slope = (a - b) / 1e-4
        if not np.isfinite(self.slope):
            raise NoReference("PennyLane's value is not finite")
        if abs(a + b - 2 * self.project(self.values)) > 5e-6:
            raise NoReference("the function has a kink")

    def defines_batch(self):
        """Whether PennyLane itself runs the batch as it runs the rows.

        The core alone is asked, so a batch that fails only because it is wide remains our fault.
        """
        own = None if self.case.sampled else self.case.measurements
        # The case's own measurements may miss the wires on which a template misreads a batch.
        by_probabilities = self._batch_agrees(["probs"] * 4)
        if own is None:
            return bool(by_probabilities)
        return bool(self._batch_agrees(own)) and by_probabilities is not False

    def _batch_agrees(self, measurements):
        """Whether the core's batch gives what its rows give, or None if PennyLane fails on it."""
        core = copy(self)
        core.case, core.folded = self.case.core(), []
        core.simulator = qml.device(self.name)
        core.case.sampled, core.case.measurements = False, measurements
        x = self.case.x + 0.3  # Zeros would hide a mix-up.
        try:
            batch = leaves(core.run([qml.tape.make_qscript(core.case.circuit)(x)])[0])
            pairs = list(zip(batch, core.at(x), strict=True))
        except Exception:
            return None
        return all(np.shape(a) == b.shape and np.allclose(a, b, 0, 1e-7) for a, b in pairs)

    def spreads(self):
        """Return for each result the most that one shot can contribute, or 1 if that is more."""
        found = []
        for each in qml.tape.make_qscript(self.case.circuit)(self.case.x).measurements:
            norm = 1 if each.obs is None else np.linalg.norm(qml.matrix(each.obs), 2)
            found.append(
                max(1, norm) ** (2 if isinstance(each, qml.measurements.VarianceMP) else 1)
            )
        return found

    def run(self, tapes):
        pure = self.name == "default.qubit"
        tapes = [t.copy(operations=contracted(t.operations, self.folded, pure)) for t in tapes]
        shots = self.case.shots if self.case.sampled else None
        return qml.execute([tape.copy(shots=shots) for tape in tapes], self.simulator)

    def at(self, x):
        rows = range(self.case.rows) if self.case.rows else [None]
        tapes = [qml.tape.make_qscript(self.case.circuit)(x, row) for row in rows]
        found = [np.array(parts) for parts in zip(*map(leaves, self.run(tapes)), strict=True)]
        return found if self.case.rows else [value[0] for value in found]

    def project(self, values, copies=1):
        total = 0
        for weights, value in zip(self.weights * copies, values, strict=True):
            flat = m.reshape(m.real(value), (-1,))
            if m.get_interface(flat) == "torch":
                weights = m.cast_like(m.convert_like(weights, flat), flat)
            total = total + m.sum(weights * flat)
        return total / copies
