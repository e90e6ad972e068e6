"""Trains one circuit with `train`: in rounds of minibatches, until its cost levels off."""

import copy
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from pqc_embed._checks import Array
from pqc_embed.circuits.dataset import Dataset
from pqc_embed.training.loop import train
from pqc_embed.training.optimizers import make_optimizer, takes_plain_gradient

_ROUND = 20  # The fewest steps over which the cost is averaged.
_PLATEAUS = 3
_DECAY = 0.5


class State(NamedTuple):
    """All that one circuit needs to go on training."""

    weights: Array
    memory: dict[str, Any]  # What the optimizer has accumulated.
    costs: Array


class Rows(NamedTuple):
    angles: Array  # One column per feature.
    labels: Array
    weights: Array


@dataclass(frozen=True)
class Fitter:
    make_cost: Callable[..., Any]  # From a dataset and a seed to its QNode.
    columns: Array  # The feature that each qubit takes.
    optimizer: Any
    learning_rate: float
    batch_size: int
    max_steps: int | None  # None is a single pass over the rows.
    tol: float

    def _batches(self, rows: Rows, n_batches: int, rng: np.random.Generator) -> Iterator[Any]:
        """Yield cost functions without end. The mean of one pass is the cost of all rows."""

        def cost_of(chosen: Any) -> Any:
            data = Dataset(
                rows.angles[chosen][:, self.columns], rows.labels[chosen], rows.weights[chosen]
            )
            return self.make_cost(data=data, seed=rng)

        whole = cost_of(slice(None)) if n_batches == 1 else None
        while whole is not None:
            yield whole
        while True:
            for chosen in np.array_split(rng.permutation(len(rows.labels)), n_batches):
                share = n_batches * rows.weights[chosen].sum() / rows.weights.sum()
                yield lambda weights, chosen=chosen, share=share: share * cost_of(chosen)(weights)

    def __call__(
        self, state: State, rows: Rows, seed: list[int], bar: Any = None
    ) -> tuple[State, bool]:
        """Return the new state, and whether the cost has levelled off."""
        if not len(rows.labels):
            return state, True
        optimizer = make_optimizer(copy.deepcopy(self.optimizer), self.learning_rate)
        # These take one gradient per step. Others probe the cost, which must stay the same.
        by_gradient = takes_plain_gradient(optimizer)
        if by_gradient:
            vars(optimizer).update(copy.deepcopy(state.memory))
        n_batches = ceil(len(rows.labels) / self.batch_size) if by_gradient else 1
        batches = self._batches(rows, n_batches, np.random.default_rng([*seed, len(state.costs)]))
        weights, curve = state.weights, [state.costs]
        left, best, plateaus = self.max_steps or n_batches, np.inf, 0
        while left and plateaus < _PLATEAUS:
            steps = min(left, n_batches * ceil(_ROUND / n_batches) if by_gradient else 2)
            costs = list(islice(batches, steps))
            queue = chain(costs, costs[-1:])  # `train` ends by measuring the last weights.
            cost = costs[0] if n_batches == 1 else lambda w, queue=queue: next(queue)(w)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Training cannot move")  # It is a plateau.
                result = train(cost, weights, optimizer, steps=steps, progress=False)
            if result.stop_reason == "interrupted":
                raise KeyboardInterrupt
            weights, mean = result.weight_history[-1].copy(), result.costs[:-1].mean()
            curve.append(result.costs[:-1])
            left -= result.steps
            if mean >= best * (1 - self.tol):
                plateaus += 1
                if by_gradient:
                    optimizer.stepsize *= _DECAY
            best = min(best, mean)
            if bar is not None:
                bar.set_postfix_str(f"cost={mean:.6f}", refresh=False)
                bar.update(result.steps)
        memory = (
            {k: v for k, v in vars(optimizer).items() if k == "accumulation"} if by_gradient else {}
        )
        return State(weights, memory, np.concatenate(curve)), plateaus == _PLATEAUS
