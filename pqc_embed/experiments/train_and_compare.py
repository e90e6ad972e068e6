"""Runs the `train` and `compare` commands, which compare gradient methods on Iris."""

import time
from collections.abc import Sequence
from pathlib import Path

import pennylane as qml

from pqc_embed._display import progress_bar
from pqc_embed._types import Array
from pqc_embed.analysis.comparison import compare_gradients
from pqc_embed.analysis.gradient_report import GradientReport
from pqc_embed.analysis.race import compare_training
from pqc_embed.analysis.training_report import TrainingReport
from pqc_embed.circuits.ansatz import Hierarchical
from pqc_embed.circuits.noise import Depolarizing
from pqc_embed.experiments.output import by_step, new_figure, print_table, save
from pqc_embed.experiments.problems import accuracy, iris, iris_split
from pqc_embed.frontend.builders import cost_qnode, model_qnode
from pqc_embed.training.loop import train
from pqc_embed.training.result import TrainingResult


def _train(
    method: str, qnode: qml.QNode, start: Array, learning_rate: float, steps: int
) -> TrainingResult:
    with progress_bar(steps, 0, True, purpose=f"training with {method}") as bar:

        def advance(step: int, weights: Array, cost: float) -> None:
            bar.set_postfix_str(f"cost={cost:.6f}", refresh=False)
            bar.update()

        return train(qnode, start, "adam", learning_rate, steps, callback=advance, progress=False)


def training_runs(
    *,
    classes: Sequence[int],
    cost: str,
    encoding: str,
    methods: Sequence[str],
    device: str,
    steps: int,
    learning_rate: float,
    shots: int | None,
    noise: Depolarizing | None,
    seed: int,
    output: Path,
) -> None:
    training, held_out = iris_split(classes, seed)
    ansatz = Hierarchical(4)
    start = ansatz.initial_weights(seed)
    model = model_qnode(ansatz, device, shots, noise, seed)
    # All the QNodes are built first, so that a bad option fails before any training.
    qnodes = [
        cost_qnode(ansatz, training, cost, encoding, device, m, shots, noise, seed) for m in methods
    ]
    output.mkdir(parents=True, exist_ok=True)
    figure, (by_steps, by_circuits) = new_figure(1, 2, sharey=True)
    table, curves = [], []
    for method, qnode in zip(methods, qnodes, strict=True):
        began = time.perf_counter()
        result = _train(method, qnode, start, learning_rate, steps)
        seconds = time.perf_counter() - began
        table.append(
            {
                "method": method,
                "steps": result.steps,
                "cost": result.costs[-1],
                "train_accuracy": accuracy(model, result.weights, training),
                "test_accuracy": accuracy(model, result.weights, held_out),
                "circuits": result.circuits.sum(),
                "seconds": f"{seconds:.1f}",
            }
        )
        curves += by_step({"method": method}, cost=result.costs, circuits=result.circuits.cumsum())
        result.plot(by_steps)
        result.plot(by_circuits, x="circuits", label=method)
        if result.stop_reason == "interrupted":
            break
    for line in by_steps.lines[1:]:
        # Exact methods all give the same curve, so later lines are dashed to leave the first
        # visible.
        line.set_linestyle((0, (4, 4)))
    title = f"Iris classes {classes[0]} and {classes[1]}, {cost} cost, {encoding} encoding"
    figure.suptitle(title)
    print(f"{title}, on {device}")
    print_table(table)
    save(figure, curves, output, "train")
    if result.stop_reason == "interrupted":
        raise KeyboardInterrupt


def comparison(
    *,
    classes: Sequence[int],
    cost: str,
    device: str,
    noise: Depolarizing | None,
    training: bool,
    methods: Sequence[str] | None,
    shots: int | None,
    repeats: int | None,
    n_jobs: int,
    seed: int,
    output: Path,
) -> None:
    data, ansatz = iris(classes), Hierarchical(4)
    start = ansatz.initial_weights(seed)
    output.mkdir(parents=True, exist_ok=True)
    report: GradientReport | TrainingReport
    if training:
        qnode = cost_qnode(ansatz, data, cost, "mixed", device, None, 1, noise)
        report = compare_training(
            qnode,
            start,
            1_000_000 if shots is None else shots,
            methods=methods,
            repeats=5 if repeats is None else repeats,
            seed=seed,
            n_jobs=n_jobs,
        )
    else:
        report = compare_gradients(
            ansatz,
            data,
            start,
            1000 if shots is None else shots,
            cost=cost,
            device=device,
            noise=noise,
            methods=methods,
            repeats=50 if repeats is None else repeats,
            seed=seed,
            n_jobs=n_jobs,
        )
    print(report)
    figure, ax = new_figure(1, 1)
    figure.set_size_inches((8.5, 4.5) if training else (6.4, 3.6))
    report.plot(ax)
    save(figure, report.records, output, "compare_training" if training else "compare")
