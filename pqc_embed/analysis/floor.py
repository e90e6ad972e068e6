"""The Helstrom bound on the cnot cost."""

import numpy as np

from pqc_embed import _checks
from pqc_embed._types import Array
from pqc_embed.circuits.dataset import Dataset, check_binary, check_dataset
from pqc_embed.circuits.encodings import product_states

_ROWS_AT_ONCE = 1024


def _in_state_space(angles: Array, signed: Array) -> Array:
    difference = np.zeros((2 ** angles.shape[1],) * 2)
    for start in range(0, len(angles), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        states = product_states(2 * angles[rows])
        difference += states.T * signed[rows] @ states
    return difference


def _in_row_space(angles: Array, signed: Array) -> Array:
    """Any vectors with the rows' Gram matrix give an operator with the same spectrum."""
    gram = np.ones((len(angles),) * 2)
    for column in angles.T:
        qubits = np.stack([np.cos(column), np.sin(column)])
        gram *= qubits.T @ qubits
    values, vectors = np.linalg.eigh(gram)
    # The square root would magnify rounding error in the null space.
    states = vectors * np.sqrt(np.where(values > 1e-15 * values[-1], values, 0))
    return states.T * signed @ states


def cost_floor(data: Dataset) -> float:
    """Return the lowest "cnot" cost that any circuit could reach on `data`.

    It is the Helstrom bound (1 - ||p0 rho0 - p1 rho1||_1) / 2, for the classes' weights p and mean
    states rho. A trained cost far above it means a weak ansatz, and a high floor overlapping
    data.

    >>> print(f"{cost_floor(Dataset([[0], [np.pi / 6]], [0, 1])):.4f}")  # (1 - sin 30°) / 2
    0.2500
    """
    check_dataset(data)
    check_binary(data, "cost_floor")
    size = min(len(data), 2**data.n_features)
    _checks.fits_in_memory(
        f"The floor of {len(data)} rows with {data.n_features} features",
        40 * size**2,
        "Pass a random subset of the rows, whose floor is lower on average.",
    )
    operator = _in_row_space if size == len(data) else _in_state_space
    spectrum = np.linalg.eigvalsh(operator(data.angles, data.sample_weight * (1 - 2 * data.labels)))
    return max(0.0, float(1 - np.abs(spectrum).sum()) / 2)
