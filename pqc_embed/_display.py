"""Tables and progress bars for terminals and notebooks."""

import warnings
from collections.abc import Hashable, Sequence
from html import escape

from tqdm import TqdmWarning, tqdm


class Tabular:
    """Prints as an aligned table and displays as an HTML one."""

    def _table(self) -> tuple[str, Sequence[Sequence[str]]]:
        """Return the title and the rows, each led by its heading."""
        raise NotImplementedError

    def __repr__(self) -> str:
        title, rows = self._table()
        return "\n".join([title, *("  " + line for line in text_table(rows).splitlines())])

    def _repr_html_(self) -> str:
        title, rows = self._table()
        body = "".join(
            f"<tr><th>{escape(head)}</th>{''.join(f'<td>{escape(c)}</td>' for c in cells)}</tr>"
            for head, *cells in rows
        )
        return f"<table><caption>{escape(title)}</caption>{body}</table>"


def text_table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def plot_text(text: Hashable) -> str:
    """Keep Matplotlib from reading a user's text as mathematics or as a hidden label."""
    plain = str(text).replace("$", r"\$")
    return " " + plain if plain.startswith("_") else plain


def progress_bar(total: int | None, done: int, show: bool, unit: str = "step") -> tqdm:
    with warnings.catch_warnings():
        # Without ipywidgets, a notebook gets the text bar, which serves as well.
        warnings.simplefilter("ignore", TqdmWarning)
        from tqdm import auto
    return auto.tqdm(total=total, initial=done, disable=not show, unit=unit, desc="training")
