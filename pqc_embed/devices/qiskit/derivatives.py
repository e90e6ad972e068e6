"""Keeps PennyLane's gradient transforms away from what they would get wrong with shots."""

from functools import lru_cache

import pennylane as qml
from pennylane.measurements import ExpectationMP, ProbabilityMP, VarianceMP
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform
from pennylane.wires import Wires

from pqc_embed._threads import locked
from pqc_embed._types import Batch
from pqc_embed.circuits.probes import opening
from pqc_embed.devices.qiskit.gates import refuse
from pqc_embed.devices.tree.derivatives import differentiable
from pqc_embed.rewriting.batches import split_shots, stack_rows, with_wires
from pqc_embed.rewriting.rotations import (
    gate_name,
    has_shift_rule,
    trainable_operations,
)

EXACT_RULES = (qml.gradients.param_shift, qml.gradients.hadamard_grad)
_FIX = "Mark it with requires_grad=False."


def _with_marked_ancilla(tape: QuantumScript, own: Wires) -> QuantumScript:
    """Mark the ancilla of PennyLane's Hadamard test, so that it is routed as ours is."""
    ops = list(tape.operations)
    for place, op in enumerate(ops):
        if isinstance(op, qml.H) and op.wires[0] not in own:
            ops[place] = opening(op.wires[0])
            return tape.copy(operations=ops)
    return tape


@lru_cache(maxsize=32)
def guarded(method: Transform, first_order: bool, wires: Wires | None) -> Transform:
    """Return `method` for tapes of rotations with a rule, and of fixed, linear measurements."""

    @locked
    def expand(tape: QuantumScript, **_: object) -> Batch:
        if copies := split_shots(tape):
            return qml.transform(expand)(copies)
        marked = {tape.par_info[index]["op_idx"] for index in tape.trainable_params}
        for position, each in enumerate(tape.measurements, len(tape.operations)):
            if position in marked and not isinstance(each, ExpectationMP | VarianceMP):
                raise refuse(f"The gradient by the observable of {each}", _FIX)
        return differentiable(with_wires(tape, wires), has_shift_rule, first_order, batches=False)

    @locked
    def checked(tape: QuantumScript, **options: object) -> Batch:
        for each in tape.measurements:
            if not isinstance(each, ExpectationMP | ProbabilityMP):
                raise refuse(f"The gradient of {each}", "Differentiate expval, var or probs.")
        for op in trainable_operations(tape):
            if not has_shift_rule(op):  # PennyLane would take a difference with a step of 1e-7.
                raise refuse(f"The gradient by a parameter of {gate_name(op)}", _FIX)
        tapes, join = method.tape_transform(tape, **options)
        if tape.batch_size and not tapes:  # Its shortcut for a zero forgets the batch.
            return tapes, lambda results: stack_rows([join(results)] * tape.batch_size)
        if method is qml.gradients.hadamard_grad:
            tapes = [_with_marked_ancilla(each, tape.wires) for each in tapes]
        return tapes, join

    return qml.transform(checked, expand_transform=expand)
