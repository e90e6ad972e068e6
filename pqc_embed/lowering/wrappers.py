"""Controls, adjoints and powers of other gates.

The next version of PennyLane uses other classes for them, so these questions are gathered here.
"""

from collections.abc import Mapping, Sequence

import pennylane as qml
from pennylane.operation import Operator

from pqc_embed._types import Wire
from pqc_embed.lowering.own_operations import Preparation

WireMap = Mapping[Wire, Wire]


def core_of(op: Operator) -> Operator:
    """Return the gate inside all controls, adjoints, powers and conditions."""
    is_symbolic = isinstance(op, qml.ops.SymbolicOp) and not isinstance(op, qml.ops.Exp)
    return core_of(op.base) if is_symbolic else op


def is_wrapper(op: Operator) -> bool:
    """Whether `op` is a control, an adjoint or a power that has no class of its own."""
    is_generic = type(op) in (qml.ops.Controlled, qml.ops.ControlledOp)
    return is_generic or isinstance(op, qml.ops.Adjoint | qml.ops.Pow)


def has_whole_power(op: Operator) -> bool:
    return isinstance(op, qml.ops.Pow) and isinstance(op.z, int)


def with_base(op: Operator, base: Operator, wire_map: WireMap) -> Operator:
    """Return the wrapper `op` around another base, with its own wires moved by `wire_map`."""
    if isinstance(op, qml.ops.Controlled):
        controls, work = (
            [wire_map.get(wire, wire) for wire in wires]
            for wires in (op.control_wires, op.work_wires)
        )
        return qml.ops.Controlled(base, controls, op.control_values, work, op.work_wire_type)
    return qml.pow(base, op.z) if isinstance(op, qml.ops.Pow) else qml.adjoint(base)


def repeated(op: Operator) -> list[Operator]:
    """Return a whole power as copies of its base, or of the base's adjoint."""
    return [op.base if op.z > 0 else qml.adjoint(op.base)] * abs(op.z)


def around_parts(op: Operator, parts: Sequence[Operator]) -> list[Operator]:
    """Return a control, an adjoint or a condition, given the gates that make up its base."""
    if isinstance(op, qml.ops.Controlled):
        return [qml.ctrl(part, op.control_wires, op.control_values) for part in parts]
    if isinstance(op, qml.ops.Adjoint):
        return [qml.adjoint(part, lazy=False) for part in reversed(parts)]
    # A gate that is marked as preparation does nothing here, and a condition would hide its mark.
    return [
        part if isinstance(part, Preparation) else qml.ops.Conditional(op.meas_val, part)
        for part in parts
    ]
