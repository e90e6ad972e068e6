"""Finds the parameters of a gate, and gives it other ones or other wires."""

from collections.abc import Sequence
from copy import copy

import pennylane as qml
from pennylane.operation import Operator

from pqc_embed._types import Tensor
from pqc_embed.lowering.rules import rule_for
from pqc_embed.lowering.tensors import may_train, to_numpy
from pqc_embed.lowering.wrappers import WireMap, core_of, is_wrapper, with_base


def hidden_parameters(op: Operator) -> tuple[Tensor, ...]:
    """Return the parameters that a tape does not list, because they lie outside `op.data`."""
    core = core_of(op)
    find = rule_for(core).hidden_parameters
    return find(core) if find else ()


def parameters(op: Operator) -> tuple[Tensor, ...]:
    return (*op.data, *hidden_parameters(op))


def is_traced(op: Operator) -> bool:
    """Whether a derivative by one of the gate's parameters may be asked for."""
    return any(map(may_train, parameters(op)))


def rebind(op: Operator, data: Sequence[Tensor]) -> Operator:
    """Return `op` with other data, which may have lost or gained a batch axis."""
    if not parameters(op):
        return copy(op)
    if is_wrapper(op):  # PennyLane would deep-copy the base, which PyTorch's tensors refuse.
        return with_base(op, rebind(op.base, data), {})
    if isinstance(op, qml.ops.Prod | qml.ops.ChangeOpBasis):
        rest = iter(data)
        factors = [rebind(each, [next(rest) for _ in each.data]) for each in op]
        # A change of basis takes its factors in the opposite order, which PennyLane overlooks.
        return type(op)(*(factors if isinstance(op, qml.ops.Prod) else reversed(factors)))
    if by_rule := rule_for(op).rebind:
        return by_rule(op, data)
    return qml.ops.functions.bind_new_parameters(op, data) if data else copy(op)


def without_tensors(op: Operator) -> Operator:
    """Return `op` with NumPy arrays for its data, but for any that JAX is tracing."""
    if qml.math.get_interface(*op.data) == "numpy":
        return op
    return rebind(op, [v if qml.math.is_abstract(v) else to_numpy(v) for v in op.data])


def hides_wires(op: Operator) -> bool:
    """Whether a gate with a matrix names wires that would not move with its own."""
    if isinstance(op, qml.ops.CompositeOp):
        return any(map(hides_wires, op))
    borrows = any(wire not in op.wires for wire in op.hyperparameters.get("work_wires") or ())
    inside = isinstance(op, qml.ops.SymbolicOp) and hides_wires(op.base)
    return borrows or inside or rule_for(op).hides_wires


def on_other_wires(op: Operator, wire_map: WireMap) -> Operator:
    if names := rule_for(op).inner_gates:
        lists = (op.hyperparameters[name] for name in names)
        return type(op)(*([on_other_wires(gate, wire_map) for gate in gates] for gates in lists))
    if is_wrapper(op):
        return with_base(op, on_other_wires(op.base, wire_map), wire_map)
    return op.map_wires(wire_map)
