"""The "frugal" optimizer: simultaneous shifts, paced by the budget.

A direction s shifts many weights at once, each by +-e. Then s_j (C(w + s) - C(w - s)) / (2 e sin e)
estimates derivative j of a smoothed cost, so every shot serves every shifted weight.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil, sin, sqrt
from zlib import crc32

import numpy as np
import pennylane as qml

from pqc_embed._types import Array, CostFunction
from pqc_embed.training.batch_evaluation import measure, price
from pqc_embed.training.optimizers import Stepper
from pqc_embed.training.shot_budget import ShotBudget

_STEPS = 100  # The budget pays for this many steps at full effort.
_LEAST_EFFORT = 0.25
_DIRECTIONS = 16
_FIRST_SHIFT, _LAST_SHIFT = 0.22, 0.15  # The root mean square over all weights.
_LONE_SHIFT = 0.5  # One weight alone smooths no other, so it can go further.
_SPREAD = 0.4  # The squared length of a direction that one weight can take alone.
_RATE = 0.17  # The first step size, in radians.
_MOMENTUM = 0.7
_MEMORY = 0.9


@dataclass
class Frugal:
    """All that a run needs to go on. Checkpoints store it by these names."""

    rng: np.random.Generator
    momentum: Array
    move: Array
    power: float = 0.0  # The running mean square of the gradient.
    effort: float = _LEAST_EFFORT  # The shots of a step, as a share of the most.
    count: int = 0

    def directions(self, n_directions: int, spent: float) -> Array:
        """Return rows of shifts: of all weights if there are many, and down to one if few."""
        n = self.move.size
        length = n * (_FIRST_SHIFT + spent * (_LAST_SHIFT - _FIRST_SHIFT)) ** 2
        moved = min(n, ceil((length / _SPREAD) ** 2))
        size = sqrt(length / moved) if moved > 1 else _LONE_SHIFT
        chosen = np.resize(self.rng.permutation(n), (n_directions, moved))  # All get their turn.
        shifts = np.zeros((n_directions, n))
        np.put_along_axis(shifts, chosen, self.rng.choice([-size, size], chosen.shape), axis=1)
        return shifts

    def learn(self, shifts: Array, up: Array, down: Array, spent: float) -> None:
        """Choose the next move and effort from the costs on both sides of each direction."""
        n_shifts = np.count_nonzero(shifts, axis=0).clip(1)
        gradient = (up - down) @ np.sign(shifts) / (2 * n_shifts * sin(np.abs(shifts).max()))
        self.count += 1
        self.momentum = _MOMENTUM * self.momentum + (1 - _MOMENTUM) * gradient
        self.power += max(1 - _MEMORY, 1 / self.count) * (float(np.mean(gradient**2)) - self.power)
        # One scale for all weights: a weight's own would be mostly noise, and inflate idle ones.
        self.move = -_RATE * (1 - spent) * self.momentum / (sqrt(self.power) or 1)
        # Sums and differences have the same shot noise, and only differences have the slope. While
        # the slope stands out, shots are better spent on more steps.
        clear = np.mean((up - down) ** 2) > 2 * np.var(up + down, ddof=1)
        self.effort = float(np.clip(self.effort * (0.9 if clear else 1.05), _LEAST_EFFORT, 1))


def _checked(cost: CostFunction, shot_budget: ShotBudget) -> qml.QNode:
    if not isinstance(cost, qml.QNode):
        raise TypeError(
            f"optimizer='frugal' needs `cost` to be a QNode, to set its shots, got "
            f"{type(cost).__name__}. Pass the QNode itself, or use optimizer='adam'."
        )
    if not shot_budget.limited:
        raise ValueError(
            "`max_shots` must be a number for optimizer='frugal', which plans by it, got None. "
            "Pass max_shots=1_000_000, say."
        )
    if not cost.shots:
        raise ValueError(
            "optimizer='frugal' needs `cost` to have shots, got an exact QNode. Give it any "
            "number of `shots`, or use optimizer='adam'."
        )
    return cost


class FrugalStepper(Stepper):
    """One batch gives both the cost and the next move."""

    optimizer: Frugal

    ahead = 0.0  # As on `Stepper`. Its `price` is that of a whole batch.

    def __init__(self, cost: CostFunction, weights: Array, shot_budget: ShotBudget) -> None:
        self.cost, self.shot_budget = _checked(cost, shot_budget), shot_budget
        self.price = price(self.cost, weights)
        rng = np.random.default_rng(crc32(weights.tobytes()))  # The same start, the same run.
        self.optimizer = Frugal(rng, np.zeros(weights.size), np.zeros(weights.size))

    def next_shots(self, history: Sequence[int]) -> int:
        return self.price

    def pending(self, weights: Array) -> Callable[[], Array]:
        """Return the move that the last batch chose."""
        return lambda: weights + self.optimizer.move.reshape(weights.shape)

    def begin(self, weights: Array, last: bool = False) -> tuple[float, Callable[[], Array]]:
        state, shot_budget = self.optimizer, self.shot_budget
        spent, left = shot_budget.spent / shot_budget.total, int(shot_budget.left // self.price)
        most = shot_budget.total / self.price / _STEPS
        n_directions = int(np.clip(state.effort * most / 2, 2, _DIRECTIONS))
        shots = max(1, round(state.effort * most / (2 * n_directions)))
        if left < 2 * n_directions * shots + most / 2:  # The rest measures the cost unshifted.
            state.move = np.zeros(weights.size)
            return measure(self.cost, weights[None], max(1, left))[0], self.pending(weights)
        shifts = state.directions(n_directions, spent)
        points = weights + np.concatenate([shifts, -shifts]).reshape(-1, *weights.shape)
        up, down = measure(self.cost, points, shots).reshape(2, -1)
        state.learn(shifts, up, down, spent)
        return float(np.mean(up + down) / 2), self.pending(weights)
