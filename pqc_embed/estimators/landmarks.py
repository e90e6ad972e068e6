"""Turns a row into angles by its likeness to each training row, where those rows are few.

The likeness is a Matérn kernel. With K = U diag(s) U^T the centred kernel matrix of the training
rows, each principal component is scaled to the variance s / (s + d), and a random rotation shares
the components out over the qubits. So the components above the damping d are equally easy for the
tree to follow, and those below it, which hold the noise, are hard.

The kernel's width and the damping are those under which ridge regression best predicts each row
from the others, which has a closed form (Rifkin and Lippert 2007). Distances count most along the
directions in which that regression is steep (Radhakrishnan et al. 2024). The regression itself is
thrown away: the angles hold no prediction, and the circuit learns from a random start.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

from pqc_embed._types import Array
from pqc_embed.estimators.heuristics import TOP_ANGLE

# Validation chooses among these widths, in mean distances, and these ridges, in mean eigenvalues.
_WIDTHS = 0.15, 0.3, 0.6, 2
_RIDGES = np.logspace(-4, 2, 13)
# The tree fits more freely than the regression does, so the damping is this many ridges.
_DAMPING = 30
# A direction is stretched by this power of the mean squared slope along it.
_STRETCH = 0.35
# The angles have this standard deviation, over which a qubit's state is nearly linear in them.
_DEVIATION = 0.15
# Landmarks must lead by this share of the labels' variance, since a model has to store them.
_LEAD = 0.02
_NEGLIGIBLE = 1e-10


def _likeness(distances: Array) -> Array:
    return (1 + distances + distances**2 / 3) * np.exp(-distances)


class _Regression(NamedTuple):
    """A kernel ridge regression, with its mean squared error on rows that are left out in turn."""

    error: float
    ridge: float
    eigenvalues: Array
    eigenvectors: Array


def _validated(kernel: Array, targets: Array) -> _Regression:
    """Return the regression with the best ridge. `targets` has columns with a mean of 0."""
    means = kernel.mean(axis=0)
    values, vectors = eigh(kernel - means - means[:, None] + means.mean(), driver="evd")
    kept = values > _NEGLIGIBLE * values[-1]
    values, vectors = values[kept], vectors[:, kept]
    ridges, along = _RIDGES * values.sum() / len(kernel), vectors.T @ targets
    shares = values / (values + ridges[:, None])
    leverages = 1 / len(kernel) + shares @ vectors.T**2
    residuals = (targets - vectors @ (shares[..., None] * along)) / (1 - leverages[..., None])
    # The circuit cannot predict beyond the targets' range either.
    predictions = (targets - residuals).clip(targets.min(axis=0), targets.max(axis=0))
    errors = np.mean((predictions - targets) ** 2, axis=(1, 2))
    return _Regression(errors.min(), ridges[errors.argmin()], values, vectors)


def _best_width(points: Array, targets: Array) -> tuple[float, _Regression]:
    distances = cdist(points, points)
    widths = np.multiply(_WIDTHS, distances.mean())
    found = ((width, _validated(_likeness(distances / width), targets)) for width in widths)
    return min(found, key=lambda pair: pair[1].error)


def _stretching(points: Array, targets: Array, width: float, regression: _Regression) -> Array:
    """Return the symmetric matrix that stretches the directions in which a regression is steep."""
    _, ridge, values, vectors = regression
    distances = cdist(points, points) / width
    # The likeness to a point falls at this rate, times the offset from that point.
    rates, slopes = (1 + distances) * np.exp(-distances), np.zeros((points.shape[1],) * 2)
    for coefficients in (targets.T @ vectors / (values + ridge)) @ vectors.T:
        pulls = rates * coefficients
        gradients = pulls @ points - pulls.sum(axis=1, keepdims=True) * points
        slopes += gradients.T @ gradients
    squares, directions = eigh(slopes)
    return directions * squares.clip(_NEGLIGIBLE * squares[-1] or 1) ** _STRETCH @ directions.T


@dataclass(frozen=True)
class Landmarks:
    """Maps rows with one angle per feature to rows with one angle per qubit.

    Model files store these fields, so they must keep their names.

    Attributes:
        metric: The matrix that takes a row to the space in which distances are measured.
        points: The training rows, in that space.
        mixing: For each point, what the likeness to it adds to each qubit's angle.
        offsets: What is added to each qubit's angle besides.
    """

    metric: Array
    points: Array
    mixing: Array
    offsets: Array

    @classmethod
    def learn(
        cls, rows: Array, classes: Array, windowed: Array, rng: np.random.Generator
    ) -> Self | None:
        """Return the landmarks, or None if they validate no better than the angles `windowed`."""
        targets = np.equal.outer(classes, np.unique(classes)).astype(float)
        targets -= targets.mean(axis=0)
        metric = np.diag(1 / np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), np.inf))
        width, best = _best_width(rows @ metric, targets)
        # A tree begins as a sum over its leaves' Bloch vectors, so such a sum stands in for it.
        leaves, n_qubits = (
            np.hstack([np.cos(2 * windowed), np.sin(2 * windowed)]),
            windowed.shape[1],
        )
        if best.error >= _validated(leaves @ leaves.T, targets).error - _LEAD * targets.var():
            return None
        stretched = metric @ _stretching(rows @ metric, targets, width, best)
        if (other := _best_width(rows @ stretched, targets))[1].error < best.error:
            metric, (width, best) = stretched, other
        _, ridge, values, vectors = best
        values, vectors = values[-n_qubits:], vectors[:, -n_qubits:]
        # The rotation is the orthogonal factor of a random matrix. That is drawn for the rows and
        # not for the eigenvectors, whose signs may differ between machines.
        left, _, right = np.linalg.svd(vectors.T @ rng.normal(size=(len(rows), n_qubits)), False)
        mixing = vectors / np.sqrt(values * (values + _DAMPING * ridge)) @ left @ right
        mixing -= mixing.mean(axis=0)
        points = rows @ metric / width
        angles = _likeness(cdist(points, points)) @ mixing
        scale = _DEVIATION / np.sqrt(angles.var(axis=0).mean())
        return cls(metric / width, points, scale * mixing, TOP_ANGLE / 2 - scale * angles.mean(0))

    def __call__(self, angles: Array) -> Array:
        likeness = _likeness(cdist(angles @ self.metric, self.points))
        return (likeness @ self.mixing + self.offsets).clip(0, TOP_ANGLE)
