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
    """One entry of a run's history: the cost at some weights, and what that step spent."""

    cost: float
    weights: Array
    circuits: int
    shots: int


def attach_result(error: BaseException, result: object, note: str | None = None) -> None:
    """Hand the work that has finished to whoever catches `error`, as its attribute `result`."""
    error.result = result  # type: ignore[attr-defined]
    if note:
        error.add_note(note)


@dataclass(frozen=True, repr=False, eq=False)
class TrainingResult(Tabular):
    """The history of a run. Entry 0 of each array is the start, and entry k is after k steps.

    Attributes:
        costs: The cost as it was measured.
        weight_history: The weights.
        circuits: The distinct circuits spent on that step, to move and to measure the new cost.
        shots: The shots spent on that step; 0 for exact simulation.
        stop_reason: "steps", "target cost", "callback", "max shots", "stalled", "interrupted" or
            "error".
    """

    costs: Array
    weight_history: Array
    circuits: Array
    shots: Array
    stop_reason: str

    @classmethod
    def from_history(cls, history: list[Entry], stop_reason: str) -> "TrainingResult":
        costs, weights, circuits, shots = map(np.array, zip(*history, strict=True))
        return cls(costs, weights, circuits, shots, stop_reason)

    @property
    def weights(self) -> Weights:
        """The last weights, as a trainable array."""
        return trainable(self.weight_history[-1])

    @property
    def steps(self) -> int:
        """The number of steps that were taken."""
        return len(self.costs) - 1

    def _table(self) -> tuple[str, list[list[str]]]:
        return "Training result", [
            ["steps", str(self.steps)],
            ["stopped by", self.stop_reason],
            ["first cost", f"{self.costs[0]:.6f}"],
            ["last cost", f"{self.costs[-1]:.6f}"],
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
        """Plot the cost, and return the Matplotlib axes.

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
        ax.plot(spent, self.costs, label=None if label is None else plot_text(label))
        if floor is not None:
            ax.axhline(floor, color="gray", linestyle="--", label="floor")
        ax.set(xlabel=x, ylabel="cost")
        if label is not None or floor is not None:
            ax.legend()
        return ax
