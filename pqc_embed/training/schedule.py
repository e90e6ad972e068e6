"""Gives an optimizer the learning rate of each step."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from pqc_embed import _checks
from pqc_embed._types import Optimizer
from pqc_embed.training.optimizers import make_optimizer

LearningRate: TypeAlias = float | Callable[[int], float]


class Schedule:
    """An optimizer, and its `rate` as a function of the step. One that has no rate gives NaN."""

    def __init__(self, optimizer: Optimizer, learning_rate: LearningRate) -> None:
        self._given = learning_rate
        self.optimizer: Any = make_optimizer(
            optimizer, 1 if callable(learning_rate) else learning_rate
        )
        own = getattr(self.optimizer, "stepsize", None)
        self._own = float(own) if isinstance(own, float | int) else np.nan
        if callable(learning_rate) and own is None:
            name = repr(optimizer) if isinstance(optimizer, str) else type(optimizer).__name__
            raise ValueError(
                f"`learning_rate` can be a schedule only for an optimizer with a `stepsize`, got "
                f"{name}, which sets its own steps. Use 'adam', or leave `learning_rate` out."
            )
        self.rate = cache(self._rate)
        self.rate(1)

    def _rate(self, step: int) -> float:
        if not callable(self._given):
            return self._own
        return _checks.number(f"learning_rate({step})", np.asarray(self._given(step)), low=0)

    def prepare(self, step: int) -> None:
        """Set the rate for this step. Without a schedule, an optimizer may change its own."""
        if callable(self._given):
            self.optimizer.stepsize = self.rate(step)
