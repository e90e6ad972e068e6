"""The operations that prepare rows: one, a batch, or their mixture."""

from typing import NoReturn

import pennylane as qml
from pennylane import exceptions
from pennylane.wires import Wires, WiresLike

from pqc_embed._hashing import digest
from pqc_embed._types import Array, Tensor
from pqc_embed.circuits.template import Template

USE_INDEXED = "Build the cost with encoding='indexed', which gives a pure state."


class Preparation:
    """Marks an operation as part of preparing the dataset, which is noiseless."""


class RY(Preparation, qml.RY):
    """A plain RY that is still known as preparation after its template is decomposed."""


class ProductState(Preparation, Template):
    """RY(turns[columns[k]]) on the k-th wire. A matrix of turns is a batch of rows."""

    def __init__(self, turns: Tensor, wires: WiresLike, columns: tuple[int, ...]) -> None:
        self.hyperparameters["columns"] = columns
        super().__init__(turns, wires=wires)

    @staticmethod
    def compute_decomposition(turns: Tensor, wires: Wires, columns: tuple[int, ...]) -> list[RY]:
        return [RY(turns[..., column], wire) for column, wire in zip(columns, wires, strict=True)]


class WeightedRows(Preparation, qml.operation.Operation):
    """Prepares a whole dataset: row i of `turns` as in `ProductState`, with a probability."""

    num_params = 0

    def __init__(
        self, turns: Array, probabilities: Array, columns: tuple[int, ...], wires: WiresLike
    ) -> None:
        self.turns, self.probabilities, self.columns = turns, probabilities, columns
        super().__init__(wires=wires)

    def rows(self, selection: int | slice | Array = slice(None)) -> ProductState:
        """Return the chosen rows as a batch, or one row for an integer."""
        wires = self.wires[: len(self.columns)]
        with qml.QueuingManager.stop_recording():
            return ProductState(self.turns[selection], wires, self.columns)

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

    def matrix(self, wire_order: WiresLike | None = None) -> NoReturn:
        raise exceptions.MatrixUndefinedError(f"A mixture has no matrix. {USE_INDEXED}")

    # The last form that `qml.matrix` asks for, before an error of its own that names no remedy.
    has_sparse_matrix = True

    def sparse_matrix(self, wire_order: WiresLike | None = None, format: str = "csr") -> NoReturn:
        self.matrix()

    def __repr__(self) -> str:
        # PennyLane's own errors quote this, and say no more than that it is not supported.
        return f"MixedDataset(wires={self.wires.tolist()}; encoding='indexed' gives a pure state)"
