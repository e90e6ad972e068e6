"""Runs a cost or a vote from one copy of the model, which is all that a chip has room for.

This transform comes before the gradient transform. That one differentiates each row's output, and
the chain rule does the rest. A shot of the whole circuit becomes one run for each of its copies.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from math import ceil

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.typing import Result, ResultBatch

from pqc_embed._compat.queue_lock import lock_copies, locked
from pqc_embed._types import Array, Batch, Tensor
from pqc_embed.circuits.one_copy import FromOneCopy, OneCopy
from pqc_embed.frontend.broadcast_reuploading import allot
from pqc_embed.frontend.call_context import call_of, with_call
from pqc_embed.frontend.copies import vote_estimator
from pqc_embed.frontend.plan import Plan
from pqc_embed.frontend.qnode import OwnTransform
from pqc_embed.frontend.steps.average_rows import by_row
from pqc_embed.lowering.tapes import mark_trainable, single_tape
from pqc_embed.lowering.tensors import concrete, detached, mixable

# A part is some tapes, and the function from their results to its share of the QNode's result.
Part = tuple[list[QuantumScript], Callable[[ResultBatch], Tensor]]


def _estimate(by_ones: Array, frequency: Tensor, runs: int) -> Tensor:
    """Estimate a polynomial without bias, in such a way that its derivative has no bias either.

    The derivative is the estimated slope times the gradient of `frequency`, which a gradient method
    measures with shots of its own.
    """
    fixed = detached(frequency)
    if (found := concrete(fixed)) is not None:
        value, slope = vote_estimator.mean_and_slope(by_ones, np.rint(found * runs), runs)
    else:  # JAX is tracing the count, so the estimate is looked up among those of all counts.
        ones = qml.math.cast(qml.math.round(fixed * runs), "int32")
        table = vote_estimator.mean_and_slope(by_ones, np.arange(runs + 1), runs)
        value, slope = (qml.math.convert_like(column, ones)[ones] for column in table)
    return mixable(value, frequency) + mixable(slope, frequency) * (frequency - fixed)


def _moment(chance: Tensor, runs: int | None, levels: int, power: int) -> Tensor:
    """Return the chance that `power` votes all elect 1, from one copy's chance of reading 1."""
    if runs:
        return _estimate(vote_estimator.unanimous(levels, power), chance, runs)
    # Tracing each level would take as long as the circuit, so the slope is worked out here.
    value, slope = (fixed := detached(chance)), 1
    for _ in range(levels):
        value, slope = value * value * (3 - 2 * value), slope * 6 * value * (1 - value)
    return value**power + power * value ** (power - 1) * slope * (chance - fixed)


def _x_after_vote(mean: Tensor, runs: int | None, levels: int) -> Tensor:
    """Return <X> of a vote's output, which is the product of the voters' <X>."""
    if runs:
        return _estimate((-1.0) ** np.arange(3**levels + 1), (1 - mean) / 2, runs)
    return mean**3**levels


def _run(
    copy: OneCopy, k: int, rows: Array, runs: int | None, plan: Plan, x: bool = False
) -> Batch:
    """Return the tapes for the output of class `k` on these rows: its chance of 1, or its <X>."""
    observable = qml.X(copy.output) if x else qml.Projector([1], copy.output)
    stand_in = qml.Identity(copy.output)  # `by_row` replaces a tape's first operation.
    tape = QuantumScript([stand_in, *copy.models[k]], [qml.expval(observable)])
    return by_row(copy.groups, rows, tape, runs, plan)


def _prediction(copy: OneCopy, k: int, shots: int | None, plan: Plan) -> Part:
    voters = 3**copy.levels
    runs = shots and voters * max(shots, ceil(plan.capabilities.min_shots / voters))
    tapes, by_rows = _run(copy, k, np.arange(np.prod(copy.shape, dtype=int)), runs, plan)

    def vote(results: ResultBatch) -> Tensor:
        chances = _moment(by_rows(results), runs, copy.levels, 1)
        return chances if copy.shape else chances[0]

    return tapes, vote


def _degree(copy: OneCopy) -> int:
    return 2 if copy.polynomial is not None and copy.polynomial.square.any() else 1


def _cost_parts(
    copy: OneCopy, k: int, rows: Array, weights: Array, shots: int | None, plan: Plan
) -> Iterator[Part]:
    """Yield the parts of the weighted cost of class `k`, on rows that have equal shots."""
    assert copy.polynomial is not None
    constant, linear, square, by_x = (weights * each[rows, k] for each in copy.polynomial)
    degree = _degree(copy)
    runs = shots and shots * degree * 3**copy.levels
    tapes, by_rows = _run(copy, k, rows, runs, plan)

    def dot(factors: Array, values: Tensor) -> Tensor:
        return qml.math.sum(qml.math.cast_like(mixable(factors, values), values) * values)

    def in_z(results: ResultBatch) -> Tensor:
        chances = by_rows(results)
        terms = enumerate([linear, square][:degree], start=1)
        return float(constant.sum()) + sum(
            dot(factors, _moment(chances, runs, copy.levels, power)) for power, factors in terms
        )

    yield tapes, in_z
    if np.abs(copy.polynomial.x).max() > 1e-12:
        x_tapes, x_by_rows = _run(copy, k, rows, runs, plan, x=True)
        yield x_tapes, lambda r: dot(by_x, _x_after_vote(x_by_rows(r), runs, copy.levels))


def _cost(copy: OneCopy, tape: QuantumScript, plan: Plan) -> Iterator[Part]:
    """Share the shots out among the rows and classes, as the whole circuit would draw them."""
    assert copy.probabilities is not None
    classes, shots = len(copy.models), tape.shots.total_shots
    weights = np.tile(copy.probabilities / classes, classes)
    counts = np.ones(len(weights), int)
    if shots:
        counts, weights = allot(shots, weights, plan, call_of(tape), _degree(copy) * 3**copy.levels)
    for k, (own, shares) in enumerate(
        zip(counts.reshape(classes, -1), weights.reshape(classes, -1), strict=True)
    ):
        for count in np.unique(own[own > 0]):
            rows = np.flatnonzero(own == count)
            yield from _cost_parts(copy, k, rows, shares[rows], shots and int(count), plan)


@locked
def _run_one_copy(tape: QuantumScript, plan: Plan) -> Batch:
    call = call_of(tape)
    if not isinstance(first := tape.operations[0], FromOneCopy):
        return single_tape(tape)
    if tape.shots.has_partitioned_shots:
        return run_one_copy([with_call(tape.copy(shots=n), call) for n in tape.shots], plan)
    copy = first.make()
    if copy.polynomial is None:
        shots = tape.shots.total_shots
        parts = [_prediction(copy, k, shots, plan) for k in range(len(copy.models))]
    else:
        parts = list(_cost(copy, tape, plan))

    def finish(results: ResultBatch) -> Result:
        found = iter(results)
        values = [combine(tuple(islice(found, len(tapes)))) for tapes, combine in parts]
        if copy.polynomial is None and len(values) > 1:
            return tuple(values)
        return sum(values[1:], values[0])

    tapes = [each for own, _ in parts for each in own]
    return [with_call(mark_trainable(lock_copies(each)), call) for each in tapes], finish


run_one_copy = OwnTransform(_run_one_copy).named("run_one_copy")
