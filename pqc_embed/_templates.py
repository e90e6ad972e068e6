"""Operations that the circuits are built from and that the simulator runs whole."""

import hashlib
from typing import Any, NoReturn

import numpy as np
import pennylane as qml
from pennylane import exceptions

from pqc_embed._checks import Array

USE_INDEXED = "Build the cost with encoding='indexed', which gives a pure state."

PAULI_ROTATIONS = {
    "RX": "X",
    "RY": "Y",
    "RZ": "Z",
    "IsingXX": "XX",
    "IsingYY": "YY",
    "IsingZZ": "ZZ",
}


def digest(*arrays: Any) -> str:
    """Hash arrays in full. PennyLane hashes their printed form, which skips the middle."""
    state = hashlib.sha256()
    for array in map(np.ascontiguousarray, arrays):
        state.update(f"{array.dtype}{array.shape}".encode())
        state.update(array.data)
    return state.hexdigest()


def apply_all(ops: list[Any]) -> list[Any]:
    """Queue operations that exist already. Some optimizers call a circuit with no queue open."""
    return [qml.apply(op) for op in ops] if qml.QueuingManager.recording() else ops


class Template(qml.operation.Operation):
    """An operation with one vector parameter and a decomposition of fixed structure.

    Every Pauli rotation in the decomposition takes one entry of the vector, unchanged, and no
    other gate depends on it. The simulator relies on this to decompose a template only once.
    A subclass takes the vector, the wires and then its hyperparameters, which must be hashable.
    """

    num_params = 1
    ndim_params = (1,)
    grad_method = None

    @property
    def hash(self) -> int:
        (vector,) = self.data
        plain = isinstance(vector, np.ndarray)
        structure = type(self), self.wires, *self.hyperparameters.values()
        return hash((*structure, digest(vector) if plain else id(vector)))

    def label(self, decimals: Any = None, base_label: str | None = None, cache: Any = None) -> str:
        return base_label or self.name


class Preparation:
    """Marks an operation as part of preparing the dataset, which is noiseless."""


class RY(Preparation, qml.RY):
    """A plain RY that is still known as preparation after its template is decomposed."""


class ProductState(Preparation, Template):
    """RY(turns[columns[k]]) on the k-th wire. A matrix of turns is a batch of rows."""

    def __init__(self, turns: Any, wires: Any, columns: tuple[int, ...]) -> None:
        self.hyperparameters["columns"] = columns
        super().__init__(turns, wires=wires)

    @staticmethod
    def compute_decomposition(turns: Any, wires: Any, columns: tuple[int, ...]) -> list[Any]:
        return [RY(turns[..., column], wire) for column, wire in zip(columns, wires, strict=True)]


class WeightedRows(Preparation, qml.operation.Operation):
    """Prepares a whole dataset: row i of `turns` as in `ProductState`, with a probability."""

    num_params = 0

    def __init__(
        self, turns: Array, probabilities: Array, columns: tuple[int, ...], wires: Any
    ) -> None:
        self.turns, self.probabilities, self.columns = turns, probabilities, columns
        super().__init__(wires=wires)

    def rows(self, selection: Any = slice(None)) -> ProductState:
        """Return the chosen rows as a batch, or one row for an integer."""
        with qml.QueuingManager.stop_recording():
            return ProductState(
                self.turns[selection], self.wires[: len(self.columns)], self.columns
            )

    @property
    def digest(self) -> str:
        return digest(self.turns, self.probabilities, self.columns)

    @property
    def hash(self) -> int:
        return hash((self.name, self.wires, self.digest))


class MixedDataset(WeightedRows):
    """The mixture of the rows. It is no unitary, so it has no decomposition into gates."""

    has_decomposition = has_matrix = False

    def decomposition(self) -> NoReturn:
        raise exceptions.DecompositionUndefinedError(f"A mixture has no gates. {USE_INDEXED}")

    def matrix(self, wire_order: object = None) -> NoReturn:
        raise exceptions.MatrixUndefinedError(f"A mixture has no matrix. {USE_INDEXED}")

    # The last form that `qml.matrix` asks for, before an error of its own that names no remedy.
    has_sparse_matrix = True

    def sparse_matrix(self, wire_order: object = None, format: str = "csr") -> NoReturn:
        self.matrix()

    def __repr__(self) -> str:
        # PennyLane's own errors quote this, and say no more than that it is not supported.
        return f"MixedDataset(wires={self.wires.tolist()}; encoding='indexed' gives a pure state)"
