"""Sets random circuits, inside `cost_qnode` and `model_qnode`, against a loop over the rows.

    python tests/differential/builders.py --first 1000 --count 3000 --family wide

A seed fixes gates from the catalogue, the part that they play, a device, a gradient method, noise
and a framework. The answer is each row's circuit on PennyLane's simulators, with the noise that
the manual describes written out, and central differences of it. The value must be the same whether
or not it is being differentiated. Where it has a kink, the gradient need only be finite.

The families are those of differential.py. All but "narrow" also draw `Hierarchical` with each
cost. `--pin` rewrites pinned/builders.txt.
"""

import sys

import builder_cases
import hierarchical_cases
import numpy as np
import pennylane as qml
from builder_cases import LAM, NAMES, by_name, depolarize
from drawing import N_ARGUMENTS, QISKIT
from judging import built, evaluate, judge, main
from numpy.testing import assert_allclose
from pennylane.operation import Channel
from state_vectors import sometimes_forced

import pqc_embed as pe

m = qml.math
# The seeds that pytest runs. Wide 18, 34, 54 and 55 backpropagate through a batch on default.qubit
# past 13 axes, and qiskit 1100 binds a controlled phase on Aer.
QUICK = [
    *(("narrow", seed) for seed in range(0, len(NAMES), 9)),
    ("narrow", 1601886),  # Lightning fails to decompose a traced stand-in rotation.
    *(("medium", seed) for seed in range(101, 109)),
    *(("wide", seed) for seed in (*range(10, 20), 34, 54, 55)),
    *(("qiskit", seed) for seed in (*range(8, 20), 1100)),
    ("qiskit", 4800296),  # Under `jax.jit`, Qiskit synthesises a matrix wrongly.
]


def options_of(case, n_wires):
    device = case.device
    if device == QISKIT:
        from even_shots import backend  # The other families need no Qiskit.

        simulator = backend(case.mode, n_wires, case.method is None)
        device = qml.device(QISKIT, backend=simulator, seed=case.seed)
    options = {"device": device, "diff_method": case.method, "shots": case.shots}
    return options | {"seed": case.seed, "reuse": case.reuse}


def mean(answer, values):
    assert m.shape(values) == answer.shares.shape, f"Shape {m.shape(values)} of the predictions"
    return sum(float(share) * values[k] for k, share in enumerate(answer.shares))


def feature_map(row, wires):
    for k, wire in enumerate(wires):
        qml.RY(2 * row[k], wire)
    for k in range(len(wires) - 1):
        qml.IsingXX(hierarchical_cases.MAP_ANGLE, [wires[k], wires[k + 1]])


def hierarchical_function(case, answer):
    """Return our side: from the weights to the cost, or to the mean prediction."""
    ansatz = pe.Hierarchical(case.n_qubits, case.layout, case.block)
    options, mapping = options_of(case, case.width), feature_map if case.mapped else None
    if case.cost == "model":
        model = pe.model_qnode(ansatz, feature_map=mapping, **options)
        return lambda weights: mean(answer, model(weights, answer.rows))
    data = pe.Dataset(answer.rows, answer.labels, answer.shares, feature_map=mapping)
    return pe.cost_qnode(ansatz, data, case.cost, case.encoding, **options)


def custom_function(case, answer):
    """Return our side: from the argument to the cost, or to the mean prediction."""
    n, rows, queue = answer.n_qubits, answer.rows, built(case.circuit)

    def circuit(x):
        queue(x)

    rule = qml.BooleanFn(lambda op: answer.noisy(op) and not isinstance(op, Channel))
    noise = case.noise and (
        qml.NoiseModel({rule: lambda op, **_: depolarize(by_name(op), op.wires)})
        if case.noise == "model"
        else pe.Depolarizing(LAM, case.noise)
    )
    options = options_of(case, n + case.n_added) | {"noise": noise}
    if answer.mapped:
        ansatz = pe.CustomAnsatz(lambda w, wires: qml.RX(w[0], wires[0]), n, 1)
        model = pe.model_qnode(ansatz, feature_map=lambda row, _: circuit(row), **options)
        weights = np.array([0.3])
        if case.part == "map":
            return lambda x: model(weights, x)
        return lambda x: mean(answer, model(weights, m.stack([case.argument(x, r) for r in rows])))
    if case.part in ("ansatz", "model"):
        ansatz = pe.CustomAnsatz(lambda w, _: circuit(w), n, N_ARGUMENTS)
        if case.part == "ansatz":
            return pe.cost_qnode(ansatz, pe.Dataset(rows, answer.labels, answer.shares), **options)
        model = pe.model_qnode(ansatz, **options)
        return lambda x: mean(answer, model(x, rows))
    ansatz = pe.CustomAnsatz(
        lambda w, row, _: circuit(case.argument(w, row)), n, N_ARGUMENTS, reupload=True
    )
    encoding = "indexed" if case.part == "indexed" else "mixed"
    data = pe.Dataset(rows, answer.labels, answer.shares, n_qubits=n)
    return pe.cost_qnode(ansatz, data, "cnot", encoding, **options)


def tolerances(case):
    """Return how far the value and the slope may be off."""
    if case.device != QISKIT:
        return (1e-4, 5e-4) if case.shots else (1e-7, 1e-5)
    if case.method is None:
        return 3 / np.sqrt(case.shots), None  # Six standard deviations of a fair coin.
    # Each row's count errs by a few shots, and so does each circuit of the gradient.
    value = 8 * np.sqrt(case.n_rows) / case.shots
    return value, 6 * np.sqrt(len(case.x)) * value


def compare(case, answer):
    own = isinstance(case, hierarchical_cases.Case)
    check(case, answer, (hierarchical_function if own else custom_function)(case, answer))


def check(case, answer, function):
    tolerance, slope_tolerance = tolerances(case)
    for x in case.x, qml.numpy.array(case.x):  # A value is never refused, except by a device.
        try:
            value = function(x)
        except ValueError as error:
            raise AssertionError(f"No value: {error}".replace(" ", "_")) from error
        assert np.shape(value) == (), f"Shape {np.shape(value)} of the value"
        assert_allclose(value, answer.value, 0, tolerance, err_msg="The plain value")
    if not case.differentiated:
        return
    (value,), gradient = evaluate(case.framework, function, lambda values: values[0], case.x)
    assert_allclose(value, answer.value, 0, tolerance, err_msg="The traced value")
    assert np.isfinite(gradient).all(), f"The gradient is {gradient}"
    if not answer.kink:
        slope = np.dot(gradient, answer.direction)
        assert_allclose(slope, answer.slope, 0, slope_tolerance, err_msg="The slope")


def outcome(seed, family="narrow", **chosen):
    own = hierarchical_cases.is_hierarchical(seed, family)
    kind = hierarchical_cases.Case if own else builder_cases.Case
    with sometimes_forced(seed):
        return judge(lambda attempt: kind(seed, attempt, family, **chosen), compare)


if __name__ == "__main__":
    sys.exit(main("builders", outcome, QUICK, __doc__))
