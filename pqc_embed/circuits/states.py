"""States that are given by their numbers, and so can be loaded without gates."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np
import pennylane as qml
from pennylane.devices.qubit import apply_operation
from pennylane.operation import Operator
from pennylane.wires import Wires

from pqc_embed import _checks
from pqc_embed._hashing import digest
from pqc_embed._types import Array
from pqc_embed.circuits.template import Keyed

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def _pauli_coefficients(rho: Array, n_wires: int) -> Array:
    """Return the expectation of every Pauli word, for one density matrix or for a batch."""
    values = rho.reshape(-1, *[2] * (2 * n_wires))
    for left in range(n_wires, 0, -1):
        values = np.tensordot(values, PAULIS, ([1, 1 + left], [2, 1]))
    return values.real.reshape(*rho.shape[:-2], -1)


class StatePrep(qml.StatePrep):
    """A plain StatePrep that is known to act on unused qubits."""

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


def simulate(gates: Sequence[Operator], wires: Wires, n_rows: int) -> Array:
    """Return the state vector that the gates prepare for each row."""
    what = f"Holding {n_rows} states of {len(wires)} qubits"
    _checks.fits_in_memory(what, 64 * n_rows * 2 ** len(wires), "Use fewer rows or qubits.")
    position = {wire: k for k, wire in enumerate(wires)}
    states = np.zeros((n_rows, *[2] * len(wires)), complex)
    states.reshape(n_rows, -1)[:, 0] = 1
    for op in (gate.map_wires(position) for gate in gates):
        if isinstance(op, StatePrep):
            axes, k = [1 + wire for wire in op.wires], len(op.wires)
            moved = np.moveaxis(states, axes, range(-k, 0))
            rest = moved.reshape(*moved.shape[:-k], -1)[..., 0].reshape(*moved.shape[:-k], *[1] * k)
            given = np.reshape(op.data[0], (-1, *[1] * (len(wires) - k), *[2] * k))
            states = np.moveaxis(rest * given, range(-k, 0), axes)
        elif op.has_matrix:
            # An autograd state would take PennyLane to a method that mixes up the rows.
            states = np.asarray(apply_operation(op, states, is_state_batched=True))
        else:
            matrix = qml.QubitUnitary(qml.matrix(op), op.wires)
            states = np.asarray(apply_operation(matrix, states, is_state_batched=True))
    return states.reshape(n_rows, -1)
