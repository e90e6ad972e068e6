"""Replaces a small one-parameter gate by an equal rotation that no gradient method decomposes.

Some gradient methods would decompose the original gate. Noise is added after every gate that is
run, so decomposing a gate would change the noisy cost. The replacement, a `StandIn`, has its own
parameter-shift rule, and `original` converts it back.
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
    """The rotation exp(-i t H) that stands in for the gate `of`.

    The parameter of `of` is t, or i t if `imaginary` is set, as it is for a `qml.exp`.
    """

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
    """Return a parameter-shift rule: terms [c, 1, s] such that f'(t) is the sum of c f(t + s).

    The frequencies w of an expectation value f are the gaps between the eigenvalues of H. With each
    shift s used as a pair c (f(t + s) - f(t - s)), the rule is exact if the sum of 2 c sin(w s)
    equals w for every frequency. These equations are solved by least squares.

    PennyLane's own shifts are not used because they are ill-conditioned when two frequencies are
    close.
    """
    values = np.linalg.eigvalsh(rows)
    gaps = np.abs(np.subtract.outer(values, values)).ravel()
    frequencies = gaps[np.unique(gaps.round(10), return_index=True)[1]][1:]
    # If H is a multiple of the identity, f is constant, and any difference gives its derivative 0.
    if not len(frequencies):
        return [[0.5, 1, 1], [-0.5, 1, -1]]
    shifts = np.pi / 2 / frequencies[-1] * np.arange(1, len(frequencies) + 1)
    weights, *_ = np.linalg.lstsq(2 * np.sin(np.outer(frequencies, shifts)), frequencies, 1e-12)
    return [
        [sign * c, 1, sign * s] for c, s in zip(weights, shifts, strict=True) for sign in (1, -1)
    ]


def stand_in(op: Operator) -> StandIn | None:
    """Return a stand-in for `op` if it is a small rotation by one scalar, or else None."""
    hidden = hidden_parameters(op)
    if len(op.data) != 1 or len(op.wires) > _MAX_WIRES or any(map(may_train, hidden)):
        return None
    core, (value,) = core_of(op), op.data
    if qml.math.ndim(value):
        return None
    imaginary = isinstance(core, qml.ops.Exp) and not isinstance(core, qml.ops.Evolution)
    # The generator does not depend on the parameter, so an arbitrary plain number replaces it.
    fixed = without_tensors(rebind(op, [0.1j if imaginary else 0.1]))
    if not fixed.has_generator:
        return None
    if imaginary:
        real, value = qml.math.real(detached(value)), qml.math.imag(value + 0j)
        if not qml.math.is_abstract(real) and not qml.math.allclose(real, 0):
            return None
    generator = qml.matrix(fixed.generator(), wire_order=op.wires)
    # PennyLane's generator G gives the gate exp(i t G), so H = -G.
    rows = tuple(map(tuple, (-to_numpy(generator)).tolist()))
    return StandIn(value, op.wires, rows, fixed, imaginary)


def original(op: Operator) -> Operator:
    """Return the gate that a stand-in replaced, bound to the stand-in's current parameter.

    Any other operator is returned unchanged.
    """
    if not isinstance(op, StandIn):
        return op
    (t,) = op.data
    return rebind(op.hyperparameters["of"], [1j * t if op.hyperparameters["imaginary"] else t])
