"""Compares gradient methods and optimizers by training with each on the same shot budget."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, NamedTuple, TypedDict

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike

from pqc_embed import _checks
from pqc_embed._display import plot_text, progress_bar
from pqc_embed._types import Array, Seed
from pqc_embed.analysis.comparison_table import Report
from pqc_embed.analysis.parallel import sweep
from pqc_embed.analysis.qnode_variants import QNODE_METHODS, REFUSALS, Variants, chosen, reason
from pqc_embed.execution.resource_counter import counting
from pqc_embed.training.loop import train_quietly

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WITH_GRADIENT = ("adam", "gradient-descent")
_OPTIMIZERS = (*_WITH_GRADIENT, "rotosolve", "frugal")
# The cost is recorded at these fractions of the shot budget.
_BUDGET_FRACTIONS = np.geomspace(0.01, 1, 21)
# The printed table shows the fractions at these indices: 10%, about 32% and 100% of the budget.
_SHOWN = (10, 15, 20)
# A Rotosolve sweep does not average its shot noise with that of the sweep before, so it gets the
# shots of this many gradient steps.
_STEPS_PER_SWEEP = 10


class Entrant(NamedTuple):
    """An optimizer, with a gradient method if it takes one."""

    optimizer: str
    method: str | None = None

    def __str__(self) -> str:
        return f"{self.optimizer}, {self.method}" if self.method else self.optimizer


# An entrant's position in this tuple selects its random stream, so leaving one out of a comparison
# does not change the results of the others.
_ENTRANTS = (
    Entrant("rotosolve"),
    Entrant("frugal"),
    *(Entrant(optimizer, method) for method in QNODE_METHODS for optimizer in _WITH_GRADIENT),
)


class Point(TypedDict):
    optimizer: str
    method: str | None
    shots: int
    cost: float
    cost_low: float
    cost_high: float
    circuits: float
    reason: str | None


@dataclass(frozen=True, repr=False, eq=False)
class TrainingReport(Report):
    """The exact cost against shots spent, ready for `pandas.DataFrame(report.records)`.

    Attributes:
        repeats: The number of runs that each record summarises.
        records: For each optimizer and method, 21 dictionaries from 1% of the budget to all of it:

            - `optimizer`, and `method`, which is None for an optimizer that takes none;
            - `shots`, the most that have been spent;
            - `cost`, the median exact cost by then, and `cost_low` and `cost_high`, its quartiles;
            - `circuits`, the median number of circuits run by then;
            - `reason`, which is None. An optimizer or method that does not apply has a single
              record instead, with the reason here and NaN for the costs and circuits.
    """

    repeats: int
    records: list[Point]

    def _curves(self) -> dict[Entrant, list[Point]]:
        curves: dict[Entrant, list[Point]] = {}
        for point in self.records:
            curves.setdefault(Entrant(point["optimizer"], point["method"]), []).append(point)
        return curves

    def _table(self) -> tuple[str, list[list[str]]]:
        marks = _shot_counts(self.records[-1]["shots"])
        rows = [["shots spent", *(f"{marks[k]:,}" for k in _SHOWN), "last quartiles", "circuits"]]
        for entrant, curve in self._curves().items():
            last = curve[-1]
            if last["reason"]:
                rows.append([str(entrant), last["reason"]])
                continue
            costs = [f"{curve[k]['cost']:.4f}" for k in _SHOWN]
            spread = f"{last['cost_low']:.4f} to {last['cost_high']:.4f}"
            rows.append([str(entrant), *costs, spread, f"{last['circuits']:,.0f}"])
        return f"Exact cost in training; the median over seeds ({self.repeats})", rows

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot each median exact cost and its quartiles, and return the Matplotlib axes."""
        import matplotlib.pyplot as plt

        ax = ax or plt.subplots(figsize=(8.5, 4.5), layout="constrained")[1]
        for entrant, curve in self._curves().items():
            if curve[0]["reason"]:
                continue
            shots, cost, low, high = np.transpose(
                [(p["shots"], p["cost"], p["cost_low"], p["cost_high"]) for p in curve]
            )
            hue = (*QNODE_METHODS, "frugal", "rotosolve").index(entrant.method or entrant.optimizer)
            style = "--" if entrant.optimizer == "gradient-descent" else "-"
            ax.plot(shots, cost, style, color=f"C{hue}", label=plot_text(entrant))
            ax.fill_between(shots, low, high, color=f"C{hue}", alpha=0.15, linewidth=0)
        ax.set(xscale="log", xlabel="shots spent", ylabel="exact cost")
        if ax.lines:
            ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
        return ax


def _shot_counts(budget: int) -> list[int]:
    """Return the numbers of shots at which the cost is recorded."""
    return np.rint(budget * _BUDGET_FRACTIONS).astype(int).tolist()


