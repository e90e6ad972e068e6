"""Implements the "frugal" optimizer, which shifts many weights at once to save shots.

A direction s shifts many weights w, each by +e or -e at random. For the cost C, s_j (C(w + s) - C(w
- s)) / (2 e sin e) then estimates derivative j of a smoothed cost, so every shot contributes to the
derivative of every shifted weight. The shifts and the step size shrink as the shot budget is spent.
`good_start` keeps both small from the beginning, if the run starts near a minimum.
"""

from dataclasses import asdict, dataclass, field
from math import ceil, sin, sqrt
from typing import Any
from zlib import crc32

import numpy as np
import pennylane as qml

from pqc_embed._types import Array
from pqc_embed.circuits.ansatz import Hierarchical
from pqc_embed.training.batch_stepper import BatchStepper
from pqc_embed.training.good_start import SmallSteps, is_good_start, round_size
from pqc_embed.training.rotosolve import harmonics

# A step at full effort spends the shot budget divided by this number.
_FULL_EFFORT_STEPS = 100
# A step's effort, which is its shots as a share of those at full effort, is at least this.
_MIN_EFFORT = 0.25
# A step measures at most this many directions.
_MAX_DIRECTIONS = 16
# This is the root mean square of a direction's shifts, over all weights, at the start of the run.
_FIRST_SHIFT = 0.22
# The root mean square falls linearly to this value as the shot budget is spent.
_LAST_SHIFT = 0.15
# A weight that is shifted alone does not smooth the cost along any other weight, so it can take
# this larger shift.
_SINGLE_WEIGHT_SHIFT = 0.5
# A direction whose squared length is at most this shifts a single weight. A longer one shifts
# (squared length / this)^2 weights, rounded up, or all of them if there are fewer.
_SINGLE_WEIGHT_SQUARED_LENGTH = 0.4
# This is the step size at the start, in radians. It falls linearly to 0 as the budget is spent.
_FIRST_STEP_SIZE = 0.17
# The running mean of the gradient keeps this share of its value at each step.
_MOMENTUM = 0.7
# The running mean square of the gradient keeps at most this share of its value at each step.
_MEAN_SQUARE_DECAY = 0.9
# For more weights than this, PennyLane takes too long to find their frequencies.
_MOST_ANALYSED = 64


@dataclass
class Frugal:
    """The optimizer's whole state. Checkpoints store it under these attribute names.

    Attributes:
        rng: The generator that draws the directions.
        momentum: The running mean of the gradient.
        move: The change to the weights that the next step will make.
        power: The running mean square of the gradient, averaged over the weights.
        effort: The shots of a step, as a share of those of a step at full effort.
        count: The number of gradients estimated so far.
        survey: The costs by which the start is being judged, or None once it has been.
        small_steps: The fields of a `SmallSteps`, after a good start.
        units: The unit of each weight's shifts and moves, if its frequencies are known.

    The attributes that are floats are part of a checkpoint's fingerprint, so none may be added.
    """

    rng: np.random.Generator
    momentum: Array
    move: Array
    power: float = 0.0
    effort: float = _MIN_EFFORT
    count: int = 0
    survey: list[Array] | None = field(default_factory=list)
    small_steps: dict[str, Any] | None = None
    units: Array | None = None

    def directions(self, n_directions: int, spent: float) -> Array:
        """Return one row of shifts per direction, given the share of the budget that is `spent`.

        With many weights, a direction shifts all of them. With few, it shifts as few as one.
        """
        n = self.move.size
        squared_length = n * (_FIRST_SHIFT + spent * (_LAST_SHIFT - _FIRST_SHIFT)) ** 2
        n_shifted = min(n, ceil((squared_length / _SINGLE_WEIGHT_SQUARED_LENGTH) ** 2))
        size = sqrt(squared_length / n_shifted) if n_shifted > 1 else _SINGLE_WEIGHT_SHIFT
        size *= self.small_steps["reach"] if self.small_steps else 1
        # Cycling through one permutation shifts all weights about equally often.
        chosen = np.resize(self.rng.permutation(n), (n_directions, n_shifted))
        shifts = np.zeros((n_directions, n))
        np.put_along_axis(shifts, chosen, self.rng.choice([-size, size], chosen.shape), axis=1)
        return shifts

    def learn(self, shifts: Array, up: Array, down: Array, spent: float) -> None:
        """Choose the next move and effort from the costs on both sides of each direction."""
        n_shifts = np.count_nonzero(shifts, axis=0).clip(1)
        gradient = (up - down) @ np.sign(shifts) / (2 * n_shifts * sin(np.abs(shifts).max()))
        self.count += 1
        self.momentum = _MOMENTUM * self.momentum + (1 - _MOMENTUM) * gradient
        self.power += max(1 - _MEAN_SQUARE_DECAY, 1 / self.count) * (
            float(np.mean(gradient**2)) - self.power
        )
        step_size = _FIRST_STEP_SIZE
        if self.small_steps:
            small = SmallSteps(**self.small_steps)
            step_size = min(step_size, small.learn(gradient, self.power, np.mean(up + down) / 2))
            is_steep = small.is_steep(self.count, np.sum(shifts[0] ** 2))
            self.small_steps = None if is_steep else asdict(small)
        # All weights share one scale. A scale per weight, as in Adam, would be mostly shot noise,
        # and would inflate the steps of weights that barely affect the cost.
        self.move = -step_size * (1 - spent) * self.momentum / (sqrt(self.power) or 1)
        # The sums and the differences of `up` and `down` have the same shot noise, but only the
        # differences contain the slope. While the slope stands out from the noise, the effort
        # falls, because the shots are better spent on more steps.
        slope_stands_out = np.mean((up - down) ** 2) > 2 * np.var(up + down, ddof=1)
        self.effort = float(
            np.clip(self.effort * (0.9 if slope_stands_out else 1.05), _MIN_EFFORT, 1)
        )


