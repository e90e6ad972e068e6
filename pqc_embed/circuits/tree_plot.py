"""Draws a hierarchical ansatz: as a tree, or on the map of the chip that it was grown on."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pqc_embed._display import plot_text
from pqc_embed._types import Array
from pqc_embed.chips.chip_layout import ChipLayout
from pqc_embed.circuits.layouts import Block, PlainLayout, layers

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

_FIGURE_INCHES = 8, 4.8
# With more qubits than these, their numbers would overlap.
_NUMBERED_LEAVES = 32
_NUMBERED_ON_CHIP = 200
_LEAF, _ROOT, _LINE, _UNUSED = "#9ecae9", "#e69f00", "#333333", "#d4d4d4"
_BLOCK = "#0072b2"
_DROPS = "block that drops a qubit"


class Leaves(NamedTuple):
    """A colour and a size for each wire, and the legend's pairs of a label and a colour."""

    colours: "list[ColorType]"
    sizes: Array
    legend: "list[tuple[str, ColorType]]"


def _leaf_order(n_qubits: int, blocks: list[Block]) -> list[int]:
    """Return the qubits in an order in which no branches cross."""
    below = {qubit: [qubit] for qubit in range(n_qubits)}
    for source, target, disentangler in blocks:
        if not disentangler:
            first, second = sorted([below.pop(source), below[target]], key=lambda run: run[0])
            first += second
            below[target] = first
    (order,) = below.values()
    return order


def _draw_bars(ax: "Axes", x: Array, leaves: Leaves, tree_height: float) -> None:
    """Hang a bar below each leaf. Even the shortest is long enough to show its colour."""
    lengths = tree_height * (0.04 + 0.36 * leaves.sizes / (leaves.sizes.max() or 1))
    width = 0.7 if len(x) <= _NUMBERED_LEAVES else 1
    ax.bar(x, -lengths, width, color=leaves.colours, linewidth=0)
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= tree_height])
    ax.set_xlabel("wire; a bar's length is the output's slope in that qubit's angle")


def _draw_tree(ax: "Axes", n_qubits: int, layout: PlainLayout, leaves: Leaves | None) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator

    blocks = [block for layer in layers(n_qubits, layout) for block in layer]
    order = _leaf_order(n_qubits, blocks)
    x, height = np.argsort(order), np.zeros(n_qubits)
    solid, dashed, pools, root = list[Any](), list[Any](), list[Any](), 0
    for source, root, disentangler in blocks:
        top = 1 + height[[source, root]].max()
        # The block that closes a ring spans the others of its layer, so it is drawn above them.
        y = top + 0.35 * (disentangler and source > root)
        solid += [[(x[qubit], height[qubit]), (x[qubit], top)] for qubit in (source, root)]
        (dashed if disentangler else pools).append([(x[source], y), (x[root], y)])
        height[[source, root]] = top
    top = height[root] + 0.5
    solid.append([(x[root], height[root]), (x[root], top)])
    width = np.clip(100 / n_qubits, 0.4, 1.5)
    ax.add_collection(LineCollection(solid, colors=_LINE, linewidths=width, label="qubit"))
    if dashed:
        style: dict[str, Any] = {"colors": _BLOCK, "linewidths": width, "linestyles": "--"}
        ax.add_collection(LineCollection(dashed, label="block that drops none", **style))
    if pools:
        ax.add_collection(LineCollection(pools, colors=_LINE, linewidths=2 * width, label=_DROPS))
    size = np.clip(400 / n_qubits, 2, 11) ** 2
    if leaves is None:
        ax.scatter(x, np.zeros(n_qubits), size, _LEAF, zorder=3, label="leaf")
    ax.scatter(x[root], top, 120, _LINE if leaves else _ROOT, zorder=3, label="output")
    numbered = order if n_qubits <= _NUMBERED_LEAVES else []
    ax.set_xticks(range(len(numbered)), list(map(str, numbered)))
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    ax.set(xlabel="wire", ylabel="blocks deep", title=f"{n_qubits:,} qubit{'s' * (n_qubits > 1)}")
    if leaves:
        _draw_bars(ax, x, leaves, top)


