"""Gradient descent that chooses the shots of each weight's derivative: iCANS and gCANS.

With a learning rate a and a bound L on the curvature, a derivative of mean chi and single-shot
variance xi gains most per shot from 2 L a / (2 - L a) xi / chi^2 shots. iCANS (Kübler et al.,
arXiv:1909.09083) gives each weight those, but no more than the weight that gains most. gCANS (Gu et
al., arXiv:2108.10434) maximises the gain per shot of the whole gradient.
"""

from dataclasses import dataclass

import numpy as np
import pennylane as qml

from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array
from pqc_embed.circuits.cost_and_model_circuits import CostCircuit
from pqc_embed.lowering.parameters import without_tensors
from pqc_embed.training.batch_stepper import BatchStepper
from pqc_embed.training.rotosolve import harmonics, shift_rules, shifted

_DECAY, _BIAS, _FEWEST_SHOTS = 0.99, 1e-6, 2
# By default, the learning rate is this share of 1 / L.
_USUAL_SHARE = 0.5


@locked
def amplitude(cost: qml.QNode, weights: Array) -> float:
    """Return a bound on how far the cost lies from the middle of its range."""
    if isinstance(cost.func, CostCircuit):
        return 0.5
    measurement, *_ = cost.construct((weights,), {}).measurements
    if not isinstance(measurement, qml.measurements.ExpectationMP) or measurement.obs is None:
        raise ValueError(
            f"`cost` must return an expectation value for this optimizer, got {measurement}. Use "
            "optimizer='adam'."
        )
    observable = without_tensors(measurement.obs)
    if observable.pauli_rep is None:
        return float(np.ptp(np.real(qml.eigvals(observable))) / 2) or 1
    return float(sum(abs(c) for word, c in observable.pauli_rep.items() if word)) or 1


def curvature(cost: qml.QNode, weights: Array) -> float:
    """Return L. The gates that share a weight add their curvatures."""
    return amplitude(cost, weights) * (max(f * f * R for f, R in harmonics(cost, weights)) or 1)


def usual_rate(cost: qml.QNode, weights: Array) -> float:
    return _USUAL_SHARE / curvature(cost, weights)


@dataclass
class CANS:
    """The running means of the gradient and of its variance, and each weight's next shots."""

    rate: float
    curvature: float
    is_global: bool
    move: Array
    mean: Array
    variance: Array
    shots: Array
    count: int = 0

    def learn(self, gradient: Array, variance: Array) -> None:
        a, L, k = self.rate, self.curvature, self.count
        self.mean = _DECAY * self.mean + (1 - _DECAY) * gradient
        self.variance = _DECAY * self.variance + (1 - _DECAY) * variance
        self.move, self.count = -a * gradient, k + 1
        chi, xi = (each / (1 - _DECAY ** (k + 1)) for each in (self.mean, self.variance))
        factor, bias = 2 * L * a / (2 - L * a), _BIAS * _DECAY**k + np.finfo(float).eps
        if self.is_global:
            shots = np.ceil(factor * np.sqrt(xi) * np.sqrt(xi).sum() / (chi @ chi + bias))
        else:
            shots = np.ceil(factor * xi / (chi**2 + bias)).clip(1)
            gain = ((a - L * a**2 / 2) * chi**2 - L * a**2 * xi / (2 * shots)) / shots
            shots = shots.clip(max=shots[gain.argmax()])
        self.shots = shots.clip(_FEWEST_SHOTS)


class CANSStepper(BatchStepper):
    """Each shifted circuit runs its shots in two halves, whose difference gives the variance."""

    optimizer: CANS

    def _state(self, weights: Array, rng: np.random.Generator, rate: float | None) -> CANS:
        self._rules = shift_rules(harmonics(self.cost, weights))
        L = curvature(self.cost, weights)
        if (rate := rate or usual_rate(self.cost, weights)) >= 2 / L:
            raise ValueError(
                f"`learning_rate` must be below 2 / L = {2 / L:.3g} for optimizer={self.name!r} "
                f"on this cost, got {rate}. Lower it, or leave it out."
            )
        move, mean, variance = np.zeros((3, weights.size))
        shots = np.full(weights.size, _FEWEST_SHOTS)
        return CANS(float(rate), L, self.name == "gcans", move, mean, variance, shots)

    def _step(self, weights: Array, left: float) -> float | None:
        state, (indices, shifts, factors) = self.optimizer, self._rules
        # The last point is the unshifted one. A step that would pass the budget is scaled down.
        wanted = np.ceil(np.append(state.shots[indices], np.median(state.shots)) / 2)
        room = (left - 1) // 2
        if room < len(wanted):
            return None
        share = min(1, (room - len(wanted)) / (wanted.sum() - len(wanted) or 1))
        half = 1 + ((wanted - 1) * share).astype(int)
        points = np.concatenate([shifted(weights, indices, shifts), weights[None]])
        halves = self.measure(points, [half, half])
        first, second = (np.bincount(indices, factors * each[:-1], weights.size) for each in halves)
        by_weight = np.zeros(weights.size)
        by_weight[indices] = half[:-1]
        state.learn((first + second) / 2, by_weight * (first - second) ** 2 / 2)
        return halves[:, -1].mean()
