"""The steps between the gradient transform and the device, and their order.

Each is a transform of `(tape, plan)`. A step that has nothing to do returns the tape itself.
"""

from collections.abc import Sequence
from itertools import islice

from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform
from pennylane.typing import Result, ResultBatch

from pqc_embed._types import Batch
from pqc_embed.frontend.copies import cut as cut_copies
from pqc_embed.frontend.copies import votes
from pqc_embed.frontend.plan import Plan
from pqc_embed.frontend.steps import (
    average_rows,
    checks,
    count_resources,
    device_workarounds,
    drop_repeated_preparation,
    noise,
    place_on_chip,
    qubit_reuse,
    rewrite_measurement,
    shot_range,
    simplify_pure_dataset,
    split_tapes,
)
from pqc_embed.lowering.tapes import single_tape

STEPS_FOR_ANY_QNODE = (count_resources.count, checks.check, noise.add_noise_to_any_qnode)
STEPS = (
    split_tapes.split,  # Each part spends shots of its own, so it is counted separately.
    shot_range.into_range,
    count_resources.count,
    checks.check,
    drop_repeated_preparation.prepare_once,
    votes.add_vote_copies,
    noise.add_noise,
    simplify_pure_dataset.simplify_pure_dataset,
    rewrite_measurement.read_out,
    votes.count_votes,
    average_rows.average_rows,
    cut_copies.cut_copies,
    device_workarounds.avoid_faulty_gates,
    place_on_chip.place_on_chip,
    qubit_reuse.reuse,
    device_workarounds.split_measured_rows,
)


def run_steps(steps: Sequence[Transform], tape: QuantumScript, plan: Plan) -> Batch:
    """Apply the steps in order. A `CompilePipeline` would take longer than a small circuit."""
    if not steps:
        return single_tape(tape)
    tapes, postprocess = steps[0].tape_transform(tape, plan)
    if len(tapes) == 1:
        tapes, finish = run_steps(steps[1:], tapes[0], plan)
        return tapes, lambda results: postprocess([finish(results)])
    parts = [run_steps(steps[1:], each, plan) for each in tapes]

    def postprocess_all(results: ResultBatch) -> Result:
        found = iter(results)
        return postprocess([finish(tuple(islice(found, len(own)))) for own, finish in parts])

    return [each for own, _ in parts for each in own], postprocess_all