def _units(cost: qml.QNode, weights: Array) -> Array | None:
    """Return the unit of each weight's shifts and moves, or None if its frequencies are unknown.

    A weight that k gates share turns the state about sqrt(k) times as fast as any other.
    """
    ansatz = getattr(cost.func, "ansatz", None)
    if weights.size > _MOST_ANALYSED and not isinstance(ansatz, Hierarchical):
        return None
    try:
        frequencies, degrees = np.transpose(harmonics(cost, weights))
    except Exception:  # PennyLane's analysis has no one error for a circuit that it cannot read.
        return None
    # The copies of a model do not make it turn faster.
    return 1 / (frequencies * np.sqrt(degrees.clip(1) / getattr(cost.func, "degree", 1)).clip(1))


class FrugalStepper(BatchStepper):
    """Takes the steps of "frugal"."""

    optimizer: Frugal

    def _state(self, weights: Array, rng: np.random.Generator, rate: float | None) -> Frugal:
        return Frugal(rng, np.zeros(weights.size), np.zeros(weights.size))

    def _survey(self, weights: Array) -> float | None:
        """Take a round of the survey, and return the cost at `weights`, or None if it is over."""
        state = self.optimizer
        n_points, shots = round_size(self.shot_budget.total / self.price)
        # A checkpoint from before the survey existed has gradients, and so takes none.
        if state.survey is None or state.count or not n_points:
            return None
        rng = np.random.default_rng([crc32(weights.tobytes()), len(state.survey)])
        moves = rng.uniform(-np.pi, np.pi, (n_points, *weights.shape))
        try:
            with np.errstate(invalid="ignore", divide="ignore"):
                costs = self.measure(weights + np.concatenate([0 * moves, moves, moves]), shots)
        except (ValueError, FloatingPointError):
            # The cost may be defined only near the start. Any other fault will show in the step.
            state.survey = None
            return None
        survey = [*state.survey, costs.reshape(3, -1)]
        if is_good := is_good_start(survey):
            state.small_steps = asdict(SmallSteps.after(survey, weights.size))
        state.survey = survey if is_good is None else None
        return float(costs[:n_points].mean())

    def _step(self, weights: Array, left: float) -> float | None:
        if (cost := self._survey(weights)) is not None:
            return cost
        state, shot_budget = self.optimizer, self.shot_budget
        # A checkpoint from before the units existed has gradients, and so goes on without.
        if not state.count:
            state.units = _units(self.cost, weights)
        spent = shot_budget.spent / shot_budget.total
        full_effort_shots = shot_budget.total / self.price / _FULL_EFFORT_STEPS
        n_directions = int(np.clip(state.effort * full_effort_shots / 2, 2, _MAX_DIRECTIONS))
        shots = max(1, round(state.effort * full_effort_shots / (2 * n_directions)))
        # This step must leave at least half of a full step's shots, for the last measurement.
        if left < 2 * n_directions * shots + full_effort_shots / 2:
            return None
        shifts, units = (
            state.directions(n_directions, spent),
            1 if state.units is None else state.units,
        )
        both = units * np.concatenate([shifts, -shifts])
        up, down = self.measure(weights + both.reshape(-1, *weights.shape), shots).reshape(2, -1)
        state.learn(shifts, up, down, spent)
        state.move = units * state.move
        return float(np.mean(up + down) / 2)
