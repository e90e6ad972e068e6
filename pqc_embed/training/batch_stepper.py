"""The base of the optimizers for which one batch of circuits gives the cost and the next move."""

from collections.abc import Callable, Sequence
from zlib import crc32

import numpy as np
import pennylane as qml

from pqc_embed._types import Array, CostFunction
from pqc_embed.training.batch_evaluation import BatchEvaluator
from pqc_embed.training.optimizers import PLANNING, Stepper
from pqc_embed.training.shot_budget import ShotBudget


def _check_can_plan(name: str, cost: CostFunction, shot_budget: ShotBudget) -> None:
    if not isinstance(cost, qml.QNode):
        raise TypeError(
            f"optimizer={name!r} needs `cost` to be a QNode, to set its shots, got "
            f"{type(cost).__name__}. Pass the QNode itself, or use optimizer='adam'."
        )
    if not shot_budget.limited:
        raise ValueError(
            f"`max_shots` must be a number for optimizer={name!r}, which plans by it, got None. "
            "Pass max_shots=1_000_000, say."
        )
    if not cost.shots:
        raise ValueError(
            f"optimizer={name!r} needs `cost` to have shots, got an exact QNode. Give it any "
            "number of `shots`, or use optimizer='adam'."
        )


class BatchStepper(Stepper):
    """Its `optimizer` is a dataclass of the whole state, with the flat `move` of the next step.

    Attributes:
        price: The shots that one shot of the cost takes: one for each basis.
    """

    # No part of the next step is paid for in advance.
    ahead = 0.0
    measures_again = False

    def __init__(
        self, name: str, cost: CostFunction, weights: Array, budget: ShotBudget, rate: float | None
    ) -> None:
        if name in PLANNING:
            _check_can_plan(name, cost, budget)
        self.name, self.shot_budget = name, budget
        self.use(cost, weights)
        self.price = self.measure.price(weights)
        # The seed comes from the starting weights, so the same start gives the same directions.
        rng = np.random.default_rng(crc32(weights.tobytes()))
        self.optimizer = self._state(weights, rng, rate)

    def _state(self, weights: Array, rng: np.random.Generator, rate: float | None) -> object:
        """Return the first state. Without a `rate`, the optimizer takes its usual one."""
        raise NotImplementedError

    def _step(self, weights: Array, left: float) -> float | None:
        """Set the move and return the cost, or None if `left` shots of the cost are too few."""
        raise NotImplementedError

    def use(self, cost: CostFunction, weights: Array) -> None:
        self.cost, self.measure = cost, BatchEvaluator(cost, weights)

    def next_shots(self, history: Sequence[int]) -> int:
        return self.price

    def resume(self, weights: Array) -> Callable[[], Array]:
        """Return a function that applies to `weights` the move that the last batch chose."""
        return lambda: weights + self.optimizer.move.reshape(weights.shape)

    def begin(self, weights: Array, last: bool = False) -> tuple[float, Callable[[], Array]]:
        budget, shots = self.shot_budget, self.measure.shots
        left = budget.left // self.price if budget.limited else np.inf
        if (cost := self._step(weights, left)) is None:
            # All the remaining shots go to measuring the cost at the unshifted weights.
            self.optimizer.move = np.zeros(weights.size)
            cost = self.measure(weights[None], shots and max(1, int(left)))[0]
        return float(cost), self.resume(weights)
