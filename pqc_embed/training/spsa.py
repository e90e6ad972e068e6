"""Simultaneous perturbation: Spall's SPSA, and the QN-SPSA of Gacon et al. (arXiv:2103.09232).

Both shift all weights at once by +c or -c at random, and estimate the gradient from two costs.
"""

from dataclasses import dataclass

import numpy as np
import pennylane as qml
from pennylane.operation import Channel

from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array, CostFunction, Weights
from pqc_embed.circuits.reuploading import PerRow
from pqc_embed.circuits.row_preparation import USE_INDEXED, MixedDataset
from pqc_embed.frontend.qnode import LockedQNode
from pqc_embed.lowering.tapes import apply_all
from pqc_embed.training.batch_evaluation import BatchEvaluator
from pqc_embed.training.batch_stepper import BatchStepper
from pqc_embed.training.cans import amplitude

# Step k, counted from 1, has the gain a / (k + A)^alpha and the shift c / k^gamma. The exponents
# are Spall's, and A is a tenth of the default number of steps.
_ALPHA, _GAMMA, _STABILITY, _SHIFT = 0.602, 0.101, 30, 0.2
# The first step measures this many directions, to find the a that gives it the size asked for.
_CALIBRATION = 10
# QN-SPSA keeps one shift, and adds this multiple of the identity to its noisy metric.
_METRIC_SHIFT, _REGULARISATION = 0.1, 0.1


def usual_first_step(cost: CostFunction, weights: Array) -> float:
    """Return the size of SPSA's first step, in radians. Many weights must each move less."""
    return 0.2 * min(1, (16 / weights.size) ** 0.5)


def usual_natural_rate(cost: qml.QNode, weights: Array) -> float:
    return 0.1 / amplitude(cost, weights)


@dataclass
class SPSA:
    rate: float
    rng: np.random.Generator
    move: Array
    gain: float = 0.0
    count: int = 0


@dataclass
class QNSPSA:
    rate: float
    rng: np.random.Generator
    move: Array
    metric: Array
    count: int = 0


class SPSAStepper(BatchStepper):
    def _state(self, weights: Array, rng: np.random.Generator, rate: float | None) -> object:
        return SPSA(rate or usual_first_step(self.cost, weights), rng, np.zeros(weights.size))

    def _can_pay(self, n_circuits: float, left: float) -> bool:
        return left > n_circuits * (self.measure.shots or 0)

    def _slopes(self, weights: Array, signs: Array, shift: float) -> tuple[float, Array]:
        """Return the mean of the shifted costs, and the slope along each row of `signs`."""
        moves = shift * np.concatenate([signs, -signs]).reshape(-1, *weights.shape)
        up, down = self.measure(weights + moves, self.measure.shots).reshape(2, -1)
        return np.mean(up + down) / 2, (up - down) / (2 * shift)

    def _step(self, weights: Array, left: float) -> float | None:
        state = self.optimizer
        n_directions, k = 1 if state.gain else _CALIBRATION, state.count + 1
        if not self._can_pay(2 * n_directions, left):
            return None
        signs = state.rng.choice([-1, 1], (n_directions, weights.size))
        cost, slopes = self._slopes(weights, signs, _SHIFT / k**_GAMMA)
        if not state.gain:
            size = np.abs(slopes).mean() or 1
            state.gain = float(state.rate * (1 + _STABILITY) ** _ALPHA / size)
        gradient = slopes @ signs / n_directions
        state.move, state.count = -state.gain / (k + _STABILITY) ** _ALPHA * gradient, k
        return cost


@locked
def _overlap(cost: CostFunction, weights: Array) -> qml.QNode:
    """Return the QNode that gives the fidelity of the states at two stacked sets of weights."""
    if not isinstance(cost, qml.QNode):
        raise TypeError(
            f"optimizer='qnspsa' needs `cost` to be a QNode, to undo its circuit, got "
            f"{type(cost).__name__}. Pass the QNode itself, or use optimizer='spsa'."
        )
    record = qml.tape.make_qscript(cost.func)
    for op in record(weights).operations:
        if isinstance(op, MixedDataset | PerRow | Channel | qml.ops.MidMeasure):
            is_rows = isinstance(op, MixedDataset | PerRow)
            raise ValueError(
                f"optimizer='qnspsa' needs a pure state, got {op.name}. "
                + (USE_INDEXED if is_rows else "Use optimizer='spsa'.")
            )

    def overlap(both: Weights) -> qml.measurements.ExpectationMP:
        with qml.QueuingManager.stop_recording():
            first, second = record(both[0]), record(both[1])
            undone = [qml.adjoint(op, lazy=False) for op in reversed(second.operations)]
        apply_all([*first.operations, *undone])
        return qml.expval(qml.Projector([0] * len(first.wires), first.wires))

    qnode = LockedQNode(overlap, cost.device, diff_method=None, shots=cost.shots, cache=False)
    qnode._known = getattr(cost, "_known", None)
    return qnode


class QNSPSAStepper(SPSAStepper):
    """Four fidelities a step add a sample to the running mean of the Fubini-Study metric."""

    def use(self, cost: CostFunction, weights: Array) -> None:
        self._fidelity = BatchEvaluator(_overlap(cost, weights), np.stack([weights, weights]))
        super().use(cost, weights)

    def _state(self, weights: Array, rng: np.random.Generator, rate: float | None) -> object:
        rate = rate or usual_natural_rate(self.cost, weights)
        return QNSPSA(rate, rng, np.zeros(weights.size), np.eye(weights.size))

    def _step(self, weights: Array, left: float) -> float | None:
        state, shift = self.optimizer, _METRIC_SHIFT
        if not self._can_pay(2 + 4 / self.price, left):
            return None
        signs, a, b = state.rng.choice([-1, 1], (3, weights.size))
        cost, (slope,) = self._slopes(weights, signs[None], shift)
        others = weights + shift * np.reshape([a + b, a, b - a, -a], (4, *weights.shape))
        pairs = np.stack([np.broadcast_to(weights, others.shape), others], axis=1)
        second_difference = self._fidelity(pairs, self.measure.shots) @ [1, -1, -1, 1]
        sample = -second_difference / (8 * shift**2) * (np.outer(a, b) + np.outer(b, a))
        state.count += 1
        state.metric = state.metric + (sample - state.metric) / (state.count + 1)
        values, vectors = np.linalg.eigh(state.metric)
        natural = vectors @ (slope * signs @ vectors / (np.abs(values) + _REGULARISATION))
        state.move = -state.rate * natural
        return cost
