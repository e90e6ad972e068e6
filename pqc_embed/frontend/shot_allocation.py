"""Shares out the shots of one circuit among the rows of a dataset, for a device that sends jobs."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from math import isqrt
from typing import Any

import numpy as np

from pqc_embed._types import Array

# A row may get its share of the shots divided by this factor. The variance then grows by this
# factor at most.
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


def once_each(shots: int, n_rows: int, fewest: int) -> tuple[int, int]:
    """Return how many rows to run, and the equal shots of each, where a job holds few circuits.

    Together they are at most `shots`, unless those are fewer than the `fewest` of one circuit.
    """
    length = max(fewest, shots // n_rows)
    return min(n_rows, max(1, shots // length)), length


class RepeatableDraws:
    """Lets a batch that failed draw the same rows again, so that its jobs serve a retry."""

    def __init__(self) -> None:
        self._state: Mapping[str, Any] | None = None

    def remember(self, rng: np.random.Generator) -> None:
        """Note the generator's state, if this is the batch's first draw of rows."""
        self._state = self._state or rng.bit_generator.state

    @contextmanager
    def undone_on_failure(self, rng: np.random.Generator) -> Iterator[None]:
        state, self._state = self._state, None
        try:
            yield
        except BaseException:
            if state is not None:
                rng.bit_generator.state = state
            raise
