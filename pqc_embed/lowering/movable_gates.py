"""Lowers a circuit to gates that can be reordered and moved to other wires, for qubit reuse."""

from collections.abc import Iterable

import pennylane as qml
from pennylane.operation import Operator, StatePrepBase

from pqc_embed.lowering.batches import hides_batch
from pqc_embed.lowering.differentiable import differentiable_decomposition
from pqc_embed.lowering.evolution import evolution
from pqc_embed.lowering.own_operations import Template
from pqc_embed.lowering.parameters import hides_wires, is_traced
from pqc_embed.lowering.walker import Target, decompose, decompose_by_value, dropping, lower
from pqc_embed.lowering.wrappers import has_whole_power


def _parts(op: Operator) -> list[Operator] | None:
    """Return the gates of a template, or None if it stays whole.

    A template may hold a whole layer of gates, or wires that its `map_wires` would leave behind.
    """
    if isinstance(op, Template | qml.BasisState):
        return decompose(op)
    if parts := evolution(op):
        return parts
    if has_whole_power(op) and hides_wires(op):  # A negative power claims to have no parts.
        return differentiable_decomposition(op)
    is_state = isinstance(op, StatePrepBase) or "StatePrep" in op.name
    is_whole = is_state or (op.has_matrix and not hides_wires(op)) or not op.has_decomposition
    if is_whole and not hides_batch(op):
        return None
    if is_traced(op):
        return None if is_state else differentiable_decomposition(op)
    return decompose_by_value(op)


_MOVABLE = Target((dropping(qml.Barrier, qml.WireCut),), decompose=_parts)


def movable_gates(ops: Iterable[Operator]) -> list[Operator]:
    return list(lower(ops, _MOVABLE))
