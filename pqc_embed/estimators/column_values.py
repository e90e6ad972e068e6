"""Reads a column's values as numbers, dates or durations, and tells which they are."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from numbers import Complex, Number, Real
from typing import Any

import numpy as np

from pqc_embed._types import Array
from pqc_embed.estimators import written_dates
from pqc_embed.estimators.tables import Column

# Among numbers or dates, these stand for a gap. Among names, they are names like any other.
_GAP_MARKS = frozenset(["?", "-", "na", "n/a", "#n/a", "#na", "<na>", "nan", "nat", "none", "null"])
_CLOCK_TIME = re.compile(r"\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d:\d\d)?")
_OTHER_DATE = re.compile(
    r"(\d{1,4}([/.-])\d{1,2}\2\d{1,4}|\d\d?[ -][a-z]{3,9}[ -]\d{2,4}"
    r"|[a-z]{3,9} \d\d?,? \d{4})( .*)?",
    re.IGNORECASE,
)
_DECORATED_NUMBER = re.compile(r"[-+<>$€£¥ ]*\d[\d.,' ]*([%$€£]|[^\W\d]{1,3})?")
_EPOCH = datetime(1970, 1, 1)
# A column of text with at most this many values holds categories, even if some look like numbers.
FEW_VALUES = 10


class ColumnError(ValueError):
    """What is wrong with a column, and the remedy, as the words that follow its name."""


class CellTypeError(ColumnError):
    """A column holds lists or the like, for which scikit-learn's conventions ask a TypeError."""


def _number(value: Any) -> float:
    if isinstance(value, str) and "_" in value:  # Python would read the code "1_2" as 12.
        raise ValueError(value)
    if isinstance(value, str) and value.lower() in ("true", "false"):
        return float(value.lower() == "true")
    return float(value)


def _time_or_duration(value: Any) -> time | timedelta:
    if isinstance(value, str) and _CLOCK_TIME.fullmatch(value):
        value = time.fromisoformat(value)
    if not isinstance(value, time | timedelta):
        raise TypeError(value)
    return value


def _seconds(value: Any) -> float:
    """Return a duration, or a time of day on its own clock, in seconds."""
    span = _time_or_duration(value)
    if isinstance(span, time):
        span = datetime.combine(_EPOCH, span, None) - _EPOCH
    return span.total_seconds()


def _moment(value: Any) -> datetime:
    if isinstance(value, str):
        value = written_dates.read(value)
    if type(value).__name__ == "Period":  # A period of pandas counts as its first moment.
        value = value.start_time
    if not isinstance(value, date):
        raise TypeError(value)
    return value if isinstance(value, datetime) else datetime.combine(value, time())


def _days(value: Any) -> float:
    """Return the days since 1970. A time in a zone is taken in UTC."""
    moment = _moment(value)
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp() / 86400


_READERS: dict[str, Callable[[Any], float]] = {
    "numbers": _number,
    "dates": _days,
    "durations": _seconds,
}


def read_as(value: object, kind: str) -> float | None:
    """Return the value as a float, which is NaN for a gap, or None if it is not of that kind."""
    if isinstance(value, str):
        value = value.strip()
    if value is None or (isinstance(value, str) and value.lower() in _GAP_MARKS):
        return np.nan
    try:
        return _READERS[kind](value)
    except (TypeError, ValueError):
        return None


def distinct(values: Array) -> list[Any]:
    """Return the values other than gaps, once each, in the order in which they first appear."""
    try:
        found = [value for value in dict.fromkeys(values.tolist()) if value is not None]
    except TypeError as error:
        raise CellTypeError(
            f"holds an {error}, but each cell of this argument must be a string, a number or a "
            "date. Give each cell one value."
        ) from None
    if any(isinstance(value, Complex) and not isinstance(value, Real) for value in found):
        raise ColumnError("is complex. Complex data not supported: split it into two columns.")
    return found


