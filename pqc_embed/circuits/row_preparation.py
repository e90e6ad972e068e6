"""Defines the operations that prepare one row, a batch of rows, or the mixture of all rows."""

from collections.abc import Hashable
from copy import copy
from typing import NoReturn

import numpy as np
import pennylane as qml
from pennylane import exceptions
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.wires import Wires, WiresLike

from pqc_embed import _checks
from pqc_embed._hashing import digest
from pqc_embed._types import Array, Tensor
from pqc_embed.circuits.apply_feature_map import MappedRows, Prepared, copied, select
from pqc_embed.lowering.own_operations import RY, Keyed, Preparation, Template
from pqc_embed.lowering.state_operations import SummedRows
from pqc_embed.tracing.recording import Group

USE_INDEXED = "Build the cost with encoding='indexed', which gives a pure state."


def product_states(angles: Array) -> Array:
    """Return the state vector of each row of RY angles."""
    states = np.ones((len(angles), 1))
    for half in angles.T / 2:
        qubit = np.stack([np.cos(half), np.sin(half)], axis=1)
        states = (states[:, :, None] * qubit[:, None, :]).reshape(len(angles), -1)
    return states


def split_preparation(ops: list[Operator]) -> tuple[list[Operator], list[Operator]]:
    """Return the operations that prepare the rows, and the others."""
    # The preparation ends at the `Prepared` marker. Without a marker, the modulo makes `end` 0, and
    # only the operations of type `Preparation` count.
    end = [*map(type, ops), Prepared].index(Prepared) % len(ops)
    preparation = [*ops[:end], *(op for op in ops[end:] if isinstance(op, Preparation))]
    return preparation, [op for op in ops[end:] if not isinstance(op, Preparation)]


def shown(preparation: Operator) -> Operator:
    """Return a copy that marks its circuit as one to be looked at, for which rows need gates."""
    marked = copy(preparation)
    marked.is_shown = True
    return marked


def is_shown(tape: QuantumScript) -> bool:
    return any(hasattr(op, "is_shown") for op in tape.operations[:1])


class ProductState(Preparation, Template):
    """Applies RY(angles[columns[k]]) to the k-th wire. A matrix of angles is a batch of rows."""

    def __init__(self, angles: Tensor, wires: WiresLike, columns: tuple[int, ...]) -> None:
        self.hyperparameters["columns"] = columns
        super().__init__(angles, wires=wires)

    @staticmethod
    def compute_decomposition(angles: Tensor, wires: Wires, columns: tuple[int, ...]) -> list[RY]:
        return [RY(angles[..., column], wire) for column, wire in zip(columns, wires, strict=True)]


def product_rows(angles: Tensor, wires: Wires, chosen: Array) -> list[Group]:
    """Return the chosen rows as a batch. A single row is not broadcast, for some devices' sake."""
    state = ProductState(
        angles[chosen if len(chosen) > 1 else chosen[0]], wires, (*range(len(wires)),)
    )
    return [Group(np.arange(len(chosen)), [state])]


class WeightedRows(Preparation, Keyed):
    """The base class of the operations that prepare a whole dataset.

    Row i has the probability `probabilities[i]`, and its state is the `ProductState` of
    `angles[i]`. If `mapped` is given, its gates prepare the rows, and `angles` holds only the
    label's angle.
    """

    num_params = 0

    def __init__(
        self,
        angles: Array,
        probabilities: Array,
        columns: tuple[int, ...],
        wires: WiresLike,
        mapped: MappedRows | None = None,
    ) -> None:
        self.angles, self.probabilities, self.columns = angles, probabilities, columns
        self.mapped, self._latest = mapped, (b"", list[Group]())
        # This cache of density matrices is shared with the copy of the operation that each call of
        # the QNode queues.
        self._sums: dict[Wires, SummedRows] = {}
        super().__init__(wires=wires)

    def groups(self, chosen: Array) -> list[Group]:
        """Return the gates that prepare the chosen rows.

        A single row is not broadcast, because not every device handles a batch of one.
        """
        if self.mapped is None:
            return [
                Group(np.arange(len(chosen)), [self.rows(chosen if len(chosen) > 1 else chosen[0])])
            ]
        # The latest result is cached, so that the circuits of a gradient can share these gates.
        if self._latest[0] != chosen.tobytes():
            *wires, label = self.wires[: len(self.columns)]
            row_groups = []
            for rows, gates in select(self.mapped.groups, chosen):
                angles = self.angles[chosen[rows] if len(rows) > 1 else chosen[rows[0]], 0]
                row_groups.append(
                    Group(
                        rows, [*copied(gates, self.mapped.wires, Wires(wires)), RY(angles, label)]
                    )
                )
            self._latest = chosen.tobytes(), row_groups
        return self._latest[1]

    def states(self, chosen: Array) -> Array:
        """Return the chosen rows' state vectors, with the label after all copies of the row."""
        if self.mapped is None:
            return product_states(self.angles[chosen][:, self.columns])
        what = f"Holding {len(chosen)} states of {len(self.columns)} qubits"
        _checks.fits_in_memory(
            what, 64 * len(chosen) * 2 ** len(self.columns), "Use encoding='mixed'."
        )
        row, states = self.mapped.states(chosen), product_states(self.angles[chosen])
        for _ in range((len(self.columns) - 1) // len(self.mapped.wires)):
            states = (row[:, :, None] * states[:, None, :]).reshape(len(chosen), -1)
        return states

    def rows(self, selection: int | slice | Array = slice(None)) -> ProductState:
        """Return the chosen rows as a batch, or one row for an integer."""
        wires = self.wires[: len(self.columns)]
        with qml.QueuingManager.stop_recording():
            return ProductState(self.angles[selection], wires, self.columns)

    @property
    def digest(self) -> str:
        gates = [list(self.mapped.digest.encode())] if self.mapped else []
        return digest(self.angles, self.probabilities, self.columns, *gates)

    def key(self) -> Hashable:
        return self.digest


class MixedDataset(WeightedRows):
    """Prepares the mixed state of the rows. No unitary does that, so it has no decomposition."""

    has_decomposition = has_matrix = False

    def decomposition(self) -> NoReturn:
        raise exceptions.DecompositionUndefinedError(f"A mixture has no gates. {USE_INDEXED}")

    def matrix(self, wire_order: WiresLike | None = None) -> NoReturn:
        raise exceptions.MatrixUndefinedError(f"A mixture has no matrix. {USE_INDEXED}")

    # A sparse matrix is the last form that `qml.matrix` asks for before it raises an error of its
    # own, which names no remedy. Claiming to have one lets `sparse_matrix` raise our error.
    has_sparse_matrix = True

    def sparse_matrix(self, wire_order: WiresLike | None = None, format: str = "csr") -> NoReturn:
        self.matrix()

    @property
    def summed(self) -> SummedRows:
        """The density matrix of the mixture, which is computed once and cached.

        A cost that is linear in this matrix then takes a time independent of the number of rows.
        """
        if self.wires in self._sums:
            return self._sums[self.wires]
        rho = np.zeros((2 ** len(self.wires),) * 2, complex)
        for chosen in np.array_split(np.arange(len(self.angles)), len(self.angles) // 4096 + 1):
            states = self.states(chosen)
            rho += states.T * self.probabilities[chosen] @ states.conj()
        return self._sums.setdefault(self.wires, SummedRows(rho, self.wires))

    def __repr__(self) -> str:
        # The remedy is part of the repr because PennyLane's own errors quote the repr, and
        # otherwise say only that the operation is not supported.
        return f"MixedDataset(wires={self.wires.tolist()}; encoding='indexed' gives a pure state)"
