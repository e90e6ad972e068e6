"""The steps between the gradient transform and the device, and their order.

Each is a transform of `(tape, setup)`. A step that has nothing to do returns the tape itself.
"""

from collections.abc import Sequence
from itertools import islice

from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform
from pennylane.typing import Result, ResultBatch

from pqc_embed._types import Batch
from pqc_embed.execution.setup import Setup, alone
from pqc_embed.execution.steps.checks import check
from pqc_embed.execution.steps.count import count
from pqc_embed.execution.steps.index import trace_index
from pqc_embed.execution.steps.noise import add_noise
from pqc_embed.execution.steps.preparation import prepare_once
from pqc_embed.execution.steps.readout import read_out
from pqc_embed.execution.steps.reuse import reuse
from pqc_embed.execution.steps.rows import average_rows
from pqc_embed.execution.steps.smooth import smooth
from pqc_embed.execution.steps.split import split
from pqc_embed.execution.steps.votes import count_votes, spell_out_votes

BARE = (count, check)
STEPS = (
    split,  # Each part spends shots of its own, so it is counted apart.
    *BARE,
    prepare_once,
    spell_out_votes,
    add_noise,
    trace_index,
    read_out,
    count_votes,
    average_rows,
    smooth,
    reuse,
)


def run_steps(steps: Sequence[Transform], tape: QuantumScript, setup: Setup) -> Batch:
    """As a `CompilePipeline`, whose bookkeeping would take longer than a small circuit."""
    if not steps:
        return alone(tape)
    tapes, join = steps[0].tape_transform(tape, setup)
    if len(tapes) == 1:
        tapes, finish = run_steps(steps[1:], tapes[0], setup)
        return tapes, lambda results: join([finish(results)])
    parts = [run_steps(steps[1:], each, setup) for each in tapes]

    def join_all(results: ResultBatch) -> Result:
        found = iter(results)
        return join([finish(tuple(islice(found, len(own)))) for own, finish in parts])

    return [each for own, _ in parts for each in own], join_all
