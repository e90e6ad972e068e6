"""Hashes arrays by their whole content."""

import hashlib

import numpy as np
from numpy.typing import ArrayLike


def digest(*arrays: ArrayLike) -> str:
    """Return a hash of the type, the shape and every element of each array.

    PennyLane hashes an array's printed form, which leaves out the middle of a large array.
    """
    state = hashlib.sha256()
    for array in map(np.ascontiguousarray, arrays):
        state.update(f"{array.dtype}{array.shape}".encode())
        state.update(array.data)
    return state.hexdigest()
