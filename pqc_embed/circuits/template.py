"""The base of the operations that a device may take whole."""

import numpy as np
import pennylane as qml

from pqc_embed._hashing import digest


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

    def label(
        self, decimals: int | None = None, base_label: str | None = None, cache: dict | None = None
    ) -> str:
        return base_label or self.name
