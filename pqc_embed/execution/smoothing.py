"""Makes users' trainable gates safe to differentiate, on a device that is not ours."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NoReturn

import pennylane as qml
from pennylane.operation import Channel, Operator

from pqc_embed.circuits.gates import core_of, is_plain, is_traced, may_train, parameters
from pqc_embed.circuits.rows import RY
from pqc_embed.circuits.template import Template
from pqc_embed.execution.orders import watch_argument, watch_result
from pqc_embed.rewriting.batches import detached
from pqc_embed.rewriting.rotations import (
    Keep,
    NoDerivative,
    gate_name,
    has_shift_rule,
    rewrite,
)
from pqc_embed.rewriting.standins import stand_in


def is_steady(op: Operator) -> bool:
    """Whether every gradient method takes the gate as it is."""
    if isinstance(op, qml.PCPhase):  # The adjoint method of `lightning.qubit` fails on it.
        return False
    return isinstance(op, Template | Channel) or (has_shift_rule(op) and is_plain(op))


def is_delicate(op: Operator) -> bool:
    """Whether a gradient method or a device would rewrite the gate, or fail on it."""
    if isinstance(op, qml.ops.Conditional):
        return is_delicate(op.base)
    if not op.data:
        return isinstance(core_of(op), qml.IQP)
    return isinstance(core_of(op), qml.ops.Exp) or (is_traced(op) and not is_steady(op))


def refusing(op: Operator, reason: str) -> Operator:
    """Return a noiseless turn by zero, whose derivative by the parameters of `op` is an error."""

    def refuse(_: int) -> NoReturn:
        raise ValueError(
            f"A trainable gate must have a derivative, got {reason}. Write it with rotations, or "
            "keep its parameters fixed."
        )

    total = sum(qml.math.sum(qml.math.real(v)) for v in parameters(op) if may_train(v))
    zero = total - detached(total)
    watch = watch_argument if qml.math.get_interface(zero) == "jax" else watch_result
    return RY(watch(zero, refuse), op.wires[0])


def conditioned(op: qml.ops.Conditional, gates: Iterable[Operator]) -> list[Operator]:
    """Put the condition of `op` on the gates that replace its base."""
    return [g if isinstance(g, RY) else qml.ops.Conditional(op.meas_val, g) for g in gates]


def smoothed(ops: Sequence[Operator], keep: Keep, first_order: bool) -> Iterator[Operator]:
    """Rewrite the delicate gates as rotations, down to those to `keep`."""
    used: set[object] = set()

    def gates(op: Operator) -> Iterator[Operator]:
        parts = list(rewrite(op, keep, first_order, used))
        if NoDerivative in map(type, parts) and (substitute := stand_in(op)) is not None:
            parts = [substitute]
        for gate in parts:
            lost = isinstance(gate, NoDerivative)
            yield refusing(gate, f"{gate_name(gate)} with this gradient method") if lost else gate

    for op in ops:
        if not is_delicate(op):
            yield op
        elif isinstance(op, qml.ops.Conditional):
            used.update(op.wires)
            yield from conditioned(op, gates(op.base))
        else:
            yield from gates(op)
        used.update(op.wires)
