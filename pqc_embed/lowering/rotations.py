"""Which gates are rotations, exp(i t G), and what their generators are made of."""

from itertools import combinations

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pqc_embed._types import Tensor, Wire
from pqc_embed.lowering.own_operations import PAULI_ROTATIONS
from pqc_embed.lowering.tensors import may_train
from pqc_embed.lowering.wrappers import core_of

Word = dict[Wire, str]


def is_rotation(op: Operator) -> bool:
    """Whether `op` is exp(i t G), with t its only trainable parameter."""
    if op.name in PAULI_ROTATIONS:
        return True
    if isinstance(op, qml.ops.Evolution):
        return not any(map(may_train, op.base.data))
    if isinstance(op, qml.ops.Pow) and op.z < 0:  # A device may lack the matrix of such a power.
        return False
    # An `Exp` reports a generator too, but its parameter is i t and not t.
    return len(op.data) == 1 and not isinstance(core_of(op), qml.ops.Exp) and op.has_generator


def _lacks_frequencies(op: Operator) -> bool:
    """PennyLane fails to find the frequencies of a controlled gate on any number of wires."""
    if isinstance(op, qml.ops.Controlled) and op.base.num_wires is None:
        return True
    return isinstance(op, qml.ops.SymbolicOp) and _lacks_frequencies(op.base)


def has_shift_rule(op: Operator) -> bool:
    is_analytic = is_rotation(op) and op.grad_method == "A"
    return is_analytic and not isinstance(op, qml.GlobalPhase) and not _lacks_frequencies(op)


def generator_terms(op: Operator) -> list[tuple[Word, float]]:
    """Return the Pauli words of the generator, less the identity, which is a global phase."""
    if op.name in PAULI_ROTATIONS:
        return [(dict(zip(op.wires, PAULI_ROTATIONS[op.name], strict=True)), -0.5)]
    generator = op.generator()
    sentence = generator.pauli_rep
    if sentence is None:
        matrix = qml.matrix(generator, wire_order=generator.wires)
        sentence = qml.pauli_decompose(matrix, wire_order=generator.wires, pauli=True)
    return [(dict(word), float(np.real(c))) for word, c in sentence.items() if word and c != 0]


def pauli_rotation(angle: Tensor, word: Word) -> Operator:
    letters = {wire: letter for wire, letter in word.items() if letter != "I"}
    return qml.PauliRot(angle, "".join(letters.values()), list(letters))


def as_pauli_rotations(op: Operator) -> list[Operator] | None:
    """Return a rotation about each Pauli word of a rotation's generator, if they all commute."""
    terms = generator_terms(op)
    words = [qml.pauli.PauliWord(word) for word, _ in terms]
    if not all(a.commutes_with(b) for a, b in combinations(words, 2)):
        return None
    return [pauli_rotation(-2 * c * op.data[0], word) for word, c in terms]
