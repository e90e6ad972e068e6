"""Gives each row its own gates. This comes before the gradient transform, since they may train."""

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.typing import Result, ResultBatch

from pqc_embed._calls import execute_arguments
from pqc_embed._threads import lock_copies, locked
from pqc_embed._types import Array, Batch
from pqc_embed.execution.allocation import in_equal_runs
from pqc_embed.execution.qnode import OwnTransform
from pqc_embed.execution.setup import Setup
from pqc_embed.execution.steps.rows import by_counts, by_row, weighted_sum


def _allot(shots: int, probabilities: Array, setup: Setup) -> tuple[Array, Array]:
    """Return each row's shots, and its weight in an unbiased estimate of the mean."""
    present, running = probabilities > 0, execute_arguments()
    if setup.can.jobs == "batch" and (runs := in_equal_runs(shots, probabilities)) is not None:
        return runs, probabilities
    if shots >= present.sum():  # Every row gets one, and its share of the rest.
        edges = np.rint(np.cumsum(probabilities) * (shots - present.sum())).astype(int)
        return present + np.diff(edges, prepend=0), probabilities
    if running is None:  # It is only being looked at.
        return present.astype(int), probabilities
    if running["transform_program"].has_final_transform:
        raise ValueError(
            f"`shots` must be at least the {present.sum()} rows to apply a gradient transform to a "
            f"re-uploading cost, got {shots}. Use it as `diff_method` instead."
        )
    # Evenly spaced draws reach as many rows as they can, so that a budget knows how many.
    setup.draws.remember(setup.rng)
    edges = np.floor(np.cumsum(probabilities) * shots + setup.rng.random()).astype(int)
    counts = np.diff(np.append(edges[:-1], shots).clip(max=shots), prepend=0)
    return counts, counts / shots


@locked
def _spread(tape: QuantumScript, setup: Setup) -> Batch:
    if tape.shots.has_partitioned_shots:
        return spread_rows([tape.copy(shots=shots) for shots in tape.shots], setup)
    first, shots = tape.operations[0], tape.shots.total_shots
    averaged = first.probabilities is not None
    if shots and averaged:
        tapes, join = by_counts(
            first.groups, *_allot(shots, first.probabilities, setup), tape, setup
        )
    else:
        tapes, join = by_row(
            first.groups, np.arange(np.prod(first.shape, dtype=int)), tape, shots, setup
        )
    for each in tapes:
        parameters = each.get_parameters(trainable_only=False)
        lock_copies(each).trainable_params = qml.math.get_trainable_indices(parameters)

    def finish(results: ResultBatch) -> Result:
        if averaged and not shots:
            return weighted_sum(first.probabilities, join(results))
        return join(results) if first.shape else results[0]

    return tapes, finish


spread_rows = OwnTransform(_spread).named("spread_rows")
