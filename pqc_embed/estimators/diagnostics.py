"""Warnings for when a model runs without an error, and yet its answers mean little."""

import warnings

import numpy as np

from pqc_embed._types import Array
from pqc_embed.circuits.ansatz import Ansatz, Hierarchical
from pqc_embed.circuits.noise import Depolarizing, Noise

_FAINT = 0.02  # Such a signal needs about 10,000 shots a row to show at all.


def warn_if_clipped(table: Array, bounds: Array) -> None:
    varied = bounds[0] < bounds[1]
    outside = ((table < bounds[0]) | (table > bounds[1]))[:, varied]
    # Other units leave zeros where they are, and in an image most pixels are zero.
    telling = outside[table[:, varied] != 0]
    if telling.size and (share := np.mean(telling)) > 0.5:
        warnings.warn(
            f"{share:.0%} of the non-zero values in `X` lie outside the range seen in training, "
            "and are clipped. Give `X` the units and the preprocessing that it had in `fit`.",
            stacklevel=4,
        )


def _noisy_gates(ansatz: Hierarchical, scope: str) -> int:
    """Return how many gates' noise a signal meets on its way to the output."""
    if scope == "register":
        return ansatz.votes * ansatz.classes * len(ansatz.gates)
    depth = [0] * ansatz.n_qubits
    for gate in ansatz.gates:
        after = 1 + max(depth[qubit] for qubit in gate.qubits)
        for qubit in gate.qubits:
            depth[qubit] = after
    return max(depth)


def warn_if_drowned(ansatz: Ansatz, noise: Noise) -> None:
    if isinstance(ansatz, Hierarchical) and isinstance(noise, Depolarizing):
        n_gates = _noisy_gates(ansatz, noise.scope)
        if (signal := noise.lam**n_gates) < _FAINT:
            warnings.warn(
                f"`noise` leaves almost no signal: {signal:.1e} of it, after {n_gates:,} gates at "
                f"lam={noise.lam}. Fit with qubits_per_feature=1, or use less noise.",
                stacklevel=4,
            )