def _map_of(layout: ChipLayout) -> Array:
    """Return a position for each qubit, at distances that follow the number of couplers between.

    Some vendors count their qubits from 1, or skip numbers. Those that are missing get NaN.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import shortest_path
    from sklearn.manifold import smacof

    present, ends = np.unique(np.transpose(layout.couplers), return_inverse=True)
    size, place = len(present), np.full((1 + present[-1], 2), np.nan)
    graph = coo_array((np.ones(len(layout.couplers)), ends.reshape(2, -1)), (size, size))
    hops = shortest_path(graph.toarray(), directed=False)
    hops[np.isinf(hops)] = 1 + hops[np.isfinite(hops)].max()
    # Classical scaling gives the start, with the chip's longer side along the x axis.
    centring = np.eye(size) - 1 / size
    values, vectors = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    start = vectors[:, [-1, -2]] * np.sqrt(values[[-1, -2]].clip(0))
    # Qubits that the start puts on one spot must be nudged, or they would stay together.
    start += np.random.default_rng(0).normal(0, 0.01, start.shape)
    place[present] = smacof(hops, init=start, n_init=1, eps=1e-6, normalized_stress=False)[0]
    return place


def _draw_on_chip(ax: "Axes", layout: ChipLayout, leaves: Leaves | None) -> None:
    from matplotlib.collections import LineCollection

    place, qubits = _map_of(layout), np.array(layout.physical_qubits)
    root = qubits[layout.pairs[-1][1] if layout.pairs else 0]
    present = np.unique(layout.couplers)
    diameter = np.clip(130 / len(present) ** 0.5, 3, 22)
    blocks = place[qubits[np.array(layout.pairs, int).reshape(-1, 2)]]
    couplers = place[np.array(layout.couplers)]
    ax.add_collection(LineCollection(couplers, colors=_UNUSED, zorder=1, label="unused coupler"))
    ax.add_collection(LineCollection(blocks, colors=_LINE, linewidths=2.2, zorder=2, label=_DROPS))
    ax.scatter(
        place[present, 0],
        place[present, 1],
        s=diameter**2,
        c="white",
        edgecolors=_UNUSED,
        zorder=3,
        label="unused",
    )
    colours, name = (leaves.colours, None) if leaves else (_LEAF, "leaf")
    ax.scatter(place[qubits, 0], place[qubits, 1], diameter**2, color=colours, zorder=4, label=name)
    # A coloured root keeps its colour, inside a ring.
    style: dict[str, Any] = {"c": "none", "edgecolors": _LINE} if leaves else {"c": _ROOT}
    ax.scatter(place[root, 0], place[root, 1], 2 * diameter**2, zorder=5, label="output", **style)
    label = place[layout.label_qubit]
    ax.scatter(
        label[0],
        label[1],
        s=diameter**2,
        c="white",
        marker="s",
        edgecolors=_ROOT,
        zorder=5,
        label="label",
    )
    for qubit in present if len(present) <= _NUMBERED_ON_CHIP else ():
        x, y = place[qubit]
        ax.text(x, y, str(qubit), size=0.45 * diameter, ha="center", va="center_baseline", zorder=6)
    ax.set(
        aspect="equal", title=f"{len(qubits)} of {len(present)} qubits on {plot_text(layout.chip)}"
    )
    low, high = place[present].min(axis=0) - 0.8, place[present].max(axis=0) + 0.8
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_axis_off()


def plot_layout(
    n_qubits: int, layout: PlainLayout, ax: "Axes | None", leaves: Leaves | None = None
) -> "Axes":
    import matplotlib.pyplot as plt
    from matplotlib.collections import PathCollection

    ax = ax or plt.subplots(figsize=_FIGURE_INCHES, layout="constrained")[1]
    if isinstance(layout, ChipLayout) and layout.couplers:
        _draw_on_chip(ax, layout, leaves)
    else:
        _draw_tree(ax, n_qubits, layout, leaves)
    for label, colour in leaves.legend if leaves else ():
        ax.scatter([], [], marker="s", color=colour, label=label)
    size = "small" if leaves else None
    legend = ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=size)
    for handle in legend.legend_handles:
        if isinstance(handle, PathCollection):
            handle.set_sizes([80])
    return ax
