"""How a Hadamard-test circuit ends, and how its result is read."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess, ProbabilityMP, VarianceMP
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pqc_embed._types import Tensor, Wire
from pqc_embed.circuits.hadamard_batch import controlled
from pqc_embed.lowering.mid_circuit import is_reset
from pqc_embed.lowering.observables import as_sentence

Word = dict[Wire, str]

READOUTS = ("ancilla", "joint")
_MOST_WIRES = 12  # The joint outcomes of a longer word would not be worth their memory.


class Readout(NamedTuple):
    """The closing gates and measurements, and per measurement a map to Im <O P>, negated.

    Each map takes the results of all `measurements`, and the number of shots behind them.
    """

    gates: list[Operator]
    measurements: list[MeasurementProcess]
    decoders: list[Callable[[Sequence[Tensor], int | None], Tensor]]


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
        if measurement.mv is not None or (unusable and not isinstance(measurement, ProbabilityMP)):
            raise ValueError(
                f"hadamard_test needs a dense or Pauli observable, got {measurement}. "
                "Use qml.Hermitian or a sum of Pauli words."
            )
    for op in tape.operations:
        measures = isinstance(op, qml.ops.MidMeasure | qml.Projector | qml.ops.Conditional)
        if measures and not is_reset(op):  # A mere reset is a channel.
            raise ValueError(
                f"hadamard_test cannot differentiate through {op.name}, a measurement in "
                "mid-circuit. Apply qml.defer_measurements first, without postselection."
            )


def _words(observable: Operator, or_decompose: bool) -> list[tuple[Word, float]]:
    """Return the observable's Pauli words and their coefficients, less a constant, if known."""
    if any(qml.math.requires_grad(c) or qml.math.is_abstract(c) for c in observable.data):
        return []  # The coefficients may be traced, and must then stay in the measurement.
    if isinstance(observable, qml.Projector) and np.shape(observable.data[0]) == (1,):
        return [({observable.wires[0]: "Z"}, -0.5 if observable.data[0][0] else 0.5)]
    sentence = observable.pauli_rep or {}
    if not sentence and or_decompose and len(observable.wires) <= 3:
        sentence = {word: c for word, c in as_sentence(observable).items() if abs(c) > 1e-14}
    return [(dict(word), complex(c).real) for word, c in sentence.items() if word]


def _with_ancilla(observable: Operator, ancilla: Wire) -> Operator:
    if isinstance(observable, qml.ops.Sum):  # Keep it a sum, which devices measure term by term.
        return qml.sum(*(_with_ancilla(term, ancilla) for term in observable.operands))
    return qml.prod(observable, qml.Z(ancilla))


def _contrast(probabilities: Tensor, position: int, n_wires: int, shots: int | None) -> Tensor:
    """Subtract ancilla = 1 from ancilla = 0, for each outcome of the other wires.

    The ancilla is a fair coin that shifts the rotation one way or the other. Given `shots`, take
    half the difference of the two sides' own frequencies, so that the coin's imbalance adds no
    variance. With chance 2^(1 - shots) a side is empty. That reads 0, and the rest make up for it.
    """
    batch = tuple(qml.math.shape(probabilities)[:-1])
    split = qml.math.reshape(probabilities, (*batch, 2**position, 2, 2 ** (n_wires - position - 1)))
    zero, one = (qml.math.reshape(split[..., side, :], (*batch, -1)) for side in (0, 1))
    if not shots or shots == 1:
        return zero - one
    heads, tails = (qml.math.sum(side, axis=-1)[..., None] for side in (zero, one))
    both = heads * tails
    return (zero * tails - one * heads) / (2 * both + (both == 0)) / (1 - 0.5 ** (shots - 1))


def _add_probs(
    readout: Readout, measurement: MeasurementProcess, ancilla: Wire, joint: bool
) -> None:
    wires, index = list(measurement.wires), len(readout.measurements)
    idle = ancilla in wires
    wires = wires if idle else [*wires, ancilla]
    basis = None if measurement.obs is None else qml.prod(measurement.obs, qml.Z(ancilla))
    readout.measurements.append(qml.probs(wires) if basis is None else qml.probs(op=basis))

    def decode(results: Sequence[Tensor], shots: int | None) -> Tensor:
        position = wires.index(ancilla)
        signed = _contrast(results[index], position, len(wires), shots if joint else None)
        if not idle:
            return signed
        # In the user's circuit, the ancilla's wire stays in |0>.
        batch = tuple(qml.math.shape(signed)[:-1])
        signed = qml.math.reshape(signed, (*batch, 2**position, -1))
        return qml.math.reshape(
            qml.math.stack([signed, 0 * signed], axis=len(batch) + 1), (*batch, -1)
        )

    readout.decoders.append(decode)


def _add_words(readout: Readout, words: list[tuple[Word, float]], ancilla: Wire) -> None:
    """Measure each Pauli word's outcomes beside the ancilla's."""
    start = len(readout.measurements)
    for word, _ in words:
        basis = qml.pauli.PauliWord(word | {ancilla: "Z"}).operation()
        plain = set(word.values()) == {"Z"}
        readout.measurements.append(qml.probs(basis.wires) if plain else qml.probs(op=basis))

    def decode(results: Sequence[Tensor], shots: int | None) -> Tensor:
        total = 0.0
        for k, (word, coefficient) in enumerate(words):
            signed = _contrast(results[start + k], len(word), len(word) + 1, shots)
            signs = np.where(np.bitwise_count(np.arange(2 ** len(word))) % 2, -1.0, 1.0)
            total += coefficient * qml.math.sum(
                signed * qml.math.convert_like(signs, signed), axis=-1
            )
        return total

    readout.decoders.append(decode)


def _add_product(readout: Readout, observable: Operator, factor: float = 1) -> None:
    index = len(readout.measurements)
    readout.measurements.append(qml.expval(observable))
    readout.decoders.append(lambda results, _: factor * results[index])


def plan_readout(
    measurements: list[MeasurementProcess], ancilla: Wire, joint: bool, sampled: bool
) -> Readout:
    """Return how the circuits end. Unless `joint`, they measure the ancilla alone if they can."""
    # Both sets of closing gates turn the ancilla's -Y into its Z.
    closing = (
        [qml.RX(-np.pi / 2, ancilla)] if joint else [qml.H(ancilla), qml.RX(np.pi / 2, ancilla)]
    )
    readout = Readout(closing, [], [])
    for measurement in measurements:
        if isinstance(measurement, ProbabilityMP):
            _add_probs(readout, measurement, ancilla, joint)
            continue
        words = _words(measurement.obs, or_decompose=joint and sampled)
        if len(words) == len(measurements) == 1 and not joint:
            readout.gates[:0] = controlled(words[0][0], ancilla)
            _add_product(readout, qml.Z(ancilla), words[0][1])
        elif (
            joint
            and sampled
            and 0 < max((len(word) for word, _ in words), default=0) <= _MOST_WIRES
        ):
            _add_words(readout, words, ancilla)
        elif joint and len(words) == 1:
            word, coefficient = words[0]
            _add_product(
                readout, qml.pauli.PauliWord(word | {ancilla: "Z"}).operation(), coefficient
            )
        else:
            _add_product(readout, _with_ancilla(measurement.obs, ancilla))
    return readout
