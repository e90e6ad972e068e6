"""How a Hadamard-test circuit ends, and how its result is read."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess, ProbabilityMP, VarianceMP
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pqc_embed._types import Tensor, Wire

Word = dict[Wire, str]

_CONTROLLED = {"X": qml.CNOT, "Y": qml.CY, "Z": qml.CZ}


class Readout(NamedTuple):
    """The closing gates and measurements, and per measurement a map to Im <O P>, negated."""

    gates: list[Operator]
    measurements: list[MeasurementProcess]
    decoders: list[Callable[[Tensor], Tensor]]


def controlled(word: Word, ancilla: Wire) -> list[Operator]:
    return [_CONTROLLED[letter]([ancilla, wire]) for wire, letter in word.items()]


def check_tape(tape: QuantumScript) -> None:
    for measurement in tape.measurements:
        if not isinstance(measurement, ExpectationMP | ProbabilityMP | VarianceMP):
            raise ValueError(
                f"hadamard_test differentiates expval, var and probs, got {measurement}. "
                "Return expectation values or probabilities and compute the rest from them."
            )
        if isinstance(measurement, ProbabilityMP) and not measurement.wires:
            raise ValueError(
                "hadamard_test cannot tell which wires qml.probs() covers on this device. "
                "Name them, as in qml.probs(wires=[0, 1]), or pass `device_wires`."
            )
        unusable = measurement.obs is None or isinstance(measurement.obs, qml.SparseHamiltonian)
        if unusable and not isinstance(measurement, ProbabilityMP):
            raise ValueError(
                f"hadamard_test needs a dense or Pauli observable, got {measurement}. "
                "Use qml.Hermitian or a sum of Pauli words."
            )
    for op in tape.operations:
        resets = getattr(op, "reset", False) and op.postselect is None  # That is just a channel.
        if isinstance(op, qml.ops.MidMeasure | qml.Projector | qml.ops.Conditional) and not resets:
            raise ValueError(
                f"hadamard_test cannot differentiate through {op.name}, a measurement in "
                "mid-circuit. Apply qml.defer_measurements first, without postselection."
            )


def _single_word(observable: Operator) -> tuple[Word, float] | None:
    """Return (Q, c) if the observable is c Q plus a constant, for a Pauli word Q."""
    if any(qml.math.requires_grad(c) or qml.math.is_abstract(c) for c in observable.data):
        return None  # The coefficients may be traced, and must then stay in the measurement.
    if isinstance(observable, qml.Projector) and np.shape(observable.data[0]) == (1,):
        return {observable.wires[0]: "Z"}, -0.5 if observable.data[0][0] else 0.5
    terms = [(word, c) for word, c in (observable.pauli_rep or {}).items() if word]
    if len(terms) != 1:
        return None
    return dict(terms[0][0]), complex(terms[0][1]).real


def _with_ancilla(observable: Operator, ancilla: Wire) -> Operator:
    if isinstance(observable, qml.ops.Sum):  # Keep it a sum, which devices measure term by term.
        return qml.sum(*(_with_ancilla(term, ancilla) for term in observable.operands))
    return qml.prod(observable, qml.Z(ancilla))


def _signed_marginal(probabilities: Tensor, position: int, n_wires: int, keep: bool) -> Tensor:
    """Subtract ancilla = 1 from ancilla = 0. With `keep`, the idle ancilla stays, in |0>."""
    batch = tuple(qml.math.shape(probabilities)[:-1])
    split = qml.math.reshape(probabilities, (*batch, 2**position, 2, 2 ** (n_wires - position - 1)))
    signed = split[..., 0, :] - split[..., 1, :]
    if keep:
        signed = qml.math.stack([signed, 0 * signed], axis=len(batch) + 1)
    return qml.math.reshape(signed, (*batch, -1))


def plan_readout(measurements: list[MeasurementProcess], ancilla: Wire) -> Readout:
    """Measure the ancilla alone where that is enough, and otherwise beside the user's wires."""
    closing = [qml.H(ancilla), qml.RX(np.pi / 2, ancilla)]
    first, *others = measurements
    if not others and isinstance(first, ExpectationMP) and (term := _single_word(first.obs)):
        word, coefficient = term
        gates = controlled(word, ancilla) + closing
        return Readout(gates, [qml.expval(qml.Z(ancilla))], [lambda z: coefficient * z])

    readout = Readout(closing, [], [])
    for measurement in measurements:
        if isinstance(measurement, ExpectationMP):
            readout.measurements.append(qml.expval(_with_ancilla(measurement.obs, ancilla)))
            readout.decoders.append(lambda value: value)
            continue
        wires = list(measurement.wires)
        keep = ancilla in wires
        wires = wires if keep else [*wires, ancilla]
        joint = None if measurement.obs is None else qml.prod(measurement.obs, qml.Z(ancilla))
        readout.measurements.append(qml.probs(wires) if joint is None else qml.probs(op=joint))
        readout.decoders.append(
            partial(_signed_marginal, position=wires.index(ancilla), n_wires=len(wires), keep=keep)
        )
    return readout
