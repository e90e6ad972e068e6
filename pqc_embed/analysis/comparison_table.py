"""Displays a comparison as a table, in which a row may give a reason in place of its numbers."""

import secrets
import sys
from html import escape
from numbers import Integral
from os import PathLike
from typing import Any

from pqc_embed import _storage
from pqc_embed._display import Tabular, text_table
from pqc_embed._types import Seed

Record = dict[str, Any]


KIND = "report"
_LIBRARIES = "pqc_embed", "pennylane", "numpy", "scipy"


def provenance(seed: Seed, **settings: object) -> dict[str, Any]:
    """Return what it takes to make a report again. A generator as `seed` leaves no number."""
    versions = {name: sys.modules[name].__version__ for name in _LIBRARIES}
    return {
        "versions": versions,
        "seed": int(seed) if isinstance(seed, Integral) else None,
        **settings,
    }


def known_seed(seed: Seed) -> Seed:
    """Return `seed`, or for None a new number, which a report can state."""
    return secrets.randbits(63) if seed is None else seed


class Report(Tabular):
    """A table that can say why a method does not apply.

    Such a row has only two cells, the name and the reason. The reason spans the other columns.
    The report's notes follow the table.
    """

    _notes: tuple[str, ...]
    provenance: dict[str, Any]
    _names: dict[str, str]

    def save(self, path: str | PathLike[str]) -> None:
        """Write the report to a JSON file, which `pe.load` reads."""
        _storage.write(_storage.as_path("path", path), KIND, self._content())

    def _content(self) -> dict[str, Any]:
        return {"class": type(self).__name__, "fields": _storage.encode(vars(self))}

    def _method_name(self, label: str) -> str:
        return self._names.get(label, label)

    def __repr__(self) -> str:
        title, rows = self._table()
        width = len(rows[0])
        cells = [row if len(row) == width else [row[0], *[""] * (width - 1)] for row in rows]
        indent = max(len(row[0]) for row in rows)
        lines = [
            line if len(row) == width else f"{row[0]:{indent}}  does not apply: {row[1]}"
            for row, line in zip(rows, text_table(cells).splitlines(), strict=True)
        ]
        return "\n  ".join([title, *lines, *self._notes])

    def _repr_html_(self) -> str:
        title, rows = self._table()
        span, body = len(rows[0]) - 1, ""
        for head, *cells in rows:
            rest = "".join(f"<td>{escape(cell)}</td>" for cell in cells)
            if len(cells) < span:
                rest = f'<td colspan="{span}">does not apply: {escape(cells[0])}</td>'
            body += f"<tr><th>{escape(head)}</th>{rest}</tr>"
        notes = "".join(f"<p>{escape(note)}</p>" for note in self._notes)
        return f"<table><caption>{escape(title)}</caption>{body}</table>{notes}"
