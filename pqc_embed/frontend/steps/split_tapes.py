"""Splits tapes until each has one measurement, one number of shots and one set of weights."""

import pennylane as qml
from pennylane.measurements import ExpectationMP, ProbabilityMP
from pennylane.tape import QuantumScript

from pqc_embed._types import Batch
from pqc_embed.circuits.row_preparation import WeightedRows
from pqc_embed.frontend.plan import Plan
from pqc_embed.lowering.batches import split_rows, stack_rows
from pqc_embed.lowering.tapes import single_tape


@qml.transform
def split(tape: QuantumScript, plan: Plan) -> Batch:
    ops, shots = tape.operations, tape.shots
    if shots.has_partitioned_shots:
        return split([QuantumScript(ops, tape.measurements, n) for n in shots], plan)
    if len(tape.measurements) > 1:
        return split([QuantumScript(ops, [m], shots) for m in tape.measurements], plan)
    if not isinstance(tape.measurements[0], ExpectationMP | ProbabilityMP):
        raise ValueError(
            f"A pqc_embed QNode can average expval and probs over its rows, got "
            f"{tape.measurements[0]}. For other measurements, apply the ansatz in a QNode of your "
            "own. For a cost's pure state, use encoding='indexed' and run its tape on a plain "
            "device."
        )
    if tape.batch_size and isinstance(ops[0], WeightedRows):
        # `jax.vmap` makes a batch of weights, which must not be taken for the batch of rows.
        return split_rows(tape), stack_rows
    return single_tape(tape)
