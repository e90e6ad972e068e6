"""Runs the paper's XOR and Iris experiments, which train with the Hadamard test."""

from itertools import product
from pathlib import Path

import numpy as np

from pqc_embed.analysis.parallel import sweep
from pqc_embed.circuits.ansatz import Hierarchical
from pqc_embed.experiments import problems
from pqc_embed.experiments.output import Record, by_step, column, new_figure, print_table, save
from pqc_embed.frontend.builders import cost_qnode, model_qnode
from pqc_embed.training.loop import train_quietly

COSTS = ("cnot", "fredkin")
PAIRS = ((0, 1), (1, 2), (0, 2))


def _xor_run(cost: str, encoding: str, device: str, steps: int, seed: int) -> list[Record]:
    data, ansatz = problems.xor(), Hierarchical(2)
    qnode = cost_qnode(ansatz, data, cost, encoding, device)
    result = train_quietly(qnode, ansatz.initial_weights(seed), "adam", steps, 1e-3)
    model = model_qnode(ansatz, device)
    errors = np.array([model(w, data.angles) - data.labels for w in result.weight_history])
    return by_step(
        {"cost_function": cost, "encoding": encoding},
        cost=result.costs,
        mean_squared_error=np.mean(errors**2, axis=1),
        accuracy=np.mean(np.abs(errors) < 0.5, axis=1),
    )


def xor(device: str, seed: int, output: Path, steps: int = 3000) -> None:
    settings = list(product(COSTS, ("indexed", "mixed")))
    runs = sweep(_xor_run, [(*each, device, steps, seed) for each in settings])
    figure, axes = new_figure(1, 2)
    for ax, key in zip(axes, ("cost", "mean_squared_error"), strict=True):
        for k, ((cost, encoding), run) in enumerate(zip(settings, runs, strict=True)):
            style = {"linestyle": "-" if k % 2 == 0 else "--", "linewidth": 6 - 1.5 * k}
            ax.plot(column(run, key), label=f"{cost}, {encoding}", **style)
        ax.set(xlabel="step", ylabel=key.replace("_", " "))
    axes[0].legend()
    figure.suptitle("XOR, Adam at 0.001")
    print_table([run[-1] for run in runs])
    save(figure, [record for run in runs for record in run], output, "xor")


def _iris_run(pair: tuple[int, int], cost: str, device: str, steps: int, seed: int) -> list[Record]:
    training, held_out = problems.iris_split(pair, seed)
    ansatz = Hierarchical(4)
    qnode = cost_qnode(ansatz, training, cost, device=device)
    result = train_quietly(qnode, ansatz.initial_weights(seed), "adam", steps, 1e-2)
    model = model_qnode(ansatz, device)
    return by_step(
        {"classes": f"{pair[0]}-{pair[1]}", "cost_function": cost},
        cost=result.costs,
        train_accuracy=[problems.accuracy(model, w, training) for w in result.weight_history],
        test_accuracy=[problems.accuracy(model, w, held_out) for w in result.weight_history],
    )


def iris(device: str, seed: int, output: Path, steps: int = 500) -> None:
    settings = list(product(PAIRS, COSTS))
    runs = sweep(_iris_run, [(*each, device, steps, seed) for each in settings])
    figure, axes = new_figure(2, len(PAIRS), sharex=True, sharey="row")
    for (pair, cost), run in zip(settings, runs, strict=True):
        above, below = axes[:, PAIRS.index(pair)]
        k = COSTS.index(cost)
        style = {"color": f"C{k}", "linewidth": 3 - 1.8 * k}
        above.plot(column(run, "cost"), label=cost, **style)
        below.plot(column(run, "train_accuracy"), "--", label=f"{cost}, train", **style)
        below.plot(column(run, "test_accuracy"), label=f"{cost}, test", **style)
        above.set_title(f"classes {pair[0]} and {pair[1]}")
        below.set_xlabel("step")
    for ax, name in zip(axes[:, 0], ("cost", "accuracy"), strict=True):
        ax.set_ylabel(name)
        ax.legend()
    figure.suptitle("Iris, Adam at 0.01")
    print_table([run[-1] for run in runs])
    save(figure, [record for run in runs for record in run], output, "iris")
