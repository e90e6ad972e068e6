"""What a user's own gradient transform is given, and what it must give back."""

import pennylane as qml
from autograd.builtins import SequenceBox
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform
from pennylane.typing import Result

from pqc_embed._types import Batch
from pqc_embed.lowering.differentiable import as_rotations
from pqc_embed.lowering.no_derivative import NoDerivative, gate_name, must_have_derivative
from pqc_embed.lowering.tapes import trainable_operations


def _has_scalars(op: Operator) -> bool:
    return not any(map(qml.math.ndim, op.data))


def with_scalar_parameters(tape: QuantumScript, first_order: bool) -> Batch:
    """Decompose until each trainable parameter is one number, which any transform can shift."""
    return as_rotations(tape, _has_scalars, first_order=first_order)


def is_users_own(method: Transform) -> bool:
    """Whether the transform comes from neither PennyLane nor this package."""
    module = getattr(method.tape_transform, "__module__", None) or ""
    return not module.startswith(("pennylane.", "pqc_embed."))


def _name(method: Transform) -> str:
    return getattr(method, "__name__", str(method))


def users_gradient(tape: QuantumScript, method: Transform, options: dict[str, object]) -> Batch:
    for op in trainable_operations(tape):
        if isinstance(op, NoDerivative):
            raise ValueError(must_have_derivative(f"{gate_name(op)} with {_name(method)}"))
    tapes, postprocess = method.tape_transform(tape, **options)
    return list(tapes), lambda results: _checked_jacobian(postprocess(results), tape, method)


def _checked_jacobian(jacobian: Result, tape: QuantumScript, method: Transform) -> Result:
    """Return the Jacobian in PennyLane's nesting of tuples, or refuse one of another shape."""
    n_parameters, rows = len(tape.trainable_params), (tape.batch_size,) if tape.batch_size else ()

    def refusal(expected: str, got: str) -> ValueError:
        return ValueError(
            f"`diff_method` must return {expected}, but {_name(method)} returned {got}. Return a "
            "tuple with one derivative for each of `tape.trainable_params`, or that derivative "
            "alone if there is one."
        )

    def is_sequence(value: Result) -> bool:
        return isinstance(value, tuple | list | SequenceBox)

    def entries(value: Result, count: int, what: str) -> list[Result]:
        """Return the entries of one level. PennyLane leaves out a level of one."""
        if count == 1:
            return [value[0] if is_sequence(value) and len(value) == 1 else value]
        length = len(value) if is_sequence(value) or qml.math.ndim(value) else 1
        if length != count:
            raise refusal(f"a gradient with an entry for each of {count} {what}", f"{length}")
        return [value[k] for k in range(count)]

    def nested(parts: list[Result]) -> Result:
        return tuple(parts) if len(parts) > 1 else parts[0]

    def derivative(value: Result, shape: tuple[int, ...]) -> Result:
        if n_parameters == 1 and not is_sequence(value) and qml.math.shape(value) == (1, *shape):
            value = value[0]
        if (found := tuple(qml.math.shape(value))) != shape:
            raise refusal(f"derivatives of shape {shape}", f"one of shape {found}")
        return value if hasattr(value, "shape") else qml.math.asarray(value)

    def of_measurement(value: Result, measurement: qml.measurements.MeasurementProcess) -> Result:
        shape = (*rows, *measurement.shape(None, len(tape.wires)))
        return nested([derivative(v, shape) for v in entries(value, n_parameters, "parameters")])

    def of_shots(value: Result) -> Result:
        parts = entries(value, len(tape.measurements), "measurements")
        return nested(list(map(of_measurement, parts, tape.measurements)))

    if not n_parameters:
        return jacobian
    copies = entries(jacobian, tape.shots.num_copies or 1, "numbers of shots")
    return nested(list(map(of_shots, copies)))
