"""States that are given by their numbers, and so can be loaded without gates."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
import pennylane as qml
from pennylane.wires import Wires

from pqc_embed import _checks
from pqc_embed._hashing import digest
from pqc_embed._types import Array
from pqc_embed.lowering.own_operations import Keyed
from pqc_embed.simulator.pauli_transfer import PAULIS


def _pauli_coefficients(rho: Array, n_wires: int) -> Array:
    """Return the expectation of every Pauli word, for one density matrix or for a batch."""
    values = rho.reshape(-1, *[2] * (2 * n_wires))
    for left in range(n_wires, 0, -1):
        values = np.tensordot(values, PAULIS, ([1, 1 + left], [2, 1]))
    return values.real.reshape(*rho.shape[:-2], -1)


class StatePrep(qml.StatePrep):
    """A StatePrep that is known to act on unused qubits."""

    @cached_property
    def coefficients(self) -> Array:
        states = np.asarray(qml.math.unwrap(self.data)[0])
        _checks.fits_in_memory("These states", 64 * states.size * states.shape[-1], "Use fewer.")
        rho = states[..., :, None] * states[..., None, :].conj()
        return _pauli_coefficients(rho, len(self.wires))


class SummedRows(Keyed):
    """A dataset's density matrix, on unused qubits."""

    num_params = 0

    def __init__(self, rho: Array, wires: Wires) -> None:
        self.coefficients = _pauli_coefficients(rho, len(wires))
        super().__init__(wires=wires)

    def key(self) -> Hashable:
        return digest(self.coefficients)
