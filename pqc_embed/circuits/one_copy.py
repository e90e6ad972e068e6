"""Describes a cost or a prediction as a polynomial in the output of one copy of the model.

Given the row, the copies in a vote or a squared cost are independent, and the gates that join them
only count their outcomes. So one copy can stand for all, and the label needs no qubit.
"""

from collections.abc import Callable
from typing import NamedTuple

import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires

from pqc_embed._types import Array, Weights, Wire
from pqc_embed.circuits.ansatz import Ansatz
from pqc_embed.circuits.costs import Polynomial
from pqc_embed.circuits.reuploading import Groups


class OneCopy(NamedTuple):
    """One copy of a model, and how its outputs make the QNode's result.

    Attributes:
        groups: The gates that depend on the row.
        shape: The shape of the rows: () for a single one.
        models: For each class, the gates that follow.
        output: The wire of the prediction.
        levels: The levels of the vote.
        polynomial: For a cost, its coefficients by row and class. A prediction has None.
        probabilities: For a cost, the weight of each row.
    """

    groups: Groups
    shape: tuple[int, ...]
    models: list[list[Operator]]
    output: Wire
    levels: int
    polynomial: Polynomial | None = None
    probabilities: Array | None = None


class FromOneCopy(qml.operation.Operation):
    """A placeholder for a whole circuit, which the transform `run_one_copy` replaces."""

    num_params = 0

    def __init__(self, make: Callable[[], OneCopy], wires: Wires) -> None:
        self.make = make
        super().__init__(wires=wires)


def models_by_class(ansatz: Ansatz, weights: Weights, wires: Wires) -> list[list[Operator]]:
    """Return the gates of each class's circuit, all on the same wires."""
    if ansatz.reupload:
        return [[]]
    single, size = ansatz.one_class(), ansatz.n_weights // ansatz.classes
    parts = [weights[k : k + size] for k in range(0, ansatz.n_weights, size)]
    return [single.copies(part, wires, "whole") for part in (parts if parts[1:] else [weights])]
