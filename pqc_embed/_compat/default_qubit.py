"""Batched rotations that `default.qubit` applies correctly at any width.

From 13 axes on, the batch included, it applies RX, RY and RZ to an autograd state with
`tensordot`. If both the gate and the state have a batch, that multiplies every row by every other.
"""

import pennylane as qml
from pennylane.devices.qubit import apply_operation
from pennylane.devices.qubit.apply_operation import apply_operation_einsum
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pqc_embed._types import Tensor

FIRST_WRONG_WIDTH = 12


# Each class has the name of its base, which is how devices know a gate.
class RX(qml.RX):
    pass


class RY(qml.RY):
    pass


class RZ(qml.RZ):
    pass


_SUBSTITUTES = {"RX": RX, "RY": RY, "RZ": RZ}


@apply_operation.register(RX)
@apply_operation.register(RY)
@apply_operation.register(RZ)
def _apply(op: Operator, state: Tensor, is_state_batched: bool = False, **_: object) -> Tensor:
    if qml.math.get_interface(state) == "autograd":
        return apply_operation_einsum(op, state, is_state_batched)
    return apply_operation.dispatch(type(op).__base__)(op, state, is_state_batched)


def keeping_rows_apart(tape: QuantumScript) -> QuantumScript:
    """Return the same circuit. If it is wide, each batched rotation becomes one of ours."""
    if not tape.batch_size or len(tape.wires) < FIRST_WRONG_WIDTH:
        return tape
    ops = [
        _SUBSTITUTES[op.name](op.data[0], op.wires)
        if op.name in _SUBSTITUTES and op.batch_size
        else op
        for op in tape.operations
    ]
    return tape.copy(operations=ops)
