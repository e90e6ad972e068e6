"""The result of `compare_gradients`, with its table and its figure."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pqc_embed._display import plot_text
from pqc_embed._types import Array
from pqc_embed.analysis.comparison_table import Report
from pqc_embed.analysis.plot_style import COLOURS, MARKERS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A bias stands out from chance if it is this many times the distance that chance alone would give.
_SIGNIFICANCE = 2


@dataclass(frozen=True, repr=False, eq=False)
class GradientReport(Report):
    """One record per method and number of shots, ready for `pandas.DataFrame(report.records)`.

    Attributes:
        exact: The noiseless gradient. For several arguments it is one vector, in their order.
            For a function as `weights`, it has a row for each point.
        records: Dictionaries with these keys, all for one gradient:

            - `method`, its label;
            - `bias`, the distance from the mean gradient to the exact one;
            - `bias_error`, the distance that chance alone would give;
            - `variance`, summed over the weights, and `variance_error`, its standard error;
            - `error`, the root mean square distance of a gradient from the exact one;
            - `circuits` and `shots`;
            - `qubits`, `two_qubit_gates` and `depth`, each the most in any circuit, and on a chip
              after routing;
            - `seconds`, on the device that was given. Where the tree device draws in its place, the
              time of more than a million shots a circuit is extrapolated;
            - `shifts`, which is "gates" or "weights";
            - `reason`, which is None, or why the method does not apply or has failed. In that case
              its numbers are NaN.
        draws: For the label of each method that applies, an array of its gradients, one a row.
            A list of `shots` adds a first axis, and a function as `weights` one for its points.
        provenance: The versions of the libraries, the seed and the settings that made it.
    """

    exact: Array
    records: list[dict[str, Any]]
    draws: dict[str, Array] = field(default_factory=dict)
    _notes: tuple[str, ...] = ()
    _shares_weights: bool = False
    _names: dict[str, str] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)

    def _table(self) -> tuple[str, list[list[str]]]:
        counts = ("circuits", "shots", "qubits", "two_qubit_gates", "depth")
        shifts = ["shifts"] if self._shares_weights else []
        rows = [
            [
                self._method_name(r["method"]),
                f"{r['bias']:.4f} ± {r['bias_error']:.4f}",
                f"{r['variance']:.2e} ± {r['variance_error']:.0e}",
                *(f"{r[key]:,}" for key in counts),
                f"{r['seconds']:.3f}",
                *(r[key] for key in shifts),
            ]
            if not r.get("reason")
            else [self._method_name(r["method"]), r["reason"]]
            for r in self.records
        ]
        head = ["method", "bias", "variance", "circuits", "shots", "qubits", "2q gates", "depth"]
        norm = np.linalg.norm(self.exact) / self.provenance.get("points", 1) ** 0.5
        title = f"Gradient methods; the exact norm is {norm:.4f}"
        return title, [[*head, "seconds", *shifts], *rows]

    def _plot_sweep(self, ax: "Axes", records: list[dict[str, Any]]) -> "Axes":
        for k, label in enumerate(dict.fromkeys(record["method"] for record in records)):
            shots, errors = np.transpose(
                sorted((r["shots"], r["error"]) for r in records if r["method"] == label)
            )
            style = {"color": COLOURS[k % len(COLOURS)], "marker": MARKERS[k % len(MARKERS)]}
            ax.loglog(shots, errors, label=plot_text(self._method_name(label)), **style)
        ax.set(xlabel="shots for one gradient", ylabel="root mean square error")
        ax.legend(fontsize="small", frameon=False)
        return ax

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot each method's variance beside its squared bias, and return the Matplotlib axes.

        A bias within chance has a hollow bar, up to the least bias that would stand out. For a
        list of `shots`, the plot has each method's error against shots instead.
        """
        import matplotlib.pyplot as plt
        from matplotlib.patches import Patch

        records = [record for record in self.records if not record.get("reason")]
        if len({record["method"] for record in records}) < len(records):
            return self._plot_sweep(ax or plt.subplots(layout="constrained")[1], records)
        ax = ax or plt.subplots(figsize=(6.4, 1.3 + 0.45 * len(records)), layout="constrained")[1]
        keys = ("variance", "variance_error", "bias", "bias_error")
        variance, error, bias, chance = np.array([[r[k] for r in records] for k in keys])
        is_seen, places = bias > _SIGNIFICANCE * chance, np.arange(len(records))
        squared = np.maximum(bias, _SIGNIFICANCE * chance) ** 2 - chance**2
        styles: dict[str, dict[str, Any]] = {
            "variance": {"facecolor": COLOURS[0]},
            "squared bias": {"facecolor": COLOURS[3], "edgecolor": "black", "hatch": "///"},
            "squared bias, at most": {"facecolor": "none", "edgecolor": COLOURS[7]},
        }
        of_variance, of_bias, of_limit = styles.values()
        ax.barh(places - 0.19, variance, 0.36, xerr=error, **of_variance)
        for chosen, style in (is_seen, of_bias), (~is_seen, of_limit):
            ax.barh(places[chosen] + 0.19, squared[chosen], 0.36, **style)
        ax.set_yticks(places, [plot_text(self._method_name(r["method"])) for r in records])
        ax.set(xlabel="part of the gradient's mean squared error", ylim=(len(records) - 0.5, -0.5))
        if (lengths := np.append(variance, squared)).any():
            ax.set_xscale("log")
            ax.set_xlim(left=lengths[lengths > 0].min() / 3)
        handles = [Patch(label=label, **style) for label, style in styles.items()]
        place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "columnspacing": 1}
        ax.legend(handles=handles, ncols=3, frameon=False, fontsize="small", **place)
        return ax
