"""Trains one circuit with `train`: in rounds of minibatches, until its cost levels off."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, effective_n_jobs
from pennylane import QNode

from pqc_embed._compat.pickling import Task
from pqc_embed._compat.queue_lock import locked
from pqc_embed._display import progress_bar
from pqc_embed._types import Array, CostFunction, Optimizer, Tensor, Weights
from pqc_embed.circuits.ansatz import Ansatz, Hierarchical
from pqc_embed.circuits.dataset import Dataset
from pqc_embed.estimators.features import Spread
from pqc_embed.estimators.heuristics import (
    DECAY,
    FIRST_VOTES,
    GRADIENT_FREE_ROUND_STEPS,
    PLATEAUS,
    ROUND_STEPS,
    SMALL_COST,
    SOLVED,
    VALUES_PER_CALL,
)
from pqc_embed.training.loop import train_quietly
from pqc_embed.training.optimizers import make_optimizer, takes_plain_gradient


class State(NamedTuple):
    """All that one circuit needs to go on training."""

    weights: Array
    memory: dict[str, Any]  # What the optimizer has accumulated, under its class's name.
    costs: Array


class Rows(NamedTuple):
    angles: Array  # One column per feature.
    labels: Array
    weights: Array


Job = tuple[State, Rows, list[int]]  # One circuit's state, rows and seed.


def _scaled(share: float, qnode: QNode, weights: Weights) -> Tensor:
    return share * qnode(weights)


def _in_turn(batches: Iterator[CostFunction], steps: int) -> CostFunction:
    """Return a cost that takes the next batch at each call."""

    def costs() -> Iterator[CostFunction]:
        for _ in range(steps):
            yield (last := next(batches))
        yield last  # `train` ends by measuring the last weights.

    queue = costs()
    return lambda weights: next(queue)(weights)


@dataclass(frozen=True)
class Fitter:
    ansatz: Ansatz
    make_cost: Callable[..., QNode]  # From an ansatz, a dataset and a seed to their QNode.
    make_data: Callable[[Array, Array, Array], Dataset]
    spread: Spread
    optimizer: Optimizer
    learning_rate: float
    batch_size: int
    max_steps: int | None  # None is a single pass over the rows.
    tol: float
    max_shots: int | None  # For each circuit.
    tuned: bool

    def _batches(
        self,
        ansatz: Ansatz,
        rows: Rows,
        n_batches: int,
        by_gradient: bool,
        rng: np.random.Generator,
    ) -> Iterator[CostFunction]:
        """Yield cost functions without end. The mean of one pass is the cost of all rows."""

        # The weights of one pass also count against those of the other passes.
        unit = rows.weights.mean() if self.max_steps else 1.0

        def cost_of(chosen: Array) -> CostFunction:
            angles, labels, weights = (part[chosen] for part in rows)
            data = self.make_data(self.spread(angles), labels, weights)
            qnode = self.make_cost(ansatz, data, seed=rng)
            share = n_batches * weights.sum() / len(rows.labels) / unit
            return partial(_scaled, share, qnode) if by_gradient else qnode

        def one_pass() -> Iterator[CostFunction]:
            order = rng.permutation(len(rows.labels))
            return map(
                cost_of, np.array_split(order, n_batches) if n_batches > 1 else [np.sort(order)]
            )

        # Making a batch takes a quarter as long as a step, so keep them if they are small.
        small = self.tuned and len(rows.labels) * ansatz.n_qubits <= VALUES_PER_CALL
        if small or n_batches == 1:
            yield from cycle(one_pass())
        while True:
            yield from one_pass()

    def _yardstick(self, rows: Rows) -> tuple[float, float]:
        """Return the cost of a perfect model, and the unit in which to judge the rest."""
        if not self.tuned:
            return 0, 1
        chances = np.sin(np.pi / 2 * rows.labels.reshape(len(rows.labels), -1)) ** 2
        mean = partial(np.average, axis=0, weights=rows.weights)
        variance = mean((chances - mean(chances)) ** 2).mean()
        return mean(chances * (1 - chances)).mean(), 4 * variance or 1

    def _opening(self) -> Ansatz:
        """Return the ansatz of a circuit's first round."""
        if isinstance(self.ansatz, Hierarchical) and self.ansatz.votes > FIRST_VOTES:
            return replace(self.ansatz, votes=FIRST_VOTES)
        return self.ansatz

    def __call__(
        self, state: State, rows: Rows, seed: list[int], keep: Callable[[State], None] | None = None
    ) -> tuple[State, bool]:
        """Return the new state, and whether the cost has levelled off or the shots are spent.

        `keep` is given the state after each round, and the state that an error leaves.
        """
        if not len(rows.labels):
            return state, True
        optimizer = make_optimizer(copy.deepcopy(self.optimizer), self.learning_rate)
        # These take one gradient per step. Others probe the cost, which must stay the same.
        by_gradient = takes_plain_gradient(optimizer)
        name = type(optimizer).__name__
        if name in state.memory:
            optimizer.accumulation = copy.deepcopy(state.memory[name])
        n_batches = ceil(len(rows.labels) / self.batch_size) if by_gradient else 1
        rng = np.random.default_rng([*seed, len(state.costs)])
        first = self._opening() if by_gradient else self.ansatz
        opening, batches = (
            self._batches(a, rows, n_batches, by_gradient, rng) for a in (first, self.ansatz)
        )
        floor, unit = self._yardstick(rows)
        weights, curve = state.weights, [state.costs]
        left, best, plateaus = self.max_steps or n_batches, np.inf, 0
        shots, done = self.max_shots, False

        def so_far(weights: Array, *costs: Array) -> State:
            memory = {name: optimizer.accumulation} if hasattr(optimizer, "accumulation") else {}
            return State(weights.copy(), memory, np.concatenate([*curve, *costs]))

        while left and not done:
            steps = min(
                left,
                n_batches * ceil(ROUND_STEPS / n_batches)
                if by_gradient
                else GRADIENT_FREE_ROUND_STEPS,
            )
            if optimizer == "frugal":  # It paces itself over the whole budget, in one round.
                steps = left = self.max_steps or shots or 1
            early = first is not self.ansatz and sum(map(len, curve)) < ROUND_STEPS
            cost = _in_turn(opening if early else batches, steps) if by_gradient else next(batches)
            try:
                result = train_quietly(cost, weights, optimizer, steps, max_shots=shots)
            except BaseException as error:
                if keep and (part := vars(error).get("result")):
                    keep(so_far(part.weight_history[-1], part.costs[:-1]))
                raise
            if shots is not None:
                shots -= int(result.shots.sum())
                done = result.stop_reason == "max shots" or shots < result.shots[:2].sum()
            if not result.steps:
                if len(curve) > 1:
                    break
                raise ValueError(
                    f"`max_shots` must pay for a step of each circuit, got {self.max_shots} for "
                    "each. A classifier shares it among its pairs of classes, and `budget` counts "
                    "one pair. Raise it, or lower `shots`."
                )
            weights = result.weight_history[-1].copy()
            mean = np.inf if early else (result.costs[:-1].mean() - floor) / unit
            curve.append(result.costs[:-1])
            left -= result.steps
            if not early and best - mean <= self.tol * (mean + SMALL_COST):
                plateaus += 1
                if by_gradient:
                    optimizer.stepsize *= DECAY
            best = min(best, mean)
            solved = self.tuned and floor < 1e-12 and mean < SOLVED
            done = done or solved or plateaus == PLATEAUS
            if keep:
                keep(so_far(weights))
        return so_far(weights), done

    def fit_all(
        self, jobs: Iterator[Job], states: list[State], n_jobs: int | None, verbose: bool | None
    ) -> bool:
        """Replace each of `states` as it improves, and return whether all have levelled off."""
        several, converged = len(states) > 1, True
        total, unit = (len(states), "circuit") if several else (None, "step")
        with locked(progress_bar)(total, 0, verbose, unit, "fitting") as bar:

            def keep(k: int, state: State) -> None:
                steps, states[k] = len(state.costs) - len(states[k].costs), state
                if steps:
                    bar.set_postfix_str(f"cost={state.costs[-1]:.6f}", refresh=False)
                    bar.update(0 if several else steps)

            if several and effective_n_jobs(n_jobs) > 1:
                fit = Task(self).delayed(n_jobs)
                results = Parallel(n_jobs, return_as="generator")(fit(*job) for job in jobs)
            else:
                results = (self(*job, partial(keep, k)) for k, job in enumerate(jobs))
            for k, (state, levelled) in enumerate(results):
                states[k], converged = state, converged and levelled
                bar.update(int(several))
        return converged