@dataclass(frozen=True)
class _Race:
    """The settings that all the training runs of one comparison share."""

    variants: Variants
    budget: int
    steps: int
    learning_rate: float

    def _dry_run(self, entrant: Entrant, shots: int, steps: int, budget: int | None) -> int:
        """Return the shots that training would spend, without running any circuit."""
        qnode = self.variants.sampled(entrant.method, shots, np.random.default_rng(0))
        with counting(dry_run=True, limit=np.inf):
            result = train_quietly(
                qnode, self.variants.weights, entrant.optimizer, steps, max_shots=budget
            )
        return int(result.shots.sum())

    def shots_per_circuit(self, entrant: Entrant) -> int:
        """Return the shots per circuit that spread the budget over the steps.

        It runs no circuit, and raises an error if the entrant does not apply to the QNode.
        """
        # The frugal optimizer chooses its own shots, so the dry run only checks that it applies.
        if entrant.optimizer == "frugal":
            self._dry_run(entrant, 1, 1, self.budget)
            return 1
        start, one_step = (self._dry_run(entrant, 1, steps, None) for steps in (0, 1))
        if one_step > self.budget:
            raise ValueError(
                f"One step takes at least {one_step:,} shots, but `shots` is {self.budget:,}. "
                "Give it a larger budget."
            )
        steps = self.steps if entrant.method else max(1, self.steps // _STEPS_PER_SWEEP)
        return max(1, self.budget // (start + steps * (one_step - start)))

    def run(self, entrant: Entrant, shots: int, rng: np.random.Generator) -> Array:
        """Train once, and return the exact cost and the circuits run at each recorded fraction."""
        qnode = self.variants.sampled(entrant.method, shots, rng)
        settings = self.variants.weights, entrant.optimizer, None, self.learning_rate
        result = train_quietly(qnode, *settings, max_shots=self.budget)
        paid = np.searchsorted(result.shots.cumsum(), _shot_counts(self.budget), side="right")
        exact = self.variants.exact()
        cost_after = cache(lambda step: float(exact(result.weight_history[step])))
        circuits = np.append(0, result.circuits.cumsum())[paid]
        return np.array([[cost_after(max(0, n - 1)) for n in paid], circuits])


def _records_of(
    entrant: Entrant, marks: list[int], runs: list[Array], why: str | None
) -> list[Point]:
    (low, _), (cost, circuits), (high, _) = np.percentile(runs, [25, 50, 75], axis=0).tolist()
    return [
        Point(
            optimizer=entrant.optimizer,
            method=entrant.method,
            shots=shots,
            cost=cost[k],
            cost_low=low[k],
            cost_high=high[k],
            circuits=circuits[k],
            reason=why,
        )
        for k, shots in enumerate(marks)
    ]


def compare_training(
    qnode: qml.QNode,
    weights: ArrayLike,
    shots: int = 1_000_000,
    *,
    methods: Sequence[str] | None = None,
    optimizers: Sequence[str] | None = None,
    learning_rate: float = 0.05,
    steps: int = 100,
    repeats: int = 5,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> TrainingReport:
    """Train from `weights` with each method and optimizer, on the same total of shots.

    Args:
        qnode: Any QNode from weights to one number. It trains on its own device, with its shots
            and gradient method replaced. The exact cost comes from a noiseless simulator.
        shots: The budget of one run, which is never exceeded.
        methods: Those of `compare_gradients`, except "per-row". By default, all.
        optimizers: Some of "adam" and "gradient-descent", which run with each method, and
            "rotosolve" and "frugal", which take none. By default, all.
        learning_rate: For "adam" and "gradient-descent".
        steps: How many steps those two spread the budget over. Rotosolve takes a tenth as many.
        repeats: How many runs each optimizer and method gets, with independent shot noise.
        seed: Seeds every draw, the shots of a simulator included.
        n_jobs: How many runs to do at once, as in joblib. Any value but 1 or None uses a Dask
            client if there is one.
        progress: Whether to show a progress bar.

    >>> import pqc_embed as pe
    >>> @qml.qnode(qml.device("default.qubit"))
    ... def energy(weights):
    ...     qml.RY(weights[0], 0)
    ...     return qml.expval(qml.Z(0))
    >>> report = pe.compare_training(
    ...     energy, [1.0], 30_000, optimizers="rotosolve", seed=0, progress=False
    ... )
    >>> print(f"{report.records[-1]['cost']:.2f}")
    -1.00
    """
    shots, steps = _checks.integer("shots", shots), _checks.integer("steps", steps)
    repeats = _checks.integer("repeats", repeats)
    rate = _checks.number("learning_rate", learning_rate, low=0, closed=False)
    names = chosen("methods", methods, QNODE_METHODS)
    entrants = [
        Entrant(optimizer, method)
        for optimizer in chosen("optimizers", optimizers, _OPTIMIZERS)
        for method in (names if optimizer in _WITH_GRADIENT else [None])
    ]
    streams = dict(zip(_ENTRANTS, _checks.generator(seed).spawn(len(_ENTRANTS)), strict=True))
    race = _Race(Variants.checked(qnode, weights, seed), shots, steps, rate)
    cases, refusals = [], {}
    for entrant in entrants:
        try:
            each = race.shots_per_circuit(entrant)
        except REFUSALS as error:
            refusals[entrant] = reason(error)
        else:
            cases += [(entrant, each, rng) for rng in streams[entrant].spawn(repeats)]
    with progress_bar(len(cases), 0, progress, "run", "comparing methods in training") as bar:
        found = iter(sweep(race.run, cases, n_jobs, bar.update))
    records = []
    for entrant in entrants:
        if why := refusals.get(entrant):
            records += _records_of(entrant, [shots], [np.full((2, 1), np.nan)], why)
        else:
            records += _records_of(
                entrant, _shot_counts(shots), [next(found) for _ in range(repeats)], None
            )
    return TrainingReport(repeats, records)
