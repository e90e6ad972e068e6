"""Gives numbers to a tape whose gates hold symbols for the weights."""

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pqc_embed._types import Array, Tensor
from pqc_embed.lowering.own_operations import PAULI_ROTATIONS
from pqc_embed.lowering.parameters import rebind
from pqc_embed.lowering.tensors import to_numpy
from pqc_embed.tracing.listing import is_symbolic
from pqc_embed.tracing.symbols import evaluate, unpacked

_TOLERANCE = 1e-10


def at(tape: QuantumScript, weights: Array) -> QuantumScript:
    """Return the tape at these flat weights. For a matrix of them, its gates are broadcast."""
    known: dict[int, Tensor] = {}

    def numbers(value: Tensor) -> Tensor:
        if isinstance(value := unpacked(value), np.ndarray) and value.dtype == object:
            return np.reshape([*map(numbers, np.asarray(value).flat)], value.shape)
        return evaluate(value, {"weights": weights}, known)

    ops = [
        rebind(op, [*map(numbers, op.data)]) if is_symbolic(op) else op for op in tape.operations
    ]
    return QuantumScript(ops, tape.measurements, tape.shots)


def _is_equal(first: Operator, second: Operator) -> bool:
    """Compare two gates or measurements. For the usual gates, `qml.equal` would take too long."""
    if type(first) is type(second) and type(first).__name__ in PAULI_ROTATIONS:
        distance = np.abs(first.data[0] - to_numpy(second.data[0])).max()
        return first.wires == second.wires and distance < _TOLERANCE
    if isinstance(first, Operator) and not first.data:
        return first.hash == second.hash
    return qml.equal(first, second, False, False, rtol=0, atol=_TOLERANCE)


def stands_for(symbolic: QuantumScript, real: QuantumScript, weights: Array) -> bool:
    """Whether a tape of symbols, at these weights, is the tape that was made from their numbers."""
    ours = at(symbolic, weights.ravel())
    return len(ours) == len(real) and all(map(_is_equal, ours, real))
