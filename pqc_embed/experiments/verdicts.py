"""Ranks the entrants of a study, with intervals, and finds its performance profile.

Each array has an axis for the problems, one for the seeds and one for the entrants. The entrants
share a seed's start, so the comparisons are paired.
"""

import numpy as np
from scipy.stats import rankdata

from pqc_embed._types import Array

_RESAMPLES = 2000


def ranks(costs: Array) -> Array:
    """Rank the entrants on each seed. Those with no cost share the last places."""
    return rankdata(np.where(np.isnan(costs), np.inf, costs), axis=-1)


def resampled_means(values: Array) -> Array:
    """Return each entrant's mean over bootstrap samples of the problems, and of their seeds."""
    rng, (n_problems, n_seeds, _) = np.random.default_rng(0), values.shape
    means = []
    for _ in range(_RESAMPLES):
        problems = rng.integers(n_problems, size=(n_problems, 1))
        means.append(
            values[problems, rng.integers(n_seeds, size=(n_problems, n_seeds))].mean((0, 1))
        )
    return np.array(means)


def profile(shots: Array, factors: Array) -> Array:
    """Return the share of runs that each entrant solves within each factor of the fewest shots."""
    fewest = shots.min(axis=-1, keepdims=True)
    within = np.isfinite(shots)[..., None] & (shots[..., None] <= fewest[..., None] * factors)
    return within.mean(axis=(0, 1))
