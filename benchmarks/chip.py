"""Trees that are grown on FakeFez: their accuracy, their speed, and their gradients."""

import argparse
import time
import warnings
from copy import copy
from functools import partial
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pennylane as qml
from accuracy import models, split, tables
from qiskit import QuantumCircuit, transpile
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeFez
from sklearn import datasets
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning

import pqc_embed as pe
from pqc_embed.analysis.parallel import sweep
from pqc_embed.experiments.output import column, new_figure, print_table, save
from pqc_embed.frontend.resource_counter import counting
from pqc_embed.training.frugal import Frugal
from pqc_embed.vendors.qiskit import exact_chip
from pqc_embed.vendors.qiskit.backend_noise import noise_model

TREE = "pqc_embed.tree"
FEZ = FakeFez()


def exact(chip, seed=0):
    return qml.device(TREE, backend=chip, seed=seed)


def parity():
    X, y = datasets.load_digits(return_X_y=True)
    return X, y % 2


def means(records, *keys):
    """Average the records that agree in `keys`."""
    groups = {}
    for record in records:
        groups.setdefault(tuple(record[key] for key in keys), []).append(record)
    others = [key for key in records[0] if key not in (*keys, "seed")]
    return [
        dict(zip(keys, name, strict=True)) | {key: np.mean(column(group, key)) for key in others}
        for name, group in groups.items()
    ]


class WithoutNoise(pe.EmbeddedClassifier):
    """The same tree, windows and start, fitted and scored on a chip with no noise."""

    _device = TREE


def with_shots(model, X, y, shots):
    """Return the accuracy and the runs a row, over 20 draws from the chip's exact chances."""
    device = exact(FEZ, model.random_state)
    with counting() as counter:
        accuracies = [model.set_params(device=device, shots=shots).score(X, y) for _ in range(20)]
    return 100 * np.mean(accuracies), counter.shots / 20 / len(y)


def scores(name, data, seed):
    warnings.simplefilter("ignore", ConvergenceWarning)
    X, X_test, y, y_test = split(name, *data, seed)
    options = {"layout": FEZ, "random_state": seed}
    model = pe.EmbeddedClassifier(**options).fit(X, y)
    fixed, _ = with_shots(copy(model), X_test, y_test, round(1000 / model.ansatz_.votes))
    adaptive, runs = with_shots(copy(model), X_test, y_test, "adaptive")
    return {
        "data": name,
        "seed": seed,
        "qubits": model.ansatz_.n_qubits,
        "no_noise": 100 * WithoutNoise(**options).fit(X, y).score(X_test, y_test),
        "chip_exact": 100 * model.score(X_test, y_test),
        "chip_shots": 100 * model.set_params(device=FEZ).score(X_test, y_test),
        "MLP": 100 * models(name, seed)["MLP"].fit(X, y).score(X_test, y_test),
        "adaptive_loses": fixed - adaptive,
        "adaptive_runs": runs,
    }


def accuracy(quick, output, folder):
    chosen = [("digit parity", tuple(each[:: 20 if quick else 1] for each in parity()))]
    chosen += [(n, d) for n, d in (tables(folder) if folder else ()) if len(set(d[1])) == 2]
    cases = [(*case, seed) for case, seed in product(chosen, range(1 if quick else 5))]
    rows = means(sweep(scores, cases), "data")
    print_table([*rows, *means([row | {"data": "mean"} for row in rows], "data")])


