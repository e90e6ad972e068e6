"""Freezes the places of noise in a user's circuit, before a gradient transform can change them.

Without noise, it lowers the user's trainable gates for a gradient transform that is not ours.
"""

from pennylane.tape import QuantumScript

from pqc_embed._compat.queue_lock import lock_copies, locked
from pqc_embed._types import Batch
from pqc_embed.circuits.row_preparation import split_preparation
from pqc_embed.frontend.call_context import call_of, with_call
from pqc_embed.frontend.plan import Plan
from pqc_embed.frontend.qnode import OwnTransform
from pqc_embed.gradients.hadamard import hadamard_test
from pqc_embed.lowering.batches import split_rows, stack_rows
from pqc_embed.lowering.frozen_gates import frozen_gates
from pqc_embed.lowering.other_gradients import (
    for_other_gradients,
    needs_lowering,
    suits_every_gradient,
)
from pqc_embed.lowering.parameters import is_traced
from pqc_embed.lowering.tapes import copy_tape, single_tape


@locked
def _freeze_noise(tape: QuantumScript, plan: Plan) -> Batch:
    to_lower, call = list(filter(needs_lowering, tape.operations)), call_of(tape)
    # An applied transform may be differentiated again, and a drawing has no gradient method.
    if call is None or call.has_final_transform:
        to_lower = to_lower if any(map(is_traced, to_lower)) else []
        call = None
    if not to_lower:
        return single_tape(tape)
    by_device = call is not None and call.is_differentiated_by_device(tape)
    # These lower the gates themselves later: the step `avoid_faulty_gates` for a device's own
    # gradient, the guard of the tree device, and the Hadamard test.
    by_tree = call is not None and plan.whole_dataset and not plan.keeps_user_gates
    lowered_later = by_device or by_tree or (call is not None and call.diff_method is hadamard_test)
    if plan.noiseless and lowered_later:
        return single_tape(tape)
    if any(op.batch_size for op in to_lower):
        tapes, postprocess = freeze_noise([with_call(row, call) for row in split_rows(tape)], plan)
        return tapes, lambda results: stack_rows(postprocess(results))
    quiet, noisy = (tape.operations, []) if plan.noiseless else split_preparation(tape.operations)
    if not lowered_later:
        first_order = call is not None and call.max_diff == 1
        quiet = for_other_gradients(quiet, suits_every_gradient, first_order)
    ops = [*quiet, *frozen_gates(noisy, by_device)]
    return single_tape(lock_copies(copy_tape(tape, operations=ops)))


freeze_noise = OwnTransform(_freeze_noise).named("freeze_noise")
