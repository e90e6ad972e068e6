"""Lowers a user's trainable gates to the plain gates that noise will follow, and freezes them.

Noise follows the plain gates that a circuit has when its parameters are mere numbers. A circuit
that is being differentiated must run those same gates, with angles that are differentiable in its
parameters. Where it cannot, it runs them with fixed angles, and its derivative is refused.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pqc_embed._compat.traced_tensor_errors import unless_untraceable
from pqc_embed.lowering.differentiable import differentiable_decomposition
from pqc_embed.lowering.no_derivative import refusal_gate
from pqc_embed.lowering.other_gradients import needs_lowering
from pqc_embed.lowering.parameters import is_traced, rebind
from pqc_embed.lowering.plain_gates import is_plain, plain_gates
from pqc_embed.lowering.rules import rule_for
from pqc_embed.lowering.stand_in_rotations import stand_in
from pqc_embed.lowering.tensors import detached, to_numpy
from pqc_embed.lowering.walker import Target, lower
from pqc_embed.lowering.wrappers import core_of

# Below this, an angle that is computed from an amplitude has a derivative of more than 10,000.
_SMALLEST_AMPLITUDE = 1e-4


class _NotDifferentiable(Exception):
    """The plain gates of some gate have no differentiable angles here."""


def _with_numbers(op: Operator) -> Operator:
    values = [detached(value) for value in op.data]
    if any(map(qml.math.is_abstract, values)):
        raise ValueError(
            f"Under `jax.jit` or `jax.vmap`, `noise` needs gates that do not depend on the "
            f"parameters' values, got {op.name}. Write it with rotations, or call it without them."
        )
    return rebind(op, list(map(to_numpy, values)))


def _is_regular(fixed: Operator) -> bool:
    """Whether PennyLane's decomposition is differentiable around these values of the parameters."""
    core = core_of(fixed)
    if rule_for(core).prepares_state:
        return bool(np.abs(core.data[0]).min() > _SMALLEST_AMPLITUDE)
    if core is not fixed and isinstance(core, qml.SpecialUnitary | qml.DiagonalQubitUnitary):
        return False  # A wrapper cannot decompose these while they are traced.
    by_matrix = isinstance(core, qml.QubitUnitary) or (core is not fixed and core.has_matrix)
    if by_matrix and len(core.wires) == 1:
        return bool(np.abs(core.matrix()).min() > _SMALLEST_AMPLITUDE)
    return isinstance(core, qml.ops.Exp) or not rule_for(core).numerical


def _traced_parts(op: Operator) -> list[Operator]:
    parts = None
    if _is_regular(_with_numbers(op)):
        is_fable = isinstance(op, qml.FABLE)
        parts = (
            differentiable_decomposition(op) if is_fable else unless_untraceable(op.decomposition)
        )
    if parts is None:
        raise _NotDifferentiable
    return parts


_TRACED = Target(is_native=lambda op: is_plain(op) or not is_traced(op), decompose=_traced_parts)


def _is_same_gate(gate: Operator, fixed: Operator) -> bool:
    is_same = (gate.name, gate.wires) == (fixed.name, fixed.wires)
    pairs = zip(gate.data, fixed.data, strict=False)
    return is_same and all(np.allclose(to_numpy(detached(a)), b, 0, 1e-9) for a, b in pairs)


def _frozen_parts(op: Operator) -> list[Operator] | None:
    if is_plain(op) and (substitute := stand_in(op)) is not None:
        return [substitute]
    if is_plain(op) and not is_traced(op):
        return None
    fixed = list(plain_gates([_with_numbers(op)]))
    if not is_plain(op):
        with suppress(_NotDifferentiable):
            gates = list(plain_gates(lower([op], _TRACED)))
            if len(gates) == len(fixed) and all(map(_is_same_gate, gates, fixed)):
                return gates
    reason = f"{op.name} under `noise`, whose gates change with its parameters"
    return [refusal_gate(op, reason), *fixed]


def frozen_gates(ops: Sequence[Operator], by_device: bool) -> Iterator[Operator]:
    """Yield the gates that noise will follow, in a form that no gradient transform decomposes.

    With `by_device`, the device differentiates the circuit after its noise is in place, so a plain
    gate can stay as it is.
    """

    def is_native(op: Operator) -> bool:
        stays_whole = by_device and not isinstance(op, qml.ops.Conditional)
        return not needs_lowering(op) or (stays_whole and is_plain(op))

    return lower(ops, Target(is_native=is_native, decompose=_frozen_parts))
