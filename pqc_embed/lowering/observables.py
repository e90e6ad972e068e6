"""Expands observables as sums of Pauli words, in a way that keeps the coefficients trainable."""

from collections.abc import Iterator
from functools import reduce
from itertools import product

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord
from pennylane.typing import TensorLike
from pennylane.wires import Wires

from pqc_embed import _checks
from pqc_embed._types import Array
from pqc_embed.lowering.tensors import real_part

_PAULIS = {letter: getattr(qml, letter).compute_matrix() for letter in "IXYZ"}


def pauli_basis(n_wires: int) -> tuple[list[str], Array]:
    """Return every Pauli word on so many wires, in alphabetical order, and their matrices."""
    _checks.fits_in_memory(
        f"The gradient by a matrix on {n_wires} wires", 64 * 16**n_wires, "Use fewer wires."
    )
    words = ["".join(word) for word in product("IXYZ", repeat=n_wires)]
    return words, np.array([reduce(np.kron, [_PAULIS[p] for p in word]) for word in words])


def pauli_terms(matrix: TensorLike, wires: Wires) -> Iterator[tuple[str, TensorLike]]:
    """Yield every Pauli word on `wires`, with its coefficient in `matrix`.

    Words with a zero coefficient are included, because the derivative of that coefficient may be
    nonzero.
    """
    words, matrices = pauli_basis(len(wires))
    basis = matrices.conj().reshape(len(words), -1)
    flat = qml.math.reshape(qml.math.cast(matrix, "complex128"), (-1,))
    coefficients = qml.math.dot(qml.math.convert_like(basis + 0j, flat), flat) / 2 ** len(wires)
    return ((word, coefficients[k]) for k, word in enumerate(words))


def as_sentence(observable: Operator) -> PauliSentence:
    """Return `observable` as a Pauli sentence whose coefficients can still be differentiated."""
    if isinstance(observable, qml.ops.Sum):
        return reduce(lambda a, b: a + b, map(as_sentence, observable.operands))
    if isinstance(observable, qml.ops.Prod):
        return reduce(lambda a, b: a @ b, map(as_sentence, observable.operands))
    if isinstance(observable, qml.ops.SProd):
        terms = as_sentence(observable.base).items()
        return PauliSentence({word: observable.scalar * c for word, c in terms})
    if not observable.data and observable.pauli_rep is not None:
        return observable.pauli_rep
    wires = observable.wires
    # Read a Hermitian's data directly, because its `matrix()` drops the `requires_grad` mark of a
    # trainable array.
    matrix = observable.data[0] if isinstance(observable, qml.Hermitian) else qml.matrix(observable)
    return PauliSentence(
        {
            PauliWord(dict(zip(wires, word, strict=True))): real_part(c)
            for word, c in pauli_terms(matrix, wires)
        }
    )


def symmetric_product(a: Operator, b: Operator) -> Operator:
    """Return (ab + ba) / 2. The wires of `a` must be among those of `b`."""
    if a.pauli_rep is None or b.pauli_rep is None:
        matrix = qml.matrix(a, wire_order=b.wires) @ qml.matrix(b)
        return qml.Hermitian((matrix + qml.math.conj(qml.math.T(matrix))) / 2, b.wires)
    terms = (as_sentence(a) @ as_sentence(b)).items()
    words = [word.operation(wire_order=b.wires) for word, _ in terms]
    return qml.sum(*map(qml.s_prod, [real_part(c) for _, c in terms], words))


def by_coefficient(observable: Operator, index: int) -> Operator:
    """Return the derivative of a sum of Pauli words with respect to `observable.data[index]`."""
    if isinstance(observable, qml.ops.SProd):
        if index == 0:
            return observable.base
        return qml.s_prod(observable.scalar, by_coefficient(observable.base, index - 1))
    parts, position = list(observable.operands), 0
    while index >= len(parts[position].data):
        index, position = index - len(parts[position].data), position + 1
    parts[position] = by_coefficient(parts[position], index)
    return qml.prod(*parts) if isinstance(observable, qml.ops.Prod) else parts[position]
