"""The result of `compare_training`, with its table and its figure."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np

from pqc_embed import _checks
from pqc_embed._display import plot_text
from pqc_embed._types import Array
from pqc_embed.analysis.comparison_table import Report
from pqc_embed.analysis.plot_style import COLOURS, DASHES, MARKERS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The cost is recorded at these fractions of the shot budget.
_BUDGET_FRACTIONS = np.geomspace(0.01, 1, 21)
# The printed table shows the fractions at these indices: 10%, about 32% and 100% of the budget.
_SHOWN = (10, 15, 20)
# A figure leaves out the start of the runs, until their median cost has gone this share of its way.
_FLAT = 0.1
# These are the labels of an optimizer and of its method, if it takes one.
Key = tuple[str, str | None]


class Point(TypedDict):
    optimizer: str
    method: str | None
    shots: int
    cost: float
    cost_low: float
    cost_high: float
    circuits: float
    reason: str | None
    learning_rate: float | None
    rate_at_end: bool
    tuning_shots: int


class Run(TypedDict):
    optimizer: str
    method: str | None
    seed: int
    learning_rate: float | None
    shots: Array
    circuits: Array
    costs: Array
    weights: Array | tuple[Array, ...]


def shot_counts(budget: int) -> list[int]:
    """Return the numbers of shots at which the cost is recorded."""
    return np.rint(budget * _BUDGET_FRACTIONS).astype(int).tolist()


def entrant_name(key: Key, names: dict[str, str]) -> str:
    optimizer, method = key
    return optimizer if method is None else f"{optimizer}, {names.get(method, method)}"


def _rate(point: Point) -> str:
    if point["learning_rate"] is None:
        return "its own"
    return f"{point['learning_rate']:g}{' (end of list)' * point['rate_at_end']}"


def _best_of_each(curves: dict[Key, list[Point]]) -> list[Key]:
    """Return the best entrant of each method, and that of any optimizer that is then missing."""
    ranked, kept = sorted(curves, key=lambda key: curves[key][-1]["cost"]), list[Key]()
    for optimizer, method in ranked:
        if method is not None and all(method != other for _, other in kept):
            kept.append((optimizer, method))
    for optimizer, method in ranked:
        # Gradient descent is a default entrant, so it may be missing where Adam beats it.
        if optimizer != "gradient-descent" and all(optimizer != other for other, _ in kept):
            kept.append((optimizer, method))
    return [key for key in curves if key in kept]


def _first_to_show(curves: Sequence[list[Point]]) -> int:
    costs = np.median([[point["cost"] for point in curve] for curve in curves], axis=0)
    moved = np.abs(costs - costs[0])
    return max(0, int(np.argmax(moved > _FLAT * moved.max())) - 1)


@dataclass(frozen=True, repr=False, eq=False)
class TrainingReport(Report):
    """The exact cost against shots spent, ready for `pandas.DataFrame(report.records)`.

    Attributes:
        repeats: The number of runs that each record summarises, unless Ctrl-C ended them.
        records: For each optimizer and method, 21 dictionaries from 1% of the budget to all of it:

            - `optimizer`, and `method`, which is None for an optimizer that takes none;
            - `shots`, the most that have been spent;
            - `cost`, the median exact cost by then, and `cost_low` and `cost_high`, its quartiles;
            - `circuits`, the median number of circuits run by then;
            - `learning_rate`, which is None for an optimizer that keeps its own;
            - `rate_at_end`, whether tuning chose the lowest or the highest rate of the list;
            - `tuning_shots`, what the tuning spent, outside the budget;
            - `reason`, which is None. An entrant that does not apply, or that fails in any run, has
              a single record instead, with the reason here and NaN for the costs and circuits.
        runs: A dictionary for each run that has finished, with these keys:

            - `optimizer`, `method` and `learning_rate`, as above, and `seed`, counted from 0;
            - `costs`, the exact cost at each of the 21 points;
            - `shots` and `circuits`, what the run had spent at each of them;
            - `weights`, the final ones, as the QNode takes them.
        provenance: The versions of the libraries, the seed and the settings that made it.
    """

    repeats: int
    records: list[Point]
    runs: list[Run] = field(default_factory=list)
    _notes: tuple[str, ...] = ()
    _names: dict[str, str] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)

    def _name(self, key: Key) -> str:
        return entrant_name(key, self._names)

    def _curves(self) -> dict[Key, list[Point]]:
        curves: dict[Key, list[Point]] = {}
        for point in self.records:
            curves.setdefault((point["optimizer"], point["method"]), []).append(point)
        return curves

    def _table(self) -> tuple[str, list[list[str]]]:
        marks = shot_counts(self.records[-1]["shots"])
        is_tuned = any(point["tuning_shots"] for point in self.records)
        head = ["shots spent", *(f"{marks[k]:,}" for k in _SHOWN), "last quartiles", "circuits"]
        rows = [head + ["learning rate"] * is_tuned]
        for key, curve in self._curves().items():
            last = curve[-1]
            if last["reason"]:
                rows.append([self._name(key), last["reason"]])
                continue
            costs = [f"{curve[k]['cost']:.4f}" for k in _SHOWN]
            spread = f"{last['cost_low']:.4f} to {last['cost_high']:.4f}"
            rate = [_rate(last)] * is_tuned
            rows.append([self._name(key), *costs, spread, f"{last['circuits']:,.0f}", *rate])
        return f"Exact cost in training; the median over seeds ({self.repeats})", rows

    def plot(self, ax: "Axes | None" = None, *, x: str = "shots") -> "Axes":
        """Plot each median exact cost and its quartiles, and return the Matplotlib axes.

        With more than eight entrants, each method is shown with its best optimizer.

        Args:
            ax: The axes to draw on. New ones by default.
            x: The "shots" or the "circuits" spent so far.
        """
        import matplotlib.pyplot as plt
        from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

        _checks.choice("x", x, ("shots", "circuits"))
        ax = ax or plt.subplots(figsize=(8.5, 4.2), layout="constrained")[1]
        curves = {key: curve for key, curve in self._curves().items() if not curve[0]["reason"]}
        shown = list(curves) if len(curves) <= len(COLOURS) else _best_of_each(curves)
        first = _first_to_show([curves[key] for key in shown]) if shown else 0
        optimizers = list(dict.fromkeys(optimizer for optimizer, _ in shown))
        for k, key in enumerate(shown):
            shots, circuits, cost, low, high = np.transpose(
                [
                    (p["shots"], p["circuits"], p["cost"], p["cost_low"], p["cost_high"])
                    for p in curves[key][first:]
                ]
            )
            spent = shots if x == "shots" else np.where(circuits > 0, circuits, np.nan)
            colour, marker = COLOURS[k % len(COLOURS)], MARKERS[k % len(MARKERS)]
            dashes = DASHES[optimizers.index(key[0]) % len(DASHES)]
            (line,) = ax.plot(spent, cost, dashes, color=colour, label=plot_text(self._name(key)))
            line.set(marker=marker, markersize=4, markevery=(k % 2, 2))
            ax.fill_between(spent, low, high, color=colour, alpha=0.15, linewidth=0)
        ax.set(xscale="log", xlabel=f"{x} spent", ylabel="exact cost")
        # Within a decade or two, Matplotlib's own labels would overlap.
        is_short = np.ptp(np.log10(ax.get_xlim())) < 2
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if is_short else (1,)))
        ax.xaxis.set(major_formatter=EngFormatter(sep=""), minor_formatter=NullFormatter())
        if shown:
            title = None if len(shown) == len(curves) else "each method's best optimizer"
            place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
            ax.legend(title=title, fontsize="small", title_fontsize="small", frameon=False, **place)
        return ax
