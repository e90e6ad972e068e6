"""Gives a circuit the shots that its chip will run, so that those are counted and paid for."""

from math import ceil

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pqc_embed._types import Batch
from pqc_embed.circuits.row_preparation import MixedDataset
from pqc_embed.frontend.copies.votes import runs_per_shot
from pqc_embed.frontend.plan import Plan
from pqc_embed.frontend.shot_allocation import once_each
from pqc_embed.lowering.tapes import single_tape


@qml.transform
def into_range(tape: QuantumScript, plan: Plan) -> Batch:
    if not (plan.capabilities.min_shots and tape.shots):
        return single_tape(tape)
    first, fewest = tape[0], ceil(plan.capabilities.min_shots / runs_per_shot(tape, plan))
    n_rows = int(np.count_nonzero(first.probabilities)) if isinstance(first, MixedDataset) else 1
    n_run, length = once_each(tape.shots.total_shots, n_rows, fewest)
    return single_tape(tape.copy(shots=n_run * length))
