"""Averages over the dataset, exact or by shots, for a device that runs only pure rows."""

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.typing import ResultBatch

from pqc_embed._types import Array, Batch, Tensor
from pqc_embed.circuits.rows import MixedDataset, ProductState
from pqc_embed.execution.setup import Setup, alone
from pqc_embed.execution.steps.count import rehearsing

_BATCH_BYTES = 2**27


def _by_row(rows: ProductState, tape: QuantumScript, shots: int | None, setup: Setup) -> Batch:
    """Put `rows` first on the tape, in batches of bounded memory, for one result per row."""
    (turns,), gates = rows.data, tape.operations[1:]
    size = max(1, _BATCH_BYTES // max(1, setup.can.state_bytes(setup.width(tape))))
    tapes = []
    for start in range(0, len(turns), size):
        part = turns[start : start + size]
        # A lone row goes unbatched: not every device handles a batch of one.
        part = part[0] if len(part) == 1 else part
        state = ProductState(part, rows.wires, **rows.hyperparameters)
        tapes.append(QuantumScript([state, *gates], tape.measurements, shots))

    def join(results: ResultBatch) -> Tensor:
        parts = [qml.math.reshape(each, (-1, *tape.measurements[0].shape())) for each in results]
        return qml.math.concatenate(parts) if len(parts) > 1 else parts[0]

    return tapes, join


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
    return counts + setup.rng.multinomial(left, rest / rest.sum())


def _drawn_rows(tape: QuantumScript, setup: Setup) -> Batch:
    """Draw a row for every shot. Rows that were drawn equally often make one batch."""
    first, shots = tape.operations[0], tape.shots.total_shots
    counts = _counts(shots, first.probabilities, setup)
    tapes: list[QuantumScript] = []
    for count in np.unique(counts[counts > 0]):
        tapes += _by_row(first.rows(counts == count), tape, int(count), setup)[0]

    def frequencies(results: ResultBatch) -> Array:
        found = [
            np.reshape(result, (-1, *tape.measurements[0].shape())).sum(0) * each.shots.total_shots
            for each, result in zip(tapes, results, strict=True)
        ]
        return np.sum(found, axis=0) / shots

    return tapes, frequencies


@qml.transform
def average_rows(tape: QuantumScript, setup: Setup) -> Batch:
    first, whole = tape.operations[0], setup.can.takes_dataset
    if not whole and isinstance(first, ProductState) and first.batch_size:
        return _by_row(first, tape, tape.shots.total_shots, setup)
    if whole or not isinstance(first, MixedDataset):
        return alone(tape)
    if tape.shots:
        return _drawn_rows(tape, setup)
    tapes, join = _by_row(first.rows(), tape, None, setup)

    def mean(results: ResultBatch) -> Tensor:
        values = join(results)
        weights = qml.math.cast_like(qml.math.convert_like(first.probabilities, values), values)
        return qml.math.tensordot(weights, values, axes=1)

    return tapes, mean