def scores_at_width(n_qubits, seed):
    """Use the default settings, but for the width. Below 64 qubits, the pixels do not all fit."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    X, X_test, y, y_test = split("", *parity(), seed)
    if n_qubits < X.shape[1]:
        pca = PCA(min(n_qubits, 16), random_state=seed).fit(X)
        X, X_test = pca.transform(X), pca.transform(X_test)

    def fitted(kind, layout):
        ansatz = pe.Hierarchical(n_qubits, layout, "general")
        with patch("pqc_embed.estimators.parameters._base_ansatz", return_value=ansatz):
            return kind(layout=layout, random_state=seed).fit(X, y)

    found = {"qubits": n_qubits, "seed": seed}
    found["no_noise"] = 100 * fitted(WithoutNoise, FEZ).score(X_test, y_test)
    found["MLP"] = 100 * models("digit", seed)["MLP"].fit(X, y).score(X_test, y_test)
    for name, layout in ("grown", FEZ), ("reused", "tree"):
        model = fitted(pe.EmbeddedClassifier, layout)
        # The tree device draws these shots from the distribution that the fake backend has.
        shots = round(1000 / model.ansatz_.votes)
        model.set_params(device=exact(FEZ, seed), shots=shots, reuse=name == "reused")
        export = pe.to_qiskit(model.model_qnode(), backend=FEZ)
        circuit = export(model.weights_[0], model.angles(X)[0])
        found[name] = 100 * model.score(X_test, y_test)
        found[f"{name}_gates"] = circuit.num_nonlocal_gates()
        found[f"{name}_microseconds"] = 1e6 * circuit.estimate_duration(FEZ.target)
    return found


def widths(quick, output, folder):
    cases = [(2, 0)] if quick else product([4, 8, 16, 32, 64, 140], range(3))
    records = sweep(scores_at_width, cases)
    print_table(rows := means(records, "qubits"))
    figure, ax = new_figure(1, 1)
    lines = {
        "no_noise": ("grown, without noise", "C7o:"),
        "MLP": ("MLP", "k^--"),
        "grown": ("grown, on FakeFez", "C0o-"),
        "reused": ("with reuse, on FakeFez", "C1s-"),
    }
    for key, (label, style) in lines.items():
        ax.plot(column(rows, "qubits"), column(rows, key), style, label=label)
    ax.set_xscale("log", base=2)
    ax.set_xticks(column(rows, "qubits"), map(str, column(rows, "qubits")))
    ax.set(xlabel="qubits of the model", ylabel="held-out accuracy on digit parity, %")
    ax.legend(loc="lower left")
    save(figure, records, output, "chip")


def seconds(function):
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def speed(quick, output, folder):
    """Run this part first, so that its first call finds nothing of the chip's noise cached."""
    n, rng = 8 if quick else 140, np.random.default_rng(0)
    data = pe.Dataset(rng.uniform(0, np.pi / 2, (256, n)), rng.integers(2, size=256))
    rows = []
    for cost, votes in ("cnot", 1), ("squared", 81):
        ansatz = pe.Hierarchical(n, FEZ, "general", votes=votes)
        build = partial(pe.cost_qnode, ansatz, data, cost, diff_method="best")
        w = ansatz.initial_weights(0)
        ideal, noisy = (partial(qml.grad(build(device=d)), w) for d in (TREE, exact(FEZ)))
        ideal()
        first = seconds(noisy)
        times = np.median([[seconds(ideal), seconds(noisy)] for _ in range(30)], axis=0)
        found = {
            "no_noise_ms": 1e3 * times[0],
            "chip_ms": 1e3 * times[1],
            "ratio": times[1] / times[0],
        }
        rows.append({"cost": cost, "votes": votes, "first_call_s": first} | found)
    print_table(rows)
    X, y = datasets.make_classification(40 if quick else 2000, 20, n_informative=10, random_state=0)
    chip = FakeFez()
    for qubit in chip.target.qubit_properties:  # This leaves the cache of the noise cold.
        qubit.t1 *= 1.001
    model = pe.EmbeddedClassifier(
        layout=chip, qubits_per_feature=1 if quick else "auto", random_state=0
    )
    took = seconds(lambda: model.fit(X, y))
    print_table([{"rows": len(X), "qubits": model.ansatz_.n_qubits, "first_fit_s": took}])


def noise_on(qubits):
    """Return Aer's noise model for these qubits of the chip."""
    circuit = QuantumCircuit(FEZ.num_qubits)
    circuit.id(list(qubits))
    return noise_model(FEZ.target, [circuit])


def matrix_product(quick, output, folder):
    """Set the engine against Aer's own shots, on a circuit too wide for a density matrix."""
    n, shots = (4, 100) if quick else (40, 600)
    ansatz = pe.Hierarchical(n, FEZ, "general")
    w, rows = (
        ansatz.initial_weights(0),
        np.array([np.zeros(n), np.linspace(0, 1, n), np.full(n, 1.5)]),
    )
    model = noise_on(ansatz.physical_qubits)
    options = {"matrix_product_state_truncation_threshold": 1e-10, "max_parallel_threads": 1}
    aer = AerSimulator.from_backend(
        FEZ, method="matrix_product_state", noise_model=model, **options
    )
    found = {
        "no_noise": pe.model_qnode(ansatz, TREE)(w, rows),
        "engine": (p := pe.model_qnode(ansatz, exact(FEZ))(w, rows)),
        "Aer": (sampled := pe.model_qnode(ansatz, aer, shots, seed=0)(w, rows)),
        "standard_errors_apart": (sampled - p) / np.sqrt(p * (1 - p) / shots),
    }
    print_table([{key: float(values[k]) for key, values in found.items()} for k in range(3)])


