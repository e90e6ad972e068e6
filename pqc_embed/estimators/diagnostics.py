"""Warnings for a model that runs without an error but whose predictions mean little."""

import warnings
from collections.abc import Hashable, Sequence
from itertools import compress
from typing import cast

import numpy as np

from pqc_embed._types import Array
from pqc_embed.circuits.ansatz import Ansatz, Hierarchical
from pqc_embed.circuits.noise import Depolarizing, Noise
from pqc_embed.estimators.category_names import as_names
from pqc_embed.estimators.column_encoders import Categories, Encoder, Nothing, Quantity
from pqc_embed.estimators.column_values import names_a_zone
from pqc_embed.estimators.table_encoding import TableEncoding, gaps_in
from pqc_embed.estimators.tables import Column, Table

# If noise leaves only this fraction of the signal, it takes about 10,000 shots for each row to see
# the signal at all.
_MIN_SIGNAL = 0.02
# In fewer rows than this, a column may lie outside its training range by chance.
_ENOUGH_ROWS = 20
_NEARLY_ALL = 0.9
# A run of gaps that was less likely than this in training is taken for a mistake.
_UNLIKELY = 0.02


def warn_if_clipped(table: Array, bounds: Array, names: Sequence[Hashable]) -> None:
    varied = bounds[0] < bounds[1]
    outside = ((table < bounds[0]) | (table > bounds[1])) & varied
    # Only non-zero values count. A change of units leaves zeros where they are, and most pixels of
    # an image are zero, so they would hide the mistake.
    nonzero_outside = outside[(table != 0) & varied]
    if nonzero_outside.size and (share := np.mean(nonzero_outside)) > 0.5:
        what = f"{share:.0%} of the non-zero values in `X`"
    elif len(table) >= _ENOUGH_ROWS and (is_far := outside.mean(axis=0) > _NEARLY_ALL).any():
        what = f"Nearly all values in the columns {list(compress(names, is_far))} of `X`"
    else:
        return
    warnings.warn(
        f"{what} lie outside the range seen in training, and are clipped. Give `X` the units and "
        "the preprocessing that it had in `fit`.",
        stacklevel=4,
    )


def _folded(name: str) -> str:
    return "".join(name.split()).casefold()


def _mostly_lost(n_lost: int, n_rows: int, usual: float) -> bool:
    """Return whether most values are lost, beyond the `usual` share and beyond chance."""
    return n_lost > n_rows * (1 + usual) / 2 and usual**n_lost < _UNLIKELY


def _unknown_names(encoder: Categories, column: Column, usual: float, training: bool) -> str | None:
    names, known = as_names(column, encoder.names), set(encoder.names)
    unknown, n_gaps = [n for n in names if n is not None and n not in known], names.count(None)
    alike = {_folded(name): name for name in encoder.names} if unknown else {}
    for name in unknown:
        if _folded(name) in alike:
            return (
                f"has {name!r}, which differs from the known {alike[_folded(name)]!r} only by case "
                "or spaces. It is treated as missing. Spell it as it was in training."
            )
    if unknown and training:
        return (
            f"has new categories, such as {unknown[0]!r}, which are treated as missing. Fit anew, "
            "or give the first batch a categorical type that lists them all."
        )
    if unknown and (
        len(unknown) > (len(names) - n_gaps) / 2
        or _mostly_lost(len(unknown) + n_gaps, len(names), usual)
    ):
        return (
            f"mostly has unknown categories{' or gaps' * bool(n_gaps)}, such as {unknown[0]!r}, "
            "which are treated as missing. Check that it is written as it was in training."
        )
    return None


def _lost_detail(encoder: Encoder, column: Column, usual: float, training: bool) -> str | None:
    gaps = gaps_in(column, encoder)
    if isinstance(encoder, Nothing):
        has_values = training and not gaps.all()
        return "was empty at first, so it is ignored. Fit anew." if has_values else None
    if isinstance(encoder, Categories):
        if problem := _unknown_names(encoder, column, usual, training):
            return problem
    elif training and gaps.any() and not encoder.flagged:
        return (
            "had no gaps at first, so its gaps are only filled with its median. To learn from "
            "them, fit anew, or start with a batch that has some."
        )
    elif encoder.kind == "durations" and not encoder.zoned and names_a_zone(column.values[~gaps]):
        return (
            "has times of day with a zone, which is ignored because the model was fitted without "
            "one. Remove it, or fit anew on times with a fixed offset from UTC."
        )
    if _mostly_lost(int(gaps.sum()), len(gaps), usual):
        before = f"had {100 * usual:.2g}% gaps" if usual else "was complete"
        return f"is mostly missing, but {before} in training. Check that it was read rightly."
    return None


def warn_if_detail_is_lost(
    encoding: TableEncoding, gap_shares: Array | None, table: Table, training: bool
) -> None:
    """Warn of values that the encoding has no place for. `training` says that training goes on.

    `gap_shares` holds each column's share of gaps in training. If a model file lacks them, any
    share is taken as usual, except in a quantity that is known to have been complete.
    """
    if table.numbers is not None and encoding.is_plain and not np.isnan(table.numbers).any():
        return
    if gap_shares is None:
        gap_shares = np.array([not isinstance(e, Quantity) or e.flagged for e in encoding.encoders])
    problems = [
        f"In `X`, the column {column.name!r} {problem}"
        for encoder, column, usual in zip(
            encoding.encoders, table.columns(), gap_shares, strict=True
        )
        if (problem := _lost_detail(encoder, column, float(usual), training))
    ]
    if problems:
        warnings.warn("\n".join(problems), stacklevel=4)


def _noisy_gates(ansatz: Hierarchical, scope: str) -> int:
    """Return the number of gates whose noise weakens the signal on its way to the output.

    Noise on the whole register counts for every gate. For noise on each gate's own qubits, the
    count is the circuit's depth.
    """
    if scope == "register":
        return ansatz.votes * ansatz.classes * len(ansatz.gates)
    depth = [0] * ansatz.n_qubits
    for gate in ansatz.gates:
        after = 1 + max(depth[qubit] for qubit in gate.qubits)
        for qubit in gate.qubits:
            depth[qubit] = after
    return max(depth)


def warn_if_noise_hides_signal(ansatz: Ansatz, noise: Noise) -> None:
    is_built_in = isinstance(ansatz, Hierarchical) and not ansatz.has_users_gates
    if is_built_in and isinstance(noise, Depolarizing):
        n_gates = _noisy_gates(cast(Hierarchical, ansatz), noise.scope)
        if (signal := noise.lam**n_gates) < _MIN_SIGNAL:
            warnings.warn(
                f"`noise` leaves almost no signal: {signal:.1e} of it, after {n_gates:,} gates at "
                f"lam={noise.lam}. Fit with qubits_per_feature=1, or use less noise.",
                stacklevel=4,
            )
