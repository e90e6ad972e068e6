"""Reads the dates in text that have only one reading.

A date that begins with its year, or names its month in English, has one reading by itself. One such
as 03/04/2023 has two, unless another in its column has a day above 12. A year of two digits leaves
the century open, and is never read.
"""

import re
from collections.abc import Iterable
from datetime import datetime

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {"sept": 9} | {
    word: number for number, name in enumerate(_NAMES.split(), 1) for word in (name, name[:3])
}
_TIME = (
    r"(?:,?[T ](?P<hour>\d\d?)(?P<minutes>:\d\d(?::\d\d(?:\.\d+)?)?) ?(?P<half>[ap]m)?"
    r" ?(?P<zone>(?-i:Z)|[-+]\d\d:?\d\d)?)?"
)
_ISO = re.compile(r"\d{4}-\d{2}(-\d{2}([T ].*)?)?")
_ONE_READING = (
    r"(?P<year>\d{4})([/.-])(?P<month>\d\d?)\2(?P<day>\d\d?)",
    r"(?P<day>\d\d?)\.?[ /-](?P<month>[a-z]+)[.,]?[ /-](?P<year>\d{4})",
    r"(?P<month>[a-z]+)\.? (?P<day>\d\d?),? (?P<year>\d{4})",
)
_YEAR_LAST = {
    True: r"(?P<day>\d\d?)([/.-])(?P<month>\d\d?)\2(?P<year>\d{4})",
    False: r"(?P<month>\d\d?)([/.-])(?P<day>\d\d?)\2(?P<year>\d{4})",
}
# These are the forms that a column may hold, by whether it is known to put the day first.
_FORMS = {
    day_first: [re.compile(form + _TIME, re.IGNORECASE) for form in (*_ONE_READING, *more)]
    for day_first, more in [(None, []), *((first, [form]) for first, form in _YEAR_LAST.items())]
}


def _as_iso(parts: re.Match[str]) -> str:
    month, hour = int(_MONTHS.get(parts["month"].lower(), parts["month"])), int(parts["hour"] or 0)
    if parts["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(parts.string)
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    clock = f"{hour:02}{parts['minutes'] or ':00'}{parts['zone'] or ''}"
    return f"{parts['year']}-{month:02}-{int(parts['day']):02}T{clock}"


def read(text: str, day_first: bool | None = None) -> datetime:
    """Return the moment that `text` stands for, or raise a ValueError."""
    for form in _FORMS[day_first]:
        if parts := form.fullmatch(text):
            return datetime.fromisoformat(_as_iso(parts))
    if parts := _ISO.fullmatch(text):
        return datetime.fromisoformat(text if parts[1] else f"{text}-01")
    raise ValueError(text)


def has_day_first(values: Iterable[object]) -> bool | None:
    """Return whether the dates that end in their year begin with the day, if they show it."""
    texts = (value.strip() for value in values if isinstance(value, str))
    found = [parts for text in texts if (parts := _FORMS[True][-1].fullmatch(text))]
    first, second = (any(int(parts[name]) > 12 for parts in found) for name in ("day", "month"))
    return None if first == second else first
