"""The untuned "frugal" optimizer against a tuned Adam that has as many shots, or more."""

import argparse
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pennylane as qml
from sklearn.datasets import load_digits

import pqc_embed as pe
from pqc_embed.experiments import problems
from pqc_embed.experiments.output import new_figure, print_table, save

TREE = "pqc_embed.tree"
RATES, STEPS = (0.05, 0.15, 0.4), (50, 125, 300)  # The steps set the shots of a circuit.
GRID_SEEDS = (100, 101)


def parity(side):
    """The first 100 digits, averaged down to `side` by `side` pixels."""
    images, digits = load_digits(return_X_y=True)
    pixels = images[:100].reshape(100, side, 8 // side, side, 8 // side).mean(axis=(2, 4))
    return pe.Dataset(pixels.reshape(100, -1) * np.pi / 32, digits[:100] % 2)


def trial(data, budget, optimizer, seed, rate=0.01, shots=1):
    """Return the exact cost at which training ends."""
    ansatz = pe.Hierarchical(data.n_qubits)
    build = partial(pe.cost_qnode, ansatz, data, "squared", device=TREE)
    cost = build(shots=shots, seed=seed, gradient_kwargs={"readout": "joint"})
    if optimizer == "shot-adaptive":
        cost = build(shots=shots, seed=seed, diff_method="parameter-shift")
        optimizer = qml.ShotAdaptiveOptimizer(min_shots=10, stepsize=1.0)
    start = ansatz.initial_weights(seed)
    result = pe.train(cost, start, optimizer, rate, budget, max_shots=budget, progress=False)
    return float(build()(result.weights))


def tuned(data, budget, grid):
    """Return Adam's best learning rate and shots per circuit, on seeds of their own."""
    circuits = 2 * pe.Hierarchical(data.n_qubits).n_weights + 1
    options = [{"rate": rate, "shots": budget // (steps * circuits)} for rate, steps in grid]
    return min(options, key=lambda o: sum(trial(data, budget, "adam", s, **o) for s in GRID_SEEDS))


def row(name, data, budget, optimizer, seeds, **options):
    costs = [trial(data, budget, optimizer, seed, **options) for seed in seeds]
    low, median, high = np.percentile(costs, [25, 50, 75]).tolist()
    record = {"problem": name, "optimizer": optimizer, "shots": budget, "median": median}
    record |= {"lower quartile": low, "upper quartile": high, "tuned": str(options or "no")}
    print_table([record])
    return record


def plot(records):
    figure = new_figure(1, 1)[0]
    ax = figure.axes[0]
    labels = [f"{r['problem']}: {r['optimizer']}, {r['shots']:,}" for r in records]
    keys = "lower quartile", "median", "upper quartile"
    low, median, high = ([r[key] for r in records] for key in keys)
    ax.hlines(labels, low, high)
    ax.plot(median, labels, "o")
    ax.set_xlabel("final exact cost")
    return figure


def main(quick, output):
    iris = problems.iris()
    cases = [  # The baseline's shots, and frugal's.
        ("digit parity, 64 qubits", parity(8), 10_000_000, 1_000_000),
        ("digit parity, 16 qubits", parity(4), 3_000_000, 1_000_000),
        ("Iris, 4 qubits", iris, 300_000, 300_000),
    ]
    seeds, grid, small = range(10), list(product(RATES, STEPS)), 10_000
    if quick:
        cases, seeds, grid, small = [("Iris, 4 qubits", iris, 200, 200)], range(1), [(0.1, 2)], 900
    records = []
    for name, data, many, few in cases:
        records.append(row(name, data, many, "adam", seeds, **tuned(data, many, grid)))
        records.append(row(name, data, few, "frugal", seeds))
    # It handles each shot on its own, so only a small budget is within its reach.
    records += [row("Iris, 4 qubits", iris, small, o, seeds) for o in ("shot-adaptive", "frugal")]
    save(plot(records), records, output, "frugal")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--output", type=Path, default="output")
    main(**vars(parser.parse_args()))
