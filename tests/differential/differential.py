"""Sets random circuits, on our device and with our transform, against PennyLane's simulators.

    python tests/differential/differential.py --first 1000 --count 20000

A seed fixes a circuit, a framework and a contender. The answer is default.qubit's value for each
row alone (default.mixed's with channels), and central differences of it, because backpropagation
has faults of its own at singular points. Jacobians are compared between a random direction of
the argument and one of the output, which a wrong entry passes with probability zero.
"""

import argparse
import gc
import logging
import re
import sys
import traceback
import warnings
from collections import Counter
from copy import copy
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pennylane as qml
from catalogue import PREPARATIONS, RECIPES, SMALL
from pennylane.exceptions import DeviceError

import pqc_embed as pe

m = qml.math
TREE = "pqc_embed.tree"
N_ARGUMENTS, SHOTS = 3, 10**13
# Name: device, gradient method, shots, and how often it is drawn.
CONTENDERS = {
    "tree, best": (TREE, "best", None, 5),
    "tree, parameter-shift": (TREE, "parameter-shift", None, 2),
    "tree, finite-diff": (TREE, "finite-diff", None, 1),
    "tree, best, shots": (TREE, "best", SHOTS, 1),
    "tree, best, shot vector": (TREE, "best", [SHOTS, 2 * SHOTS], 1),
    "tree, hadamard_test": (TREE, pe.hadamard_test, None, 1),
    "tree, hadamard_test, shot vector": (TREE, pe.hadamard_test, [SHOTS, 2 * SHOTS], 1),
    "hadamard_test": (None, pe.hadamard_test, None, 4),
    "hadamard_test, joint": (None, pe.hadamard_test, None, 1),
    "tree, hadamard_test, joint, shot vector": (TREE, pe.hadamard_test, [SHOTS, 2 * SHOTS], 2),
    "tree, best, reuse": (TREE, "best", None, 2),
    "tree, hadamard_test, reuse": (TREE, pe.hadamard_test, None, 1),
}
FRAMEWORKS = {"autograd": 61, "torch": 36, "jax": 2, "jax.jit": 1}
# The table of refusals in the manual is the only list of them.
MANUAL = Path(__file__).parents[2] / "docs" / "correctness.md"
REFUSALS = re.findall(r"^\| `([^`]+)` \|", MANUAL.read_text(encoding="utf-8"), re.M)


@dataclass
class Draw:
    """The source of one gate's numbers. Every row draws alike, whether alone or in the batch."""

    rng: np.random.Generator
    x: object
    rows: int | None = None
    row: int | None = None
    outcomes: list = field(default_factory=list)
    spares: list = field(default_factory=list)
    batched: bool = False
    style: str = "computed"
    frozen: bool = False  # Whether fixed numbers come as the framework's tensors.

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def chance(self, p):
        return bool(self.rng.random() < p)

    def spare(self, n):
        self.spares += (new := [f"spare {len(self.spares) + k}" for k in range(n)])
        return new

    def like(self, array):
        torch = m.get_interface(self.x) == "torch" and (self.style != "fixed" or self.frozen)
        return m.convert_like(array, self.x) if torch else array

    def single(self, *shape):
        mixing, offset = self.rng.normal(size=(*shape, N_ARGUMENTS)), self.rng.normal(size=shape)
        if self.style == "fixed" and self.frozen and m.get_interface(self.x) == "autograd":
            return qml.numpy.array(offset, requires_grad=False)
        if self.style == "fixed" and self.frozen and m.get_interface(self.x) == "torch":
            return self.like(offset)
        if self.style == "fixed":
            return offset if shape else float(offset)
        if self.style == "shared" and not shape:
            return self.x[self.pick(range(N_ARGUMENTS))]
        if self.style == "zero":  # The last argument is 0.
            return self.like(offset) * self.x[-1]
        mixed = m.sum(self.like(mixing) * self.x, axis=-1)
        return m.sin(mixed) + self.like(offset)

    def angles(self, *shape):
        if not self.batched:
            return self.single(*shape)
        batch = self.single(self.rows, *shape)
        return batch if self.row is None else batch[self.row]

    def sparse(self, size):
        mask = np.append(0, self.rng.random(size - 1) < 0.6).astype(float)
        return self.angles(size) * self.like(mask) + self.like(np.eye(size)[0])

    def probability(self):
        return 0.2 + 0.1 * m.sin(self.single() if self.chance(0.3) else self.rng.normal())

    def inner(self, wires):
        return RECIPES[self.pick(SMALL)](self, wires)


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


def weighted(rng, weights):
    p = np.array(list(weights.values()), float)
    return list(weights)[rng.choice(len(p), p=p / p.sum())]


