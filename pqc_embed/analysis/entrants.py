"""Reads the optimizers that `compare_training` is given, and makes a fresh one for each run."""

import copy
import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pennylane as qml

from pqc_embed import _checks
from pqc_embed._compat.optimizer_history import clear_history
from pqc_embed._types import Array, Optimizer
from pqc_embed.analysis.methods import Method, check_labels, labelled, without_repeated_names
from pqc_embed.analysis.training_report import Key
from pqc_embed.training import cans, spsa
from pqc_embed.training.optimizers import (
    BASELINES,
    OPTIMIZERS,
    DefaultRate,
    is_optimizer_object,
    make_optimizer,
)

OptimizersLike: TypeAlias = Optimizer | Sequence[Optimizer] | Mapping[str, Optimizer] | None

WITH_GRADIENT = ("adam", "gradient-descent")
# An optimizer object keeps its learning rate under the first of these names that it has.
_RATE_NAMES = ("stepsize", "learning_rate", "lr")
_ADAMS_RATE = 0.1
_USUAL_RATES = {
    "icans": cans.usual_rate,
    "gcans": cans.usual_rate,
    "spsa": spsa.usual_first_step,
    "qnspsa": spsa.usual_natural_rate,
}


@dataclass(frozen=True, eq=False)
class LabelledOptimizer:
    """The name of one of our optimizers, or an optimizer object, which is never changed."""

    label: str
    given: Any

    @property
    def is_built_in(self) -> bool:
        return isinstance(self.given, str)

    @property
    def _rate_name(self) -> str | None:
        names = ("a",) if isinstance(self.given, qml.SPSAOptimizer) else _RATE_NAMES
        return next((name for name in names if hasattr(self.given, name)), None)

    @property
    def takes_rate(self) -> bool:
        return (
            self.given in (*WITH_GRADIENT, *_USUAL_RATES)
            if self.is_built_in
            else bool(self._rate_name)
        )

    def rates(self, learning_rate: Any) -> Sequence[float | None]:
        """Return the learning rates to try. None stands for the optimizer's own."""
        if self.is_built_in:
            is_asked = self.given in WITH_GRADIENT or not isinstance(learning_rate, DefaultRate)
        else:
            is_asked = np.ndim(learning_rate) == 1
        return read_rates(learning_rate) if is_asked and self.takes_rate else [None]

    def usual_rate(self, cost: qml.QNode, weights: Array) -> float:
        """Return the rate around which a study tunes an optimizer that `takes_rate`."""
        if not self.is_built_in:
            return float(getattr(self.given, str(self._rate_name)))
        return (
            _USUAL_RATES[self.given](cost, weights) if self.given in _USUAL_RATES else _ADAMS_RATE
        )

    def fresh(self, rate: float | None, rng: np.random.Generator) -> Any:
        """Return an optimizer with no history, whose own generators are seeded from `rng`."""
        if self.is_built_in:
            return make_optimizer(self.given, rate or 1)
        # The copies include any optimizer or generator that the object keeps inside, at any depth.
        copies: dict[int, Any] = {}
        optimizer = copy.deepcopy(self.given, copies)
        for part in copies.values():
            clear_history(part)
        if hasattr(optimizer, "reset"):
            optimizer.reset()
        if rate is not None:
            setattr(optimizer, str(self._rate_name), rate)
        # A `reset` may have made new generators, which are not among the copies.
        parts = *getattr(optimizer, "__dict__", {}).values(), *copies.values()
        for part in {id(part): part for part in parts}.values():
            if isinstance(part, np.random.Generator):
                part.bit_generator.state = type(part.bit_generator)(rng.integers(2**63)).state
            elif isinstance(part, np.random.RandomState | random.Random):
                part.seed(int(rng.integers(2**32)))
        return optimizer


class Entrant(NamedTuple):
    """An optimizer, with a gradient method if it takes one."""

    optimizer: LabelledOptimizer
    method: Method | None = None

    @property
    def key(self) -> Key:
        return self.optimizer.label, self.method.label if self.method else None

    @property
    def is_built_in(self) -> bool:
        return self.optimizer.is_built_in and (self.method is None or self.method.is_built_in)


def _read_optimizer(label: str | None, given: object) -> LabelledOptimizer:
    if isinstance(given, str):
        return LabelledOptimizer(
            label or given, _checks.choice("optimizers", given, OPTIMIZERS + BASELINES)
        )
    if not is_optimizer_object(given):
        raise ValueError(
            f"`optimizers` must hold names, or objects with a method step(cost, weights), got "
            f"{given!r}. Pass 'adam' or qml.QNGOptimizer(0.05), say."
        )
    return LabelledOptimizer(label or type(given).__name__, given)


def read_optimizers(given: OptimizersLike) -> list[LabelledOptimizer]:
    items = labelled("optimizers", OPTIMIZERS if given is None else given, False)
    optimizers = [_read_optimizer(*item) for item in without_repeated_names(items)]
    check_labels("optimizers", [optimizer.label for optimizer in optimizers])
    return optimizers


def read_rates(learning_rate: Any) -> list[float]:
    given = learning_rate if np.ndim(learning_rate) == 1 and len(learning_rate) else [learning_rate]
    return sorted({_checks.number("learning_rate", each, low=0, closed=False) for each in given})
