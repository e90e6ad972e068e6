"""Warnings for a model that runs without an error but whose predictions mean little."""

import warnings

import numpy as np

from pqc_embed._types import Array
from pqc_embed.circuits.ansatz import Ansatz, Hierarchical
from pqc_embed.circuits.noise import Depolarizing, Noise

# If noise leaves only this fraction of the signal, it takes about 10,000 shots for each row to see
# the signal at all.
_MIN_SIGNAL = 0.02


def warn_if_clipped(table: Array, bounds: Array) -> None:
    varied = bounds[0] < bounds[1]
    outside = ((table < bounds[0]) | (table > bounds[1]))[:, varied]
    # Only non-zero values count. A change of units leaves zeros where they are, and most pixels of
    # an image are zero, so they would hide the mistake.
    nonzero_outside = outside[table[:, varied] != 0]
    if nonzero_outside.size and (share := np.mean(nonzero_outside)) > 0.5:
        warnings.warn(
            f"{share:.0%} of the non-zero values in `X` lie outside the range seen in training, "
            "and are clipped. Give `X` the units and the preprocessing that it had in `fit`.",
            stacklevel=4,
        )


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
