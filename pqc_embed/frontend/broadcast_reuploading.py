"""Broadcasts a re-uploading circuit over the rows, so that each row has its own gates.

This transform comes before the gradient transform, because those gates hold trainable weights.
"""

from math import ceil

import numpy as np
from pennylane.tape import QuantumScript
from pennylane.typing import Result, ResultBatch

from pqc_embed._compat.queue_lock import lock_copies, locked
from pqc_embed._types import Array, Batch
from pqc_embed.circuits.reuploading import PerRow
from pqc_embed.frontend.call_context import Call, call_of, with_call
from pqc_embed.frontend.plan import Plan
from pqc_embed.frontend.qnode import OwnTransform
from pqc_embed.frontend.shot_allocation import in_equal_runs, once_each
from pqc_embed.frontend.steps.average_rows import by_counts, by_row, evenly_drawn, weighted_sum
from pqc_embed.lowering.tapes import mark_trainable, single_tape


def allot(
    shots: int, probabilities: Array, plan: Plan, call: Call | None, runs_per_shot: int = 1
) -> tuple[Array, Array]:
    """Return each row's shots, and its weight in an unbiased estimate of the mean."""
    present, length = probabilities > 0, 1
    if fewest := ceil(plan.capabilities.min_shots / runs_per_shot):
        shots, length = once_each(shots, int(present.sum()), fewest)
    elif plan.one_job and (runs := in_equal_runs(shots, probabilities)) is not None:
        return runs, probabilities
    if shots >= present.sum():  # Every row gets one shot, and its share of the rest.
        edges = np.rint(np.cumsum(probabilities) * (shots - present.sum())).astype(int)
        return length * (present + np.diff(edges, prepend=0)), probabilities
    if call is None:  # The tape is only being drawn or inspected.
        return present.astype(int), probabilities
    if call.has_final_transform:
        each = f" times {length}" if length > 1 else ""
        raise ValueError(
            f"`shots` must be at least the {present.sum()} rows{each} to apply a gradient "
            f"transform to a re-uploading cost, got {shots * length}. Use it as `diff_method` "
            "instead."
        )
    counts, weights = evenly_drawn(shots, probabilities, plan)
    return length * counts, weights


@locked
def _broadcast_rows(tape: QuantumScript, plan: Plan) -> Batch:
    if not isinstance(tape.operations[0], PerRow):  # `run_one_copy` has broadcast it already.
        return single_tape(tape)
    call = call_of(tape)
    if tape.shots.has_partitioned_shots:
        return broadcast_rows(
            [with_call(tape.copy(shots=shots), call) for shots in tape.shots], plan
        )
    first, shots = tape.operations[0], tape.shots.total_shots
    probabilities = first.probabilities
    if shots and probabilities is not None:
        tapes, postprocess = by_counts(
            first.groups, *allot(shots, probabilities, plan, call), tape, plan
        )
    else:
        tapes, postprocess = by_row(
            first.groups, np.arange(np.prod(first.shape, dtype=int)), tape, shots, plan
        )
    for each in tapes:
        with_call(mark_trainable(lock_copies(each)), call)

    def finish(results: ResultBatch) -> Result:
        if probabilities is not None and not shots:
            return weighted_sum(probabilities, postprocess(results))
        return postprocess(results) if first.shape else results[0]

    return tapes, finish


broadcast_rows = OwnTransform(_broadcast_rows).named("broadcast_rows")
