"""Draws a fitted estimator's tree, with each leaf in the colour of its column."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import autograd
import numpy as np

from pqc_embed._display import plot_text
from pqc_embed._types import Array
from pqc_embed.circuits.ansatz import Hierarchical
from pqc_embed.circuits.tree_plot import Leaves
from pqc_embed.frontend.builders import model_qnode
from pqc_embed.frontend.capabilities import TREE

if TYPE_CHECKING:
    from matplotlib.typing import ColorType

N_ROWS = 64
_LONGEST_NAME = 28
_OTHER = "#c7c7c7"


def slopes(ansatz: Hierarchical, weights: Array, angles: Array) -> Array:
    """Return how steeply the noiseless output of one copy follows each qubit's angle."""
    one = replace(ansatz, votes=1, classes=1)
    model = model_qnode(one, TREE)
    gradient = autograd.grad(lambda rows, own: model(own, rows).sum())
    found = [gradient(angles, own) for own in weights.reshape(ansatz.classes, -1)]
    return np.sqrt(np.mean(np.square(found), axis=(0, 1)))


def label(name: object) -> str:
    text = " ".join(str(name).split())
    return plot_text(text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 1]}…")


def leaves(names: Sequence[object], columns: Array, sizes: Array) -> Leaves:
    """Colour the qubits by their `columns`. If colours run out, the weakest columns share grey."""
    from matplotlib import colormaps

    # These are the dark shades and then the light ones, without the two greys.
    palette = [colormaps["tab20"](k) for k in (*range(0, 20, 2), *range(1, 20, 2)) if k // 2 != 7]
    strongest = np.argsort(-np.bincount(columns, sizes, len(names)), kind="stable")
    colours: dict[int, ColorType] = dict(
        zip(sorted(strongest[: len(palette)]), palette, strict=False)
    )
    legend = [(label(names[column]), colour) for column, colour in colours.items()]
    if others := len(names) - len(colours):
        legend.append((f"{others:,} more", _OTHER))
    return Leaves([colours.get(column, _OTHER) for column in columns], sizes, legend)
