"""Groups measurements into the bases that they are read in. Each basis spends a tape's shots."""

from collections import OrderedDict
from collections.abc import Hashable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pennylane as qml
from pennylane import measurements as mp
from pennylane.operation import Operator
from pennylane.pauli import PauliWord
from pennylane.tape import QuantumScript
from pennylane.typing import Result
from pennylane.wires import Wires

from pqc_embed._types import Array, Batch, Wire
from pqc_embed.lowering.parameters import without_tensors
from pqc_embed.lowering.tapes import single_tape
from pqc_embed.lowering.tensors import to_numpy

Term: TypeAlias = PauliWord | mp.MeasurementProcess
# A term's place is the number of its basis and its number there. The identity needs none.
Place: TypeAlias = tuple[int, int] | None
# A QNode's function may build its sum anew in every call, so no object could own these.
_SUMS: OrderedDict[Hashable, "PauliSum | None"] = OrderedDict()
_SUMS_KEPT = 32


def _needs(term: Term) -> dict[Wire, Hashable]:
    """Return a name for the basis in which each wire must be read."""
    if isinstance(term, PauliWord):
        return dict(term)
    if term.obs is None:
        return dict.fromkeys(term.wires, "Z")
    pauli = isinstance(term.obs, qml.X | qml.Y | qml.Z)
    return dict.fromkeys(term.wires, term.obs.name[-1] if pauli else id(term))


@dataclass
class Basis:
    """A measurement basis: `gates`, and then a reading of the wires in `names`, for `terms`."""

    names: dict[Wire, Hashable] = field(default_factory=dict)
    gates: list[Operator] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)

    def take(self, term: Term) -> bool:
        """Add `term` to this basis, if it can be read in it."""
        needs = _needs(term)
        if any(self.names.get(wire, name) != name for wire, name in needs.items()):
            return False
        if not isinstance(term, PauliWord) and id(term) in needs.values():
            self.gates += term.diagonalizing_gates()
        for wire, name in needs.items():
            if wire not in self.names and name in ("X", "Y"):
                self.gates += getattr(qml, str(name))(wire).diagonalizing_gates()
        self.names |= needs
        self.terms.append(term)
        return True

    def estimate(self, term: Term, bits: Array) -> Array | list[Result]:
        """From bits by row, shot and wire, return a result for each row."""
        order = list(self.names)
        own = bits[..., [order.index(wire) for wire in _needs(term)]].astype(int)
        if isinstance(term, PauliWord):
            return 1 - 2 * (own.sum(axis=-1) % 2).mean(axis=-1)
        if isinstance(term, mp.ProbabilityMP):
            rows, shots, n = own.shape
            outcomes = own @ (1 << np.arange(n)[::-1]) + (np.arange(rows)[:, None] << n)
            return np.bincount(outcomes.ravel(), minlength=rows << n).reshape(rows, -1) / shots
        found = [term.process_samples(row, term.wires) for row in own]
        return found if isinstance(term, mp.CountsMP) else np.array(found)


@dataclass
class PauliSum:
    """A constant, and Pauli words in their bases. `factors` has those of each basis's terms."""

    constant: float
    bases: list[Basis]
    factors: list[list[float]]

    @cached_property
    def values(self) -> list[Array]:
        """For each basis, the sum of its terms at each outcome."""
        found = []
        for basis, factors in zip(self.bases, self.factors, strict=True):
            bits = {wire: 1 << k for k, wire in enumerate(reversed(basis.names))}
            outcomes, total = np.arange(2 ** len(bits)), np.zeros(2 ** len(bits))
            for word, factor in zip(basis.terms, factors, strict=True):
                is_odd = np.bitwise_count(outcomes & sum(bits[wire] for wire in word)) % 2
                total += np.where(is_odd, -factor, factor)
            found.append(total)
        return found


def single_word(measurement: mp.MeasurementProcess) -> tuple[PauliWord, float] | None:
    """Return the word and its factor, if the observable is a multiple of one Pauli word.

    Its outcomes are then that factor and its negative, however many wires it has.
    """
    if len(sentence := getattr(measurement.obs, "pauli_rep", None) or {}) != 1:
        return None
    ((word, factor),) = sentence.items()
    return word, float(to_numpy(factor).real)


def _summands(observable: Operator) -> Iterator[tuple[Array | float, Term]]:
    if observable.pauli_rep is not None:
        yield from ((to_numpy(c).real, word) for word, c in observable.pauli_rep.items())
    elif isinstance(observable, qml.ops.Sum | qml.ops.SProd):
        for factor, part in zip(*observable.terms(), strict=True):
            yield from ((to_numpy(factor).real * c, term) for c, term in _summands(part))
    else:
        yield 1.0, qml.expval(observable)


