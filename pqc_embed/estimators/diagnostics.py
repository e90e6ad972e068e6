"""Warnings for a model that runs without an error but whose predictions mean little."""

import warnings
from collections.abc import Hashable, Sequence
from itertools import compress

import numpy as np

from pqc_embed._types import Array
from pqc_embed.circuits.ansatz import Ansatz, Hierarchical
from pqc_embed.circuits.noise import Depolarizing, Noise
from pqc_embed.estimators.column_encoders import Categories, Encoder, Nothing
from pqc_embed.estimators.column_values import as_floats, as_names
from pqc_embed.estimators.table_encoding import TableEncoding
from pqc_embed.estimators.tables import Column, Table

# If noise leaves only this fraction of the signal, it takes about 10,000 shots for each row to see
# the signal at all.
_MIN_SIGNAL = 0.02
# In fewer rows than this, a column that differs from training may do so by chance.
_ENOUGH_ROWS = 20
_NEARLY_ALL = 0.9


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


def _unknown_names(encoder: Categories, column: Column, training: bool) -> str | None:
    names, known = [name for name in as_names(column) if name is not None], set(encoder.names)
    unknown = [name for name in names if name not in known]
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
    if len(names) >= _ENOUGH_ROWS and len(unknown) > len(names) / 2:
        return (
            f"mostly has unknown categories, such as {unknown[0]!r}, which are treated as missing. "
            "Check that it is written as it was in training."
        )
    return None


def _lost_detail(encoder: Encoder, column: Column, training: bool) -> str | None:
    if isinstance(encoder, Categories):
        return _unknown_names(encoder, column, training)
    if isinstance(encoder, Nothing):
        has_values = training and any(name is not None for name in as_names(column))
        return "was empty at first, so it is ignored. Fit anew." if has_values else None
    if encoder.flagged:
        return None
    gaps = np.isnan(as_floats(column, encoder.kind))
    if training and gaps.any():
        return (
            "had no gaps at first, so its gaps are only filled with its median. To learn from "
            "them, fit anew, or start with a batch that has some."
        )
    if len(gaps) >= _ENOUGH_ROWS and gaps.mean() > 0.5:
        return "is mostly missing, but was complete in training. Its median stands in. Check it."
    return None


def warn_if_detail_is_lost(encoding: TableEncoding, table: Table, training: bool) -> None:
    """Warn of values that the encoding has no place for. `training` says that training goes on."""
    if table.numbers is not None and encoding.is_plain and not np.isnan(table.numbers).any():
        return
    pairs = zip(encoding.encoders, table.columns(), strict=True)
    found = ((column.name, _lost_detail(encoder, column, training)) for encoder, column in pairs)
    if problems := [f"In `X`, the column {name!r} {problem}" for name, problem in found if problem]:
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
    if isinstance(ansatz, Hierarchical) and isinstance(noise, Depolarizing):
        n_gates = _noisy_gates(ansatz, noise.scope)
        if (signal := noise.lam**n_gates) < _MIN_SIGNAL:
            warnings.warn(
                f"`noise` leaves almost no signal: {signal:.1e} of it, after {n_gates:,} gates at "
                f"lam={noise.lam}. Fit with qubits_per_feature=1, or use less noise.",
                stacklevel=4,
            )
