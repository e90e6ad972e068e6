"""Averages over the dataset's rows, exactly or with shots, for a device that takes no mixture."""

from functools import partial
from itertools import islice

import numpy as np
import pennylane as qml
from pennylane.operation import Channel, Operator
from pennylane.tape import QuantumScript
from pennylane.typing import ResultBatch

from pqc_embed._types import Array, Batch, Tensor, Wire
from pqc_embed.circuits.apply_feature_map import Prepared
from pqc_embed.circuits.noise import NoisyCircuit
from pqc_embed.circuits.reuploading import Groups
from pqc_embed.circuits.row_preparation import MixedDataset, ProductState
from pqc_embed.frontend.plan import Plan
from pqc_embed.frontend.resource_counter import is_dry_run
from pqc_embed.frontend.shot_allocation import in_equal_runs, once_each
from pqc_embed.lowering.own_operations import RY
from pqc_embed.lowering.tapes import mark_trainable, single_tape
from pqc_embed.tracing.recording import Group

_BATCH_BYTES = 2**27
_SUMMED_WIRES = 9
# An amplitude of a row takes about this many times as long as an entry of the one density matrix.
_WORK_PER_AMPLITUDE = 6


def by_row(
    groups: Groups, chosen: Array, tape: QuantumScript, shots: int | None, plan: Plan
) -> Batch:
    """Put the chosen rows' gates in place of the first operation, for one result per row."""
    width = plan.width(tape)
    # The rows' states limit the size of a batch, even on a device that keeps no whole state.
    size = max(1, _BATCH_BYTES // (plan.capabilities.state_bytes(width) or 8 * 4 ** min(width, 7)))
    tapes, places = [], []
    for start in range(0, len(chosen), size):
        for rows, gates in groups(chosen[start : start + size]):
            if len(rows) > 1 and not any(gate.batch_size for gate in gates):
                # Each row needs shots of its own, even if all have the same gates.
                gates = _with_batch(gates, len(rows), tape.wires[0])
            tapes.append(QuantumScript([*gates, *tape.operations[1:]], tape.measurements, shots))
            places.append(start + rows)
    order = np.concatenate(places)

    def postprocess(results: ResultBatch) -> Tensor:
        if isinstance(results[0], tuple):  # The results are Jacobians by several arguments.
            return tuple(map(postprocess, zip(*results, strict=True)))
        pairs = zip(results, places, strict=True)
        parts = [each if len(rows) > 1 else qml.math.expand_dims(each, 0) for each, rows in pairs]
        values = qml.math.concatenate(parts) if len(parts) > 1 else parts[0]
        return values if (np.diff(order) > 0).all() else values[np.argsort(order)]

    return tapes, postprocess


def _with_batch(gates: list[Operator], size: int, wire: Wire) -> list[Operator]:
    end = [*map(type, gates), Prepared].index(Prepared)
    return [*gates[:end], RY(np.zeros(size), wire), *gates[end:]]


def weighted_sum(weights: Array, values: Tensor) -> Tensor:
    if isinstance(values, tuple):
        return tuple(weighted_sum(weights, each) for each in values)
    # PyTorch warns of a read-only array, such as a dataset's weights, so it gets a copy.
    like = qml.math.cast_like(qml.math.convert_like(np.array(weights), values), values)
    return qml.math.tensordot(like, values, axes=1)


def by_counts(
    groups: Groups, counts: Array, weights: Array, tape: QuantumScript, plan: Plan
) -> Batch:
    """Run each row with its count of shots, and sum with `weights`. Equal counts make a batch."""
    chosen = [np.flatnonzero(counts == count) for count in np.unique(counts[counts > 0])]
    batches = [by_row(groups, rows, tape, int(counts[rows[0]]), plan) for rows in chosen]

    def total(results: ResultBatch) -> Tensor:
        found = iter(results)
        parts = [
            weighted_sum(weights[rows], postprocess(tuple(islice(found, len(tapes)))))
            for rows, (tapes, postprocess) in zip(chosen, batches, strict=True)
        ]
        return sum(parts[1:], parts[0])

    return [each for tapes, _ in batches for each in tapes], total


def _counts(shots: int, probabilities: Array, plan: Plan) -> Array:
    if not plan.capabilities.jobs:
        return plan.rng.multinomial(shots, probabilities)
    # A job is smaller if rows get equal shots. So each gets the whole part of its share, and only
    # the rest is drawn. That keeps the estimate unbiased, and can only lower its variance.
    counts = np.floor(shots * probabilities + 1e-9).astype(int)
    rest = (shots * probabilities - counts).clip(1e-300)
    left = shots - counts.sum()
    if is_dry_run():  # A dry run counts the most rows that a real one can reach.
        counts[np.argsort(np.where(probabilities > 0, counts, shots), kind="stable")[:left]] += 1
        return counts
    plan.draws.remember(plan.rng)
    if np.ptp(rest) < 1e-9:  # No row is drawn twice, which leaves two numbers of shots at most.
        counts[plan.rng.choice(len(counts), left, replace=False)] += 1
        return counts
    return counts + plan.rng.multinomial(left, rest / rest.sum())


def evenly_drawn(n: int, probabilities: Array, plan: Plan) -> tuple[Array, Array]:
    """Return how often `n` draws hit each row, and the rows' weights in an unbiased mean.

    Evenly spaced draws reach as many rows as possible, so `budget` can foresee their number.
    """
    plan.draws.remember(plan.rng)
    edges = np.floor(np.cumsum(probabilities) * n + plan.rng.random()).astype(int)
    counts = np.diff(np.append(edges[:-1], n).clip(max=n), prepend=0)
    return counts, counts / n


def _product_rows(state: ProductState, chosen: Array) -> list[Group]:
    angles = state.data[0][chosen[0] : chosen[-1] + 1]
    angles = angles if len(chosen) > 1 else angles[0]  # Not every device handles a batch of one.
    return [
        Group(np.arange(len(chosen)), [ProductState(angles, state.wires, **state.hyperparameters)])
    ]


@qml.transform
def average_rows(tape: QuantumScript, plan: Plan) -> Batch:
    first, whole, shots = tape.operations[0], plan.whole_dataset, tape.shots.total_shots
    if not whole and isinstance(first, ProductState) and first.batch_size:
        return by_row(partial(_product_rows, first), np.arange(first.batch_size), tape, shots, plan)
    if not isinstance(first, MixedDataset) or (whole and not first.mapped):
        return single_tape(tape)
    if whole and _is_worth_summing(first, tape):
        return single_tape(
            QuantumScript([first.summed, *tape.operations[1:]], tape.measurements, shots)
        )
    if shots and (fewest := plan.capabilities.min_shots):
        counts, weights = (first.probabilities > 0).astype(int), first.probabilities
        n_run, length = once_each(shots, int(counts.sum()), fewest)
        if n_run < counts.sum():
            counts, weights = evenly_drawn(n_run, weights, plan)
        return by_counts(first.groups, length * counts, weights, tape, plan)
    runs = in_equal_runs(shots, first.probabilities) if shots and plan.one_job else None
    if runs is not None:
        return by_counts(first.groups, runs, first.probabilities, tape, plan)
    if shots:  # Every shot draws a row.
        counts = _counts(shots, first.probabilities, plan)
        tapes, postprocess = by_counts(first.groups, counts, counts, tape, plan)
        return tapes, lambda results: postprocess(results) / shots
    tapes, postprocess = by_row(first.groups, np.arange(len(first.angles)), tape, None, plan)
    if whole:  # A new tape takes the rows' states for trainable, and would be run row by row.
        tapes = list(map(mark_trainable, tapes))
    return tapes, lambda results: weighted_sum(first.probabilities, postprocess(results))


def _is_worth_summing(data: MixedDataset, tape: QuantumScript) -> bool:
    """Whether one density matrix of the dataset is less work than all the rows' separate states."""
    clusters = data.mapped.clusters if data.mapped else []
    per_row, n_wires = 16 * sum(4 ** len(c) for c in clusters), len(data.wires)
    if not any(isinstance(op, Channel | NoisyCircuit) for op in tape.operations):
        per_row = min(per_row, _WORK_PER_AMPLITUDE * 2 ** (len(tape.wires) - 1))
    return n_wires <= _SUMMED_WIRES and 4**n_wires <= len(data.angles) * per_row
