"""Plain gates: what a circuit comes down to, and what noise counts."""

from collections.abc import Iterator, Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pqc_embed._types import Array, Tensor

# From a gate's name to its Pauli word: "RX" to "X", "IsingXX" to "XX".
PAULI_ROTATIONS = {f"R{p}": p for p in "XYZ"} | {f"Ising{p}{p}": p + p for p in "XYZ"}
_SINGULAR = (
    *(qml.StatePrep, qml.MottonenStatePreparation, qml.QubitUnitary, qml.SpecialUnitary),
    *(qml.SelectPauliRot, qml.FABLE, qml.ops.Exp, qml.ControlledQubitUnitary),
)


def apply_all(ops: list[Operator]) -> list[Operator]:
    """Queue operations that exist already. Some optimizers call a circuit with no queue open."""
    return [qml.apply(op) for op in ops] if qml.QueuingManager.recording() else ops


def _is_singular(op: Operator) -> bool:
    if isinstance(op, qml.ops.Adjoint):
        return _is_singular(op.base)
    if type(op) is qml.ops.ControlledOp:  # PennyLane would go by the matrix of its base.
        return op.base.has_matrix or _is_singular(op.base)
    return isinstance(op, _SINGULAR)


def hides_wires(op: Operator) -> bool:
    """Whether a gate with a matrix names wires that would not move with its own."""
    if isinstance(op, qml.ops.CompositeOp):
        return any(map(hides_wires, op))
    borrows = any(wire not in op.wires for wire in op.hyperparameters.get("work_wires") or ())
    inside = isinstance(op, qml.ops.SymbolicOp) and hides_wires(op.base)
    return borrows or inside or isinstance(op, qml.IQP)


def concrete(value: Tensor) -> Array | None:
    """Return the numbers in a tensor of any framework, or None while JAX traces it."""
    if qml.math.get_interface(value) == "jax":
        import jax

        if isinstance(value, jax.core.Tracer):
            return None
    return value if isinstance(value, np.ndarray) else np.asarray(qml.math.to_numpy(value))


def plain_gates(ops: Sequence[Operator], spare_traced: bool = False) -> Iterator[Operator]:
    """Decompose into the gates that count as run: at most three wires and one parameter.

    No gradient transform decomposes these further, so all methods see the same noise.
    `spare_traced` leaves to those transforms the gates whose decomposition would lose a gradient.
    """
    for op in ops:
        if isinstance(op, qml.Barrier | qml.GlobalPhase):
            continue
        simple = len(op.wires) <= 3 and op.has_matrix and (not op.data or op.has_generator)
        spared = spare_traced and _is_singular(op) and any(map(qml.math.requires_grad, op.data))
        small = simple and len(op.data) <= 1 and not hides_wires(op)
        if isinstance(op, qml.ops.Conditional) and not op.has_matrix:
            gates = plain_gates([op.base], spare_traced)
            yield from (qml.ops.Conditional(op.meas_val, gate) for gate in gates)
        elif spared or small or not op.has_decomposition:
            yield op
        else:
            yield from plain_gates(op.decomposition(), spare_traced)
