"""Seeds and saves NumPy's global generator. `qml.SPSAOptimizer` can draw from no other."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pennylane as qml

from pqc_embed._compat.queue_lock import locked

T = TypeVar("T")


def global_generators(optimizer: object) -> dict[str, np.random.BitGenerator]:
    """Return the global generator under a name, if it is part of the optimizer's state."""
    if not isinstance(optimizer, qml.SPSAOptimizer | qml.ShotAdaptiveOptimizer):
        return {}
    return {"numpy.random": np.random.get_bit_generator()}  # type: ignore[attr-defined, unused-ignore]


@locked
def with_global_seed(rng: np.random.Generator, function: Callable[[], T]) -> T:
    """Call `function` with the global generator seeded from `rng`, and then restore its state."""
    before = np.random.get_state()  # noqa: NPY002
    np.random.seed(rng.integers(2**32))  # noqa: NPY002
    try:
        return function()
    finally:
        np.random.set_state(before)  # noqa: NPY002
