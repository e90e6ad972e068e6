"""Replaces the fixed gates whose parameters or batch PennyLane would mishandle on a tape.

A tape rebinds every gate to convert its tensors to NumPy, and asks every gate for its batch size.
"""

from collections.abc import Iterable, Iterator

import pennylane as qml
from pennylane.operation import Operator

from pqc_embed.lowering.batches import hides_batch
from pqc_embed.lowering.evolution import evolution
from pqc_embed.lowering.parameters import is_traced, without_tensors
from pqc_embed.lowering.rules import core_rule
from pqc_embed.lowering.walker import Target, lower
from pqc_embed.lowering.wrappers import core_of, is_wrapper, with_base


def _loses_controls(op: Operator) -> bool:
    """Whether PennyLane would set the gate's control values to 1 when it converts the tensors."""
    if is_wrapper(op):
        return _loses_controls(op.base)
    has_zeros = isinstance(op, qml.ControlledQubitUnitary) and not all(op.control_values)
    return has_zeros and qml.math.get_interface(*op.data) != "numpy"


def _between_flips(op: Operator) -> list[Operator]:
    """Return the same gate with all its controls on 1, between the X gates that this takes."""
    if is_wrapper(op):
        flips, gate, _ = _between_flips(op.base)
        return [flips, with_base(op, gate, {}), flips]
    zeros = [qml.X(w) for w, v in zip(op.control_wires, op.control_values, strict=True) if not v]
    return [qml.prod(*zeros), type(op)(op.data[0], op.wires), qml.prod(*zeros)]


def _hides_something(op: Operator) -> bool:
    return (core_rule(op).hides_parameters and op.has_decomposition) or hides_batch(op)


def _replacement(op: Operator) -> list[Operator] | None:
    if parts := evolution(op):
        return parts
    if _loses_controls(op):
        return _between_flips(op)
    if isinstance(core_of(op), qml.HilbertSchmidt) and not (is_traced(op) or hides_batch(op)):
        return [without_tensors(op)]  # A device would fail to decompose it with PyTorch's tensors.
    is_fixed_torch = qml.math.get_interface(*op.data) == "torch" and not is_traced(op)
    if is_fixed_torch and not (op.has_matrix or _hides_something(op)):
        # Its parts may be products, whose matrix PennyLane rounds to the integers of a CNOT's.
        return [without_tensors(op)]
    return None


_VISIBLE = Target((_replacement,), lambda op: not _hides_something(op))


def with_visible_parameters(ops: Iterable[Operator]) -> Iterator[Operator]:
    return lower(ops, _VISIBLE)
