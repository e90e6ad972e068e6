"""Scales a table's features, and assigns them to qubits as angles."""

import warnings
from typing import NamedTuple

import numpy as np

from pqc_embed import _checks
from pqc_embed._types import Array
from pqc_embed.estimators.heuristics import OUTLIER_FENCE, ROOM, TOP_ANGLE, WIDE


def usual_range(values: Array, weights: Array) -> Array:
    """Return each column's lowest and highest value, limited so as to exclude far outliers."""
    values, weights = values[weights > 0], weights[weights > 0]
    low, high = np.quantile(values, [0.25, 0.75], axis=0, weights=weights, method="inverted_cdf")
    margin = np.where(high > low, OUTLIER_FENCE * (high - low), np.inf)
    return np.array(
        [np.maximum(values.min(0), low - margin), np.minimum(values.max(0), high + margin)]
    )


def widest(*ranges: Array) -> Array:
    """Return, for each column, the smallest range that contains all of `ranges`."""
    return np.array([np.min(ranges, axis=(0, 1)), np.max(ranges, axis=(0, 1))])


def table_range(X: Array, weights: Array, classes: Array | None) -> Array:
    if classes is None:
        return widest(usual_range(X, weights))
    # Outliers are judged within each class. Otherwise a rare class that lies apart from the others
    # would be taken for outliers.
    groups = (classes == k for k in np.unique(classes[weights > 0]))
    return widest(*(usual_range(X[group], weights[group]) for group in groups))


def roomy_range(X: Array) -> Array:
    """Return each column's whole range, with room for later rows that lie a little outside it."""
    low, high = X.min(axis=0), X.max(axis=0)
    room, largest = ROOM * high - ROOM * low, np.finfo(float).max
    return np.array(
        [np.maximum(low, room - largest) - room, np.minimum(high, largest - room) + room]
    )


def pixel_range(X: Array) -> Array:
    """Return the same range for every pixel, so that a faint pixel stays faint after scaling."""
    return np.tile([[X.min()], [X.max()]], X.shape[1])


def to_unit(values: Array, bounds: Array) -> Array:
    """Scale to [0, 1], clipping what lies outside. A constant column gives 0."""
    # Everything is halved, because the difference between the bounds could overflow.
    low, high = bounds / 2
    return (np.clip(values / 2, low, high) - low) / np.where(high > low, high - low, 1)


def warn_if_squeezed(name: str, unit: Array) -> None:
    """Warn if a few far values in a column squeeze the others into a sliver of the range.

    `unit` holds the columns scaled to [0, 1].
    """
    distances = np.abs(unit - np.quantile(unit, 0.5, axis=0, method="lower"))
    near = np.mean((distances > 0) & (distances < 0.01), axis=0)
    far = np.mean(distances >= 0.01, axis=0)
    if columns := np.flatnonzero((far < 0.05) & (near > 0.05)).tolist():
        where = f" in the columns {columns}" if unit.shape[1] > 1 else ""
        warnings.warn(
            f"A few far values of `{name}`{where} squeeze the rest into 2% of the range, where the "
            "circuit can hardly tell them apart. Clip them, or use QuantileTransformer.",
            stacklevel=5,
        )


def pixel_order(image_shape: tuple[int, ...], n_features: int) -> Array:
    """Return the pixels in Z order, in which each run of 4^k is a square of the image."""
    shape = tuple(image_shape) if np.ndim(image_shape) == 1 else ()
    if (
        len(shape) not in (2, 3)
        or np.prod([_checks.integer("image_shape", n) for n in shape]) != n_features
    ):
        raise ValueError(
            f"`image_shape` must be (height, width) or (height, width, channels) with "
            f"{n_features} values in all, got {image_shape!r}. Give the shape of one row of `X`."
        )
    row, column = np.indices(shape).reshape(len(shape), -1)[:2]
    bits = [
        axis >> bit & 1 for bit in range(int(max(shape)).bit_length()) for axis in (column, row)
    ]
    return np.lexsort(bits)


def columns(
    n_features: int, n_qubits: int, image_shape: tuple[int, ...] | None, rng: np.random.Generator
) -> Array:
    """Return the feature that each qubit takes."""
    # On a chip, the last round of features may not fit whole.
    repeats = -(-n_qubits // n_features)
    if image_shape is not None:
        return np.tile(pixel_order(image_shape, n_features), repeats)[:n_qubits]
    order = rng.permutation if n_qubits > WIDE else np.arange
    return np.concatenate([order(n_features) for _ in range(repeats)])[:n_qubits]


class Spread(NamedTuple):
    """Maps rows with one angle per feature to rows with one angle per qubit.

    `columns` holds the feature that each qubit takes. `windows` holds the start and the width of
    each qubit's window, as fractions of the feature's range. The window is stretched over the whole
    range of angles, and values outside it are clipped.
    """

    columns: Array
    windows: Array | None

    def __call__(self, angles: Array) -> Array:
        per_qubit = angles[:, self.columns]
        if self.windows is None:
            return per_qubit
        return ((per_qubit - TOP_ANGLE * self.windows[0]) / self.windows[1]).clip(0, TOP_ANGLE)
