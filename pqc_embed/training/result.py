"""Defines `TrainingResult`, the history of a training run, with its summary table and plot."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pqc_embed import _checks
from pqc_embed._display import Tabular, plot_text
from pqc_embed._types import Array, Weights
from pqc_embed.training.optimizers import trainable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Entry(NamedTuple):
    """One entry of a run's history: the costs at some weights, and the step that led there.

    The start has the rate of the first step. A rate or a validation cost that is not known is NaN.
    """

    cost: float
    weights: Array
    circuits: int
    shots: int
    validation: float = np.nan
    rate: float = np.nan


def attach_result(error: BaseException, result: object, note: str | None = None) -> None:
    """Hand the work that has finished to whoever catches `error`, as its attribute `result`."""
    error.result = result  # type: ignore[attr-defined]
    if note:
        error.add_note(note)


@dataclass(frozen=True, repr=False, eq=False)
class TrainingResult(Tabular):
    """The history of a run. Entry 0 of each array is the start, and entry k is after k steps.

    Attributes:
        costs: The cost as it was measured, on that step's minibatch if there are any.
        weight_history: The weights.
        circuits: The distinct circuits spent on that step, to move and to measure the new cost.
        shots: The shots spent on that step; 0 for exact simulation.
        stop_reason: "steps", "target cost", "patience", "callback", "max shots", "stalled",
            "converged", "interrupted" or "error", or "checkpoint" for a run that `load` has read.
        validation_costs: The values of `validation`, or None if the run had none.
    """

    _internal = "from_history"

    costs: Array
    weight_history: Array
    circuits: Array
    shots: Array
    stop_reason: str
    validation_costs: Array | None = None
    _on_minibatches: bool = False

    @classmethod
    def from_history(
        cls, history: list[Entry], stop_reason: str, on_minibatches: bool = False
    ) -> "TrainingResult":
        costs, weights, circuits, shots, held_out, _ = map(np.array, zip(*history, strict=True))
        validation_costs = None if np.isnan(held_out[0]) else held_out
        return cls(costs, weights, circuits, shots, stop_reason, validation_costs, on_minibatches)

    @property
    def weights(self) -> Weights:
        """The last weights, as a trainable array."""
        return trainable(self.weight_history[-1])

    @property
    def best_weights(self) -> Weights:
        """The weights with the lowest validation cost, or without one the lowest of `costs`.

        The costs of different minibatches cannot be compared, so there these are the last weights.
        """
        if self.validation_costs is None and self._on_minibatches:
            return self.weights
        costs = self.costs if self.validation_costs is None else self.validation_costs
        return trainable(self.weight_history[costs.argmin()])

    @property
    def steps(self) -> int:
        """The number of steps that were taken."""
        return len(self.costs) - 1

    def _table(self) -> tuple[str, list[list[str]]]:
        best = []
        if (held_out := self.validation_costs) is not None:
            best = [["best validation", f"{held_out.min():.6f}, at step {held_out.argmin()}"]]
        return "Training result", [
            ["steps", str(self.steps)],
            ["stopped by", self.stop_reason],
            ["first cost", f"{self.costs[0]:.6f}"],
            ["last cost", f"{self.costs[-1]:.6f}"],
            *best,
            ["circuits", f"{self.circuits.sum():,}"],
            ["shots", f"{self.shots.sum():,}" if self.shots.any() else "exact"],
        ]

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        x: str = "steps",
        label: str | None = None,
        floor: float | None = None,
    ) -> "Axes":
        """Plot the cost and any validation cost, and return the Matplotlib axes.

        Args:
            ax: The axes to draw on. New ones by default.
            x: "steps", or the "circuits" or "shots" spent so far.
            label: The curve's name in the legend.
            floor: A cost to mark with a line, such as `cost_floor(data)`.
        """
        import matplotlib.pyplot as plt

        _checks.choice("x", x, ("steps", "circuits", "shots"))
        if x == "shots" and not self.shots.any():
            raise ValueError("`x` cannot be 'shots' for an exact run. Use x='circuits'.")
        floor = None if floor is None else _checks.number("floor", floor)
        ax = ax or plt.subplots(layout="constrained")[1]
        spent = np.arange(len(self.costs)) if x == "steps" else getattr(self, x).cumsum()
        held_out, name = self.validation_costs, None if label is None else plot_text(label)
        (line,) = ax.plot(spent, self.costs, label=name)
        if held_out is not None:
            line.set(label=name or "training", alpha=0.5, linewidth=1)
            (line,) = ax.plot(spent, held_out, "--o", color=line.get_color())
            line.set_label(f"{name}, validation" if name else "validation")
            line.set_markevery([int(held_out.argmin())])
        if floor is not None:
            ax.axhline(floor, color="gray", linestyle="--", label="floor")
        ax.set(xlabel=x, ylabel="cost")
        if label is not None or floor is not None or held_out is not None:
            ax.legend()
        return ax
