"""The result of `benchmark`, with its tables and its figure."""

from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from pqc_embed._display import html_table, plot_text, text_table
from pqc_embed._types import Array
from pqc_embed.analysis.comparison_table import Report
from pqc_embed.analysis.plot_style import COLOURS, DASHES, MARKERS
from pqc_embed.analysis.training_report import entrant_name
from pqc_embed.experiments import verdicts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A run has solved its problem once it is left with this share of the starts' usual excess.
TOLERANCE = 0.1
Table = tuple[str, list[list[str]]]
_LEGEND = (
    "A tie means that the 95% interval of the paired difference from the first holds zero.",
    f"A run solves a problem when it first comes within {TOLERANCE:.0%} of the way from the best "
    "cost to a start's, even if it drifts off later. Costs and shots are medians over the seeds.",
)


@dataclass(frozen=True, repr=False, eq=False)
class Study(Report):
    """A benchmark's results. Each list is ready for `pandas.DataFrame`.

    Attributes:
        records: For each `problem`, `noise`, entrant (`optimizer` and `method`) and `seed`, 21
            dictionaries from 1% of the budget to all of it. They have the most `shots` that were
            spent by then, the `circuits`, and the exact `cost`.
        verdicts: A dictionary for each problem, noise and entrant, with these keys too:
            - `excess`, the median final cost above `best`, the best known cost;
            - `shots`, the median for coming within a tenth of the starts' excess, or infinity;
            - `mean_rank`, over the seeds, and the tuned `learning_rate`;
            - `reason`, which is None, or why the entrant does not apply or has failed.
        ranking: A dictionary for each entrant, best first, with its `mean_rank` over all problems,
            noises and seeds, the 95% interval from `low` to `high`, and whether it `ties` with the
            first. An entrant that does not apply to a problem is last there.
        provenance: The versions of the libraries, the seed and the settings that made it.
    """

    records: list[dict[str, Any]]
    verdicts: list[dict[str, Any]]
    ranking: list[dict[str, Any]]
    provenance: dict[str, Any]
    _shots: (
        Array  # It has the shots to solve each problem, by problem, seed and place in `ranking`.
    )
    _notes: tuple[str, ...]
    _names: dict[str, str]

    def _name(self, row: dict[str, Any]) -> str:
        return entrant_name((row["optimizer"], row["method"]), self._names)

    def _tables(self) -> list[Table]:
        rows = [
            [self._name(r), f"{r['mean_rank']:.2f}", f"{r['low']:.2f} to {r['high']:.2f}", verdict]
            for k, r in enumerate(self.ranking)
            for verdict in ["first" if not k else "tie" if r["ties"] else "behind"]
        ]
        tables = [("Ranking", [["entrant", "mean rank", "95% interval", ""], *rows])]
        blocks: dict[tuple[str, str | None], list[dict[str, Any]]] = {}
        for verdict in self.verdicts:
            blocks.setdefault((verdict["noise"], verdict["problem"]), []).append(verdict)
        for (noise, problem), own in blocks.items():
            rows = [["entrant", "mean rank", "above the best", "shots to solve"]]
            for r in sorted(own, key=lambda r: r["mean_rank"]):
                shots = f"{r['shots']:,.0f}" if np.isfinite(r["shots"]) else "not solved"
                cells = [f"{r['mean_rank']:.1f}", f"{r['excess']:.4f}", shots]
                rows.append(
                    [self._name(r), *(["does not apply", "", ""] if r["reason"] else cells)]
                )
            where = f", under {noise}" if noise else ""
            tables.append((f"{problem}{where}; the best known cost is {own[0]['best']:.4f}", rows))
        return tables

    def __repr__(self) -> str:
        tables = (
            "\n  ".join([title, *text_table(rows).splitlines()]) for title, rows in self._tables()
        )
        return "\n\n".join([*tables, "\n".join([*_LEGEND, *self._notes])])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{escape(note)}</p>" for note in (*_LEGEND, *self._notes))
        return "".join(html_table(*table) for table in self._tables()) + notes

    def plot(self) -> "Figure":
        """Plot the mean ranks beside the performance profile, and return the Matplotlib figure.

        The profile has the share of all runs that an entrant solves, within some factor of the
        fewest shots that any entrant needed from that start.
        """
        import matplotlib.pyplot as plt

        n = len(self.ranking)
        size = 10, max(3.2, 1.2 + 0.3 * n)
        figure, (left, right) = plt.subplots(1, 2, figsize=size, layout="constrained")
        factors = np.geomspace(1, 100, 41)
        for k, (row, shares) in enumerate(
            zip(self.ranking, verdicts.profile(self._shots, factors), strict=True)
        ):
            style: dict[str, Any] = {
                "color": COLOURS[k % len(COLOURS)],
                "marker": MARKERS[k % len(MARKERS)],
            }
            left.hlines(k, row["low"], row["high"], style["color"])
            left.plot(row["mean_rank"], k, **style)
            dashes = DASHES[k // len(COLOURS) % len(DASHES)]
            right.plot(factors, shares, dashes, markevery=(k % 5, 5), markersize=5, **style)
        left.set_yticks(range(n), [plot_text(self._name(row)) for row in self.ranking])
        left.set(xlabel="mean rank, with its 95% interval", ylim=(n - 0.5, -0.5))
        right.set(xscale="log", ylim=(-0.02, 1.02), ylabel="share of runs solved")
        right.set_xlabel("shots, over the fewest that any entrant needed")
        right.xaxis.set_major_formatter("{x:g}")
        return figure