def in_order(column: Column, day_first: bool | None) -> Column:
    """Return the column with its written dates as moments, if the order of their parts is known."""
    if day_first is None or column.values.dtype != object:
        return column
    moments = {}
    for text in (value for value in distinct(column.values) if isinstance(value, str)):
        with suppress(ValueError):
            moments[text] = written_dates.read(text.strip(), day_first)
    values = np.array([moments.get(value, value) for value in column.values], object)
    return column._replace(values=values)


def as_floats(column: Column, kind: str) -> Array:
    """Return a column of "numbers", "dates" or "durations" as floats, with NaN for a gap."""
    if column.values.dtype != object and (kind == "numbers" or np.isnan(column.values).all()):
        floats = column.values
    else:
        values = column.values.tolist()
        read = {value: read_as(value, kind) for value in [None, *distinct(column.values)]}
        if strays := [value for value, found in read.items() if found is None and value == value]:
            raise ColumnError(f"must hold {kind}, got {strays[0]!r}. Correct or remove that value.")
        # Two times of day in different zones may be equal, though their clocks differ.
        floats = np.array([_seconds(v) if isinstance(v, time) else read[v] for v in values])
    if np.isinf(floats).any():
        raise ColumnError("holds infinity. Replace that with NaN, or with a large number.")
    return floats


def _clock(value: Any, kind: str) -> datetime | time:
    """Return a date or a time of day with its zone. A duration has none, like a plain midnight."""
    value = value.strip() if isinstance(value, str) else value
    found = _moment(value) if kind == "dates" else _time_or_duration(value)
    return time() if isinstance(found, timedelta) else found


def utc_offset(value: Any, kind: str) -> float | None:
    """Return the seconds by which one of the "dates" or "durations" is ahead of UTC, if known."""
    offset = _clock(value, kind).utcoffset()
    return None if offset is None else offset.total_seconds()


def names_a_zone(times: Array) -> bool:
    """Return whether any of these times of day has a zone, even one whose offset needs a date."""
    return any(_clock(each, "durations").tzinfo is not None for each in distinct(times))


def has_zone(values: Array, kind: str) -> bool:
    """Return whether a column of "dates" or "durations" without gaps has time zones."""
    found = {utc_offset(each, kind) is not None for each in distinct(values)}
    if len(found) > 1:
        raise ColumnError("has some times with a zone and some without. Give all of them one.")
    return True in found


def _refuse_if_mostly(values: list[Any], looks_so: Callable[[Any], object], problem: str) -> None:
    if sum(map(bool, map(looks_so, values))) > len(values) / 2:
        raise ColumnError(problem)


def kind_of(column: Column, numbered_categories: bool) -> str:
    """Return "numbers", "dates", "durations", "categories", or "nothing" for a column of gaps.

    `numbered_categories` says whether numbers of a categorical type count as categories.
    """
    if column.values.dtype != object:
        return "nothing" if np.isnan(column.values).all() else "numbers"
    values = distinct(column.values)
    if column.declared is not None and (values or column.declared):
        are_numbers = all(isinstance(value, Number) for value in values)
        return "numbers" if are_numbers and not numbered_categories else "categories"
    values = distinct(in_order(column, written_dates.has_day_first(values)).values)
    strays = {kind: [v for v in values if read_as(v, kind) is None] for kind in _READERS}
    if not any(strays.values()):
        return "categories" if len(values) > 1 else "nothing"
    for kind, others in strays.items():
        if not others:
            return kind
    if len(values) > FEW_VALUES:
        declare = "If they are categories, give the column a categorical type."
        _refuse_if_mostly(
            values,
            lambda value: read_as(value, "dates") is not None or _OTHER_DATE.fullmatch(str(value)),
            f"looks like dates, but {strays['dates'][0]!r} does not have exactly one reading. "
            f"Write it as 2024-12-31, or use pandas.to_datetime with a format. {declare}",
        )
        _refuse_if_mostly(
            values,
            lambda value: (
                read_as(value, "numbers") is not None or _DECORATED_NUMBER.fullmatch(str(value))
            ),
            f"looks like numbers, but {strays['numbers'][0]!r} is none. Remove units and "
            f"separators, and leave gaps empty. {declare}",
        )
    return "categories"
