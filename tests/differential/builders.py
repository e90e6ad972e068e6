"""Sets users' random circuits, inside `cost_qnode` and `model_qnode`, against a loop over the rows.

    python tests/differential/builders.py --first 1000 --count 5000

A seed fixes gates from the catalogue, the part that they play, a device, a gradient method, noise
and a framework. The answer is each row's circuit on PennyLane's simulators, with the noise that
the manual describes written out, and central differences of it. The value must be the same whether
or not it is being differentiated. Where it has a kink, the gradient need only be finite.
"""

import sys
import warnings
from functools import reduce
from itertools import product

import numpy as np
import pennylane as qml
from catalogue import PREPARATIONS, RECIPES, SMALL
from differential import (
    FRAMEWORKS,
    N_ARGUMENTS,
    SHOTS,
    TREE,
    Draw,
    Unbuildable,
    evaluate,
    main,
    verdict,
    weighted,
)
from pennylane.operation import Channel

import pqc_embed as pe
from pqc_embed.circuits.gates import hides_wires

m = qml.math
LAM, MAX_QUBITS = 0.97, 6
ROWS, LABELS, SHARES = np.array([[0.2, 0.4], [1.0, 0.3]]), np.array([0, 1]), np.array([0.7, 0.3])
# The last two are differentiated by the row.
PARTS = {"ansatz": 5, "model": 1, "re-uploading": 2, "indexed": 1, "map": 1, "map of rows": 1}
DEVICES = {TREE: 5, "default.qubit": 3, "default.mixed": 1, "lightning.qubit": 1}
METHODS = {"best": 3, "parameter-shift": 3, "hadamard-test": 3, "finite-diff": 1}
NOISES = {None: 3, "register": 1, "gate": 1, "model": 1}
NAMES = [name for name in RECIPES if name not in ("QubitDensityMatrix", "Snapshot")]


def depolarize(lam, wires):
    paulis = [np.eye(2), *(qml.matrix(p(0)) for p in (qml.X, qml.Y, qml.Z))]
    words = [reduce(np.kron, word) + 0j for word in product(paulis, repeat=len(wires))]
    kraus = [np.sqrt((1 - lam) / len(words)) * word for word in words]
    return qml.QubitChannel([np.sqrt(lam) * words[0], *kraus], wires)


def by_name(op):
    """A noise model's strength, which tells a gate from another that stands in for it."""
    return LAM + 0.002 * len(op.name) % 0.02


def opened(ops):
    """PennyLane opens adjoints and templates before it applies a noise model."""
    for op in ops:
        closed = hasattr(qml.templates, op.name) or isinstance(op, qml.ops.Adjoint)
        yield from opened(op.decomposition()) if closed and op.has_decomposition else [op]


def plain(ops):
    """The manual's gates: at most three wires and one parameter, which is an angle."""
    for op in ops:
        inner = op.base if isinstance(op, qml.ops.Conditional) else op
        small = len(op.wires) <= 3 and len(op.data) <= 1 and inner.has_matrix
        small = small and not hides_wires(op)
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


class Case:
    rows = None

    def __init__(self, seed, attempt=0, **chosen):
        self.seed, self.key = seed, [seed, attempt]
        rng = np.random.default_rng(seed)
        self.part, self.device = weighted(rng, PARTS), weighted(rng, DEVICES)
        self.method, self.noise = weighted(rng, METHODS), weighted(rng, NOISES)
        self.framework = weighted(rng, FRAMEWORKS)
        self.shots = SHOTS if self.device == TREE and rng.random() < 0.15 else None
        if self.method == "finite-diff":
            self.shots = None
        if self.noise and self.method == "hadamard-test":
            # Depolarizing reaches the probes, so the test would not give the cost's derivative.
            self.noise = "model"
        if self.noise in ("gate", "model") and self.device != "default.mixed":
            self.device = TREE
        if self.noise and self.part == "indexed":  # Its gates are the rows' own, multiplexed.
            self.part = "re-uploading"
        rng = np.random.default_rng([*self.key, 1])
        self.gates = [NAMES[seed % len(NAMES)] if attempt < 10 else str(rng.choice(NAMES))]
        self.gates += [str(rng.choice(NAMES if rng.random() < 0.3 else SMALL))]
        self.x = np.append(rng.normal(size=N_ARGUMENTS - 1), 0.0)
        self.frozen = rng.random() < 0.5
        vars(self).update(chosen)
        self.contender = f"{self.device}, {self.method}"

    def __repr__(self):
        parts = self.part, self.contender, self.noise, self.shots, self.framework, self.gates
        return f"seed {self.seed}: {parts}"

    def circuit(self, x):
        """Queue the gates, and return how many qubits they take."""
        d = OwnWires(np.random.default_rng([*self.key, 2]), x, frozen=self.frozen)

        def apply(name):
            d.style = d.pick(["computed", "computed", "computed", "shared", "zero", "fixed"])
            RECIPES[name](d, d.rng.permutation(4).tolist())

        first = self.gates[0] in PREPARATIONS
        for name in self.gates[:first]:
            apply(name)
        for wire in range(4):
            qml.RX(d.rng.normal(), wire)
        for name in self.gates[first:]:
            apply(name)
        qml.RY(x[0], 1)
        for wire in 3, 2, 1:  # So that every qubit reaches the output.
            qml.RY(d.rng.normal(), wire)
            qml.CRX(2.0, [wire, wire - 1])
        return 4 + len(d.spares)

    def argument(self, x, row):
        if self.part in ("ansatz", "model", "map"):
            return x
        return x * (1 + row[0])


