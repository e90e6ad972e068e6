"""Prints the experiments' tables, and saves each figure with a CSV file of its numbers."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from pqc_embed._display import text_table

Record = dict[str, Any]


def new_figure(rows: int, columns: int, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.2 * columns, 3.2 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def save(figure: Figure, records: Sequence[Mapping[str, object]], folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / f"{name}.csv", "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(records[0]))
        writer.writeheader()
        writer.writerows(records)
    figure.savefig(folder / f"{name}.png", dpi=120)
    print(f"Saved {folder / name}.png and .csv")


def print_table(records: Sequence[Record]) -> None:
    cells = [[f"{v:.4f}" if isinstance(v, float) else str(v) for v in r.values()] for r in records]
    print(text_table([[key.replace("_", " ") for key in records[0]], *cells]))


def by_step(settings: Record, **curves: Iterable[float]) -> list[Record]:
    """Return one record per step, holding the settings and each curve's value."""
    return [
        {**settings, "step": step, **dict(zip(curves, values, strict=True))}
        for step, values in enumerate(zip(*curves.values(), strict=True))
    ]


def column(records: Sequence[Record], key: str) -> list[float]:
    return [record[key] for record in records]
