"""Computes the state vectors that a feature map prepares."""

from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.devices.qubit import apply_operation
from pennylane.operation import Operator
from pennylane.wires import Wires

from pqc_embed import _checks
from pqc_embed._types import Array
from pqc_embed.lowering.state_operations import StatePrep


def simulate(gates: Sequence[Operator], wires: Wires, n_rows: int) -> Array:
    """Return the state vector that the gates prepare for each row."""
    what = f"Holding {n_rows} states of {len(wires)} qubits"
    _checks.fits_in_memory(what, 64 * n_rows * 2 ** len(wires), "Use fewer rows or qubits.")
    position = {wire: k for k, wire in enumerate(wires)}
    states = np.zeros((n_rows, *[2] * len(wires)), complex)
    states.reshape(n_rows, -1)[:, 0] = 1
    for op in (gate.map_wires(position) for gate in gates):
        if isinstance(op, StatePrep):
            # The wires of this `StatePrep` are still |0>. The new state is therefore the tensor
            # product of the other wires' state with the given one.
            axes, k = [1 + wire for wire in op.wires], len(op.wires)
            moved = np.moveaxis(states, axes, range(-k, 0))
            rest = moved.reshape(*moved.shape[:-k], -1)[..., 0].reshape(*moved.shape[:-k], *[1] * k)
            given = np.reshape(op.data[0], (-1, *[1] * (len(wires) - k), *[2] * k))
            states = np.moveaxis(rest * given, range(-k, 0), axes)
        elif op.has_matrix:
            # The state is kept as a NumPy array. Given an autograd state, PennyLane would choose a
            # method that mixes up the rows.
            states = np.asarray(apply_operation(op, states, is_state_batched=True))
        else:
            matrix = qml.QubitUnitary(qml.matrix(op), op.wires)
            states = np.asarray(apply_operation(matrix, states, is_state_batched=True))
    return states.reshape(n_rows, -1)
