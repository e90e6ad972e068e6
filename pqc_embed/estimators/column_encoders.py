"""Turns one column into features: numbers without gaps, which can then be scaled to angles.

Model files store these classes' names and fields, so they must keep them.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from sklearn.model_selection import KFold
from sklearn.preprocessing import TargetEncoder

from pqc_embed import _storage
from pqc_embed._types import Array
from pqc_embed.estimators import written_dates
from pqc_embed.estimators.category_names import as_names, name_of
from pqc_embed.estimators.column_values import (
    FEW_VALUES,
    ColumnError,
    as_floats,
    has_zone,
    in_order,
    utc_offset,
)
from pqc_embed.estimators.tables import Column

# A column has long tails if its middle half covers less than this share of its range.
_NARROW_MIDDLE = 0.15
_QUANTILES = 64
# A column identifies its rows if it has at least this many, and this share of them are distinct.
_FEWEST_NAMED_ROWS, _DISTINCT_SHARE = 20, 0.9
_FOLDS = 5
# A target in [0, 1] has a long tail if its mean is below the first number. The second is the share
# of that mean which keeps a logarithm finite.
_LOW_MEAN, _FLOOR = 0.1, 0.01
_YEAR = 365.2425
# These are the lengths of a day, a week and a year, in days.
_CYCLES = (1.0, 7.0, _YEAR)
# The first Monday of 1970 was its fifth day, and a week counts from there.
_FIRST_MONDAY = 4


@dataclass(frozen=True)
class Nothing:
    """A column that was empty in training. Its one feature is constant."""

    width = 1

    def __call__(self, column: Column) -> Array:
        return np.zeros((len(column.values), 1))

    def is_sound(self) -> bool:
        return True


@dataclass(frozen=True)
class Quantity:
    """A column of numbers, dates or durations.

    Attributes:
        kind: Which of those it holds.
        fills: What a gap becomes in each feature, or None if gaps are refused.
        flagged: Whether a last feature tells the gaps from the values.
        quantiles: If the tails are long, some values and their ranks. The first feature is then the
            sum of a value's rank and its place in the range, which keeps detail in bulk and tail.
        cycles: For dates, the lengths of cycles in days. The place in each is a further feature.
        zoned: Whether the dates, or the times of day, have a time zone.
        day_first: Whether dates such as 03/04/2023 begin with the day, or None if they are refused.
    """

    kind: str = "numbers"
    fills: tuple[float, ...] | None = None
    flagged: bool = False
    quantiles: Array | None = None
    cycles: tuple[float, ...] = ()
    zoned: bool = False
    day_first: bool | None = None

    @classmethod
    def learn(cls, column: Column, kind: str, kept: Array, may_reshape: bool) -> Self:
        day_first = written_dates.has_day_first(column.values[kept]) if kind == "dates" else None
        column = in_order(column, day_first)
        floats = as_floats(column, kind)[kept]
        cells = column.values[kept][~np.isnan(floats)]
        zoned = kind != "numbers" and has_zone(cells, kind)
        values = floats[~np.isnan(floats)]
        if zoned and kind == "durations":
            values = _times_in_utc(values, cells)
        cycles = [
            days
            for days in (_CYCLES if kind == "dates" else ())
            if np.ptp(values) > 2 * days and np.ptp(values % days) > 1e-6
        ]
        quantiles = _quantiles_of_long_tails(values) if may_reshape else None
        flagged = len(values) < len(floats)
        found = cls(kind, None, flagged, quantiles, tuple(cycles), zoned, day_first)
        fills = np.quantile(found._features(values), 0.5, axis=0, method="lower")
        return replace(found, fills=tuple(fills.tolist()))

    @property
    def width(self) -> int:
        return 1 + len(self.cycles) + self.flagged

    def _features(self, values: Array) -> Array:
        places = [(values - _FIRST_MONDAY * (days == 7)) % days for days in self.cycles]
        if self.quantiles is not None:
            low, high = self.quantiles[0, [0, -1]] / 2
            values = np.interp(values, *self.quantiles) + (values / 2 - low) / (high - low)
        return np.column_stack([values, *places])

    def __call__(self, column: Column) -> Array:
        column = in_order(column, self.day_first)
        values = as_floats(column, self.kind)
        gaps = np.isnan(values)
        # Times of day without `zoned` are read on their own clocks, with a warning if they have a
        # zone, because a stored model may have been trained on them in that way.
        if (self.zoned or self.kind == "dates") and not gaps.all():
            if has_zone(column.values[~gaps], self.kind) != self.zoned:
                rule = "a time zone" if self.zoned else "no time zone"
                raise ColumnError(f"must have {rule}, as in training. Use tz_localize, or tzinfo.")
            if self.kind == "durations":
                values[~gaps] = _times_in_utc(values[~gaps], column.values[~gaps])
        features = self._features(values)
        if gaps.any():
            if self.fills is None:
                raise ColumnError(
                    "has missing values (NaN), and this model has nothing to put in their place: "
                    "it has scale=False or an `image_shape`, or is from a file before version 4. "
                    "Fill them, with SimpleImputer say."
                )
            features[gaps] = self.fills
        return np.column_stack([features, gaps]) if self.flagged else features

    def is_sound(self) -> bool:
        quantiles = np.eye(2)[[1, 1]] if self.quantiles is None else self.quantiles
        return bool(
            self.kind in ("numbers", "dates", "durations")
            and (self.fills is None or len(self.fills) == 1 + len(self.cycles))
            and np.isfinite([*(self.fills or ()), *quantiles.flat]).all()
            and set(self.cycles) <= set(_CYCLES)
            and isinstance(self.flagged, bool)
            and isinstance(self.day_first, bool | None)
            and len(quantiles) == 2 <= quantiles.shape[1]
            and (quantiles[:, 1:] > quantiles[:, :-1]).all()
        )


def _times_in_utc(seconds: Array, times: Array) -> Array:
    return (seconds - np.array([utc_offset(each, "durations") for each in times])) % 86400


def _quantiles_of_long_tails(values: Array) -> Array | None:
    low, lower, upper, high = np.quantile(values / 2, [0, 0.25, 0.75, 1])
    if upper - lower >= _NARROW_MIDDLE * (high - low) or len(np.unique(values)) <= 2:
        return None
    ordered = np.sort(values)
    points = np.unique(np.quantile(ordered, np.linspace(0, 1, _QUANTILES), method="lower"))
    ranks = (ordered.searchsorted(points, "left") + ordered.searchsorted(points, "right")) / 2
    return np.array([points, ranks / len(ordered)])


@dataclass(frozen=True)
class Categories:
    """A column of names.

    Attributes:
        names: The known categories.
        codes: The features of each, one a row. The last row is for gaps and unknown names.
        source: If the codes are means of the target, a checksum of the rows that they came from.
        floor: If the target has a long tail, the codes are the logarithms of its means plus this.
            Categories tend to multiply such a target, and large means would pass for outliers.
    """

    names: tuple[str, ...]
    codes: Array
    source: str | None = None
    floor: float | None = None

    @classmethod
    def learn(cls, column: Column, kept: Array, targets: Array, stream: bool) -> Self:
        """`targets` has a row for each kept row. `stream` says that more rows will follow."""
        # A reader that takes a long file in chunks may give "01" in one chunk and 1 in the next.
        cells = column.cells()[kept]
        texts = {cell for cell in cells if isinstance(cell, str)}
        given = as_names(Column(column.name, cells), texts)
        present = [name for name in given if name is not None]
        seen, declared = set(present), [name_of(each) for each in column.declared or ()]
        is_identifier = len(seen) > _DISTINCT_SHARE * len(present) and not column.ordered
        if len(present) >= _FEWEST_NAMED_ROWS and is_identifier:
            raise ColumnError(
                f"has {len(seen):,} distinct names in {len(present):,} rows, such as "
                f"{present[0]!r}, so no row tells anything of another. Drop it, or give more rows."
            )
        names = sorted(seen.union(declared) if stream else seen)
        draft = cls(tuple(declared if column.ordered else names), np.zeros(0))
        index, n = draft._positions(given), len(draft.names)
        if n > FEW_VALUES and not column.ordered:
            has_long_tail = len(np.unique(targets)) > 2 and targets.mean() < _LOW_MEAN
            floor = _FLOOR * float(targets.mean()) if has_long_tail else None
            codes = _target_means(index, targets, n, floor)
            return replace(draft, codes=codes, source=_checksum(index, targets), floor=floor)
        has_gaps = len(present) < len(given)
        is_single = column.ordered or n <= 2
        codes = np.arange(n, dtype=float)[:, None] if is_single else np.eye(n)
        # A gap takes the mean of the codes, which favours no category.
        codes = np.vstack([codes, codes[index[index < n]].mean(axis=0) if present else codes[0]])
        return replace(
            draft, codes=np.column_stack([codes, np.arange(n + 1) == n]) if has_gaps else codes
        )

    @property
    def width(self) -> int:
        return self.codes.shape[1]

    def _positions(self, names: list[str | None]) -> Array:
        position: dict[str | None, int] = {name: k for k, name in enumerate(self.names)}
        return np.array([position.get(name, len(self.names)) for name in names], int)

    def __call__(self, column: Column) -> Array:
        return self.codes[self._positions(as_names(column, self.names))]

    def for_training(self, column: Column, kept: Array, targets: Array) -> Array:
        """Return the features. On the rows that gave the codes, no row sees its own target."""
        index = self._positions(as_names(column, self.names))
        features, rows = self.codes[index], np.flatnonzero(kept)
        if self.source is not None and self.source == _checksum(index[rows], targets):
            folds = KFold(min(_FOLDS, len(rows)), shuffle=True, random_state=0)
            for train, test in folds.split(rows) if len(rows) > 1 else ():
                known = index[rows[train]], targets[train]
                means = _target_means(*known, len(self.names), self.floor)
                features[rows[test]] = means[index[rows[test]]]
        return features

    def is_sound(self) -> bool:
        return bool(
            all(isinstance(name, str) for name in self.names)
            and len(set(self.names)) == len(self.names) == len(self.codes) - 1
            and self.codes.ndim == 2
            and np.isfinite(self.codes).all()
            and (self.floor is None or 0 < self.floor < 1)
        )


def _checksum(index: Array, targets: Array) -> str:
    return _storage.checksum([_storage.encode(index.astype(float)), _storage.encode(targets)])


def _target_means(index: Array, targets: Array, n_names: int, floor: float | None) -> Array:
    """Return each category's mean of each target, drawn towards the mean of all rows."""
    everything = np.arange(n_names + 1)[:, None]
    encoder = TargetEncoder(target_type="continuous")
    means = np.hstack([encoder.fit(index[:, None], y).transform(everything) for y in targets.T])
    return means if floor is None else np.log(means.clip(0) + floor)


Encoder = Nothing | Quantity | Categories
