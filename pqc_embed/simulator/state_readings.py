"""Reads Pauli expectation values from state vectors, and applies their sum for a gradient."""

from math import prod

import numpy as np

from pqc_embed import _checks
from pqc_embed._plain_types import Array
from pqc_embed.simulator import pauli_transfer, state_kernels
from pqc_embed.simulator.gate_fusion import ALL

# These are the qubits to read, each with its Pauli components: one, I and Z, or all four.
QubitEnds = tuple[tuple[int, tuple[int, ...]], ...]
# For I, X, Y and Z, these say whether it flips a bit, and whether it gives a 1 a minus sign.
_FLIPS, _SIGNS = np.array([0, 1, 1, 0]), np.array([0, 0, 1, 1])
# This was measured, for the tables of a value and its copies on the way to a result.
_BYTES_PER_VALUE = 112


def _codes(values: list[int]) -> Array:
    """Return the xor of every choice among `values`, with the last one changing fastest."""
    found = np.zeros(1, np.int64)
    for value in values:
        found = np.bitwise_xor.outer(found, [0, value]).ravel()
    return found


class StateReading:
    """The values of all the Pauli words that some ends ask for.

    A word is i^y X^x Z^z, where y counts its letters Y. One pass over the state serves all words
    with the same x: it sums into a bin for each outcome of the qubits with several components, and
    a Walsh transform of the bins then gives every z.
    """

    def __init__(self, ends: QubitEnds, n_qubits: int) -> None:
        self.size = prod(len(keep) for _, keep in ends)
        _checks.fits_in_memory(
            f"Measuring {len(ends)} wires together on pqc_embed.tree",
            16 * 2**n_qubits + _BYTES_PER_VALUE * self.size,
            "Measure fewer wires at once, or Pauli words.",
        )
        binned = [qubit for qubit, keep in ends if len(keep) > 1]
        free = [qubit for qubit, keep in ends if keep == ALL]
        single = {qubit: keep[0] for qubit, keep in ends if len(keep) == 1}
        flip = sum(int(_FLIPS[p]) << n_qubits - 1 - qubit for qubit, p in single.items())
        self._flips = flip ^ _codes([1 << n_qubits - 1 - qubit for qubit in free])
        codes = [int(_SIGNS[single.get(qubit, 0)]) for qubit in range(n_qubits)]
        for k, qubit in enumerate(reversed(binned)):
            codes[qubit] = 2 << k
        self._high, self._low = _codes(codes[:-10]), _codes(codes[-10:])
        self._shape = len(self._flips), 2 ** len(binned)

        x = z = y = np.zeros(1, np.int64)
        for _, keep in ends:
            letters = np.array(keep)
            x = np.add.outer(x * (1 + (keep == ALL)), _FLIPS[letters] * (keep == ALL)).ravel()
            z = np.add.outer(z * min(2, len(keep)), _SIGNS[letters] * (len(keep) > 1)).ravel()
            y = np.add.outer(y, letters == 2).ravel()
        self._places = x * self._shape[1] + z
        self._phases = self._shape[1] * np.array([1, 1j, -1, -1j])[y % 4]

    def values(self, states: Array) -> Array:
        """Return the words' values for each row. `states` has a leading axis of length 1."""
        bins = np.zeros((states.shape[1], *self._shape), complex)
        state_kernels.correlate(states, self._flips, self._high, self._low, bins)
        return (
            pauli_transfer.walsh(bins).reshape(len(bins), -1)[:, self._places] * self._phases
        ).real

    def apply(self, factors: Array, states: Array) -> None:
        """Add to `states[1]` the sum of the words, with each row's `factors`, on `states[0]`."""
        sums = np.zeros((len(factors), self._shape[0] * self._shape[1]), complex)
        sums[:, self._places] = factors * self._phases
        bins = pauli_transfer.walsh(sums.reshape(-1, *self._shape))
        state_kernels.correlate(states, self._flips, self._high, self._low, bins)
