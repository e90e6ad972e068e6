"""Lowers the user's gates that a device would run or differentiate wrongly.

The noise is in place by now, so replacing a gate changes no result.
"""

from dataclasses import replace

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pqc_embed._types import Batch
from pqc_embed.circuits.ansatz_operations import HierarchicalCircuit
from pqc_embed.frontend.plan import Plan
from pqc_embed.lowering import device_workarounds as workarounds
from pqc_embed.lowering.batches import split_rows, stack_rows
from pqc_embed.lowering.other_gradients import (
    can_backpropagate,
    for_other_gradients,
    needs_lowering,
    suits_every_gradient,
)
from pqc_embed.lowering.tapes import copy_tape, single_tape, with_operations
from pqc_embed.lowering.walker import Target, decompose, lower


def _is_recorded_ansatz(op: Operator) -> bool:
    return isinstance(op, HierarchicalCircuit) and op.hyperparameters["ansatz"].has_users_gates


def _backpropagates_density_matrices(plan: Plan) -> bool:
    return bool(plan.backprop and plan.capabilities.channels)


def _without_faulty_gates(tape: QuantumScript, plan: Plan) -> QuantumScript:
    for_density_matrices = workarounds.traced_wrappers, workarounds.thermal_relaxation
    replacements = (
        workarounds.batched_gates,
        workarounds.double_excitations,
        *(for_density_matrices if _backpropagates_density_matrices(plan) else ()),
        *plan.capabilities.gets_wrong,
        workarounds.wrapped_block_encodings,
        workarounds.negative_powers,
    )
    # A recorded ansatz is decomposed, because the user's fixed gates lie inside it.
    first = Target(replacements, lambda op: not _is_recorded_ansatz(op), decompose)
    later = replace(first, gets_wrong=(*replacements, workarounds.later_states))
    ops = [*lower(tape.operations[:1], first), *lower(tape.operations[1:], later)]
    return with_operations(tape, ops)


@qml.transform
def avoid_faulty_gates(tape: QuantumScript, plan: Plan) -> Batch:
    if not plan.user_gates or plan.whole_dataset:
        return single_tape(tape)
    if not (to_lower := list(filter(needs_lowering, tape.operations))):
        return single_tape(_without_faulty_gates(tape, plan))

    def keep(op: Operator) -> bool:
        if plan.backprop and op is tape[0] and isinstance(op, qml.StatePrep):
            return True
        is_faulty = _backpropagates_density_matrices(plan) and (
            workarounds.is_too_wide_for_autograd(op) or workarounds.is_traced_wrapper(op)
        )
        return (
            can_backpropagate(op) if plan.backprop and not is_faulty else suits_every_gradient(op)
        )

    if any(op.batch_size and not keep(op) for op in to_lower):
        tapes, postprocess = avoid_faulty_gates(split_rows(tape), plan)
        return tapes, lambda results: stack_rows(postprocess(results))
    ops = for_other_gradients(tape.operations, keep, first_order=not plan.backprop)
    return single_tape(_without_faulty_gates(copy_tape(tape, operations=ops), plan))


@qml.transform
def split_measured_rows(tape: QuantumScript, plan: Plan) -> Batch:
    """Split a batch that is measured in mid-circuit, and so runs shot by shot.

    PennyLane would split it too, but it leaves some gates with the size of their old batch.
    """
    is_ours = plan.whole_dataset or plan.capabilities.reads_words
    if is_ours or not (tape.shots and tape.batch_size and qml.ops.MidMeasure in map(type, tape)):
        return single_tape(tape)
    return split_rows(tape), stack_rows
