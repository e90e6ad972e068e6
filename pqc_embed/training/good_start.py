"""Lets "frugal" notice that it starts near a minimum, and keep its steps small there.

Shot noise hides the slope at a random start as well as at a minimum, so the slope cannot tell them
apart. The cost can: at a trained model it lies far below the cost of random weights. That distance
is called the depth, and it also sets how much the noise of the steps may raise the cost.

Checkpoints store the survey and the fields of `SmallSteps`, so these must keep their names.
"""

from dataclasses import dataclass
from math import sqrt

import numpy as np
from scipy.special import chdtri

from pqc_embed._types import Array

# On a budget of this many shots, the survey can tell a trained model from a random one.
ENOUGH_SHOTS = 4000
# A round of the survey measures this many random points twice each, and the start once for each.
_POINTS = 16
_FEWEST_POINTS = 4
# A round takes this share of the budget, but no more than `_ROUND_SHOTS`, unless that is less than
# `_LEAST_ROUND_SHARE` of it.
_ROUND_SHARE = 0.02
_ROUND_SHOTS = 256
_LEAST_ROUND_SHARE = 0.002
_MOST_ROUNDS = 4
# A depth of fewer standard errors than the first of these is none, and one of more than the second
# is certain. Between them, the survey takes another round.
_DOUBTFUL, _CERTAIN = 1.5, 3.5
# A good start lies at least this many standard deviations below the cost of random weights.
_UNUSUAL = 1.4
# At first, the noise of the steps may raise the cost by this share of the depth.
_ALLOWANCE = 0.002
# The allowance changes by this factor at each step. It grows while the gradients agree.
_GROWTH = 1.1
# The running mean that shows whether they agree keeps this share of its value at each step.
_DRIFT_DECAY = 0.95
# The shifts are kept so small that they raise the cost by about this share of the depth. Larger
# ones would find the minimum of a smoothed cost, which lies elsewhere.
_RISE = 0.25
_MOST_REACH, _REACH_GROWTH = 1.5, 1.05
# A few weights, as in QAOA, are each shared by many gates, and so start with smaller shifts.
_FEW_WEIGHTS, _REACH_FOR_FEW = 8, 0.5
# A low start is not flat if its slope promises to lower the cost by this share of the depth, and
# noise would give such a slope only with this probability.
_STEEP, _BY_CHANCE = 0.25, 0.002


def round_size(total_shots: float) -> tuple[int, int]:
    """Return the number of random points in a round, and the shots of each. It may be no points."""
    shots = min(_ROUND_SHARE * total_shots, max(_ROUND_SHOTS, _LEAST_ROUND_SHARE * total_shots))
    n_points = min(_POINTS, int(shots / 3))
    return (n_points, round(shots / 3 / n_points)) if n_points >= _FEWEST_POINTS else (0, 0)


def is_good_start(survey: list[Array]) -> bool | None:
    """Judge from each round's costs at the start and at random weights. None asks for another."""
    here, first, second = np.hstack(survey)
    elsewhere = (first + second) / 2
    depth = elsewhere.mean() - here.mean()
    error = sqrt((here.var(ddof=1) + elsewhere.var(ddof=1)) / len(here))
    # The two measurements of a point share its cost and not their shot noise, so their covariance
    # is the variance of the cost.
    spread = sqrt(max(0, np.cov(first, second)[0, 1]))
    if depth > _CERTAIN * error and depth > _UNUSUAL * spread:
        return True
    is_hopeless = depth <= _DOUBTFUL * error or depth + 3 * error < _UNUSUAL * spread
    return False if is_hopeless or len(survey) == _MOST_ROUNDS else None


@dataclass
class SmallSteps:
    """Limits the steps and the shifts after a good start.

    Attributes:
        cost: The cost at the start.
        depth: How far that lies below the cost of random weights.
        drift: A slow running mean of the gradient.
        total: The sum of all gradients.
        squares: The sum of their mean squares.
        allowance: The share of the depth by which the noise of the steps may raise the cost.
        reach: The factor on the usual shifts.
    """

    cost: float
    depth: float
    drift: Array
    total: Array
    reach: float
    squares: float = 0
    allowance: float = _ALLOWANCE

    @classmethod
    def after(cls, survey: list[Array], n_weights: int) -> "SmallSteps":
        here, first, second = np.hstack(survey).mean(axis=1).tolist()
        reach = _REACH_FOR_FEW if n_weights <= _FEW_WEIGHTS else _MOST_REACH
        drift, total = np.zeros((2, n_weights))
        return cls(here, (first + second) / 2 - here, drift, total, reach)

    def learn(self, gradient: Array, power: float, shifted_cost: float) -> float:
        """Return the largest step size, given the gradient's mean square, `power`."""
        is_too_wide = shifted_cost - self.cost > _RISE * self.depth
        self.reach = min(_MOST_REACH, self.reach * _REACH_GROWTH ** (-1 if is_too_wide else 1))
        self.total, self.squares = self.total + gradient, self.squares + np.mean(gradient**2)
        self.drift = _DRIFT_DECAY * self.drift + (1 - _DRIFT_DECAY) * gradient
        # Gradients of pure noise would leave this mean square in the drift, give or take `chance`.
        noise, chance = power * (1 - _DRIFT_DECAY) / (1 + _DRIFT_DECAY), sqrt(2 / gradient.size)
        agree = np.mean(self.drift**2) > noise * (1 + 2 * chance)
        self.allowance = float(
            np.clip(self.allowance * _GROWTH ** (1 if agree else -1), _ALLOWANCE, 1)
        )
        # Gradient descent at a rate r, with noise of total variance V, settles r V / 4 above a
        # minimum of any curvature. Here V is n power, and the step size is r sqrt(power).
        return 4 * self.allowance * self.depth / (gradient.size * sqrt(power) or 1)

    def is_steep(self, count: int, squared_shift: float) -> bool:
        """Whether `count` gradients show that the start was low by chance, and is no minimum."""
        n, found = self.total.size, np.mean(self.total**2)
        # A shift s raises the cost by h |s|^2 / 2, which gives the curvature h. A Newton step would
        # lower the cost by |g|^2 / 2h.
        gain = n * (found - self.squares) / count**2 * squared_shift / (4 * _RISE * self.depth)
        return bool(n * found > chdtri(n, _BY_CHANCE) * self.squares and gain > _STEEP * self.depth)
