"""From a user's table to angles."""

import warnings
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pqc_embed import _checks
from pqc_embed._types import Array
from pqc_embed.estimators.heuristics import FENCE, TOP_ANGLE, WIDE


def _polars_faults(table: Any) -> tuple[list[str], list[str]]:
    plain = ("Boolean", "Null")
    text = [c.name for c in table if not c.dtype.is_numeric() and str(c.dtype) not in plain]
    return text, [
        c.name for c in table if c.null_count() or (c.dtype.is_float() and c.is_nan().any())
    ]


def _pandas_faults(table: Any) -> tuple[list[str], list[str]]:
    text = [
        name
        for name, column in table.items()
        if column.dtype.kind in "mM"
        or (
            column.dtype.kind not in "biufc"
            and not all(isinstance(v, Number | np.bool_) for v in column.dropna())
        )
    ]
    return text, table.columns[table.isna().any().to_numpy()].tolist()


def check_frame(table: Any) -> None:
    """Name the columns of a pandas or Polars frame that hold no numbers, or have gaps."""
    if isinstance(table, np.ndarray) and table.dtype.kind in "mM":
        raise ValueError(f"`X` must hold numbers, got {table.dtype}. Convert it to days, say.")
    if hasattr(table, "iloc") and table.ndim == 2:
        text, gaps = _pandas_faults(table)
    elif type(table).__module__.startswith("polars") and hasattr(table, "iter_columns"):
        text, gaps = _polars_faults(list(table.iter_columns()))
    else:
        return
    if text:
        raise ValueError(
            f"`X` must hold numbers, but the columns {text} hold text or dates. Drop them, or "
            "encode them, for instance with OneHotEncoder(sparse_output=False)."
        )
    if gaps:
        raise ValueError(
            f"`X` must have no missing values (NaN), but the columns {gaps} have some. "
            "Drop those rows, or fill them with SimpleImputer."
        )


def plain_labels(y: Any) -> ArrayLike:
    """Keep the type of labels in a pandas column, which scikit-learn would turn into floats."""
    if not hasattr(y, "iloc"):
        return y
    if np.any(y.isna()):
        raise ValueError("`y` must have no missing values (NaN), but it has. Drop those rows.")
    values = y.to_numpy()
    if values.dtype == object and not any(isinstance(v, str) for v in values.flat):
        return np.array(values.tolist())
    return values


def usual_range(values: Array, weights: Array) -> Array:
    """Return each column's lowest and highest value, but for far outliers."""
    values, weights = values[weights > 0], weights[weights > 0]
    low, high = np.quantile(values, [0.25, 0.75], axis=0, weights=weights, method="inverted_cdf")
    reach = np.where(high > low, FENCE * (high - low), np.inf)
    return np.array(
        [np.maximum(values.min(0), low - reach), np.minimum(values.max(0), high + reach)]
    )


def widest(*ranges: Array) -> Array:
    return np.array([np.min(ranges, axis=(0, 1)), np.max(ranges, axis=(0, 1))])


def table_range(X: Array, weights: Array, classes: Array | None) -> Array:
    if classes is None:
        return widest(usual_range(X, weights))
    # Class by class, or a rare class that lies apart would be taken for outliers.
    groups = (classes == k for k in np.unique(classes[weights > 0]))
    return widest(*(usual_range(X[group], weights[group]) for group in groups))


def pixel_range(X: Array) -> Array:
    """One range for all pixels keeps a faint one faint."""
    return np.tile([[X.min()], [X.max()]], X.shape[1])


def to_unit(values: Array, bounds: Array) -> Array:
    """Scale to [0, 1], clipping what lies outside. A constant column gives 0."""
    low, high = bounds / 2  # The whole range may overflow.
    return (np.clip(values / 2, low, high) - low) / np.where(high > low, high - low, 1)


def warn_if_squeezed(name: str, unit: Array) -> None:
    """Warn of columns, scaled to [0, 1], in which a few far values leave no room for the rest."""
    gaps = np.abs(unit - np.quantile(unit, 0.5, axis=0, method="lower"))
    near, far = np.mean((gaps > 0) & (gaps < 0.01), axis=0), np.mean(gaps >= 0.01, axis=0)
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
    repeats = n_qubits // n_features
    if image_shape is not None:
        return np.tile(pixel_order(image_shape, n_features), repeats)
    order = rng.permutation if n_qubits > WIDE else np.arange
    return np.concatenate([order(n_features) for _ in range(repeats)])


class Spread(NamedTuple):
    """From one angle per feature to one per qubit."""

    columns: Array
    windows: Array | None  # For each qubit, the start and the width, as shares of the range.

    def __call__(self, angles: Array) -> Array:
        found = angles[:, self.columns]
        if self.windows is None:
            return found
        return ((found - TOP_ANGLE * self.windows[0]) / self.windows[1]).clip(0, TOP_ANGLE)
