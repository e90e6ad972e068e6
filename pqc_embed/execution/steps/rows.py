"""Averages over the dataset, exact or by shots, for a device that runs only pure rows."""

from functools import partial
from itertools import islice

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import ResultBatch

from pqc_embed._types import Array, Batch, Tensor, Wire
from pqc_embed.circuits.maps import Prepared
from pqc_embed.circuits.recording import Group
from pqc_embed.circuits.reuploading import Groups
from pqc_embed.circuits.rows import RY, MixedDataset, ProductState
from pqc_embed.execution.allocation import in_equal_runs
from pqc_embed.execution.setup import Setup, alone
from pqc_embed.execution.steps.count import rehearsing

_BATCH_BYTES = 2**27
_SUMMED_WIRES = 9


def by_row(
    groups: Groups, chosen: Array, tape: QuantumScript, shots: int | None, setup: Setup
) -> Batch:
    """Put the chosen rows' gates in place of the first operation, for one result per row."""
    width = setup.width(tape)
    # A device that keeps no whole state still has to be handed each row's.
    size = max(1, _BATCH_BYTES // (setup.can.state_bytes(width) or 8 * 4 ** min(width, 7)))
    tapes, places = [], []
    for start in range(0, len(chosen), size):
        for rows, gates in groups(chosen[start : start + size]):
            if len(rows) > 1 and not any(gate.batch_size for gate in gates):
                gates = _with_batch(gates, len(rows), tape.wires[0])  # Each has its shots.
            tapes.append(QuantumScript([*gates, *tape.operations[1:]], tape.measurements, shots))
            places.append(start + rows)
    order = np.concatenate(places)

    def join(results: ResultBatch) -> Tensor:
        if isinstance(results[0], tuple):  # A Jacobian by several arguments.
            return tuple(map(join, zip(*results, strict=True)))
        pairs = zip(results, places, strict=True)
        parts = [each if len(rows) > 1 else qml.math.expand_dims(each, 0) for each, rows in pairs]
        values = qml.math.concatenate(parts) if len(parts) > 1 else parts[0]
        return values if (np.diff(order) > 0).all() else values[np.argsort(order)]

    return tapes, join


def _with_batch(gates: list[Operator], size: int, wire: Wire) -> list[Operator]:
    end = [*map(type, gates), Prepared].index(Prepared)
    return [*gates[:end], RY(np.zeros(size), wire), *gates[end:]]


def weighted_sum(weights: Array, values: Tensor) -> Tensor:
    if isinstance(values, tuple):
        return tuple(weighted_sum(weights, each) for each in values)
    like = qml.math.cast_like(qml.math.convert_like(weights, values), values)
    return qml.math.tensordot(like, values, axes=1)


def by_counts(
    groups: Groups, counts: Array, weights: Array, tape: QuantumScript, setup: Setup
) -> Batch:
    """Run each row with its count of shots, and sum with `weights`. Equal counts make a batch."""
    chosen = [np.flatnonzero(counts == count) for count in np.unique(counts[counts > 0])]
    batches = [by_row(groups, rows, tape, int(counts[rows[0]]), setup) for rows in chosen]

    def total(results: ResultBatch) -> Tensor:
        found = iter(results)
        parts = [
            weighted_sum(weights[rows], join(tuple(islice(found, len(tapes)))))
            for rows, (tapes, join) in zip(chosen, batches, strict=True)
        ]
        return sum(parts[1:], parts[0])

    return [each for tapes, _ in batches for each in tapes], total


def _counts(shots: int, probabilities: Array, setup: Setup) -> Array:
    if not setup.can.jobs:
        return setup.rng.multinomial(shots, probabilities)
    # A job is smaller if rows get equal shots. So each gets the whole part of its share, and only
    # the rest is drawn. That keeps the estimate unbiased, and can only lower its variance.
    counts = np.floor(shots * probabilities + 1e-9).astype(int)
    rest = (shots * probabilities - counts).clip(1e-300)
    left = shots - counts.sum()
    if rehearsing():  # The most rows that a run can reach.
        counts[np.argsort(np.where(probabilities > 0, counts, shots), kind="stable")[:left]] += 1
        return counts
    setup.draws.remember(setup.rng)
    if np.ptp(rest) < 1e-9:  # No row is drawn twice, which leaves two numbers of shots at most.
        counts[setup.rng.choice(len(counts), left, replace=False)] += 1
        return counts
    return counts + setup.rng.multinomial(left, rest / rest.sum())


def _product_rows(state: ProductState, chosen: Array) -> list[Group]:
    turns = state.data[0][chosen[0] : chosen[-1] + 1]
    turns = turns if len(chosen) > 1 else turns[0]  # Not every device handles a batch of one.
    return [
        Group(np.arange(len(chosen)), [ProductState(turns, state.wires, **state.hyperparameters)])
    ]


@qml.transform
def average_rows(tape: QuantumScript, setup: Setup) -> Batch:
    first, whole, shots = tape.operations[0], setup.can.takes_dataset, tape.shots.total_shots
    if not whole and isinstance(first, ProductState) and first.batch_size:
        return by_row(
            partial(_product_rows, first), np.arange(first.batch_size), tape, shots, setup
        )
    if not isinstance(first, MixedDataset) or (whole and not first.mapped):
        return alone(tape)
    if whole and _is_worth_summing(first):
        return alone(QuantumScript([first.summed, *tape.operations[1:]], tape.measurements, shots))
    runs = (
        in_equal_runs(shots, first.probabilities) if shots and setup.can.jobs == "batch" else None
    )
    if runs is not None:
        return by_counts(first.groups, runs, first.probabilities, tape, setup)
    if shots:  # Every shot draws a row.
        counts = _counts(shots, first.probabilities, setup)
        tapes, join = by_counts(first.groups, counts, counts, tape, setup)
        return tapes, lambda results: join(results) / shots
    tapes, join = by_row(first.groups, np.arange(len(first.turns)), tape, None, setup)
    return tapes, lambda results: weighted_sum(first.probabilities, join(results))


def _is_worth_summing(data: MixedDataset) -> bool:
    """Whether the rows' density matrix is smaller than their clusters all together."""
    clusters = data.mapped.clusters if data.mapped else []
    n_wires = len(data.wires)
    return n_wires <= _SUMMED_WIRES and 4**n_wires <= 16 * len(data.turns) * sum(
        4 ** len(c) for c in clusters
    )
