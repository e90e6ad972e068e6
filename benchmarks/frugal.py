"""The untuned "frugal" optimizer against Adam, tuned for each problem and budget."""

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
RATES = 0.03, 0.06, 0.12, 0.25, 0.5
STEPS = 25, 50, 100, 200, 400  # They set the shots of a circuit.
GRID_SEEDS = range(100, 104)
LABELS = {"adam": "Adam, tuned", "frugal": "frugal", "shot-adaptive": "ShotAdaptiveOptimizer"}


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
    pairs = dict.fromkeys((rate, max(1, budget // (steps * circuits))) for rate, steps in grid)
    rate, shots = min(
        pairs, key=lambda pair: np.mean([trial(data, budget, "adam", s, *pair) for s in GRID_SEEDS])
    )
    return {"rate": rate, "shots": shots}


def row(name, data, budget, optimizer, seeds, **options):
    costs = [trial(data, budget, optimizer, seed, **options) for seed in seeds]
    low, median, high = np.percentile(costs, [25, 50, 75]).tolist()
    record = {"problem": name, "optimizer": optimizer, "shots": budget, "median": median}
    return record | {"lower quartile": low, "upper quartile": high, "tuned": str(options or "no")}


def plot(records, names):
    figure = new_figure(1, len(names))[0]
    keys = "shots", "lower quartile", "median", "upper quartile"
    for ax, name in zip(figure.axes, names, strict=True):
        for k, (optimizer, label) in enumerate(LABELS.items()):
            own = [r for r in records if (r["problem"], r["optimizer"]) == (name, optimizer)]
            if own:
                shots, low, median, high = np.array([[r[key] for r in own] for key in keys])
                bars = median - low, high - median
                ax.errorbar(shots * 1.03**k, median, bars, fmt="o-", color=f"C{k}", label=label)
        ax.set(title=name, xscale="log", xlabel="shots", ylabel="final exact cost")
        ax.tick_params(which="minor", labelbottom=False)
        budgets = sorted({r["shots"] for r in records if r["problem"] == name})
        ax.set_xticks(budgets, [f"{budget:,}" for budget in budgets])
        ax.legend()
    return figure


def main(quick, output):
    iris = "Iris, 4 qubits"
    cases = {
        "digit parity, 64 qubits": (parity(8), [1_000_000, 10_000_000]),
        "digit parity, 16 qubits": (parity(4), [1_000_000, 3_000_000]),
        iris: (problems.iris(), [10_000, 300_000]),
    }
    seeds, grid = range(10), list(product(RATES, STEPS))
    if quick:
        cases, seeds, grid = {iris: (problems.iris(), [900])}, range(1), [(0.1, 2)]
    records = []
    for name, (data, budgets) in cases.items():
        for budget in budgets:
            records.append(row(name, data, budget, "adam", seeds, **tuned(data, budget, grid)))
            records.append(row(name, data, budget, "frugal", seeds))
    # It handles each shot on its own, so only the smallest budget is within its reach.
    data, budgets = cases[iris]
    records.append(row(iris, data, budgets[0], "shot-adaptive", seeds))
    print_table(records)
    save(plot(records, cases), records, output, "frugal")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--output", type=Path, default="output")
    main(**vars(parser.parse_args()))
