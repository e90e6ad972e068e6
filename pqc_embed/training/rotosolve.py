"""Implements Rotosolve, which minimises the cost exactly along each weight in turn."""

from collections.abc import Callable
from itertools import repeat

import numpy as np
import pennylane as qml
from pennylane.gradients import generate_shift_rule
from pennylane.measurements import ExpectationMP
from pennylane.wires import Wires

from pqc_embed import _checks
from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array, CostFunction, Weights
from pqc_embed.circuits.ansatz import Hierarchical
from pqc_embed.circuits.cost_and_model_circuits import CostCircuit
from pqc_embed.lowering.tapes import apply_all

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


def _of_block(ansatz: Hierarchical, role: int) -> list[tuple[float, int]]:
    block = ansatz.users_blocks[role]

    @qml.qnode(qml.device("default.qubit"))
    def circuit(weights: Weights) -> ExpectationMP:
        apply_all(ansatz.block_gates(role, weights, Wires(range(block.n_qubits))))
        return qml.expval(qml.Z(1))

    return harmonics(circuit, block.initial_weights(0))


def _of_hierarchical(ansatz: Hierarchical, n_copies: int) -> list[tuple[float, int]]:
    """The degrees add up over the blocks that share a weight, and over the copies of the model."""
    structure, of_users = ansatz.structure, {r: _of_block(ansatz, r) for r in ansatz.users_blocks}
    found = [(1.0, 0)] * structure.n_weights
    for role, _, weights in structure.sites:
        own = of_users.get(role, repeat((1.0, 1)))
        for index, (frequency, degree) in zip(weights, own, strict=False):
            found[index] = frequency, found[index][1] + n_copies * degree
    return found * ansatz.classes


def harmonics(cost: CostFunction, weights: Array) -> list[tuple[float, int]]:
    """Return a pair (f, R) per weight: the cost's frequencies in it are among f, 2f, ..., Rf."""
    if (known := getattr(cost, "_known", None)) is None:
        known = {}
    if "harmonics" not in known:
        known["harmonics"] = _harmonics(cost, qml.numpy.array(weights))
    return known["harmonics"]


@locked
def _harmonics(cost: CostFunction, weights: Array) -> list[tuple[float, int]]:
    if not isinstance(cost, qml.QNode):
        raise TypeError(
            f"Rotosolve needs `cost` to be a QNode, to find its frequencies, got "
            f"{type(cost).__name__}. Pass the QNode itself, or use optimizer='adam'."
        )
    if isinstance(cost.func, CostCircuit) and isinstance(cost.func.ansatz, Hierarchical):
        found = _of_hierarchical(cost.func.ansatz, cost.func.degree)
        degree, remedy = max(each for _, each in found), "Use optimizer='adam'."
        what = f"Finding the minimum of a weight with {degree:,} frequencies"
        _checks.fits_in_memory(what, 200 * degree**2, remedy)
        return found
    try:
        (spectra,) = qml.fourier.qnode_spectrum(cost, argnum=[0])(weights).values()
    except ValueError as error:
        raise ValueError(
            f"Rotosolve needs every gate's angle to be linear in `weights`, but: {error} "
            "Use optimizer='adam'."
        ) from None
    return [_harmonic(index, spectra[index]) for index in np.ndindex(weights.shape)]


def shift_rules(found: list[tuple[float, int]]) -> tuple[Array, Array, Array]:
    """Return the terms of all weights' parameter-shift rules: their weight, shift and factor."""
    terms = [
        (index, shift / frequency, factor * frequency)
        for index, (frequency, degree) in enumerate(found)
        for factor, shift in (generate_shift_rule((*range(1, degree + 1),)) if degree else ())
    ]
    indices, shifts, factors = np.reshape(terms, (-1, 3)).T
    return indices.astype(int), shifts, factors


def shifted(weights: Array, indices: Array, shifts: Array) -> Array:
    """Return a point for each term of `shift_rules`."""
    what = f"Shifting each of {weights.size:,} weights"
    _checks.fits_in_memory(what, 16 * weights.size * len(indices), "Use optimizer='frugal'.")
    points = np.tile(weights.ravel(), (len(indices), 1))
    points[np.arange(len(indices)), indices] += shifts
    return points.reshape(-1, *weights.shape)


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


def sweep(costs: Callable[[Array], Array], weights: Array, found: list[tuple[float, int]]) -> Array:
    """Return the weights after minimising along each once. `found` is the result of `harmonics`."""
    weights = np.array(weights)
    for index, (frequency, degree) in zip(np.ndindex(weights.shape), found, strict=True):
        phases = np.linspace(0, 2 * np.pi, 2 * degree + 1, endpoint=False)
        points = np.repeat(weights[None], len(phases), axis=0)
        points[:, *index] += phases / frequency
        weights[index] += _lowest_phase(costs(points)) / frequency
    return weights
