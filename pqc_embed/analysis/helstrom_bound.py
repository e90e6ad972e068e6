"""Computes the Helstrom bound, the lowest "cnot" cost that any circuit can reach on a dataset."""

import numpy as np

from pqc_embed import _checks
from pqc_embed._types import Array
from pqc_embed.circuits.dataset import Dataset, check_binary, check_dataset
from pqc_embed.circuits.row_preparation import product_states

_ROWS_AT_ONCE = 1024


def _states(data: Dataset, rows: Array) -> Array:
    return data.mapped.states(rows) if data.mapped else product_states(2 * data.angles[rows])


def _in_state_space(data: Dataset, signed: Array) -> Array:
    """Return p0 rho0 - p1 rho1. `signed` holds the sample weights, negated for the label 1."""
    difference = np.zeros((2**data.n_qubits,) * 2)
    for rows in np.array_split(np.arange(len(data)), len(data) // _ROWS_AT_ONCE + 1):
        states = _states(data, rows)
        difference = difference + states.T * signed[rows] @ states.conj()
    return difference


def _in_row_space(data: Dataset, signed: Array) -> Array:
    """Return a matrix of side `len(data)` with the non-zero eigenvalues of p0 rho0 - p1 rho1.

    Those eigenvalues depend on the rows' states only through their Gram matrix. So the states can
    be replaced by shorter vectors that have the same Gram matrix.
    """
    gram, rows = np.ones((len(data),) * 2), np.arange(len(data))
    if data.mapped:
        factors = (data.mapped.states(rows, wires) for wires in data.mapped.clusters)
    else:
        factors = (product_states(2 * column[:, None]) for column in data.angles.T)
    for states in factors:
        gram = gram * (states @ states.conj().T)
    values, vectors = np.linalg.eigh(gram)
    # Tiny eigenvalues are set to zero, because the square root would magnify their rounding error.
    states = vectors * np.sqrt(np.where(values > 1e-15 * values[-1], values, 0))
    return states.T * signed @ states.conj()


def cost_floor(data: Dataset) -> float:
    """Return the lowest "cnot" cost that any circuit could reach on `data`.

    It is the Helstrom bound `(1 - ||p0 rho0 - p1 rho1||_1) / 2`, for the classes' weights p and
    mean states rho. A trained cost far above it means that the ansatz is weak. A high floor means
    that the classes overlap.

    >>> print(f"{cost_floor(Dataset([[0], [np.pi / 6]], [0, 1])):.4f}")  # (1 - sin 30°) / 2
    0.2500
    """
    check_dataset(data)
    check_binary(data, "cost_floor")
    if data.mapped and data.feature_map is None:
        raise ValueError(
            "cost_floor needs each row to be one state, but `data` is for a re-uploading circuit, "
            "which has no such floor. Pass a dataset of angles, or one with a `feature_map`."
        )
    size = min(len(data), 2**data.n_qubits)
    _checks.fits_in_memory(
        f"The floor of {len(data)} rows on {data.n_qubits} qubits",
        (80 if data.mapped else 40) * size**2,
        "Pass a random subset of the rows, whose floor is lower on average.",
    )
    operator = _in_row_space if size == len(data) else _in_state_space
    spectrum = np.linalg.eigvalsh(operator(data, data.sample_weight * (1 - 2 * data.labels)))
    return max(0.0, float(1 - np.abs(spectrum).sum()) / 2)
