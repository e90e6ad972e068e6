"""A fault in the way that PennyLane hands a device's gradients to PyTorch."""

import numpy as np

from pqc_embed._types import Array


class RaggedGradients(tuple[Array, ...]):
    """Gradients of different shapes. PennyLane makes one array of them, to see if it is empty."""

    def __array__(self, dtype: object = None, copy: bool | None = None) -> Array:
        return np.zeros(len(self))
