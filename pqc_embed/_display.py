"""Draws tables and progress bars in terminals and notebooks."""

import inspect
import sys
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from html import escape
from typing import ClassVar

from tqdm import TqdmWarning

with warnings.catch_warnings():
    # tqdm warns in a notebook without ipywidgets, but its text bar serves just as well there.
    warnings.simplefilter("ignore", TqdmWarning)
    from tqdm.auto import tqdm

# By default, a progress bar appears only after this many seconds.
_PATIENCE = 3


def _without(names: Iterable[str], owner: object) -> list[str]:
    hidden = getattr(owner, "_internal", "").split()
    return [name for name in names if name not in hidden]


class _HidingInternals(type):
    def __dir__(cls) -> list[str]:
        return _without(super().__dir__(), cls)


class WithInternals(metaclass=_HidingInternals):
    """Keeps the names in `_internal`, which only the package uses, out of completion and `help`."""

    _internal: ClassVar[str] = ""

    def __dir__(self) -> list[str]:
        return _without(super().__dir__(), self)


def hide_annotations(value: object) -> None:
    """Have `help` show a function or a class without annotations, which would fill the screen."""
    names = dir(value) if isinstance(value, type) else []
    for each in [value, *(getattr(value, name, None) for name in names)]:
        if inspect.isfunction(each) and each.__module__.startswith("pqc_embed"):
            signature = inspect.signature(each)
            plain = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
            vars(each)["__signature__"] = inspect.Signature(plain)


class Summarised(WithInternals):
    """A base class for objects that show as a table in a notebook."""

    def _table(self) -> tuple[str, Sequence[Sequence[str]]]:
        """Return the title and the rows. The first cell of each row is its heading."""
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return html_table(*self._table())


def html_table(title: str, rows: Sequence[Sequence[str]]) -> str:
    body = "".join(
        f"<tr><th>{escape(head)}</th>{''.join(f'<td>{escape(c)}</td>' for c in cells)}</tr>"
        for head, *cells in rows
    )
    return f"<table><caption>{escape(title)}</caption>{body}</table>"


class Tabular(Summarised):
    """A base class for results that also print as that table, aligned."""

    def __repr__(self) -> str:
        title, rows = self._table()
        return "\n".join([title, *("  " + line for line in text_table(rows).splitlines())])


def text_table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def plot_text(text: Hashable) -> str:
    """Keep Matplotlib from reading a user's text as mathematics or as a hidden label."""
    plain = str(text).replace("$", r"\$")
    return " " + plain if plain.startswith("_") else plain


def _is_watched() -> bool:
    """Return whether a person is likely to see standard error, in a terminal or a notebook."""
    with suppress(Exception):  # The stream may be missing, closed, or a logger's stand-in.
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    return False


def _harmless(method: Callable[..., object]) -> Callable[..., object]:
    def attempt(*args: object, **kwargs: object) -> object:
        with suppress(Exception):
            return method(*args, **kwargs)
        return None

    return attempt


class _Bar(tqdm):
    """A bar that raises no error, so that a broken stream or setting cannot end a computation."""

    # tqdm leaves these unset in a bar that is disabled or that fails to start.
    n, desc = 0, ""

    def __init__(self, **options: object) -> None:
        try:
            super().__init__(**options)
        except Exception:
            self.disable = True

    # tqdm would keep its own lock after an error in `display`, so that is caught where it arises.
    display = _harmless(tqdm.display)
    update = _harmless(tqdm.update)
    close = _harmless(tqdm.close)


def progress_bar(
    total: int | None, done: int, show: bool | None, unit: str = "step", purpose: str = "training"
) -> tqdm:
    """Return a progress bar that starts at `done` out of `total`.

    If `show` is None, the bar appears after a few seconds, and only in a terminal or a notebook.
    """
    shown, delay = (_is_watched(), _PATIENCE) if show is None else (show, 0)
    # Passing disable=False would override the environment's TQDM_DISABLE.
    hidden = {} if shown else {"disable": True}
    return _Bar(
        total=total, initial=done, unit=unit, desc=purpose, delay=delay, miniters=0, **hidden
    )


@contextmanager
def status_line() -> Iterator[Callable[[str], None]]:
    """Yield a function that shows a status message with the elapsed time.

    Outside a terminal or a notebook, the line is written only when the message changes, so that it
    does not fill a log.
    """
    bars: list[tqdm] = []

    def show(status: str) -> None:
        if not bars:
            bars.append(_Bar(desc=status, bar_format="{desc} [{elapsed}]", leave=False))
        elif status != bars[0].desc or _is_watched():
            bars[0].set_description_str(status)

    try:
        yield show
    finally:
        for bar in bars:
            bar.close()
