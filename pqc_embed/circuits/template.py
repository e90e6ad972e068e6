"""The base of the operations that a device may take whole."""

from collections.abc import Hashable

import numpy as np
import pennylane as qml

from pqc_embed._hashing import digest


class Keyed(qml.operation.Operation):
    """An operation that PennyLane's caches cannot tell from another by its parameters alone."""

    def key(self) -> Hashable:
        raise NotImplementedError

    # PennyLane 0.45 asks for the property, and later versions for the method.
    def __hash__(self) -> int:
        return hash((type(self), self.wires, self.key()))

    hash = property(__hash__)


class Template(Keyed):
    """An operation with one vector parameter and a decomposition of fixed structure.

    Every Pauli rotation in the decomposition takes one entry of the vector, unchanged, and no
    other gate depends on it. The simulator relies on this to decompose a template only once.
    A subclass takes the vector, the wires and then its hyperparameters, which must be hashable.
    """

    num_params = 1
    ndim_params = (1,)
    grad_method = None

    def key(self) -> Hashable:
        (vector,) = self.data
        plain = isinstance(vector, np.ndarray)
        return *self.hyperparameters.values(), digest(vector) if plain else id(vector)

    def label(
        self, decimals: int | None = None, base_label: str | None = None, cache: dict | None = None
    ) -> str:
        return base_label or self.name
