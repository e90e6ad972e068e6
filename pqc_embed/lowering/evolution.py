"""Replaces `qml.exp` and `qml.evolve` by Pauli rotations, or by our own `Evolve` gate.

PennyLane's exponentials of Hamiltonians cannot reliably be given new parameters, broadcast or
traced.
"""

from itertools import combinations

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.typing import TensorLike
from pennylane.wires import WiresLike

from pqc_embed.lowering.observables import as_sentence
from pqc_embed.lowering.tensors import real_part
from pqc_embed.lowering.wrappers import has_whole_power

# A matrix is stored as a tuple of its rows, so that it is hashable as a hyperparameter.
Rows = tuple[tuple[complex, ...], ...]


class Evolve(qml.operation.Operation):
    """The gate exp(-i t H), for a fixed Hamiltonian H that is given as the `rows` of its matrix."""

    num_params = 1
    ndim_params = (0,)
    grad_method: str | None = None

    def __init__(self, t: TensorLike, wires: WiresLike, rows: Rows):
        self.hyperparameters["rows"] = rows
        super().__init__(t, wires=wires)

    @staticmethod
    def compute_matrix(t: TensorLike, rows: Rows) -> TensorLike:
        values, vectors = np.linalg.eigh(rows)
        t = qml.math.cast(qml.math.expand_dims(t, -1), "complex128")
        phases = qml.math.exp(t * qml.math.convert_like(-1j * values, t))
        projectors = qml.math.convert_like(np.einsum("ak,bk->kab", vectors, vectors.conj()), t)
        return qml.math.tensordot(phases, projectors, axes=1)

    def decomposition(self) -> list[Operator]:
        return [qml.QubitUnitary(self.matrix(), self.wires)]

    def generator(self) -> Operator:
        return qml.Hermitian(-np.array(self.hyperparameters["rows"]), self.wires)


def evolution(op: Operator, power: int = 1) -> list[Operator] | None:
    """Return gates that equal `op` to the given `power`, if `op` is a unitary exponential.

    `op` is a `qml.exp` or a `qml.evolve`, possibly controlled, adjoint or raised to an integer
    power. If the Hamiltonian's Pauli words commute, each becomes a rotation (or a global phase).
    Otherwise the result is one `Evolve`.

    Return None for any other operator, and for a Hamiltonian with non-commuting words that has
    trainable coefficients or acts on more than 8 wires.
    """
    if isinstance(op, qml.ops.Controlled) and (parts := evolution(op.base, power)):
        return [qml.ctrl(part, op.control_wires, op.control_values) for part in parts]
    if isinstance(op, qml.ops.Adjoint):
        return evolution(op.base, -power)
    if has_whole_power(op):
        return evolution(op.base, op.z * power)
    if not isinstance(op, qml.ops.Exp):
        return None
    if isinstance(op, qml.ops.Evolution):
        t = power * op.data[0]
    else:
        # exp(c H) is unitary if c = -i t for a real t. An abstract c, as under `jax.jit`, cannot be
        # checked and is taken to be imaginary.
        real = qml.math.real(qml.math.detach(op.coeff))
        if not qml.math.is_abstract(real) and not qml.math.allclose(real, 0):
            return None
        t = power * real_part(1j * op.coeff)
    if not op.base.is_verified_hermitian:
        return None
    terms = [(word, real_part(c)) for word, c in as_sentence(op.base).items()]
    if all(a.commutes_with(b) for (a, _), (b, _) in combinations(terms, 2)):
        return [
            qml.PauliRot(2 * t * c, "".join(word.values()), list(word))
            if word
            else qml.GlobalPhase(t * c)
            for word, c in terms
        ]
    if any(qml.math.requires_grad(c) for _, c in terms) or len(op.wires) > 8:
        return None
    rows = tuple(map(tuple, np.array(qml.math.unwrap([qml.matrix(op.base)])[0]).tolist()))
    return [Evolve(t, op.base.wires, rows)]
