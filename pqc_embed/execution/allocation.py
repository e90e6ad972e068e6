"""Shares out the shots of one circuit among the rows of a dataset, for a device that sends jobs."""

from math import isqrt

import numpy as np

from pqc_embed._types import Array

# A row may get this much less than its share of the shots. The variance grows by as much at most.
_MAX_SHORTFALL = 1.05


def _divisors(n: int) -> list[int]:
    small = [k for k in range(1, isqrt(n) + 1) if n % k == 0]
    return sorted({*small, *(n // k for k in small)}, reverse=True)


def in_equal_runs(shots: int, probabilities: Array) -> Array | None:
    """Return each row's shots, as few runs of one length, or None if the shots are too few.

    All pubs of a job must have equal shots, so a row is repeated to get more. Every row gets
    nearly its share, and the mean that is weighted by `probabilities` is unbiased.
    """
    for length in _divisors(shots):
        shares = probabilities * (shots // length)
        runs = np.ceil(shares / _MAX_SHORTFALL).astype(int)
        left = shots // length - runs.sum()
        if left >= 0:
            wanted = np.cumsum((shares - runs).clip(0))
            edges = np.rint(wanted * left / (wanted[-1] or 1)).astype(int)
            return length * (runs + np.diff(edges, prepend=0))
    return None
