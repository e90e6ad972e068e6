"""Reads the columns of a pandas or Polars frame, an Arrow table, an array or a list of rows."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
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
        source: If `values` are floats, what they were made from. Floats cannot tell True from 1,
            or one large integer from the next.
    """

    name: Hashable
    values: Array
    declared: list[object] | None = None
    ordered: bool = False
    source: Any = None

    def cells(self) -> Array:
        """Return the values in their own types, with None for a gap."""
        return self.values if self.source is None else _objects(self.source)


@dataclass(frozen=True)
class Table:
    """A user's table. `numbers` is the whole of it as floats, if every column has a number type.

    `columns` returns the columns. It is a function, because most tables of numbers need none.
    """

    names: list[Hashable]
    numbers: Array | None
    columns: Callable[[], list[Column]]

    def __len__(self) -> int:
        return len(self.columns()[0].values if self.numbers is None else self.numbers)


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


def _is_arrow_dictionary(kind: object) -> bool:
    return type(kind).__name__ == "DictionaryType"


def _arrow_column(name: Hashable, array: Any) -> Column:
    if _is_arrow_dictionary(array.type):
        whole = array.combine_chunks() if hasattr(array, "chunks") else array
        declared = whole.dictionary.drop_null().to_pylist()
        return Column(name, _objects(array.to_pylist()), declared, array.type.ordered)
    if not array.null_count and (numbers := np.asarray(array)).dtype.kind in "biuf":
        return Column(name, numbers.astype(float), source=numbers)
    return Column(name, _objects(array.to_pylist()))


def _pandas_column(name: Hashable, series: Any) -> Column:
    if _is_arrow_dictionary(getattr(series.dtype, "pyarrow_dtype", None)):
        return _arrow_column(name, series.array.__arrow_array__())
    if series.dtype.kind in "biuf":
        return Column(name, series.to_numpy(float, na_value=np.nan), source=series)
    values, categories = _objects(series.tolist()), getattr(series.dtype, "categories", None)
    if categories is None:
        return Column(name, values)
    return Column(name, values, categories.tolist(), bool(series.dtype.ordered))


def _has_polars_numbers(series: Any) -> bool:
    return series.dtype.is_numeric() or str(series.dtype) == "Boolean"


def _polars_column(series: Any) -> Column:
    if _has_polars_numbers(series):
        return Column(series.name, series.cast(float).to_numpy(), source=series)
    kind, values = type(series.dtype).__name__, _objects(series.to_list())
    if kind == "Enum":
        return Column(series.name, values, series.dtype.categories.to_list())
    return Column(series.name, values, [] if kind == "Categorical" else None)


def _frame_columns(X: Any) -> list[Column] | None:
    if hasattr(X, "iloc") and X.ndim == 2 and X.size:
        return [_pandas_column(name, series) for name, series in X.items()]
    if type(X).__module__.startswith("polars") and hasattr(X, "iter_columns") and all(X.shape):
        return list(map(_polars_column, X.iter_columns()))
    if type(X).__module__.startswith("pyarrow") and hasattr(X, "columns") and all(X.shape):
        return list(map(_arrow_column, X.column_names, X.columns))
    return None


def _number_columns(X: Any, numbers: Array) -> list[Column]:
    sources = np.asarray(X, object if isinstance(X, list | tuple) else None).T
    return [Column(k, values, source=sources[k]) for k, values in enumerate(numbers.T)]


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
            return Table(names, None, columns.copy)
        return Table(names, np.array([column.values for column in columns]).T, columns.copy)
    if isinstance(X, np.ma.MaskedArray):
        X = np.array(X.tolist(), object)  # A masked value becomes None.
    if not _has_other_than_numbers(X):
        numbers = validate_data(model, X, reset=reset, dtype=np.float64, ensure_all_finite=False)
        return Table(list(range(numbers.shape[1])), numbers, partial(_number_columns, X, numbers))
    # Left to itself, NumPy would turn the numbers and the gaps of a list into text.
    array = np.asarray(X, None if isinstance(X, np.ndarray) else object)
    validate_data(model, X, reset=reset, skip_check_array=True)
    columns = [Column(k, _objects(values)) for k, values in enumerate(array.T)]
    return Table([column.name for column in columns], None, columns.copy)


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