class Case:
    def __init__(self, seed, attempt=0):
        self.seed, self.key = seed, [seed, attempt]
        rng = np.random.default_rng(seed)
        self.contender = weighted(rng, {name: row[-1] for name, row in CONTENDERS.items()})
        self.framework = weighted(rng, FRAMEWORKS)
        self.device, self.method, self.shots, _ = CONTENDERS[self.contender]
        # Consecutive seeds go through the whole catalogue.
        names = list(RECIPES)
        rng = np.random.default_rng([*self.key, 1])
        self.gates = [names[seed % len(names)] if attempt < 20 else rng.choice(names)]
        others = [name for name in names if name not in PREPARATIONS]
        self.gates += [str(rng.choice(others if rng.random() < 0.5 else SMALL))]
        self.gates += [str(rng.choice(SMALL))] * int(rng.integers(2))
        self.wires = [[0, 1, 2, 3], ["a", 0, "b", 1], [3, 1, 0, 7]][rng.integers(3)]
        self.rows = [None, None, None, 1, 2, 3][rng.integers(6)]
        kinds = {name: weight for name, (weight, _) in MEASUREMENTS.items()}
        self.measurements = [weighted(rng, kinds) for _ in range(rng.choice([1, 1, 2, 3]))]
        self.fixed_wires = rng.random() < 0.25
        self.x = np.append(rng.normal(size=N_ARGUMENTS - 1), 0.0)
        self.frozen = rng.random() < 0.5
        self.sampled = not SAMPLED.isdisjoint(self.measurements)
        if self.sampled:  # Samples take memory, and have no derivative.
            self.measurements = [next(k for k in self.measurements if k in SAMPLED)]
            self.device, self.shots, self.framework = TREE, 4000, "autograd"

    def __repr__(self):
        parts = self.contender, self.framework, self.gates, self.measurements
        return f"seed {self.seed}: {parts}, rows {self.rows}"

    def circuit(self, x, row=None):
        d = Draw(np.random.default_rng([*self.key, 2]), x, self.rows, row, frozen=self.frozen)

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
        for name in rest if first in PREPARATIONS else self.gates:
            apply(name, d.chance(0.6))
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
            raise ValueError("Which wires these are depends on how the device defers.")
        for op in tape.operations:  # AmplitudeEmbedding skips normalising within 1e-5 of 1.
            if isinstance(op, qml.StatePrep):
                np.testing.assert_allclose(np.linalg.norm(op.data[0], axis=-1), 1, 1e-12)
        self.wires = ["free", *tape.wires] if case.fixed_wires and not measured else None
        self.simulator = qml.device(self.name, wires=self.wires, seed=0)
        self.values = self.at(case.x)
        if case.sampled:
            return
        rng = np.random.default_rng(case.seed)
        self.weights = [rng.normal(size=value.size) for value in self.values]
        # No entry is below 1, so that an error in one entry of the gradient is never shrunk.
        self.direction = rng.choice([-1, 1], N_ARGUMENTS) * rng.uniform(1, 2, N_ARGUMENTS)
        a, b = (self.project(self.at(case.x + h * self.direction)) for h in (5e-5, -5e-5))
        self.slope = (a - b) / 1e-4
        if abs(a + b - 2 * self.project(self.values)) > 5e-6:
            raise ValueError("The function has a kink here.")
        assert np.isfinite(self.slope)

    def defines_batch(self):
        """Whether PennyLane itself runs the batch as it runs the rows."""
        if self.case.sampled:  # Judge it by exact probabilities.
            self.case = copy(self.case)
            self.case.sampled, self.case.measurements = False, ["probs"] * 4
        x = self.case.x + 0.3  # Zeros would hide a mix-up.
        try:
            batch = leaves(self.run([qml.tape.make_qscript(self.case.circuit)(x)])[0])
            pairs = list(zip(batch, self.at(x), strict=True))
        except Exception:
            return False
        return all(np.shape(a) == b.shape and np.allclose(a, b, 0, 1e-7) for a, b in pairs)

    def run(self, tapes):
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


def evaluate(framework, function, project, x):
    """Return the values of `function`, and the gradient of their projection."""
    if framework == "autograd":
        import autograd

        seen = []

        def traced(x):
            values = leaves(function(x))
            seen.extend(map(autograd.tracer.getval, values))
            return project(values)

        return seen, qml.grad(traced)(qml.numpy.array(x))
    if framework == "torch":
        import torch

        x = torch.tensor(x, requires_grad=True)
        values = leaves(function(x))
        if m.requires_grad(end := project(values)):
            end.backward()
        return m.unwrap(values), np.zeros(len(x)) if x.grad is None else x.grad.numpy()
    import jax

    jax.config.update("jax_enable_x64", True)

    def both(x):
        values = leaves(function(x))
        return project(values), values

    gradient = jax.jacrev(both, has_aux=True)
    return (jax.jit(gradient) if framework == "jax.jit" else gradient)(jax.numpy.array(x))[::-1]


