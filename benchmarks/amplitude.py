"""Error against queries for amplitude estimation and for plain sampling, on XOR and Iris."""

import argparse
from itertools import product
from pathlib import Path

import numpy as np

import pqc_embed as pe
from pqc_embed.analysis.parallel import sweep
from pqc_embed.experiments import problems
from pqc_embed.experiments.output import new_figure, print_table, save

PROBLEMS = {"XOR": problems.xor, "Iris": problems.iris}
METHODS = ("amplitude estimation", "sampling")


def trial(name, queries, seed):
    """Each seed has weights of its own, so that no result rests on one lucky cost."""
    data = PROBLEMS[name]()
    ansatz, rng = pe.Hierarchical(data.n_features), np.random.default_rng([seed, queries])
    weights = ansatz.initial_weights(seed)
    true = float(pe.cost_qnode(ansatz, data)(weights))
    estimate = pe.estimate_cost(ansatz, data, weights, queries, rng)
    sampled = pe.cost_qnode(ansatz, data, device="pqc_embed.tree", shots=queries, seed=rng)(weights)
    return {
        "data": name,
        "queries": queries,
        "seed": seed,
        "amplitude estimation": estimate.value - true,
        "sampling": float(sampled) - true,
        "covered": estimate.interval[0] <= true <= estimate.interval[1],
    }


def main(quick, output):
    budgets, seeds = (
        ([100, 200], range(2)) if quick else ([100, 300, 1000, 3000, 10000], range(100))
    )
    records = sweep(trial, product(PROBLEMS, budgets, seeds))
    figure, axes = new_figure(1, 2, sharey=True)
    table = []
    for name, ax in zip(PROBLEMS, axes, strict=True):
        own, row = [record for record in records if record["data"] == name], {"data": name}
        for method in METHODS:
            errors = np.reshape([record[method] for record in own], (len(budgets), -1))
            rms = np.sqrt(np.mean(errors**2, axis=1))
            row[f"{method} slope"] = np.polyfit(np.log(budgets), np.log(rms), 1)[0]
            row[f"{method} last error"] = f"{rms[-1]:.5f}"
            ax.loglog(budgets, rms, "o-", label=method)
        table.append(row | {"coverage": np.mean([record["covered"] for record in own])})
        ax.set(title=name, xlabel="queries")
    axes[0].set_ylabel("root mean square error")
    axes[0].legend()
    print_table(table)
    save(figure, records, output, "amplitude")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--output", type=Path, default="output")
    main(**vars(parser.parse_args()))
