"""Sets random classical code, in feature maps and angles, against a loop over the rows.

    python tests/differential/classical.py --first 1000 --count 3000

A seed writes the source of a function and of a helper that it calls, and picks the part that the
function plays and a device. The answer is a plain QNode on default.qubit, called for each row. Then
the code or a value that it reads is changed, and the same QNodes must give the new answer.
"""

import argparse
import math
import sys
import warnings

import numpy as np
import pennylane as qml
from numpy.testing import assert_allclose

import pqc_embed as pe

TREE, N_INPUTS = "pqc_embed.tree", 3
# Each is an expression in the numbers a and b, and in the vector x that they come from.
SMOOTH = [
    "a",
    "2 * a - b + 0.3",
    "a * b",
    "qml.math.sin(a) + b",
    "table['scale'] * a",
    "x @ LONG[:len(x)]",
    "sum(LONG[k] * x[k % len(x)] for k in range(1200))",
    "qml.math.arccos(qml.math.cos(a))",
    "(a**2) ** 0.5",
]
OTHERS = [
    "np.exp(1j * x).imag[0]",
    "np.real(np.exp(1j * x))[1]",
    "np.sqrt(x + 0j).imag[0]",
    "np.nan_to_num(np.log(x))[0]",
    "a % 1",
    "abs(a)",
    "math.sin(a)",
    "max(a, b)",
    "a if a > 0.5 else b",
    "a if x.dtype == float else b",
    "a if np.isscalar(a) else b",
    "b if isinstance(a, float) and a > 4.5 else a",
    "floor_or_zero(a) + b",
    "0.1 * np.random.default_rng(1).normal() + a",
]
SOURCE = """
def floor_or_zero(a):
    try:
        return a // 4.5
    except TypeError:
        return 0

def helper(x):
    a, b = x[{first}], x[{second}]
    return {helper}

def gates(x, wires):
    a, b = x[{second}], x[{first}]
    qml.RY(helper(x), wires[0])
    qml.RX({own}, wires[1])
    qml.CNOT([wires[1], wires[0]])
    {last}
"""
LAST_GATES = [
    "qml.RX(x[2], wires[0])",
    "qml.RY(x[2], wires[0])",
    "qml.CRY(x[2] - a, [wires[1], wires[0]])",
    "qml.ctrl(qml.Rot(a, x[2], 0.3, wires[0]), wires[1], [0])",
]
PARTS = ("feature map", "ansatz", "re-uploading")
CHANGES = ("helper", "gates", "table")


class Table(dict):
    """A user's own dictionary, whose entries depend on an attribute."""

    factor = 1.0

    def __getitem__(self, key):
        return self.factor * super().__getitem__(key)


def written(rng, expressions):
    """Return the namespace of a new random module."""
    first, second = rng.permutation(N_INPUTS)[:2]
    helper, own = rng.choice(expressions, 2)
    last = rng.choice(LAST_GATES)
    source = SOURCE.format(first=first, second=second, helper=helper, own=own, last=last)
    table = (dict, Table)[rng.integers(2)](scale=1.5)
    names = {"np": np, "qml": qml, "math": math, "table": table, "LONG": np.full(1200, 1e-3)}
    exec(source, names)
    return names | {"source": source}


def plain_value(apply):
    @qml.qnode(qml.device("default.qubit"))
    def circuit():
        apply([0, 1])
        return qml.probs(0)

    return circuit()[1]


def sides(part, gates, rows, options):
    """Return our QNodes as functions of the weights, and the answer for each row."""
    labels = np.zeros(len(rows))
    if part == "feature map":
        ansatz = pe.CustomAnsatz(lambda w, wires: qml.RX(w[0], wires[0]), 2, N_INPUTS)
        model = pe.model_qnode(ansatz, feature_map=gates, **options)

        def cost(w):  # A dataset runs its map when it is built.
            data = pe.Dataset(rows, labels, feature_map=gates, n_qubits=2)
            return pe.cost_qnode(ansatz, data, **options)(w)

        def apply(w, row, wires):
            gates(row, wires)
            qml.RX(w[0], wires[0])

    elif part == "ansatz":
        rows, ansatz = np.abs(rows[:, :2]) / 4, pe.CustomAnsatz(gates, 2, N_INPUTS)
        model = pe.model_qnode(ansatz, **options)
        cost = pe.cost_qnode(ansatz, pe.Dataset(rows, labels), **options)

        def apply(w, row, wires):
            qml.AngleEmbedding(2 * row, wires, "Y")
            gates(w, wires)

    else:

        def apply(w, row, wires):
            gates(w * row, wires)

        ansatz = pe.CustomAnsatz(apply, 2, N_INPUTS, reupload=True)
        model = pe.model_qnode(ansatz, **options)
        cost = pe.cost_qnode(ansatz, pe.Dataset(rows, labels, n_qubits=2), **options)

    def answer(w):
        return np.array([plain_value(lambda wires, r=row: apply(w, r, wires)) for row in rows])

    return (lambda w: model(w, rows)), cost, answer


def change(rng, names, expressions):
    """Change the module in place, as IPython's `%autoreload` does with code."""
    what = rng.choice(CHANGES)
    if what != "table":
        names[what].__code__ = written(rng, expressions)[what].__code__
    elif isinstance(names["table"], Table):
        names["table"].factor = 0.7
    else:
        names["table"]["scale"] = 0.7


def check(seed):
    """Raise if a QNode of this seed differs from the loop, before or after the change."""
    rng = np.random.default_rng([seed, 29])
    part, is_smooth = PARTS[seed % len(PARTS)], rng.random() < 0.4
    expressions = SMOOTH if is_smooth else SMOOTH + OTHERS
    names, rows = written(rng, expressions), rng.uniform(-6, 6, (3, N_INPUTS))
    options = {
        "device": rng.choice([TREE, TREE, "default.qubit"]).item(),
        "diff_method": ["best", "parameter-shift", pe.hadamard_test][rng.integers(3)],
    }
    model, cost, answer = sides(part, names["gates"], rows, options)
    story = f"Seed {seed}, as {part} with {options}:{names['source']}"
    for _ in range(2):
        w, direction = rng.uniform(-6, 6, (2, N_INPUTS))
        expected = answer(w)
        assert_allclose(model(w), expected, 0, 1e-9, err_msg=story)
        assert_allclose(cost(w), expected.mean(), 0, 1e-9, err_msg=story)
        if is_smooth or part == "feature map":
            slope = (answer(w + 1e-7 * direction) - answer(w - 1e-7 * direction)).mean() / 2e-7
            found = qml.grad(cost)(qml.numpy.array(w)) @ direction
            assert_allclose(found, slope, 1e-4, 1e-5, err_msg=story)
        change(rng, names, expressions)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000, help="how many functions")
    options, faults = parser.parse_args(), 0
    warnings.simplefilter("ignore")
    for seed in range(options.first, options.first + options.count):
        try:
            check(seed)
        except Exception as error:
            faults += 1
            print(f"FAULT {seed}: {type(error).__name__}: {error}", flush=True)
    print(f"{options.count - faults} right, {faults} faults")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