class Unbuildable(Exception):
    """PennyLane cannot make one of the gates from this framework's tensors."""


def draws(seed):
    for attempt in range(100):
        case = Case(seed, attempt)
        try:
            answer = Answer(case)
        except Exception:
            continue
        yield case, answer


def compare(case, answer):
    name = case.device or answer.name
    device = qml.device(name, wires=answer.wires, seed=case.seed)

    def circuit(x):
        try:
            return case.circuit(x)
        except Exception as error:
            raise Unbuildable from error

    options = {"gradient_kwargs": {"readout": "joint"}} if "joint" in case.contender else {}
    qnode = qml.QNode(
        circuit, device, diff_method=case.method, shots=case.shots or "unset", **options
    )
    if "reuse" in case.contender:
        qnode = pe.reuse_qubits(qnode)
    if case.sampled:
        found = leaves(qnode(case.x))
        found = [np.array(found)] if len(found) == case.rows and found[0].ndim == 1 else found
        for ours, theirs in zip(found, answer.values, strict=True):
            assert ours.shape == theirs.shape
            if ours.shape[-1] == case.shots:
                ours, theirs = ours.mean(axis=-1), theirs.mean(axis=-1)
            np.testing.assert_allclose(ours, theirs, 0, 6 * np.sqrt(2 / case.shots))
        return
    copies = len(case.shots) if isinstance(case.shots, list) else 1
    values, gradient = evaluate(case.framework, qnode, lambda v: answer.project(v, copies), case.x)
    for ours, theirs in zip(values, answer.values * copies, strict=True):
        assert np.shape(ours) == theirs.shape, f"Shape {np.shape(ours)}, not {theirs.shape}"
        np.testing.assert_allclose(ours, theirs, 0, 1e-4 if case.shots else 1e-7)
    scale = 1 + abs(answer.slope) / np.abs(answer.direction).sum()
    slope = np.dot(gradient, answer.direction)
    np.testing.assert_allclose(slope, answer.slope, 0, scale * (5e-4 if case.shots else 1e-5))


def verdict(case, error):
    # An error in a callback comes out of JAX as text.
    ours = isinstance(error, ValueError | DeviceError) or "CpuCallback" in str(error)
    for refusal in REFUSALS if ours else ():
        if re.search(".*".join(map(re.escape, refusal.split("…"))), str(error)):
            return refusal
    frames = traceback.extract_tb(error.__traceback__)
    frames = [f for f in frames[:-3] if "pqc_embed" in f.filename][-2:] + frames[-3:]
    where = " < ".join(f"{Path(f.filename).name}:{f.lineno}" for f in reversed(frames))
    text = " ".join(str(error).split())[:200]
    return f"FAULT {case}\n    {type(error).__name__}: {text}\n    {where}"


def outcome(seed):
    """Return the case, and "right", the refusal from the manual, or "FAULT" with its story."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for case, answer in draws(seed):
            try:
                compare(case, answer)
            except Unbuildable:
                continue
            except Exception as error:
                if case.rows and not answer.defines_batch():
                    continue
                return case, verdict(case, error)
            return case, "right"
    raise AssertionError(f"PennyLane runs no circuit of seed {seed}.")


def main(outcome, description):
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000, help="how many circuits")
    options = parser.parse_args()
    logging.getLogger("jax").setLevel(logging.CRITICAL)  # It logs each refusal in a callback.
    outcomes, drawn, refused = Counter(), Counter(), Counter()
    for seed in range(options.first, options.first + options.count):
        case, result = outcome(seed)
        if result.startswith("FAULT"):
            print(result, flush=True)
        outcomes[result[:5] if result.startswith("FAULT") else result] += 1
        drawn[case.contender] += 1
        refused[case.contender] += result in REFUSALS
        if seed % 500 == 0 and "jax" in sys.modules:
            sys.modules["jax"].clear_caches()
        if seed == options.first + 200:  # Spare the collector the three frameworks loaded by now.
            gc.collect()
            gc.freeze()
    for result, count in outcomes.most_common():
        print(f"{count:6} {count / options.count:6.1%}  {result}")
    for name, count in sorted(drawn.items()):
        print(f"{count:6} drawn, {refused[name] / count:6.1%} refused: {name}")
    return bool(outcomes["FAULT"])


if __name__ == "__main__":
    sys.exit(main(outcome, __doc__))
