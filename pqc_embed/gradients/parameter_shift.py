"""Keeps the parameter-shift rule from falling back to finite differences."""

from typing import NoReturn

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pqc_embed._types import Batch


class _Shiftable(qml.ops.Conditional):
    """A conditional gate with a shift rule.

    Each branch applies the gate once or not at all, so the sum over the branches obeys the gate's
    own rule.
    """

    grad_method = property(lambda self: self.base.grad_method or "F")
    grad_recipe = property(lambda self: getattr(self.base, "grad_recipe", None) or [None])
    parameter_frequencies = property(lambda self: self.base.parameter_frequencies)


def _shiftable(op: Operator) -> Operator:
    if isinstance(op, qml.ops.MidMeasure) and op.postselect is not None:
        raise ValueError(
            f"The parameter-shift rule does not hold under postselection, got postselect="
            f"{op.postselect} on wire {op.wires[0]!r}. Remove it, or use diff_method='backprop'."
        )
    if isinstance(op, qml.ops.Conditional) and isinstance(op.base, qml.operation.Operation):
        return _Shiftable(op.meas_val, op.base) if op.data else op
    return op


def _plain(op: Operator) -> Operator:
    """Restore the plain conditionals, which `qml.defer_measurements` knows by class name."""
    return qml.ops.Conditional(op.meas_val, op.base) if isinstance(op, _Shiftable) else op


def _refuse(tape: QuantumScript, argnum: set[int] | None = None) -> NoReturn:
    gates = (tape.par_info[index]["op"] for index in tape.trainable_params)
    names = ", ".join(sorted({op.name for op in gates if op.grad_method == "F"}))
    raise ValueError(
        f"`ansatz` must have a parameter-shift rule for every trainable gate, got {names}. "
        "Finite differences would drown in shot noise or rounding. Write the gate with rotations, "
        "or choose diff_method='finite-diff' and a wide step `h` in `gradient_kwargs`."
    )


def param_shift(tape: QuantumScript, first_order: bool, **options: object) -> Batch:
    """Apply PennyLane's rule. It may use finite differences only for an exact first derivative."""
    if tape.shots or not first_order:
        options.setdefault("fallback_fn", _refuse)
    shift = qml.gradients.param_shift.tape_transform
    if not any(issubclass(kind, qml.ops.MidMeasure) for kind in set(map(type, tape.operations))):
        return shift(tape, **options)
    ops = map(_shiftable, tape.operations)
    marked = QuantumScript(ops, tape.measurements, tape.shots, tape.trainable_params)
    shifted, postprocess = shift(marked, **options)
    return [
        each.copy(operations=list(map(_plain, each.operations))) for each in shifted
    ], postprocess
