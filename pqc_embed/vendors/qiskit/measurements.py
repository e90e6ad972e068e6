"""The bases that a tape's measurements need, and their results from the bits that are read."""

from collections.abc import Sequence
from copy import copy
from operator import is_

import numpy as np
import pennylane as qml
from pennylane import measurements as mp
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import Result
from pennylane.wires import Wires

from pqc_embed._types import Array
from pqc_embed.lowering.bases import is_variance_of_word, shared_out
from pqc_embed.lowering.measured_wires import wire_order
from pqc_embed.lowering.parameters import without_tensors
from pqc_embed.vendors.qiskit.gates import lowered, refuse

_SAMPLED = (mp.ExpectationMP, mp.VarianceMP, mp.ProbabilityMP, mp.SampleMP, mp.CountsMP)


def _measurable(observable: Operator, measurement: mp.MeasurementProcess) -> Operator:
    """Return the observable in a form whose terms each have a basis."""
    if observable.pauli_rep is not None:
        return observable
    if isinstance(observable, qml.SparseHamiltonian):
        words = qml.pauli_decompose(observable.data[0], wire_order=observable.wires, pauli=True)
        return words.operation(wire_order=observable.wires)
    if isinstance(observable, qml.ops.SProd):
        base = _measurable(observable.base, measurement)
        return observable if base is observable.base else qml.s_prod(observable.scalar, base)
    if isinstance(observable, qml.ops.Sum | qml.ops.Prod):
        parts = [_measurable(part, measurement) for part in observable.operands]
        same = all(map(is_, parts, observable.operands))
        combine = qml.sum if isinstance(observable, qml.ops.Sum) else qml.prod
        return observable if same else combine(*parts)
    if not observable.has_diagonalizing_gates:
        raise refuse(f"The measurement {measurement}", "Use Pauli words or qml.Hermitian.")
    return observable


def checked(tape: QuantumScript, device_wires: Wires | None) -> list[mp.MeasurementProcess]:
    """Return the tape's measurements, each with its wires named and without tensors."""
    found = []
    for each in tape.measurements:
        if each.mv is not None:
            raise refuse(
                "A statistic of a mid-circuit measurement",
                "Apply qml.defer_measurements, or use default.qubit.",
            )
        if not isinstance(each, _SAMPLED):
            raise refuse(f"The measurement {each}", "Use expval, var, probs, sample or counts.")
        if each.obs is not None:
            each = copy(each)
            each.obs = without_tensors(_measurable(each.obs, each))
        elif not each.wires:
            options = {"all_outcomes": each.all_outcomes} if isinstance(each, mp.CountsMP) else {}
            each = type(each)(wires=device_wires or wire_order(tape), **options)
        found.append(each)
    return found


class Readout:
    """The bases in which a chip reads a tape's measurements, and the way back to its result."""

    def __init__(self, tape: QuantumScript) -> None:
        self.tape = tape
        self.bases, self._sums = shared_out(tape.measurements)
        for basis in self.bases:
            basis.gates = lowered(basis.gates)

    def combined(self, estimates: Sequence[Sequence[Array | list[Result]]]) -> Result:
        """Return the tape's result from each basis's terms, which have an entry for each row."""
        results, rows = [], self.tape.batch_size
        for each, terms in zip(self.tape.measurements, self._sums, strict=True):
            parts = [1.0 if at is None else estimates[at[0]][at[1]] for _, at in terms]
            if isinstance(each, mp.ExpectationMP):
                weighted = (c * np.asarray(x) for (c, _), x in zip(terms, parts, strict=True))
                found: Result = sum(weighted, np.zeros(rows or 1))
            elif is_variance_of_word(each):
                found = terms[0][0] ** 2 * (np.ones(rows or 1) - np.square(parts[0]))
            else:
                (found,) = parts
            results.append(found if rows else found[0])
        return results[0] if len(results) == 1 else tuple(results)

    def cotangents(self, by_measurement: Sequence[Array]) -> list[list[Array]]:
        """Return the cotangent of each basis's terms. This is the transpose of `combined`."""
        found: list[list[Array]] = [[] for _ in self.bases]
        for cotangent, terms in zip(by_measurement, self._sums, strict=True):
            for factor, at in terms:
                if at is not None:
                    found[at[0]].append(factor * cotangent)
        return found

    def _results(self, bits: Sequence[Array]) -> Result:
        pairs = zip(self.bases, bits, strict=True)
        return self.combined([[b.estimate(term, own) for term in b.terms] for b, own in pairs])

    def result(self, bits: Sequence[Array]) -> Result:
        """Return the tape's result from the bits of each basis."""
        shots = self.tape.shots
        copies = tuple(self._results([each[:, a:b] for each in bits]) for a, b in shots.bins())
        return copies if shots.has_partitioned_shots else copies[0]
