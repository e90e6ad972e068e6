"""The "frugal" optimizer: simultaneous shifts, paced by the budget."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil, sqrt
from zlib import crc32

import numpy as np
import pennylane as qml

from pqc_embed._types import Array, CostFunction
from pqc_embed.training.allowance import Allowance
from pqc_embed.training.optimizers import Stepper
from pqc_embed.training.probing import measure, price


@dataclass
class Frugal:
    rng: np.random.Generator
    momentum: Array
    move: Array
    power: float = 0.0
    count: int = 0


class FrugalStepper(Stepper):
    def __init__(self, cost: CostFunction, weights: Array, allowance: Allowance) -> None:
        if not isinstance(cost, qml.QNode):
            raise TypeError(
                f"optimizer='frugal' needs `cost` to be a QNode, to set its shots, got "
                f"{type(cost).__name__}. Pass the QNode itself, or use optimizer='adam'."
            )
        if not allowance.limited:
            raise ValueError(
                "`max_shots` must be a number for optimizer='frugal', which plans by it, got None. "
                "Pass max_shots=1_000_000, say."
            )
        if not cost.shots:
            raise ValueError(
                "optimizer='frugal' needs `cost` to have shots, got an exact QNode. Give it any "
                "number of `shots`, or use optimizer='adam'."
            )
        self.cost, self.allowance, self.price = cost, allowance, price(cost, weights)
        rng = np.random.default_rng(crc32(weights.tobytes()))
        self.optimizer = Frugal(rng, np.zeros(weights.size), np.zeros(weights.size))

    def next_shots(self, history: Sequence[int]) -> int:
        return self.price

    def pending(self, weights: Array) -> Callable[[], Array]:
        return lambda: weights + self.optimizer.move.reshape(weights.shape)

    def begin(self, weights: Array, last: bool = False) -> tuple[float, Callable[[], Array]]:
        state = self.optimizer
        total, left = self.allowance.total // self.price, int(self.allowance.left // self.price)
        shots = max(2, ceil(total / 200 / 32))
        if left < 48 * shots:
            state.move = np.zeros(weights.size)
            return measure(self.cost, weights[None], max(1, left))[0], self.pending(weights)
        shifts = 0.2 * state.rng.choice([-1.0, 1.0], (16, weights.size))
        points = weights + np.concatenate([shifts, -shifts]).reshape(-1, *weights.shape)
        up, down = measure(self.cost, points, shots).reshape(2, -1)
        gradient = (up - down) @ shifts
        state.count += 1
        state.momentum += 0.2 * (gradient - state.momentum)
        state.power += max(0.05, 1 / state.count) * (np.mean(gradient**2) - state.power)
        state.move = -0.1 * left / total * state.momentum / (sqrt(state.power) or 1)
        return float(np.mean(up + down) / 2), self.pending(weights)
