"""Implements Rotosolve, which minimises the cost exactly along each weight in turn."""

from collections.abc import Callable

import numpy as np
import pennylane as qml

from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array, CostFunction
from pqc_embed.circuits.ansatz import Hierarchical
from pqc_embed.circuits.cost_and_model_circuits import CostCircuit

# A sweep measures the cost twice for each multiple of a weight's base frequency. This many
# multiples are allowed even if the cost has few of them.
_SPARSE_DEGREE = 256


def _harmonic(index: tuple[int, ...], spectrum: list[float]) -> tuple[float, int]:
    """Return (f, R) with the least R for which all of `spectrum` is among 0, f, 2f, ..., Rf."""
    positive = [float(f) for f in spectrum if f > 0]
    if not positive:
        return 1.0, 0
    highest, limit = max(positive), max(_SPARSE_DEGREE, 4 * len(positive))
    bases = highest / np.arange(1, limit + 1)
    for frequency in positive:
        bases = bases[np.abs(frequency - bases * np.round(frequency / bases)) < 1e-6]
    if not bases.size:
        raise ValueError(
            f"Rotosolve needs a periodic cost, with frequencies among the first {limit} multiples "
            f"of one number, but weight {index} has the frequencies {positive}. "
            "Use optimizer='adam'."
        )
    return float(bases[0]), round(highest / bases[0])


@locked
def harmonics(cost: CostFunction, weights: Array) -> list[tuple[float, int]]:
    """Return a pair (f, R) per weight: the cost's frequencies in it are among f, 2f, ..., Rf."""
    if not isinstance(cost, qml.QNode):
        raise TypeError(
            f"Rotosolve needs `cost` to be a QNode, to find its frequencies, got "
            f"{type(cost).__name__}. Pass the QNode itself, or use optimizer='adam'."
        )
    if isinstance(cost.func, CostCircuit) and isinstance(cost.func.ansatz, Hierarchical):
        return [(1.0, cost.func.degree)] * weights.size
    try:
        (spectra,) = qml.fourier.qnode_spectrum(cost, argnum=[0])(weights).values()
    except ValueError as error:
        raise ValueError(
            f"Rotosolve needs every gate's angle to be linear in `weights`, but: {error} "
            "Use optimizer='adam'."
        ) from None
    return [_harmonic(index, spectra[index]) for index in np.ndindex(weights.shape)]


def _lowest_phase(values: Array) -> float:
    """Return the phase that minimises a trigonometric polynomial of degree R.

    `values` holds the polynomial at 2R + 1 evenly spaced phases, starting from 0.
    """
    spectrum = np.fft.fftshift(np.fft.fft(values)) / len(values)
    orders = np.arange(len(values)) - len(values) // 2
    spectrum[np.abs(spectrum) < 1e-14] = 0
    # With z = exp(i phase), the derivative times z^R is a polynomial in z, so the phases of that
    # polynomial's roots are the candidates for the minimum.
    phases = np.append(0.0, np.angle(np.roots((orders * spectrum)[::-1])))
    return float(phases[np.argmin((np.exp(1j * np.outer(phases, orders)) @ spectrum).real)])


def sweep(cost: Callable[[Array], float], weights: Array, found: list[tuple[float, int]]) -> Array:
    """Return the weights after minimising along each once. `found` is the result of `harmonics`."""
    weights = np.array(weights)
    for index, (frequency, degree) in zip(np.ndindex(weights.shape), found, strict=True):
        values = []
        for phase in np.linspace(0, 2 * np.pi, 2 * degree + 1, endpoint=False):
            shifted = weights.copy()
            shifted[index] += phase / frequency
            values.append(cost(shifted))
        weights[index] += _lowest_phase(np.array(values)) / frequency
    return weights
