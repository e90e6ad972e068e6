"""Trains an estimator's circuits on minibatches, until each circuit's cost levels off.

Training runs in rounds. A round is one call of the training loop, and its mean cost decides whether
to lower the learning rate or to stop.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from joblib import effective_n_jobs
from pennylane import QNode

from pqc_embed._compat.joblib_results import results_of
from pqc_embed._compat.pickling import Task
from pqc_embed._compat.queue_lock import locked
from pqc_embed._display import progress_bar
from pqc_embed._types import Array, CostFunction, Optimizer, Tensor, Weights
from pqc_embed.circuits.ansatz import Ansatz, Hierarchical
from pqc_embed.circuits.dataset import Dataset
from pqc_embed.estimators.features import Spread
from pqc_embed.estimators.heuristics import (
    BATCH_ROWS,
    FIRST_VOTES,
    GRADIENT_FREE_ROUND_STEPS,
    LEARNING_RATE_DECAY,
    PLATEAUS,
    ROUND_STEPS,
    SMALL_COST,
    SOLVED_COST,
    VALUES_PER_CALL,
    batch_rows,
    eased,
    tol_for_rare,
)
from pqc_embed.estimators.landmarks import Landmarks
from pqc_embed.training.loop import train_quietly
from pqc_embed.training.optimizers import make_optimizer, takes_plain_gradient


class State(NamedTuple):
    """Everything that is needed to continue training one circuit."""

    weights: Array
    # This holds the optimizer's `accumulation`, keyed by the name of the optimizer's class.
    memory: dict[str, Any]
    costs: Array


class Rows(NamedTuple):
    """Training rows: their angles (one column per feature), labels and sample weights."""

    angles: Array
    labels: Array
    weights: Array


# A job is one circuit's state, rows and seed, and whether it starts afresh on a rare class.
Job = tuple[State, Rows, list[int], bool]


def _scaled_cost(share: float, qnode: QNode, weights: Weights) -> Tensor:
    return share * qnode(weights)


def _minibatch_cost(batches: Iterator[CostFunction], steps: int) -> CostFunction:
    """Return a cost function that evaluates the next minibatch at each of `steps` calls."""

    def costs() -> Iterator[CostFunction]:
        for _ in range(steps):
            yield (last := next(batches))
        # The training loop ends with one more call, which measures the cost of the final weights.
        yield last

    queue = costs()
    return lambda weights: next(queue)(weights)


@dataclass(frozen=True)
class Fitter:
    """The settings of a fit. Calling it trains one circuit, and `fit_all` trains them all."""

    ansatz: Ansatz
    # This builds the cost QNode from an ansatz, a dataset and a seed.
    make_cost: Callable[..., QNode]
    make_data: Callable[[Array, Array, Array], Dataset]
    spread: Landmarks | Spread
    optimizer: Optimizer
    learning_rate: float
    batch_size: int | None  # None means "auto".
    max_steps: int | None  # None means a single pass over the rows.
    tol: float
    max_shots: int | None  # This is the shot budget of each circuit.
    tuned: bool

    def _batches(
        self,
        ansatz: Ansatz,
        rows: Rows,
        n_batches: int,
        by_gradient: bool,
        rng: np.random.Generator,
    ) -> Iterator[CostFunction]:
        """Yield the cost function of one minibatch after another, without end.

        Their mean over one pass through the rows is the cost of all rows.
        """

        # A full fit divides the sample weights by their mean. `partial_fit` does not, because the
        # sample weights of one call must also count against those of the other calls.
        unit = rows.weights.mean() if self.max_steps else 1.0

        def cost_of(chosen: Array) -> CostFunction:
            angles, labels, weights = (part[chosen] for part in rows)
            data = self.make_data(self.spread(angles), labels, weights)
            qnode = self.make_cost(ansatz, data, seed=rng)
            share = n_batches * weights.sum() / len(rows.labels) / unit
            return partial(_scaled_cost, share, qnode) if by_gradient else qnode

        def one_pass() -> Iterator[CostFunction]:
            order = rng.permutation(len(rows.labels))
            return map(
                cost_of, np.array_split(order, n_batches) if n_batches > 1 else [np.sort(order)]
            )

        # Building a minibatch takes a quarter as long as a step, so a tuned model reuses the
        # minibatches of its first pass if they take little memory.
        small = self.tuned and len(rows.labels) * ansatz.n_qubits <= VALUES_PER_CALL
        if small or n_batches == 1:
            yield from cycle(one_pass())
        while True:
            yield from one_pass()

    def _cost_floor_and_unit(self, rows: Rows) -> tuple[float, float]:
        """Return the cost of a perfect model, and the unit in which the excess is measured.

        For a tuned model, with q the probability that a row's label qubit reads 1, they are the
        mean of q (1 - q) and four times the variance of q. Other costs are taken as they are.
        """
        if not self.tuned:
            return 0, 1
        probabilities = np.sin(np.pi / 2 * rows.labels.reshape(len(rows.labels), -1)) ** 2
        mean = partial(np.average, axis=0, weights=rows.weights)
        variance = mean((probabilities - mean(probabilities)) ** 2).mean()
        return mean(probabilities * (1 - probabilities)).mean(), 4 * variance or 1

    def _first_round_ansatz(self) -> Ansatz:
        """Return the ansatz for a circuit's first round, with at most `FIRST_VOTES` votes."""
        if isinstance(self.ansatz, Hierarchical) and self.ansatz.votes > FIRST_VOTES:
            return replace(self.ansatz, votes=FIRST_VOTES)
        return self.ansatz

    def _n_batches(self, rows: Rows) -> int:
        auto = batch_rows(rows.labels) if self.tuned and self.max_steps else BATCH_ROWS
        return ceil(len(rows.labels) / (self.batch_size or auto))

    def __call__(
        self,
        state: State,
        rows: Rows,
        seed: list[int],
        is_rare: bool,
        keep: Callable[[State], None] | None = None,
    ) -> tuple[State, bool]:
        """Train one circuit, as `_train` does, in two stages if one of its classes is rare.

        Under the true weights, the first steps would drive every output to the common class, where
        the votes leave no gradient. So the first stage gives the rare class more weight. The few
        large values of a target with a long tail are as such a class.
        """
        if not is_rare or not self.max_steps or self.max_steps < 2:
            return self._train(state, rows, seed, keep)
        raised = Rows(rows.angles, *eased(rows.labels, rows.weights))
        first = replace(
            self, max_steps=self.max_steps // 2, tol=tol_for_rare(self.tol, rows.labels)
        )
        state, _ = first._train(state, raised, seed, keep)
        rest = replace(first, max_steps=self.max_steps - len(state.costs))
        return rest._train(state, rows, seed, keep)

    def _train(
        self, state: State, rows: Rows, seed: list[int], keep: Callable[[State], None] | None
    ) -> tuple[State, bool]:
        """Return the new state, and whether the cost has levelled off or the shots are spent.

        `keep` is called with the state after each round. If a round raises an error, `keep` is
        called with the state after the steps that were finished.
        """
        if not len(rows.labels):
            return state, True
        optimizer = make_optimizer(copy.deepcopy(self.optimizer), self.learning_rate)
        # An optimizer that takes one gradient per step can have a new minibatch each time. Any
        # other evaluates the cost for itself, so the cost must stay the same between calls.
        by_gradient = takes_plain_gradient(optimizer)
        name = type(optimizer).__name__
        if name in state.memory:
            optimizer.accumulation = copy.deepcopy(state.memory[name])
        n_batches = self._n_batches(rows) if by_gradient else 1
        rng = np.random.default_rng([*seed, len(state.costs)])
        first_ansatz = self._first_round_ansatz() if by_gradient else self.ansatz
        first_batches, batches = (
            self._batches(a, rows, n_batches, by_gradient, rng) for a in (first_ansatz, self.ansatz)
        )
        floor, unit = self._cost_floor_and_unit(rows)
        weights, curve = state.weights, [state.costs]
        steps_left, best, plateaus = self.max_steps or n_batches, np.inf, 0
        shots, done = self.max_shots, False

        def current_state(weights: Array, *costs: Array) -> State:
            memory = {name: optimizer.accumulation} if hasattr(optimizer, "accumulation") else {}
            return State(weights.copy(), memory, np.concatenate([*curve, *costs]))

        while steps_left and not done:
            steps = min(
                steps_left,
                n_batches * ceil(ROUND_STEPS / n_batches)
                if by_gradient
                else GRADIENT_FREE_ROUND_STEPS,
            )
            # The frugal optimizer paces itself over the whole shot budget, so it gets one round.
            if optimizer == "frugal":
                steps = steps_left = self.max_steps or shots or 1
            in_first_round = first_ansatz is not self.ansatz and sum(map(len, curve)) < ROUND_STEPS
            cost = (
                _minibatch_cost(first_batches if in_first_round else batches, steps)
                if by_gradient
                else next(batches)
            )
            try:
                result = train_quietly(cost, weights, optimizer, steps, max_shots=shots)
            except BaseException as error:
                if keep and (partial_result := getattr(error, "result", None)):
                    keep(
                        current_state(partial_result.weight_history[-1], partial_result.costs[:-1])
                    )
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
            mean = np.inf if in_first_round else (result.costs[:-1].mean() - floor) / unit
            curve.append(result.costs[:-1])
            steps_left -= result.steps
            if not in_first_round and best - mean <= self.tol * (mean + SMALL_COST):
                plateaus += 1
                if by_gradient:
                    optimizer.stepsize *= LEARNING_RATE_DECAY
            best = min(best, mean)
            solved = self.tuned and floor < 1e-12 and mean < SOLVED_COST
            done = done or solved or plateaus == PLATEAUS
            if keep:
                keep(current_state(weights))
        return current_state(weights), done

    def fit_all(
        self, jobs: Iterator[Job], states: list[State], n_jobs: int | None, verbose: bool | None
    ) -> bool:
        """Train every circuit, and return whether all have levelled off or spent their shots.

        `states` is updated in place, so that the caller keeps the progress if an error follows.
        """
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
                results = results_of((fit(*job) for job in jobs), n_jobs)
            else:
                results = (self(*job, partial(keep, k)) for k, job in enumerate(jobs))
            for k, (state, levelled) in enumerate(results):
                states[k], converged = state, converged and levelled
                bar.update(int(several))
        return converged
