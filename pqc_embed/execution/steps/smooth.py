"""Rewrites the users' gates that a device would run or differentiate wrongly. Noise is in place."""

from itertools import chain

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pqc_embed._types import Batch
from pqc_embed.circuits.gates import UNTRACEABLE, plain_gates
from pqc_embed.execution.setup import Setup, alone
from pqc_embed.execution.smoothing import is_delicate, is_steady, smoothed
from pqc_embed.rewriting.batches import split_rows, stack_rows
from pqc_embed.rewriting.rotations import has_smooth_matrix, remade

_PREPARATIONS = (qml.StatePrep, qml.Superposition)


def _backpropagates(op: Operator) -> bool:
    if is_steady(op) or not has_smooth_matrix(op) or isinstance(op, qml.ops.Pow):
        return is_steady(op)
    try:
        op.matrix()
    except UNTRACEABLE:
        return False
    return True


def _with_one_state(tape: QuantumScript) -> QuantumScript:
    """`default.mixed` accepts a state after the first gate, and then fails on it."""
    first, *rest = tape.operations
    if not any(isinstance(op, _PREPARATIONS) for op in rest):
        return tape
    parts = (plain_gates([op]) if isinstance(op, _PREPARATIONS) else [op] for op in rest)
    return remade(tape, operations=[first, *chain.from_iterable(parts)])


@qml.transform
def smooth(tape: QuantumScript, setup: Setup) -> Batch:
    if not setup.own_gates or setup.can.takes_dataset:
        return alone(tape)
    if not (delicate := list(filter(is_delicate, tape.operations))):
        return alone(_with_one_state(tape))

    def keep(op: Operator) -> bool:
        if not setup.backprop:
            return is_steady(op)
        return (op is tape[0] and isinstance(op, qml.StatePrep)) or _backpropagates(op)

    if any(op.batch_size and not keep(op) for op in delicate):
        tapes, join = smooth(split_rows(tape), setup)
        return tapes, lambda results: stack_rows(join(results))
    ops = list(smoothed(tape.operations, keep, first_order=not setup.backprop))
    return alone(_with_one_state(remade(tape, operations=ops)))
