"""Gives the value of a circuit that has no derivative, and refuses only if one is asked for.

`NoDerivative` marks such a gate, for our own gradient methods and devices to refuse by name. For
any other method, `refusal_gate` turns the mark into a hook that raises in the backward pass.
"""

from typing import NoReturn

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pqc_embed._compat.max_diff_hooks import watch_argument, watch_result
from pqc_embed._types import Tensor
from pqc_embed.lowering.own_operations import RY
from pqc_embed.lowering.parameters import hidden_parameters, parameters, rebind, without_tensors
from pqc_embed.lowering.tensors import detached, may_train
from pqc_embed.lowering.visible_parameters import with_visible_parameters
from pqc_embed.lowering.wrappers import core_of


class NoDerivative(qml.operation.Operation):
    """Does nothing. It depends on the parameters of the gate `of`, which has no derivative."""

    num_params = 1
    grad_method = None

    def __init__(self, total: Tensor, wires: Wires, of: str) -> None:
        self.hyperparameters["of"] = of
        super().__init__(total, wires=wires)

    @staticmethod
    def compute_decomposition(*_: object, **__: object) -> list[Operator]:
        return []


def gate_name(op: Operator) -> str:
    """Return the name under which the user knows a gate that has no derivative."""
    return op.hyperparameters["of"] if isinstance(op, NoDerivative) else op.name


def _sum_of_trainable(op: Operator) -> Tensor:
    return sum(qml.math.sum(qml.math.real(v)) for v in parameters(op) if may_train(v))


def without_derivative(op: Operator) -> list[Operator]:
    """Return the gate with its parameters fixed, followed by the mark."""
    fixed = without_tensors(rebind(op, [detached(value) for value in op.data]))
    if isinstance(core_of(op), qml.BlockEncode | qml.ops.Exp):  # These keep tensors outside `data`.
        fixed = qml.QubitUnitary(fixed.matrix(), op.wires)
    mark = NoDerivative(_sum_of_trainable(op), op.wires, op.name)
    return [*with_visible_parameters([fixed]), mark]


def _refusing(value: Tensor, message: str) -> Tensor:
    """Return `value`, with a hook that raises if it is differentiated."""

    def refuse(_: int) -> NoReturn:
        raise ValueError(message)

    watch = watch_argument if qml.math.get_interface(value) == "jax" else watch_result
    return watch(value, refuse)


def must_have_derivative(reason: str) -> str:
    return (
        f"A trainable gate must have a derivative, got {reason}. Write it with rotations, or "
        "keep its parameters fixed."
    )


def refusal_gate(op: Operator, reason: str) -> Operator:
    """Return a noiseless rotation by zero, whose derivative by the parameters of `op` raises."""
    total = _sum_of_trainable(op)
    return RY(_refusing(total - detached(total), must_have_derivative(reason)), op.wires[0])


def check_traceable(tape: QuantumScript) -> None:
    """Refuse the derivatives that PennyLane would lose, or fail on, before it calls our code."""
    if qml.math.get_interface(*tape.data) == "numpy":
        for op in tape.operations:
            if any(may_train(v) and not isinstance(v, np.ndarray) for v in hidden_parameters(op)):
                raise ValueError(
                    f"PennyLane sets up no gradient for the parameters of {op.name} alone. "
                    "Apply its decomposition, or write it with rotations."
                )
    elif any(isinstance(m, qml.measurements.StateMP) for m in tape.measurements):
        for value in filter(qml.math.is_abstract, tape.data):
            _refusing(value, "A state has no gradient here. Differentiate expval, var or probs.")