def frugal_gradient(cost, w, n_directions):
    """Return the mean of frugal's estimate halfway through a run, with no shot noise.

    The part that is linear in the shift has a known mean, so only the rest is averaged.
    """
    slope = qml.grad(cost)(w)
    shifts = Frugal(np.random.default_rng(0), 0 * w, 0 * w).directions(n_directions, 0.5)
    size, counts = np.abs(shifts).max(), np.count_nonzero(shifts, axis=0).clip(1)
    differences = np.array([cost(np.array(w) + s) - cost(np.array(w) - s) for s in shifts]) / 2
    linear = shifts @ slope
    shrink = differences @ linear / (linear @ linear)
    rest = (differences - shrink * linear) @ np.sign(shifts) / counts
    return (shrink * size * slope + rest) / np.sin(size)


def cost_of_method(n, method, quick):
    rng = np.random.default_rng(0)
    data = pe.Dataset(rng.uniform(0, np.pi / 2, (16, n)), rng.integers(2, size=16))
    ansatz, device = pe.Hierarchical(n, FEZ, "general"), exact(FEZ)
    w, cost = (
        ansatz.initial_weights(0),
        pe.cost_qnode(ansatz, data, device=device, diff_method="best"),
    )
    true, counts = qml.grad(cost)(w), []

    def counted(transpiled, *others, original=exact_chip.NoisyGates):
        circuit = transpiled.circuit
        counts.append((circuit.num_nonlocal_gates(), circuit.count_ops().get("reset", 0)))
        return original(transpiled, *others)

    with patch.object(exact_chip, "NoisyGates", counted):
        if method == "frugal":
            found = frugal_gradient(cost, w, 10 if quick else 2000)
        else:
            found = qml.grad(pe.cost_qnode(ansatz, data, device=device, diff_method=method))(w)
    gates, resets = np.transpose(counts[1:])
    return {
        "qubits": n,
        "method": method,
        "circuits": "4 to 32" if method == "frugal" else len(gates),
        "mean_gates": gates.mean(),
        "most_gates": int(gates.max()),
        "with_reset": resets.mean(),
        "bias": float(np.linalg.norm(found - true) / np.linalg.norm(true)),
        "cosine": float(found @ true / np.linalg.norm(found) / np.linalg.norm(true)),
    }


def methods(quick, output, folder):
    names = "parameter-shift", "frugal", "hadamard-joint", "hadamard-test"
    print_table(sweep(cost_of_method, product([2] if quick else [8, 32], names, [quick])))


def hadamard_speed(quick, output, folder):
    """Time a whole first gradient, per circuit, against Qiskit's own transpiling of one circuit."""
    n, rng = 4 if quick else 140, np.random.default_rng(0)
    data = pe.Dataset(rng.uniform(0, np.pi / 2, (16, n)), rng.integers(2, size=16))
    ansatz, rows = pe.Hierarchical(n, FEZ, "general"), []
    w = ansatz.initial_weights(0)
    circuit = pe.to_qiskit(pe.model_qnode(ansatz, TREE))(w, data.angles[0])
    options = {"initial_layout": list(ansatz.physical_qubits), "scheduling_method": "alap"}
    transpiling = partial(transpile, circuit, FEZ, optimization_level=1, **options)
    peer = min(seconds(transpiling) for _ in range(3))
    for method in "hadamard-test", "hadamard-joint":
        cost = pe.cost_qnode(ansatz, data, device=exact(FakeFez()), diff_method=method)
        cost(w)
        with warnings.catch_warnings(action="ignore"):
            took = seconds(partial(qml.grad(cost), w)) / ansatz.n_weights
        rows.append({"method": method, "ms_per_circuit": 1e3 * took, "transpile_ms": 1e3 * peer})
    print_table(rows)


PARTS = {
    part.__name__: part
    for part in (speed, accuracy, widths, matrix_product, methods, hadamard_speed)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, help="by default, all")
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--output", type=Path, default="output")
    parser.add_argument("--tables", dest="folder", type=Path, help=tables.__doc__)
    options = vars(parser.parse_args())
    for name in options.pop("parts"):
        PARTS[name](**options)
