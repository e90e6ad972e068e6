"""Reads the columns of a pandas or Polars frame, an array or a list of rows."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from pqc_embed._types import Array


class Column(NamedTuple):
    """One column of a user's table.

    Attributes:
        name: Its label, or its position in an array.
        values: Floats with NaN for a gap, or objects with None for a gap.
        declared: The categories of its type, or None if its type is not categorical.
        ordered: Whether those categories have an order.
    """

    name: Hashable
    values: Array
    declared: list[object] | None = None
    ordered: bool = False


@dataclass(frozen=True)
class Table:
    """A user's table. `numbers` is the whole of it as floats, if every column has a number type."""

    names: list[Hashable]
    numbers: Array | None
    mixed: tuple[Column, ...] = ()

    def __len__(self) -> int:
        return len(self.mixed[0].values if self.numbers is None else self.numbers)

    def columns(self) -> Iterator[Column]:
        if self.numbers is None:
            return iter(self.mixed)
        return map(Column, self.names, self.numbers.T)


def _is_gap(value: Any) -> bool:
    if isinstance(value, str):
        return not value.strip()
    if type(value).__name__ == "NAType":  # The NA of pandas cannot be compared.
        return True
    return value is None or (value != value) is True or (value != value) is np.True_


def _plain(value: object) -> object:
    """Return a value as one of Python's own types."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        return value.astype(f"{value.dtype.kind}8[us]").item()
    if isinstance(value, np.generic):
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _objects(values: Any) -> Array:
    plain = (None if _is_gap(value) else value for value in map(_plain, values))
    return np.fromiter(plain, object, len(values))


def _pandas_column(name: Hashable, series: Any) -> Column:
    if series.dtype.kind in "biuf":
        return Column(name, series.to_numpy(float, na_value=np.nan))
    values, categories = _objects(series.tolist()), getattr(series.dtype, "categories", None)
    if categories is None:
        return Column(name, values)
    return Column(name, values, categories.tolist(), bool(series.dtype.ordered))


def _has_polars_numbers(series: Any) -> bool:
    return series.dtype.is_numeric() or str(series.dtype) == "Boolean"


def _polars_column(series: Any) -> Column:
    if _has_polars_numbers(series):
        return Column(series.name, series.cast(float).to_numpy())
    kind, values = type(series.dtype).__name__, _objects(series.to_list())
    if kind == "Enum":
        return Column(series.name, values, series.dtype.categories.to_list())
    return Column(series.name, values, [] if kind == "Categorical" else None)


def _frame_columns(X: Any) -> list[Column] | None:
    if hasattr(X, "iloc") and X.ndim == 2 and X.size:
        return [_pandas_column(name, series) for name, series in X.items()]
    if type(X).__module__.startswith("polars") and hasattr(X, "iter_columns") and all(X.shape):
        return list(map(_polars_column, X.iter_columns()))
    return None


def _has_other_than_numbers(X: Any) -> bool:
    if issparse(X):
        return False
    if hasattr(X, "collect"):
        raise TypeError(f"`X` must hold its rows, got a {type(X).__name__}. Pass X.collect().")
    array = np.asarray(X)
    if array.size == 0 or array.dtype.kind not in "OSTUVmM":
        return False
    if array.ndim != 2:
        raise ValueError(
            f"`X` must be a 2D table, got a {type(X).__name__} of shape {array.shape}. Reshape "
            "your data: pass X.iloc[[k]] for one row, X[[name]] for one column, or "
            "pandas.DataFrame(X) for records."
        )
    return True


def read(model: BaseEstimator, X: Any, reset: bool) -> Table:
    """Return the table, after scikit-learn has checked or recorded its width and its names."""
    if (columns := _frame_columns(X)) is not None:
        validate_data(model, X, reset=reset, skip_check_array=True)
        names = [column.name for column in columns]
        if any(column.values.dtype == object for column in columns):
            return Table(names, None, tuple(columns))
        return Table(names, np.array([column.values for column in columns]).T)
    if isinstance(X, np.ma.MaskedArray):
        X = np.array(X.tolist(), object)  # A masked value becomes None.
    if not _has_other_than_numbers(X):
        numbers = validate_data(model, X, reset=reset, dtype=np.float64, ensure_all_finite=False)
        return Table(list(range(numbers.shape[1])), numbers)
    # Left to itself, NumPy would turn the numbers and the gaps of a list into text.
    array = np.asarray(X, None if isinstance(X, np.ndarray) else object)
    validate_data(model, X, reset=reset, skip_check_array=True)
    columns = [Column(k, _objects(values)) for k, values in enumerate(array.T)]
    return Table([column.name for column in columns], None, tuple(columns))


def plain_labels(y: Any) -> ArrayLike:
    """Return labels that keep their type. scikit-learn would turn those of pandas into floats."""
    if hasattr(y, "iloc"):
        has_gaps = bool(np.any(y.isna()))
    else:
        has_objects = y is not None and not issparse(y) and np.asarray(y).dtype.kind in "OU"
        labels = np.asarray(y, object).flat if has_objects else ()
        has_gaps = any(_is_gap(label) for label in labels if not isinstance(label, str))
    if has_gaps:
        raise ValueError("`y` must have no missing values (NaN), but it has. Drop those rows.")
    if not hasattr(y, "iloc"):
        return y
    values = y.to_numpy()
    if values.dtype == object and not any(isinstance(v, str) for v in values.flat):
        return np.array(values.tolist())
    return values
