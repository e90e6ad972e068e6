"""Chooses an encoder for each column of a table, and applies them all."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from typing import Any, Self, TypeVar

import numpy as np

from pqc_embed._types import Array
from pqc_embed.estimators.column_encoders import Categories, Encoder, Nothing, Quantity
from pqc_embed.estimators.column_values import (
    CellTypeError,
    ColumnError,
    as_floats,
    in_order,
    kind_of,
)
from pqc_embed.estimators.tables import Column, Table

T = TypeVar("T")

_ENCODERS = {kind.__name__: kind for kind in (Nothing, Quantity, Categories)}
_MOST_REPORTED = 50


def _for_each(function: Callable[[int, Column], T], columns: Iterable[Column]) -> list[T]:
    """Return the result for each column, or raise one error that names all that have a problem."""
    results, problems, has_wrong_type = [], [], False
    for position, column in enumerate(columns):
        try:
            results.append(function(position, column))
        except ColumnError as error:
            problems.append(f"\n- The column {column.name!r} {error}")
            has_wrong_type |= isinstance(error, CellTypeError)
    if not problems:
        return results
    more = f"\n- And {len(problems) - _MOST_REPORTED} more." * (len(problems) > _MOST_REPORTED)
    raise (TypeError if has_wrong_type else ValueError)(
        f"`X` has columns that cannot be used.{''.join(problems[:_MOST_REPORTED])}{more}"
    )


def _on_rows(column: Column, kept: Array) -> Column:
    return column._replace(values=column.values[kept], source=None)


def gaps_in(column: Column, encoder: Encoder) -> Array:
    """Return whether each value is a gap."""
    if isinstance(encoder, Quantity):
        return np.isnan(as_floats(in_order(column, encoder.day_first), encoder.kind))
    return np.array([cell is None for cell in column.cells()])


@dataclass(frozen=True)
class TableEncoding:
    """One encoder for each column. Each gives one feature or more, side by side."""

    encoders: tuple[Encoder, ...]

    @classmethod
    def numbers_only(cls, n_columns: int) -> Self:
        """Return the encoding that takes numbers as they are, and refuses everything else."""
        return cls((Quantity(),) * n_columns)

    @classmethod
    def learn(
        cls, table: Table, kept: Array, targets: Array, numbered_categories: bool, stream: bool
    ) -> Self:
        """Learn from the rows that are `kept`, whose `targets` have one column or more."""
        if table.numbers is not None and np.isfinite(table.numbers).all():
            medians = np.quantile(table.numbers[kept], 0.5, axis=0, method="lower")
            return cls(tuple(Quantity(fills=(median,)) for median in medians.tolist()))

        def encoder(_: int, column: Column) -> Encoder:
            kind = kind_of(_on_rows(column, kept), numbered_categories)
            if kind == "categories":
                return Categories.learn(column, kept, targets, stream)
            return Nothing() if kind == "nothing" else Quantity.learn(column, kind, kept, False)

        found = cls(tuple(_for_each(encoder, table.columns())))
        # Complete numbers are taken as they are, whichever type holds them.
        if found.is_plain:
            return found
        pairs = zip(found.encoders, table.columns(), strict=True)
        return cls(
            tuple(
                Quantity.learn(column, each.kind, kept, True)
                if isinstance(each, Quantity)
                else each
                for each, column in pairs
            )
        )

    @property
    def is_plain(self) -> bool:
        """Whether each feature is a column of numbers, unchanged."""
        return all(
            isinstance(each, Quantity)
            and (each.kind, each.flagged) == ("numbers", False)
            and each.quantiles is None
            for each in self.encoders
        )

    @property
    def column_of_feature(self) -> Array:
        return np.repeat(np.arange(len(self.encoders)), [each.width for each in self.encoders])

    @property
    def number_features(self) -> Array:
        """The positions of the features that hold a column's own numbers."""
        firsts = np.searchsorted(self.column_of_feature, np.arange(len(self.encoders)))
        return firsts[[getattr(each, "kind", None) == "numbers" for each in self.encoders]]

    def __call__(self, table: Table, training: tuple[Array, Array] | None = None) -> Array:
        """Return the features. To train on them, give the kept rows and their targets."""
        if table.numbers is not None and self.is_plain and np.isfinite(table.numbers).all():
            return table.numbers

        def encode(position: int, column: Column) -> Array:
            encoder = self.encoders[position]
            if training and isinstance(encoder, Categories):
                return encoder.for_training(column, *training)
            return encoder(column)

        return np.hstack(_for_each(encode, table.columns()))

    def gap_shares(self, table: Table, kept: Array) -> Array:
        """Return the share of gaps in each column, among the rows that are `kept`."""
        if table.numbers is not None:
            return np.isnan(table.numbers)[kept].mean(axis=0)
        shares = _for_each(
            lambda k, column: gaps_in(_on_rows(column, kept), self.encoders[k]).mean(),
            table.columns(),
        )
        return np.array(shares)

    def as_data(self) -> list[tuple[str, dict[str, Any]]]:
        return [(type(each).__name__, asdict(each)) for each in self.encoders]

    @classmethod
    def from_data(cls, data: Any) -> Self:
        encoders = tuple(_ENCODERS[name](**fields) for name, fields in data)
        if not all(each.is_sound() for each in encoders):
            raise ValueError("its encoding of the columns is wrong")
        return cls(encoders)
