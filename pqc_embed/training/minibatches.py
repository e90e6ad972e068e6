"""Gives each step of training the cost on a minibatch of its rows.

An epoch draws as many rows as there are, evenly spaced by their sample weights, and shuffles them.
With equal weights, that is every row once. The minibatches follow each other through the epochs,
and weigh their rows equally, so each has the same size and is unbiased.
"""

from functools import lru_cache
from zlib import crc32

import numpy as np

from pqc_embed import _checks
from pqc_embed._types import Array, CostFunction
from pqc_embed.circuits.cost_and_model_circuits import CostCircuit
from pqc_embed.frontend.builders import BuiltQNode


class Minibatches:
    """The rows of a step follow from the step, the start and the QNode's seed, with no state."""

    def __init__(self, cost: CostFunction, batch_size: int, start: Array) -> None:
        self.size = _checks.integer("batch_size", batch_size)
        if not (isinstance(cost, BuiltQNode) and isinstance(cost.func, CostCircuit)):
            raise TypeError(
                f"`batch_size` needs `cost` to be a QNode from `cost_qnode`, which holds its rows, "
                f"got {type(cost).__name__}. Pass that QNode itself, or leave `batch_size` out."
            )
        self._cost, self._shares = cost, cost.func.data.sample_weight
        self._seed = crc32(start.tobytes()), cost.device.plan.seed or 0
        self.are_parts = self.size < len(self._shares)
        self._epoch = lru_cache(maxsize=2)(self._draw_epoch)

    def _draw_epoch(self, epoch: int) -> Array:
        rng, n_rows = np.random.default_rng([*self._seed, epoch]), len(self._shares)
        edges = np.cumsum(self._shares)
        points = (np.arange(n_rows) + rng.random()) * edges[-1] / n_rows
        return rng.permutation(np.searchsorted(edges[:-1], points, side="right"))

    def __call__(self, step: int) -> CostFunction:
        """Return the cost that is measured after this many steps, and that gives the next move."""
        if not self.are_parts:
            return self._cost
        epoch, start = divmod(step * self.size, len(self._shares))
        rows = self._epoch(epoch)[start : start + self.size]
        if missing := self.size - len(rows):
            rows = np.append(rows, self._epoch(epoch + 1)[:missing])
        return self._cost._on_rows(rows)
