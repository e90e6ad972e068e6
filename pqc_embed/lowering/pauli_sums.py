"""Groups a Hamiltonian's terms into measurement bases, once for all circuits that measure it."""

from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess
from pennylane.operation import Operator
from pennylane.pauli import PauliWord
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pqc_embed._types import Array
from pqc_embed.lowering.tensors import to_numpy

_SUMS: OrderedDict[Hashable, "PauliSum | None"] = OrderedDict()
_SUMS_KEPT = 32


@dataclass
class Basis:
    """Pauli words that can be read from the same shots of `wires`, with their coefficients."""

    wires: Wires
    terms: dict[PauliWord, float]
    gates: list[Operator]

    @cached_property
    def values(self) -> Array:
        """The sum of the terms for each outcome."""
        outcomes, found = np.arange(2 ** len(self.wires)), np.zeros(2 ** len(self.wires))
        for word, coefficient in self.terms.items():
            mask = sum(1 << len(self.wires) - 1 - self.wires.index(wire) for wire in word)
            found += np.where(np.bitwise_count(outcomes & mask) % 2, -coefficient, coefficient)
        return found


@dataclass
class PauliSum:
    constant: float
    bases: list[Basis]


def single_word(measurement: MeasurementProcess) -> tuple[PauliWord, float] | None:
    """Return the word and its factor, if the observable is a multiple of one Pauli word.

    Its outcomes are then that factor and its negative, however many wires it has.
    """
    if len(sentence := getattr(measurement.obs, "pauli_rep", None) or {}) != 1:
        return None
    ((word, factor),) = sentence.items()
    return word, float(to_numpy(factor).real)


def _grouped(measurement: ExpectationMP) -> PauliSum | None:
    """Take PennyLane's own groups, so that the circuits are those that it would run."""
    tapes, _ = qml.transforms.split_non_commuting(QuantumScript([], [measurement], shots=1))
    left = {word: complex(c).real for word, c in measurement.obs.pauli_rep.items()}
    constant, bases = left.pop(PauliWord({}), 0.0), []
    for tape in tapes:
        sentences = [each.obs.pauli_rep for each in tape.measurements]
        words = [word for sentence in sentences for word in sentence]
        letters = {wire: letter for word in words for wire, letter in word.items()}
        gates = [g for w, p in letters.items() for g in getattr(qml, p)(w).diagonalizing_gates()]
        terms = {word: left.pop(word) for word in dict.fromkeys(words) if word in left}
        bases.append(Basis(Wires.all_wires([m.wires for m in tape.measurements]), terms, gates))
    return None if left or not bases else PauliSum(constant, bases)


@qml.QueuingManager.stop_recording()
def sampled_sum(tape: QuantumScript) -> PauliSum | None:
    """Return the bases of a tape that samples one sum of Pauli words with plain coefficients."""
    if not tape.shots or len(tape.measurements) != 1:
        return None
    observable = (measurement := tape.measurements[0]).obs
    if not (isinstance(measurement, ExpectationMP) and isinstance(observable, qml.ops.Sum)):
        return None
    sentence = observable.pauli_rep
    if not sentence or not all(isinstance(c, int | float | complex) for c in sentence.values()):
        return None
    if any(len(term.pauli_rep) != 1 for term in observable.operands):
        return None  # Such a term, a Hadamard for one, is measured in its own eigenbasis.
    words = tuple(word for term in observable.operands for word in term.pauli_rep)
    key = words, observable.grouping_indices, *sentence.items()
    found = _SUMS[key] = _SUMS.pop(key) if key in _SUMS else _grouped(measurement)
    if len(_SUMS) > _SUMS_KEPT:
        _SUMS.popitem(last=False)
    return found
