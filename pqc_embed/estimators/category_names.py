"""Names a column's categories, and finds them again when a reader has changed their type.

A reader of CSV files chooses a column's type from the rows that it sees. So the category "01"
arrives as text beside "X9", as the integer 1 without it, and as the float 1.0 beside a gap. A model
stores only names, and a value belongs to the name that a reader could have turned into it.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Hashable
from contextlib import suppress
from decimal import Decimal
from numbers import Number
from typing import Any

from pqc_embed.estimators.column_values import ColumnError, distinct, read_as, utc_offset
from pqc_embed.estimators.tables import Column

_BOOLEANS = {"true": True, "false": False}
# This is how pandas writes a duration.
_DAYS_AND_TIME = re.compile(r"(-?\d+) days(?: \+?(\d\d:[0-5]\d:[0-5]\d(?:\.\d+)?))?")

# A key is a way to compare, and what is compared.
Key = tuple[str, Hashable]


def name_of(value: object) -> str:
    """Return a category's name. A gap turns a column of integers into floats, so 1.0 is "1"."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _float_keys(number: float) -> list[Key]:
    # The default parser of pandas may get the last digits of a fraction wrong.
    return [("float", number), ("rounded", number if number.is_integer() else f"{number:.12g}")]


def _number_in(text: str) -> Decimal | None:
    with suppress(ArithmeticError):
        if "_" not in text and not (number := Decimal(text)).is_nan():
            return number
    return None


def _keys(value: Any, text_as_number: bool) -> list[Key]:
    """Return what a value may stand for, with the closest reading first."""
    if isinstance(value, str):
        value = _BOOLEANS.get(value.strip().lower(), value.strip())
    if isinstance(value, bool):
        return [("boolean", value), ("exact", value)]
    if isinstance(value, Number):
        closest = _float_keys(value) if isinstance(value, float) else [("exact", value)]
        return [*closest, ("boolean", value)]
    if isinstance(value, str) and (number := _number_in(value)) is not None:
        return [("exact", number)] if text_as_number else []
    if isinstance(value, str) and (parts := _DAYS_AND_TIME.fullmatch(value)):
        seconds = 86400 * int(parts[1]) + (read_as(parts[2] or "00:00", "durations") or 0)
        return [("durations", (seconds, False))]
    for kind in "dates", "durations":
        if (place := read_as(value, kind)) is not None and place == place:
            offset = utc_offset(value, kind)
            if kind == "durations" and offset is not None:
                place = (place - offset) % 86400
            return [(kind, (place, offset is not None))]
    return []


def _names_by_key(names: Collection[str]) -> dict[Key, list[str]]:
    found = defaultdict(list)
    for name in names:
        keys = _keys(name, True)[:1]
        if (number := _number_in(name)) is not None:
            keys += _float_keys(float(number))
        for key in keys:
            found[key].append(name)
    return found


def _is_plain_number(name: str) -> bool:
    number = _number_in(name)
    return number is not None and name in (name_of(float(number)), str(number.to_integral()))


def as_names(column: Column, known: Collection[str]) -> list[str | None]:
    """Return the known name of each value, or its own if it has none, or None for a gap."""
    cells, known = column.cells(), set(known)
    distinct(cells)
    labels = [None if cell is None else (type(cell), name_of(cell)) for cell in cells]
    names = {label: label and label[1] for label in labels}
    # A number is looked up even if its own name is known, since 3.1 may have been "3.10" too.
    unsure = {
        label: cell
        for label, cell in zip(labels, cells, strict=True)
        if label and (isinstance(cell, Number) or label[1] not in known)
    }
    by_key = _names_by_key(known) if unsure else {}
    # The text "3.10" is not "3.1", unless the training column held numbers, which have no spelling.
    text_as_number = bool(unsure) and all(map(_is_plain_number, known))
    for label, cell in unsure.items():
        found = next((by_key[key] for key in _keys(cell, text_as_number) if key in by_key), [])
        if len(found) > 1:
            raise ColumnError(
                f"must tell the categories {sorted(found)} apart, got {cell!r}, which may be any "
                "of them. Read the column as text, with dtype=str in pandas.read_csv or "
                "infer_schema=False in polars.read_csv, and spell it as in training."
            )
        names[label] = found[0] if found else label[1]
    return [names[label] for label in labels]
