"""Defines the encodings, which are the three ways to put a whole dataset into one circuit.

The indexed and unindexed encodings are pure states and are defined here. The mixed encoding is
`MixedDataset` in `row_preparation`.
"""

from functools import cached_property

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires, WiresLike

from pqc_embed import _checks
from pqc_embed._types import Array
from pqc_embed.circuits.row_preparation import MixedDataset, WeightedRows
from pqc_embed.lowering.own_operations import Preparation
from pqc_embed.lowering.walker import decompose


class MultiplexedRY(Preparation, qml.operation.Operation):
    """Applies RY(angles[i]) to the last wire when the other wires hold the number i."""

    num_params = 1
    ndim_params = (1,)
    grad_method = None

    @property
    def has_matrix(self) -> bool:
        # Up to this width, a state-vector simulator applies one matrix faster than it applies the
        # 2^wires gates of the decomposition.
        return len(self.wires) <= 9

    @staticmethod
    def compute_matrix(angles: Array) -> Array:
        index = np.arange(len(angles))
        matrix = np.zeros((len(angles), 2, len(angles), 2), complex)
        matrix[index, :, index, :] = qml.RY.compute_matrix(np.asarray(angles))
        return matrix.reshape(2 * len(angles), -1)

    @staticmethod
    def compute_decomposition(angles: Array, wires: Wires) -> list[Operator]:
        if len(wires) == 1:
            return [qml.RY(angles[0], wires)]
        return [qml.SelectPauliRot(angles, wires[:-1], wires[-1], rot_axis="Y")]

    def adjoint(self) -> "MultiplexedRY":
        return MultiplexedRY(-self.data[0], self.wires)

    def label(
        self, decimals: int | None = None, base_label: str | None = None, cache: dict | None = None
    ) -> str:
        return base_label or "RY[index]"


class IndexedDataset(WeightedRows):
    """Prepares the state sum_i sqrt(p_i) |row i>|i>, where p_i is the probability of row i.

    The wires that follow those of the row and its label are the index register, which holds i.
    """

    # The operation reports no matrix, because a device runs the decomposition far faster.
    has_matrix = False

    def matrix(self, wire_order: WiresLike | None = None) -> Array:
        _checks.fits_in_memory(
            f"A matrix on {len(self.wires)} qubits", 64 * 4 ** len(self.wires), "Use fewer rows."
        )
        with qml.QueuingManager.stop_recording():
            gates = qml.tape.QuantumScript(decompose(self))
            return qml.matrix(gates, wire_order=self.wires if wire_order is None else wire_order)

    @cached_property
    def mixture(self) -> MixedDataset:
        """The mixed state that is left when the index register is traced out."""
        wires = self.wires[: len(self.columns)]
        return MixedDataset(self.angles, self.probabilities, self.columns, wires, self.mapped)

    def decomposition(self) -> list[Operator]:
        index = list(self.wires[len(self.columns) :])
        padding = (0, 2 ** len(index) - len(self.angles))
        if self.mapped:
            states = self.states(np.arange(len(self.angles))).T * np.sqrt(self.probabilities)
            return [qml.StatePrep(np.pad(states, [(0, 0), padding]).ravel(), self.wires)]
        probabilities = np.pad(self.probabilities, padding)
        ops = []
        for level in range(len(index)):
            zero, one = np.sqrt(probabilities.reshape(2**level, 2, -1).sum(axis=2)).T
            ops.append(MultiplexedRY(2 * np.arctan2(one, zero), index[: level + 1]))
        for column, wire in zip(self.columns, self.wires, strict=False):
            ops.append(MultiplexedRY(np.pad(self.angles[:, column], padding), [*index, wire]))
        return ops


class UnindexedDataset(WeightedRows):
    """Prepares the state sum_i sqrt(p_i) |row i>, normalised, with no index register.

    Different rows interfere in this state, and their cross terms make the cost wrong.
    """

    def decomposition(self) -> list[Operator]:
        _checks.fits_in_memory(
            f"The unindexed state of {len(self.angles)} rows on {len(self.wires)} qubits",
            (16 * len(self.angles) + 1000) * 2 ** len(self.wires),
            "Use encoding='mixed'.",
        )
        state = np.sqrt(self.probabilities) @ self.states(np.arange(len(self.angles)))
        return [qml.StatePrep(state / np.linalg.norm(state), self.wires)]


ENCODINGS = {"mixed": MixedDataset, "indexed": IndexedDataset, "unindexed": UnindexedDataset}
