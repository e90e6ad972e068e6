"""Repeats the paper's study of Iris under depolarizing noise, adding noise until training fails."""

from itertools import product
from pathlib import Path

from pqc_embed.analysis.parallel import sweep
from pqc_embed.circuits.ansatz import Hierarchical
from pqc_embed.circuits.noise import Depolarizing
from pqc_embed.experiments import problems
from pqc_embed.experiments.output import Record, by_step, column, new_figure, print_table, save
from pqc_embed.frontend.builders import cost_qnode, model_qnode
from pqc_embed.frontend.capabilities import TREE
from pqc_embed.training.loop import train_quietly

LAMS = (1.0, 0.999, 0.99, 0.95, 0.9, 0.8, 0.6, 0.4)
PANELS = list(product(("register", "gate"), (None, 100)))


def _train(
    scope: str, shots: int | None, lam: float, device: str, steps: int, seed: int
) -> list[Record]:
    data, ansatz = problems.iris(), Hierarchical(4)
    cost = cost_qnode(
        ansatz, data, device=device, shots=shots, noise=Depolarizing(lam, scope), seed=seed
    )
    result = train_quietly(cost, ansatz.initial_weights(seed), "adam", steps, 1e-2)
    # Noise pulls every reading towards 1/2, so the weights are judged without it as well.
    clean, model = cost_qnode(ansatz, data, device=TREE), model_qnode(ansatz, TREE)
    return by_step(
        {"scope": scope, "shots": shots or "exact", "lam": lam},
        measured_cost=result.costs,
        noiseless_cost=[float(clean(w)) for w in result.weight_history],
        noiseless_accuracy=[problems.accuracy(model, w, data) for w in result.weight_history],
    )


def run(device: str, seed: int, output: Path, steps: int = 400) -> None:
    cost_qnode(Hierarchical(4), problems.iris(), device=device, noise=Depolarizing(0.5, "gate"))
    settings = list(product(PANELS, LAMS))
    runs = sweep(_train, [(*panel, lam, device, steps, seed) for panel, lam in settings])
    figure, axes = new_figure(2, len(PANELS), sharex=True, sharey=True)
    for ((scope, shots), lam), records in zip(settings, runs, strict=True):
        above, below = axes[:, PANELS.index((scope, shots))]
        above.plot(column(records, "measured_cost"), linewidth=0.6 if shots else 1.5)
        below.plot(column(records, "noiseless_cost"), label=f"{lam:g}")
        above.set_title(f"{scope} noise, {f'{shots} shots' if shots else 'exact'}")
        below.set_xlabel("step")
    axes[0, 0].set_ylabel("cost as measured")
    axes[1, 0].set_ylabel("noiseless cost of the same weights")
    figure.legend(handles=list(axes[1, 0].lines), title="lam", loc="outside right center")
    figure.suptitle("Iris classes 1 and 2, cnot cost, Hadamard test, Adam at 0.01")
    print_table([records[-1] for records in runs])
    save(figure, [record for records in runs for record in records], output, "noise")
