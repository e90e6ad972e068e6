"""Our own kinds of operation, which lowering passes on to a device that takes them whole."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
import pennylane as qml

from pqc_embed._hashing import digest

# From a gate's name to its Pauli word: "RX" to "X", and "IsingXX" to "XX".
PAULI_ROTATIONS = {f"R{p}": p for p in "XYZ"} | {f"Ising{p}{p}": p + p for p in "XYZ"}


class Gate(NamedTuple):
    """One gate of an ansatz that lists its gates, with the index of its weight if it has one."""

    kind: Callable[..., qml.operation.Operation]
    qubits: tuple[int, ...]
    weight: int | None = None
    joins: bool = False  # Whether it entangles the two qubits of a block that drops one of them.


class Preparation:
    """Marks an operation as part of preparing the dataset, which is noiseless."""


class RY(Preparation, qml.RY):
    """An RY that is still known as preparation after its template has been decomposed."""


class Keyed(qml.operation.Operation):
    """An operation that PennyLane's caches could not tell from another by its parameters alone."""

    def key(self) -> Hashable:
        raise NotImplementedError

    # PennyLane 0.45 asks for the property, and later versions ask for the method.
    def __hash__(self) -> int:
        return hash((type(self), self.wires, self.key()))

    hash = property(__hash__)


class Template(Keyed):
    """An operation with one vector parameter and a decomposition of fixed structure.

    Every Pauli rotation in the decomposition takes one entry of the vector, unchanged, and no
    other gate depends on it. Our devices rely on this to decompose a template only once.
    A subclass takes the vector, the wires and then its hyperparameters, which must be hashable.
    """

    num_params = 1
    ndim_params = (1,)
    grad_method = None

    def key(self) -> Hashable:
        (vector,) = self.data
        is_plain = isinstance(vector, np.ndarray)
        return *self.hyperparameters.values(), digest(vector) if is_plain else id(vector)

    def label(
        self, decimals: int | None = None, base_label: str | None = None, cache: dict | None = None
    ) -> str:
        return base_label or self.name
