"""Lowers trainable gates to rotations whose angles are differentiable in the parameters.

PennyLane's decompositions of states and matrices are not. They divide by zero where an amplitude
vanishes, and they leave out gates whose angle happens to be zero.
"""

from collections.abc import Callable, Iterator

import pennylane as qml
from pennylane.operation import Channel, Operator
from pennylane.tape import QuantumScript

from pqc_embed._compat.traced_tensor_errors import unless_untraceable
from pqc_embed._compat.wire_labels import labels_of
from pqc_embed._types import Batch, Tensor, Wire
from pqc_embed.lowering.batches import split_rows, stack_rows
from pqc_embed.lowering.evolution import evolution
from pqc_embed.lowering.mid_circuit import is_reset
from pqc_embed.lowering.no_derivative import NoDerivative, check_traceable, without_derivative
from pqc_embed.lowering.own_operations import USUAL_GATES
from pqc_embed.lowering.parameters import is_traced
from pqc_embed.lowering.rotations import as_pauli_rotations, is_rotation
from pqc_embed.lowering.rules import core_rule, rule_for
from pqc_embed.lowering.synthesis import differentiable_state, to_first_order, with_traceable_matrix
from pqc_embed.lowering.tapes import single_tape, trainable_operations, with_operations
from pqc_embed.lowering.tensors import detached
from pqc_embed.lowering.visible_parameters import with_visible_parameters
from pqc_embed.lowering.walker import Target, decompose, lower
from pqc_embed.lowering.wrappers import around_parts, core_of, has_whole_power, repeated

# Whether a gradient method can differentiate a gate as it is.
Keep = Callable[[Operator], bool]
_NEVER_DECOMPOSED = (Channel, NoDerivative, qml.ops.Conditional)
_SMALLEST_AMPLITUDE = 1e-6


def _has_vanishing_amplitude(state: Tensor) -> bool:
    """Under `jax.jit` the amplitudes are not known, so any of them may vanish."""
    values = detached(state)
    return (
        qml.math.is_abstract(values) or not qml.math.min(qml.math.abs(values)) > _SMALLEST_AMPLITUDE
    )


def differentiable_decomposition(op: Operator) -> list[Operator] | None:
    """Return gates whose parameters are differentiable in those of `op`, or None."""
    core, rule = core_of(op), core_rule(op)
    if rule.numerical or (rule.prepares_state and _has_vanishing_amplitude(core.data[0])):
        return None
    if op.batch_size and rule.row_by_row:
        return None  # The caller splits the batch, and then each row comes here alone.
    if op is core and rule.decompose_trainable:
        return rule.decompose_trainable(op)
    # PennyLane would decompose a controlled gate from the matrix of its base.
    is_controlled = type(op) is qml.ops.ControlledOp
    if is_controlled and is_rotation(op) and (rotations := as_pauli_rotations(op)) is not None:
        return rotations
    if is_controlled or (isinstance(op, qml.ops.Adjoint) and not op.base.has_adjoint):
        parts = differentiable_decomposition(op.base)
        return parts and around_parts(op, parts)
    return repeated(op) if has_whole_power(op) else unless_untraceable(op.decomposition)


class ToRotations:
    """Lowers the gates of one circuit, in order, down to those to `keep`.

    With `first_order`, the result need only be right in its value and its first derivative.
    """

    def __init__(self, keep: Keep, first_order: bool) -> None:
        self.keep, self.first_order = keep, first_order
        self._used: set[Wire] = set()
        self._target = Target((self._as_it_is,), decompose=self._parts, otherwise=self._synthesis)
        self._short_words = Target(is_native=self._is_short, decompose=decompose)

    def __call__(self, op: Operator) -> Iterator[Operator]:
        for gate in lower([op], self._target):
            self.note_use(gate)
            yield from lower([gate], self._short_words)
        self.note_use(op)

    def note_use(self, op: Operator) -> None:
        """Keep track of the wires that have left |0>, also through gates that are not lowered."""
        self._used.update(labels_of(op))

    def note_reset(self, op: Operator) -> None:
        self._used.difference_update(op.wires)

    def _is_fresh_state(self, op: Operator) -> bool:
        return rule_for(op).prepares_state and self._used.isdisjoint(op.wires)

    def _as_it_is(self, op: Operator) -> list[Operator] | None:
        if type(op) in USUAL_GATES and (not op.data or self.keep(op)):
            return [op]
        if evolution(op) is not None:
            return None
        stays = not is_traced(op) or isinstance(op, _NEVER_DECOMPOSED) or self.keep(op)
        return list(with_visible_parameters([op])) if stays else None

    def _parts(self, op: Operator) -> list[Operator] | None:
        if (parts := evolution(op)) is not None:
            return parts
        return None if self._is_fresh_state(op) else differentiable_decomposition(op)

    def _synthesis(self, op: Operator) -> list[Operator]:
        if op.batch_size:
            return [op]  # The caller splits the batch, and then each row comes here alone.
        if self._is_fresh_state(op):
            return list(differentiable_state(op.data[0], op.wires))
        if (traceable := with_traceable_matrix(op)) is not op and self.keep(traceable):
            return [traceable]
        return (to_first_order(traceable) if self.first_order else None) or without_derivative(op)

    def _is_short(self, op: Operator) -> bool:
        return not isinstance(op, qml.PauliRot | qml.MultiRZ) or self.keep(op)


def as_rotations(
    tape: QuantumScript, keep: Keep, *, first_order: bool = False, batches: bool = False
) -> Batch:
    """Lower a tape's trainable gates down to those to `keep`, splitting its batch if need be.

    Args:
        first_order: Whether the result need only be right in its value and first derivative.
        batches: Whether a gate to `keep` may have a trainable batch. PennyLane contracts a
            transform's Jacobian as if each parameter were one number.
    """
    check_traceable(tape)
    marked = set(map(id, trainable_operations(tape)))
    to_rotations = ToRotations(keep, first_order)
    ops: list[Operator] = []
    # Under JAX, an applied transform gets plain arrays, which look fixed once they are lowered.
    has_trainable_batch = False
    for op in tape.operations:
        if id(op) in marked or core_rule(op).hidden_parameters:
            ops += to_rotations(op)
            has_trainable_batch |= bool(op.batch_size and id(op) in marked)
        else:
            ops += [op] if type(op) in USUAL_GATES else with_visible_parameters([op])
            to_rotations.note_use(op)
        if is_reset(op):
            to_rotations.note_reset(op)
    tape = with_operations(tape, ops)
    # `default.qubit` drops the axis of a batch of one when it measures a sum.
    must_split = not batches and (tape.batch_size == 1 or has_trainable_batch)
    too_many = (op.batch_size and not (batches and keep(op)) for op in trainable_operations(tape))
    if not must_split and not (tape.batch_size and any(too_many)):
        return single_tape(tape)
    rows = (as_rotations(row, keep, first_order=first_order) for row in split_rows(tape))
    return [row for (row,), _ in rows], stack_rows
