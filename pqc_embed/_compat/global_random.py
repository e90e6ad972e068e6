"""Seeds NumPy's global generator for a while. `qml.SPSAOptimizer` can draw from no other."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from pqc_embed._compat.queue_lock import locked

T = TypeVar("T")


@locked
def with_global_seed(rng: np.random.Generator, function: Callable[[], T]) -> T:
    """Call `function` with the global generator seeded from `rng`, and then restore its state."""
    before = np.random.get_state()  # noqa: NPY002
    np.random.seed(rng.integers(2**32))  # noqa: NPY002
    try:
        return function()
    finally:
        np.random.set_state(before)  # noqa: NPY002