class Answer:
    def __init__(self, case):
        self.case, self.mapped = case, case.part.startswith("map")
        with qml.queuing.AnnotatedQueue() as queue:
            self.n_qubits = case.circuit(case.x)
        lossy = any(isinstance(op, Channel | qml.ops.MidMeasure) for op in queue.queue)
        channels = any(isinstance(op, Channel) for op in queue.queue)
        assert self.n_qubits <= MAX_QUBITS
        assert not (lossy and (self.mapped or case.part == "indexed"))
        assert not (channels and (case.noise == "register" or "qubit" in case.device))
        for op in queue.queue:  # AmplitudeEmbedding skips normalising within 1e-5 of 1.
            if isinstance(op, qml.StatePrep):
                np.testing.assert_allclose(np.linalg.norm(op.data[0]), 1, 1e-12)
        self.simulator = qml.device(
            "default.mixed" if channels or case.noise in ("gate", "model") else "default.qubit"
        )
        self.rows = np.resize(ROWS.T, (self.n_qubits, 2)).T
        rng = np.random.default_rng(case.seed)
        self.direction = rng.choice([-1, 1], N_ARGUMENTS) * rng.uniform(1, 2, N_ARGUMENTS)
        self.value, a, b = (self.at(case.x + h * self.direction) for h in (0, 5e-5, -5e-5))
        self.slope = (a - b) / 1e-4
        self.kink = abs(a + b - 2 * self.value) > 5e-7
        assert np.isfinite(self.slope)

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
        if case.part in ("ansatz", "re-uploading", "indexed"):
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
        (z,) = qml.execute([qml.tape.QuantumScript(ops, [qml.expval(qml.Z(0))])], self.simulator)
        return (1 - z * LAM ** (len(gates) * (case.noise == "register"))) / 2

    def at(self, x):
        return SHARES @ [self.one(x, *pair) for pair in zip(self.rows, LABELS, strict=True)]


def function_of(case, answer):
    """Return our side: from the argument to the cost, or to the mean prediction."""

    def circuit(x):
        try:
            case.circuit(x)
        except Exception as error:
            raise Unbuildable from error

    rule = qml.BooleanFn(lambda op: answer.noisy(op) and not isinstance(op, Channel))
    noise = case.noise and (
        qml.NoiseModel({rule: lambda op, **_: depolarize(by_name(op), op.wires)})
        if case.noise == "model"
        else pe.Depolarizing(LAM, case.noise)
    )
    options = {"device": case.device, "diff_method": case.method, "noise": noise}
    options |= {"shots": case.shots, "seed": case.seed, "reuse": False}
    n, rows = answer.n_qubits, answer.rows

    def mean(values):
        return 0.7 * values[0] + 0.3 * values[1]

    if answer.mapped:
        ansatz = pe.CustomAnsatz(lambda w, wires: qml.RX(w[0], wires[0]), n, 1)
        model = pe.model_qnode(ansatz, feature_map=lambda row, _: circuit(row), **options)
        if case.part == "map":
            return lambda x: model(np.array([0.3]), x)
        return lambda x: mean(model(np.array([0.3]), m.stack([case.argument(x, r) for r in rows])))
    if case.part in ("ansatz", "model"):
        ansatz = pe.CustomAnsatz(lambda w, _: circuit(w), n, N_ARGUMENTS)
        if case.part == "ansatz":
            return pe.cost_qnode(ansatz, pe.Dataset(rows, LABELS, SHARES), **options)
        model = pe.model_qnode(ansatz, **options)
        return lambda x: mean(model(x, rows))
    ansatz = pe.CustomAnsatz(
        lambda w, row, _: circuit(case.argument(w, row)), n, N_ARGUMENTS, reupload=True
    )
    encoding = "indexed" if case.part == "indexed" else "mixed"
    data = pe.Dataset(rows, LABELS, SHARES, n_qubits=n)
    return pe.cost_qnode(ansatz, data, "cnot", encoding, **options)


def compare(case, answer):
    function, tolerance = function_of(case, answer), 1e-4 if case.shots else 1e-7
    for x in case.x, qml.numpy.array(case.x):  # A value is never refused.
        try:
            value = function(x)
        except ValueError as error:
            raise AssertionError(f"No value: {error}".replace(" ", "_")) from error
        np.testing.assert_allclose(value, answer.value, 0, tolerance, err_msg="The plain value")
    (value,), gradient = evaluate(case.framework, function, lambda values: values[0], case.x)
    np.testing.assert_allclose(value, answer.value, 0, tolerance, err_msg="The traced value")
    assert np.isfinite(gradient).all(), f"The gradient is {gradient}"
    if not answer.kink:
        slope = np.dot(gradient, answer.direction)
        np.testing.assert_allclose(slope, answer.slope, 0, 5e-4 if case.shots else 1e-5)


def outcome(seed, **chosen):
    """Return the case, and "right", the refusal from the manual, or "FAULT" with its story."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for attempt in range(100):
            case = Case(seed, attempt, **chosen)
            try:
                answer = Answer(case)
            except Exception:
                continue
            try:
                compare(case, answer)
            except Unbuildable:
                continue
            except Exception as error:
                return case, verdict(case, error)
            return case, "right"
    raise AssertionError(f"PennyLane runs no circuit of seed {seed}.")


if __name__ == "__main__":
    sys.exit(main(outcome, __doc__))
