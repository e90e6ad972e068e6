"""Rotations that every gradient method takes whole, in place of gates that some would take apart.

Noise follows each gate that is run, so a gate that is taken apart would change the cost.
"""

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.typing import TensorLike
from pennylane.wires import WiresLike

from pqc_embed.lowering.evolution import Evolve, Rows
from pqc_embed.lowering.parameters import hidden_parameters, rebind, without_tensors
from pqc_embed.lowering.tensors import detached, may_train, to_numpy
from pqc_embed.lowering.wrappers import core_of

_MAX_WIRES = 3


class StandIn(Evolve):
    """The gate `of` with the parameter t, or i t if it is `imaginary`."""

    grad_method = "A"

    def __init__(self, t: TensorLike, wires: WiresLike, rows: Rows, of: Operator, imaginary: bool):
        self.hyperparameters.update(of=of, imaginary=imaginary)
        super().__init__(t, wires, rows)
        self.grad_recipe = [_shift_rule(rows)]

    @staticmethod
    def compute_matrix(t: TensorLike, rows: Rows, **_: object) -> TensorLike:
        return Evolve.compute_matrix(t, rows)

    def map_wires(self, wire_map: dict[object, object]) -> "StandIn":
        moved = super().map_wires(wire_map)
        moved.hyperparameters["of"] = self.hyperparameters["of"].map_wires(wire_map)
        return moved


def _shift_rule(rows: Rows) -> list[list[float]]:
    """Return terms [c, 1, s], for which f'(t) is the sum of c f(t + s).

    PennyLane's own shifts are ill-conditioned where two frequencies are close.
    """
    values = np.linalg.eigvalsh(rows)
    gaps = np.abs(np.subtract.outer(values, values)).ravel()
    frequencies = gaps[np.unique(gaps.round(10), return_index=True)[1]][1:]
    if not len(frequencies):
        return [[0.5, 1, 1], [-0.5, 1, -1]]
    shifts = np.pi / 2 / frequencies[-1] * np.arange(1, len(frequencies) + 1)
    weights, *_ = np.linalg.lstsq(2 * np.sin(np.outer(frequencies, shifts)), frequencies, 1e-12)
    return [
        [sign * c, 1, sign * s] for c, s in zip(weights, shifts, strict=True) for sign in (1, -1)
    ]


def stand_in(op: Operator) -> StandIn | None:
    """Return a stand-in for a small gate that is a rotation by its one parameter, or None."""
    hidden = hidden_parameters(op)
    if len(op.data) != 1 or len(op.wires) > _MAX_WIRES or any(map(may_train, hidden)):
        return None
    core, (value,) = core_of(op), op.data
    if qml.math.ndim(value):
        return None
    imaginary = isinstance(core, qml.ops.Exp) and not isinstance(core, qml.ops.Evolution)
    fixed = without_tensors(rebind(op, [0.1j if imaginary else 0.1]))
    if not fixed.has_generator:
        return None
    if imaginary:
        real, value = qml.math.real(detached(value)), qml.math.imag(value + 0j)
        if not qml.math.is_abstract(real) and not qml.math.allclose(real, 0):
            return None
    generator = qml.matrix(fixed.generator(), wire_order=op.wires)
    rows = tuple(map(tuple, (-to_numpy(generator)).tolist()))
    return StandIn(value, op.wires, rows, fixed, imaginary)


def original(op: Operator) -> Operator:
    """Return the gate that a stand-in stands for, with the stand-in's parameter."""
    if not isinstance(op, StandIn):
        return op
    (t,) = op.data
    return rebind(op.hyperparameters["of"], [1j * t if op.hyperparameters["imaginary"] else t])
