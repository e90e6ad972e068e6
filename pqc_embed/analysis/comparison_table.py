"""Displays a comparison as a table, in which a row may give a reason in place of its numbers."""

from html import escape

from pqc_embed._display import Tabular, text_table

Record = dict[str, str | float | None]


class Report(Tabular):
    """A table that can say why a method does not apply.

    Such a row has only two cells, the name and the reason. The reason spans the other columns.
    The report's notes follow the table.
    """

    _notes: tuple[str, ...]
    _names: dict[str, str]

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
