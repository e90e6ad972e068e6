"""Lowers a circuit to its plain gates, which are the ones that a user can observe.

Noise follows the plain gates, a noise model matches their names, drawings show them and checkpoints
hash them. So this lowering never substitutes one gate for another, and its result must not change.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import pennylane as qml
from pennylane.operation import Operator

from pqc_embed._compat.traced_tensor_errors import unless_untraceable
from pqc_embed.lowering.parameters import hides_wires, is_traced, rebind, without_tensors
from pqc_embed.lowering.rules import core_rule, rule_for
from pqc_embed.lowering.walker import Target, decompose, dropping, lower
from pqc_embed.lowering.wrappers import core_of, is_wrapper


def is_plain(op: Operator) -> bool:
    """Whether `op` counts as one gate: at most three wires and one parameter, or no parts."""
    is_small = len(op.wires) <= 3 and op.has_matrix
    # An exponential looks at its value to find its generator, which `jax.jit` forbids.
    is_small = is_small and (
        not op.data or isinstance(core_of(op), qml.ops.Exp) or op.has_generator
    )
    if is_small and len(op.data) <= 1 and not hides_wires(op):
        return True
    # To tell whether it has a decomposition, a wrapper would compute with its traced matrix.
    has_traced_matrix = is_wrapper(op) and core_rule(op).numerical and is_traced(op)
    return not has_traced_matrix and not op.has_decomposition


def _is_native(op: Operator) -> bool:
    """A condition on a template is passed down to the template's gates."""
    return (op.has_matrix or not isinstance(op, qml.ops.Conditional)) and is_plain(op)


def _depends_on_values(op: Operator) -> bool:
    """Whether PennyLane's decomposition has other gates for other values of the parameters."""
    if isinstance(core_of(op), qml.ops.Exp):
        return True
    if isinstance(op, qml.ops.Adjoint | qml.ops.Pow):
        return _depends_on_values(op.base)
    if type(op) is qml.ops.ControlledOp:  # PennyLane decomposes it from the matrix of its base.
        return op.base.has_matrix or _depends_on_values(op.base)
    return rule_for(op).by_value


def _parts(op: Operator) -> list[Operator]:
    is_fixed = not is_traced(op) and qml.math.get_interface(*op.data) in ("autograd", "torch")
    return decompose(without_tensors(op) if is_fixed and core_rule(op).needs_numpy else op)


def _parts_with_derivative(op: Operator) -> list[Operator] | None:
    if not is_traced(op):
        return _parts(op)
    return None if _depends_on_values(op) else unless_untraceable(decompose, op)


_PLAIN = Target((dropping(qml.Barrier, qml.GlobalPhase),), _is_native, _parts)
_PLAIN_OR_TRACED = replace(_PLAIN, decompose=_parts_with_derivative)


def plain_gates(ops: Iterable[Operator], spare_traced: bool = False) -> Iterator[Operator]:
    """Decompose into the gates that count as run.

    With `spare_traced`, a gate stays whole if its decomposition would lose a derivative.
    """
    return lower(ops, _PLAIN_OR_TRACED if spare_traced else _PLAIN)


_TWO_QUBITS = Target(
    is_native=lambda op: len(op.wires) <= 2 or not op.has_decomposition,
    decompose=lambda op: list(plain_gates(decompose(op))),
)


def two_qubit_gates(ops: Iterable[Operator]) -> Iterator[Operator]:
    """Decompose into plain gates on at most two wires, by which resources are counted."""
    return lower(plain_gates(ops), _TWO_QUBITS)


def _is_matched_whole(op: Operator) -> bool:
    is_composite = hasattr(qml.templates, op.name) or isinstance(op, qml.ops.Adjoint)
    return not isinstance(op, qml.ops.Conditional) and not (is_composite and op.has_decomposition)


def _parts_for_rules(op: Operator) -> list[Operator]:
    if not isinstance(core := core_of(op), qml.ops.Exp) or len(op.data) != 1:
        return op.decomposition()
    # PennyLane cannot decompose the exponential of a PyTorch tensor. The angles of the parts are
    # linear in its parameter, so they are found for a parameter of one and then scaled.
    unit = 1.0 if isinstance(core, qml.ops.Evolution) else 1j
    time = qml.math.real(op.data[0] / unit)
    parts = rebind(op, [unit]).decomposition()
    return [rebind(part, [time * angle for angle in part.data]) for part in parts]


_NOISE_MODEL = Target(is_native=_is_matched_whole, decompose=_parts_for_rules)


def gates_for_noise_model(ops: Iterable[Operator]) -> Iterator[Operator]:
    """Return the plain gates, with adjoints and templates decomposed as `qml.add_noise` would.

    That transform itself fails on some traced gates.
    """
    return lower(plain_gates(ops), _NOISE_MODEL)
