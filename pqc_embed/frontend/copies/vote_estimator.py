"""Estimates a vote from the runs of one copy of the model.

Given the row, runs are independent, so any of them can vote together. The mean over every ordered
choice of voters is unbiased, and varies less than the mean over disjoint groups. It depends on the
runs only through how many read 1.
"""

import numpy as np
from numpy.typing import ArrayLike

from pqc_embed._types import Array


def _log_choose(n: ArrayLike, most: int) -> Array:
    """Return log C(n, k) for k from 0 to `most`, along a new last axis."""
    k = np.arange(most)
    with np.errstate(divide="ignore"):
        ratios = np.log((np.expand_dims(n, -1) - k).clip(0) / (k + 1))
    return np.concatenate([np.zeros((*np.shape(n), 1)), ratios.cumsum(axis=-1)], axis=-1)


def _hypergeometric(ones: ArrayLike, total: int, drawn: int) -> Array:
    """Return the chances of 0 to `drawn` ones, in so many draws without replacement."""
    zeros = np.subtract(total, ones)
    logs = _log_choose(ones, drawn) + _log_choose(zeros, drawn)[..., ::-1]
    return np.exp(logs - _log_choose(total, drawn)[-1])


def _both(first: Array, second: Array) -> Array:
    """Return the chance that two disjoint groups both say 1, by the number of ones among them.

    Each argument is one group's chance of saying 1, by the number of ones in it.
    """
    m, n = len(first) - 1, len(second) - 1
    ones = np.arange(m + n + 1)
    in_second = (ones[:, None] - np.arange(m + 1)).clip(0, n)
    return (_hypergeometric(ones, m + n, m) * first * second[in_second]).sum(axis=1)


def _by_ones(levels: int, lam: float) -> Array:
    """Return the chance that 3^levels voters in a random order elect 1, by the ones among them."""
    if not levels:
        return np.array([0.0, 1.0])
    yes = _by_ones(levels - 1, lam)
    two = _both(yes, yes)
    majority = 3 * _both(two, 1 - yes) + _both(two, yes)
    return lam * majority + (1 - lam) / 2


def chance_of_majority(ones: ArrayLike, runs: int, levels: int, lam: float) -> Array:
    """Return the estimate for each count of ones. Depolarizing by `lam` follows each majority."""
    distinct, places = np.unique(ones, return_inverse=True)
    found = _hypergeometric(distinct, runs, 3**levels) @ _by_ones(levels, lam)
    return found.clip(0, 1)[places].reshape(np.shape(ones))


def unanimous(levels: int, n_votes: int) -> Array:
    """Return the chance that one or two whole votes all elect 1, by the ones among their voters."""
    yes = _by_ones(levels, 1)
    return yes if n_votes == 1 else _both(yes, yes)


def mean_and_slope(by_ones: Array, ones: Array, runs: int) -> tuple[Array, Array]:
    """Estimate the mean of a function of some voters, and its derivative by their chance of 1.

    `by_ones` holds the function's value for each number of ones among those voters. It is a
    polynomial in Bernstein's form, so the differences of `by_ones` give the derivative.
    """
    distinct, places = np.unique(ones, return_inverse=True)
    degree, parts = len(by_ones) - 1, np.array_split(distinct, 1 + len(distinct) // 4096)
    mean = np.concatenate([_hypergeometric(part, runs, degree) @ by_ones for part in parts])
    steps = degree * np.diff(by_ones)
    slope = np.concatenate([_hypergeometric(part, runs, degree - 1) @ steps for part in parts])
    return mean[places].reshape(ones.shape), slope[places].reshape(ones.shape)
