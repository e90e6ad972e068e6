"""Lowers a user's trainable gates for the gradient methods and devices that are not ours."""

from collections.abc import Sequence

import pennylane as qml
from pennylane.operation import Channel, Operator

from pqc_embed._compat.traced_tensor_errors import unless_untraceable
from pqc_embed.lowering.differentiable import Keep, ToRotations
from pqc_embed.lowering.evolution import evolution
from pqc_embed.lowering.no_derivative import NoDerivative, gate_name, refusal_gate
from pqc_embed.lowering.own_operations import Template
from pqc_embed.lowering.parameters import is_traced
from pqc_embed.lowering.plain_gates import is_plain
from pqc_embed.lowering.rotations import has_shift_rule
from pqc_embed.lowering.stand_in_rotations import stand_in
from pqc_embed.lowering.synthesis import has_differentiable_matrix, is_exponential_under_autograd
from pqc_embed.lowering.walker import Target, lower
from pqc_embed.lowering.wrappers import core_of


def suits_every_gradient(op: Operator) -> bool:
    """Whether every gradient method takes the gate as it is."""
    if isinstance(op, qml.PCPhase):  # The adjoint method of `lightning.qubit` fails on it.
        return False
    return isinstance(op, Template | Channel) or (has_shift_rule(op) and is_plain(op))


def needs_lowering(op: Operator) -> bool:
    """Whether a gradient method or a device would decompose the gate, or fail on it."""
    if isinstance(op, qml.ops.Conditional):
        return needs_lowering(op.base)
    if not op.data:
        return isinstance(core_of(op), qml.IQP)
    return isinstance(core_of(op), qml.ops.Exp) or (is_traced(op) and not suits_every_gradient(op))


def can_backpropagate(op: Operator) -> bool:
    """Whether a framework can differentiate the gate's matrix."""
    if is_exponential_under_autograd(op) and evolution(op) is None:
        return False
    if suits_every_gradient(op):
        return True
    if not has_differentiable_matrix(op) or isinstance(op, qml.ops.Pow):
        return False
    return unless_untraceable(op.matrix) is not None


def for_other_gradients(ops: Sequence[Operator], keep: Keep, first_order: bool) -> list[Operator]:
    """Lower the gates that need it to rotations, down to those to `keep`.

    Other methods do not know the mark `NoDerivative`, so a gate that would get it becomes a
    stand-in rotation, or else raises in the backward pass.
    """
    to_rotations = ToRotations(keep, first_order)

    def replacement(op: Operator) -> list[Operator] | None:
        if not needs_lowering(op):
            to_rotations.note_use(op)
            return [op]
        if isinstance(op, qml.ops.Conditional):
            to_rotations.note_use(op)  # A state that may or may not be prepared is not a fresh one.
            return None
        parts = list(to_rotations(op))
        if NoDerivative in map(type, parts) and (substitute := stand_in(op)) is not None:
            return [substitute]
        return [
            refusal_gate(gate, f"{gate_name(gate)} with this gradient method")
            if isinstance(gate, NoDerivative)
            else gate
            for gate in parts
        ]

    return list(lower(ops, Target((replacement,))))
