"""Plain gates: what a circuit comes down to, and what noise counts."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pqc_embed._types import Array, Tensor

# From a gate's name to its Pauli word: "RX" to "X", "IsingXX" to "XX".
PAULI_ROTATIONS = {f"R{p}": p for p in "XYZ"} | {f"Ising{p}{p}": p + p for p in "XYZ"}
STATES = (qml.StatePrep, qml.MottonenStatePreparation, qml.MultiplexerStatePreparation)
# Their decompositions are numerical, or hold only for a part of the parameters' range.
NUMERICAL = (
    *(qml.QubitUnitary, qml.ControlledQubitUnitary, qml.SpecialUnitary, qml.BasisRotation),
    *(qml.MPSPrep, qml.QROMStatePreparation, qml.SumOfSlatersPrep, qml.ops.Exp),
)
_SINGULAR = (
    *STATES,
    *NUMERICAL,
    qml.Superposition,
    qml.SelectPauliRot,
    qml.FABLE,
    qml.DiagonalQubitUnitary,
)
# All but the first come from functions that a framework lacks or cannot differentiate.
UNTRACEABLE = (
    qml.exceptions.DecompositionUndefinedError,
    AttributeError,
    ImportError,
    TypeError,
    NotImplementedError,
)


def apply_all(ops: list[Operator]) -> list[Operator]:
    """Queue operations that exist already. Some optimizers call a circuit with no queue open."""
    return [qml.apply(op) for op in ops] if qml.QueuingManager.recording() else ops


def core_of(op: Operator) -> Operator:
    symbolic = isinstance(op, qml.ops.SymbolicOp) and not isinstance(op, qml.ops.Exp)
    return core_of(op.base) if symbolic else op


def is_wrapper(op: Operator) -> bool:
    """Whether `op` is a control, an adjoint or a power that has no class of its own."""
    generic = type(op) in (qml.ops.Controlled, qml.ops.ControlledOp)
    return generic or isinstance(op, qml.ops.Adjoint | qml.ops.Pow)


def with_base(op: Operator, base: Operator, wire_map: dict[Hashable, Hashable]) -> Operator:
    """Return the wrapper `op` around another base, with its own wires moved."""
    if isinstance(op, qml.ops.Controlled):
        controls, work = (
            [wire_map.get(w, w) for w in ws] for ws in (op.control_wires, op.work_wires)
        )
        return qml.ops.Controlled(base, controls, op.control_values, work, op.work_wire_type)
    return qml.pow(base, op.z) if isinstance(op, qml.ops.Pow) else qml.adjoint(base)


def parameters(op: Operator) -> tuple[Tensor, ...]:
    """Return the operator's data, and the parameters that it keeps elsewhere."""
    if isinstance(core := core_of(op), qml.IQP):
        weights = core.hyperparameters["weights"]
        return tuple(weights) if isinstance(weights, list | tuple) else (weights,)
    return (*op.data, *core.base.data) if isinstance(core, qml.ops.Evolution) else op.data


def hidden_parameters(op: Operator) -> tuple[Tensor, ...]:
    """Return the parameters that a tape does not list."""
    return parameters(op)[len(op.data) :]


def has_whole_power(op: Operator) -> bool:
    return isinstance(op, qml.ops.Pow) and isinstance(op.z, int)


def repeated(op: Operator) -> list[Operator]:
    """Return a whole power as copies of its base, or of the base's adjoint."""
    return [op.base if op.z > 0 else qml.adjoint(op.base)] * abs(op.z)


def decomposition(op: Operator) -> list[Operator]:
    """As PennyLane's, which fails on the power of an exponential and on a negative one."""
    if isinstance(op, qml.ops.Pow) and isinstance(core_of(op), qml.ops.Exp | qml.IQP):
        if has_whole_power(op):
            return repeated(op)
        return [qml.QubitUnitary(op.matrix(), op.wires)]
    return op.decomposition()


def _is_singular(op: Operator) -> bool:
    if isinstance(core_of(op), qml.ops.Exp):
        return True
    if isinstance(op, qml.ops.Adjoint | qml.ops.Pow):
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


def as_numpy(value: Tensor) -> Array:
    if str(getattr(value, "dtype", "")).endswith("bfloat16"):  # NumPy has no such type.
        value = qml.math.cast(value, "float32")
    return np.asarray(qml.math.to_numpy(value))


def concrete(value: Tensor) -> Array | None:
    """Return the numbers in a tensor of any framework, or None while JAX traces it."""
    if qml.math.get_interface(value) == "jax":
        import jax

        if isinstance(value, jax.core.Tracer):
            return None
    return value if isinstance(value, np.ndarray) else as_numpy(value)


def may_train(value: Tensor) -> bool:
    if qml.math.get_interface(value) == "jax":  # A transform is applied to untraced arrays too.
        return value.dtype.kind in "fc"
    return qml.math.requires_grad(value)


def real_part(value: Tensor) -> Tensor:
    """As `qml.math.real`, which makes a plain float of a scalar that is marked as trainable."""
    if isinstance(value, qml.numpy.tensor):
        return qml.numpy.array(np.asarray(value).real, requires_grad=value.requires_grad)
    return qml.math.real(value)


def is_traced(op: Operator) -> bool:
    return any(map(may_train, parameters(op)))


def is_plain(op: Operator) -> bool:
    """Whether `op` counts as one gate: at most three wires and one parameter, or no parts."""
    simple = len(op.wires) <= 3 and op.has_matrix
    # An exponential looks at its value to find its generator, which `jax.jit` forbids.
    simple = simple and (not op.data or isinstance(core_of(op), qml.ops.Exp) or op.has_generator)
    if simple and len(op.data) <= 1 and not hides_wires(op):
        return True
    # A wrapper would compute with a traced matrix, to find out whether it has parts.
    traced = is_wrapper(op) and isinstance(core_of(op), NUMERICAL) and is_traced(op)
    return not traced and not op.has_decomposition


def _parts(op: Operator, spare_traced: bool) -> list[Operator] | None:
    fixed = not is_traced(op) and qml.math.get_interface(*op.data) in ("autograd", "torch")
    if fixed and isinstance(core_of(op), (*_SINGULAR, qml.HilbertSchmidt)):
        values, structure = qml.pytrees.flatten(op)  # Its decomposition needs NumPy's functions.
        return decomposition(qml.pytrees.unflatten(list(map(concrete, values)), structure))
    if not spare_traced or not is_traced(op):
        return decomposition(op)
    try:
        return None if _is_singular(op) else decomposition(op)
    except UNTRACEABLE:
        return None


def plain_gates(ops: Sequence[Operator], spare_traced: bool = False) -> Iterator[Operator]:
    """Decompose into the gates that count as run.

    `spare_traced` leaves whole the gates whose decomposition would lose a gradient.
    """
    for op in ops:
        if isinstance(op, qml.Barrier | qml.GlobalPhase):
            continue
        if isinstance(op, qml.ops.Conditional) and not op.has_matrix:
            gates = plain_gates([op.base], spare_traced)
            yield from (qml.ops.Conditional(op.meas_val, gate) for gate in gates)
        elif is_plain(op) or (parts := _parts(op, spare_traced)) is None:
            yield op
        else:
            yield from plain_gates(parts, spare_traced)
