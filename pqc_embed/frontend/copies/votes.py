"""Runs one copy of a model for a whole majority vote if it can, and otherwise adds the copies."""

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import ResultBatch

from pqc_embed._types import Batch, Tensor
from pqc_embed.circuits.dataset_encodings import UnindexedDataset
from pqc_embed.circuits.row_preparation import ProductState
from pqc_embed.circuits.votes import Vote, with_all_copies
from pqc_embed.frontend.copies.vote_estimator import chance_of_majority
from pqc_embed.frontend.plan import Plan
from pqc_embed.lowering.own_operations import Template
from pqc_embed.lowering.parameters import rebind
from pqc_embed.lowering.tapes import copy_tape, single_tape
from pqc_embed.lowering.tensors import detached


def _takes_one_copy(tape: QuantumScript, plan: Plan) -> bool:
    first = tape.operations[0]
    alike = plan.copies_alike and not isinstance(first, UnindexedDataset)
    # A prediction ends with its vote, and so is a function of one copy's outcomes.
    prediction = isinstance(first, ProductState) and isinstance(
        tape.measurements[0].obs, qml.Projector
    )
    return alike and (plan.whole_dataset or prediction)


def runs_per_shot(tape: QuantumScript, plan: Plan) -> int:
    """Return how often the device runs the circuit for one of the tape's shots."""
    last = tape.operations[-1] if tape.operations else None
    if isinstance(last, Vote) and not plan.whole_dataset and _takes_one_copy(tape, plan):
        return 3**last.levels
    return 1


def _share_derivative(op: Operator, n_copies: int) -> tuple[Operator, Operator]:
    """Return a vote's first copy, which carries the derivative of all, and a fixed further copy."""
    if not isinstance(op, Template):
        return op, op
    (weights,) = op.data
    fixed = detached(weights)
    return rebind(op, [fixed + n_copies * (weights - fixed)]), rebind(op, [fixed])


def through_one_voter(tape: QuantumScript) -> QuantumScript:
    return copy_tape(tape, operations=with_all_copies(tape.operations, _share_derivative))


def through_all_voters(tape: QuantumScript) -> QuantumScript:
    return copy_tape(tape, operations=with_all_copies(tape.operations))


@qml.transform
def add_vote_copies(tape: QuantumScript, plan: Plan) -> Batch:
    ops = tape.operations
    if Vote not in map(type, ops) or _takes_one_copy(tape, plan):
        return single_tape(tape)
    return single_tape(QuantumScript(with_all_copies(ops), tape.measurements, tape.shots))


@qml.transform
def count_votes(tape: QuantumScript, plan: Plan) -> Batch:
    """Compute a vote from one copy: from its exact mean, or from a run for each voter and shot."""
    vote, shots = tape.operations[-1], tape.shots.total_shots
    if not isinstance(vote, Vote) or plan.whole_dataset:
        return single_tape(tape)
    ops = [op for op in tape.operations if not isinstance(op, Vote)]
    runs = shots and shots * 3**vote.levels

    def tally(results: ResultBatch) -> Tensor:
        (found,) = results
        if not shots:  # The exact result is the mean of Z.
            for _ in range(vote.levels):
                found = vote.lam * (3 * found - found**3) / 2
            return found
        chance = chance_of_majority(np.rint(found[..., 1] * runs), runs, vote.levels, vote.lam)
        return np.stack([1 - chance, chance], axis=-1)

    return [QuantumScript(ops, tape.measurements, runs)], tally