def is_variance_of_word(measurement: mp.MeasurementProcess) -> bool:
    """Such a variance follows from the word's mean, with no list of eigenvalues."""
    return isinstance(measurement, mp.VarianceMP) and single_word(measurement) is not None


def shared_out(
    measurements: Sequence[mp.MeasurementProcess],
) -> tuple[list[Basis], list[list[tuple[Array | float, Place]]]]:
    """Put each term in the first basis that takes it. A chip reads measurements in these bases.

    Return the bases, and for each measurement the factors and the places of its terms.
    """
    bases: list[Basis] = []

    def place(term: Term) -> Place:
        if isinstance(term, PauliWord) and not term:
            return None
        for index, basis in enumerate(bases):
            if basis.take(term):
                return index, len(basis.terms) - 1
        bases.append(Basis())
        return place(term)

    sums: list[list[tuple[Array | float, Place]]] = [
        [(c, place(term)) for c, term in _summands(each.obs)]
        if (isinstance(each, mp.ExpectationMP) and each.obs is not None)
        or is_variance_of_word(each)
        else [(1.0, place(each))]
        for each in measurements
    ]
    return bases, sums


def has_several_terms(tape: QuantumScript) -> bool:
    """Whether a tape has shots, and measures something that may need more than one basis."""
    means = (m.obs for m in tape.measurements if isinstance(m, mp.ExpectationMP))
    has_sum = any(observable is not None and observable.arithmetic_depth for observable in means)
    return bool(tape.shots) and (len(tape.measurements) > 1 or has_sum)


@qml.transform
def by_basis(tape: QuantumScript) -> Batch:
    """Split a tape into tapes whose measurements each share one basis."""
    copied = [copy(m) for m in tape.measurements]
    # The postprocessing sums the results with the observables' coefficients, so those must be plain
    # numbers and not tensors.
    for measurement in copied:
        measurement.obs = None if measurement.obs is None else without_tensors(measurement.obs)
    if all(isinstance(m, mp.ExpectationMP) or not isinstance(m.obs, qml.ops.Sum) for m in copied):
        return qml.transforms.split_non_commuting(tape.copy(measurements=copied))
    if len(copied) == 1:
        return single_tape(tape)  # The variance of a sum is measured in the sum's own eigenbasis.
    tapes, postprocess = by_basis([tape.copy(measurements=[m]) for m in copied])
    if tape.shots.has_partitioned_shots:
        return tapes, lambda results: tuple(zip(*postprocess(results), strict=True))
    return tapes, postprocess


def _grouped(measurement: mp.ExpectationMP) -> PauliSum | None:
    """Return the bases of the tapes that `by_basis` would make."""
    tapes, _ = by_basis(QuantumScript([], [measurement], shots=1))
    left = {word: complex(c).real for word, c in measurement.obs.pauli_rep.items()}
    found = PauliSum(left.pop(PauliWord({}), 0.0), [], [])
    for tape in tapes:
        basis = Basis()
        if not all(basis.take(word) for m in tape.measurements for word in m.obs.pauli_rep):
            return None
        # With the wires in the tape's order, a seed gives the shots that it would give that tape.
        wires = Wires.all_wires([m.wires for m in tape.measurements])
        basis.names = dict.fromkeys(wires, "Z") | basis.names
        found.bases.append(basis)
        found.factors.append([left.pop(word, 0.0) for word in basis.terms])
    return None if left or not tapes else found


@qml.QueuingManager.stop_recording()
def sampled_sum(tape: QuantumScript) -> PauliSum | None:
    """Return the bases of a tape that samples one sum of Pauli words with plain coefficients."""
    if not tape.shots or len(tape.measurements) != 1:
        return None
    observable = (measurement := tape.measurements[0]).obs
    if not (isinstance(measurement, mp.ExpectationMP) and isinstance(observable, qml.ops.Sum)):
        return None
    sentence = observable.pauli_rep
    if not sentence or not all(isinstance(c, int | float | complex) for c in sentence.values()):
        return None
    terms = [term.pauli_rep for term in observable.operands]
    if any(len(term) != 1 for term in terms):
        return None  # Such a term, a Hadamard for one, is measured in its own eigenbasis.
    words = tuple([word for term in terms for word in term])
    key = words, observable.grouping_indices, *sentence.items()
    found = _SUMS[key] = _SUMS.pop(key) if key in _SUMS else _grouped(measurement)
    if len(_SUMS) > _SUMS_KEPT:
        _SUMS.popitem(last=False)
    return found
