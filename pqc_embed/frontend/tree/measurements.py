"""Translates PennyLane measurements to and from the Pauli expectation values of the simulator.

Each measurement becomes a `Reading`, which says which values to compute and how to postprocess them
into the measurement's result.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pennylane import measurements as mp
from pennylane.exceptions import DeviceError
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord
from pennylane.tape import QuantumScript
from pennylane.typing import Result
from pennylane.wires import Wires

from pqc_embed import _checks
from pqc_embed._types import Array
from pqc_embed.lowering.bases import Basis, sampled_sum, single_word
from pqc_embed.lowering.measured_wires import wire_order
from pqc_embed.lowering.parameters import without_tensors
from pqc_embed.simulator import pauli_transfer
from pqc_embed.simulator.gate_fusion import ALL
from pqc_embed.simulator.program import Ends

# These measurements are linear in the density matrix, so the device can differentiate them.
LINEAR = (mp.ExpectationMP, mp.ProbabilityMP)
# These measurements are computed from the reduced density matrix of their wires.
OF_STATE = (mp.DensityMatrixMP, mp.PurityMP, mp.VnEntropyMP, mp.MutualInfoMP)
# These measurements need only the count of each outcome, so the shots are not drawn one by one.
COUNTED = (*LINEAR, mp.VarianceMP)
_SAMPLED = (*COUNTED, mp.SampleMP, mp.CountsMP)
# Past this many wires, a Pauli word is sampled from its mean, and not from all outcomes.
_MOST_WIRES_OF_OUTCOMES = 20
Finish = Callable[[Array], Result]


class Reading(NamedTuple):
    """What the simulator must compute for a measurement, and how that becomes the result.

    Attributes:
        gates: The diagonalizing gates to apply before measuring.
        ends: The Pauli components to read. Each entry is a separate request to the contraction.
        size: The number of values that all the `ends` give together.
        finish: The postprocessing that maps those values, once prepared, to the result.
        transpose: The map from a cotangent of the result to one of the values. It can be used only
            if the result is linear in them.
        prepare: The first part of the postprocessing. It draws nothing, and so it can take the
            values of many tapes at once.
    """

    gates: Sequence[Operator]
    ends: Sequence[Ends]
    size: int
    finish: Finish
    transpose: Any = None
    prepare: Callable[[Array], Array] = np.asarray

    def result(self, values: Array) -> Result:
        return self.finish(self.prepare(values))


class Readings(NamedTuple):
    """What a tape needs to have read.

    Attributes:
        parts: The readings.
        combine: Makes the tape's result of theirs.
        share_out: Makes a cotangent for each of them of those of the tape's measurements.
    """

    parts: Sequence[Reading]
    combine: Callable[[list[Result]], Result]
    share_out: Callable[[list[Array]], list[Array]] = list


def _refuse(measurement: MeasurementProcess, shots: bool) -> DeviceError:
    rule = "accepted with finite shots, so not supported" if shots else "supported without shots"
    return DeviceError(
        f"The measurement {measurement} is not {rule} on pqc_embed.tree. Use default.qubit."
    )


def _diagonalizing_gates(measurement: MeasurementProcess, shots: bool) -> list[Operator]:
    if measurement.obs is None:
        return []
    if not measurement.obs.has_diagonalizing_gates:
        raise _refuse(measurement, shots)
    return without_tensors(measurement.obs).diagonalizing_gates()


def _eigenvalues(measurement: MeasurementProcess) -> Array:
    observable, n_wires = measurement.obs, len(measurement.wires)
    _checks.fits_in_memory(
        f"Listing the eigenvalues of an observable on {n_wires} wires",
        32 * 2**n_wires,
        "Measure fewer wires at once, or Pauli words.",
    )
    return np.real((measurement if observable is None else without_tensors(observable)).eigvals())


def _probabilities(values: Array) -> Array:
    return np.maximum(pauli_transfer.walsh(values), 0)


def _normalised(values: Array) -> Array:
    found = _probabilities(values)
    return found / found.sum(axis=-1, keepdims=True)


def _probability_reading(
    gates: Sequence[Operator], wires: Wires, finish: Finish, transpose: Any = None
) -> Reading:
    """Return a reading that applies `finish` to the probabilities of `wires`.

    The probabilities follow from the expectation values of all the words made of I and Z.
    """
    return Reading(
        gates,
        [tuple((wire, (0, 3)) for wire in wires)],
        2 ** len(wires),
        finish,
        lambda cotangent: pauli_transfer.walsh(transpose(cotangent)),
        _probabilities,
    )


def chances(wires: Wires, gates: Sequence[Operator] = (), finish: Finish = np.asarray) -> Reading:
    """Return a reading that applies `finish` to probabilities that are fit to draw shots from."""
    return _probability_reading(gates, wires, finish)._replace(prepare=_normalised)


def bits(probabilities: Array, shots: int, rng: np.random.Generator) -> Array:
    """Draw the shots one by one. The last two axes of the result are the shot and the wire."""
    rows = probabilities.reshape(-1, probabilities.shape[-1])
    n_wires = rows.shape[1].bit_length() - 1
    _checks.fits_in_memory("Sampling", 32 * len(rows) * shots * n_wires, "Use fewer shots.")
    outcomes = np.array([rng.choice(len(row), shots, p=row) for row in rows])
    found = outcomes[..., None] >> np.arange(n_wires)[::-1] & 1
    return found.reshape(*probabilities.shape[:-1], shots, n_wires)


def _ends(word: PauliWord) -> Ends:
    return tuple((wire, (pauli_transfer.LETTERS.index(letter),)) for wire, letter in word.items())


def _mean_reading(sentence: PauliSentence) -> Reading:
    ends, factors = list(map(_ends, sentence)), np.real(list(sentence.values()))
    return Reading((), ends, len(ends), lambda v: v @ factors, lambda c: c[..., None] * factors)


def _variance_reading(sentence: PauliSentence) -> Reading:
    mean, square = _mean_reading(sentence), _mean_reading(sentence @ sentence)

    def finish(values: Array) -> Result:
        return square.finish(values[..., mean.size :]) - mean.finish(values[..., : mean.size]) ** 2

    return Reading((), [*mean.ends, *square.ends], mean.size + square.size, finish)


def exact(measurement: MeasurementProcess, tape: QuantumScript) -> Reading:
    """Return the reading of a measurement without shots."""
    observable = measurement.obs
    if isinstance(measurement, mp.ExpectationMP) and getattr(observable, "pauli_rep", None):
        return _mean_reading(without_tensors(observable).pauli_rep)
    if isinstance(measurement, mp.VarianceMP) and getattr(observable, "pauli_rep", None):
        sentence = without_tensors(observable).pauli_rep
        if len(sentence) ** 2 <= 2 ** len(measurement.wires):  # It has fewer words than outcomes.
            return _variance_reading(sentence)
    if isinstance(measurement, OF_STATE):
        wires = measurement.wires or wire_order(tape)
        # Relabel the wires as 0, 1, ..., because some of PennyLane's entropy measurements use a
        # wire's label as its position.
        order = Wires(range(len(wires)))
        mapped = measurement.map_wires(dict(zip(wires, order, strict=True)))
        return Reading(
            (),
            [tuple((wire, ALL) for wire in wires)],
            4 ** len(wires),
            lambda v: mapped.process_density_matrix(
                pauli_transfer.density_matrix(v, len(wires)), order
            ),
        )
    if not isinstance(measurement, COUNTED):
        raise _refuse(measurement, shots=False)
    return by_outcomes(measurement, tape)


def by_outcomes(measurement: MeasurementProcess, tape: QuantumScript) -> Reading:
    """Return the exact reading of `probs`, `expval` or `var` in the observable's eigenbasis."""
    wires = measurement.wires or wire_order(tape)
    gates = _diagonalizing_gates(measurement, shots=False)
    if isinstance(measurement, mp.ProbabilityMP):
        return _probability_reading(gates, wires, np.asarray, np.asarray)
    values = _eigenvalues(measurement)
    if isinstance(measurement, mp.VarianceMP):
        return _probability_reading(gates, wires, lambda p: p @ values**2 - (p @ values) ** 2)
    return _probability_reading(gates, wires, lambda p: p @ values, lambda c: c[..., None] * values)


def _from_frequencies(
    measurement: MeasurementProcess, frequencies: Array, wires: Wires, tape: QuantumScript
) -> Array:
    """Return a measurement's result from the relative frequencies of the outcomes on `wires`."""
    if (measured := measurement.wires or wire_order(tape)) != wires:
        axes = [1 + wires.index(wire) for wire in measured]
        by_wire = np.moveaxis(
            frequencies.reshape(-1, *[2] * len(wires)), axes, range(1, 1 + len(measured))
        )
        frequencies = by_wire.reshape(*frequencies.shape[:-1], 2 ** len(measured), -1).sum(axis=-1)
    if isinstance(measurement, mp.ProbabilityMP):
        return frequencies
    values = _eigenvalues(measurement)
    mean = frequencies @ values
    return mean if isinstance(measurement, mp.ExpectationMP) else frequencies @ values**2 - mean**2


def check_sampled(tape: QuantumScript) -> None:
    for measurement in tape.measurements:
        if not isinstance(measurement, _SAMPLED):
            raise _refuse(measurement, shots=True)


def _sampled_word(tape: QuantumScript, rng: np.random.Generator) -> Reading | None:
    """Return the reading of a tape if it takes only means and variances of one Pauli word."""
    moments = [m for m in tape.measurements if isinstance(m, mp.ExpectationMP | mp.VarianceMP)]
    terms = list(filter(None, map(single_word, moments)))
    if len(terms) < len(tape.measurements) or len(dict(terms)) > 1:
        return None

    def draw(chance: Array, shots: int) -> Result:
        mean = 2 * np.asarray(rng.binomial(shots, chance)) / shots - 1
        results = tuple(
            factor * mean if isinstance(m, mp.ExpectationMP) else factor**2 * (1 - mean**2)
            for m, (_, factor) in zip(moments, terms, strict=True)
        )
        return results if len(results) > 1 else results[0]

    def finish(values: Array) -> Result:
        per_shot_count = tuple(draw((1 + values[..., 0].clip(-1, 1)) / 2, n) for n in tape.shots)
        return per_shot_count if tape.shots.has_partitioned_shots else per_shot_count[0]

    return Reading((), [_ends(terms[0][0])], 1, finish)


def sampled(tape: QuantumScript, rng: np.random.Generator) -> Reading:
    """Return one reading that samples all of a tape's measurements from the same shots.

    The measurements must share a basis.
    """
    check_sampled(tape)
    measurements = tape.measurements
    if len(measurements[0].wires) > _MOST_WIRES_OF_OUTCOMES and (word := _sampled_word(tape, rng)):
        return word
    gates: list[Operator] = []
    for measurement in measurements:
        diagonalized = {wire for gate in gates for wire in gate.wires}
        gates += [
            gate
            for gate in _diagonalizing_gates(measurement, True)
            if diagonalized.isdisjoint(gate.wires)
        ]
    wires = Wires.all_wires([m.wires or wire_order(tape) for m in measurements])

    def draw(probabilities: Array, shots: int) -> Result:
        if all(isinstance(m, COUNTED) for m in measurements):
            frequencies = rng.multinomial(shots, probabilities) / shots
            results = tuple(_from_frequencies(m, frequencies, wires, tape) for m in measurements)
            return results if len(results) > 1 else results[0]
        drawn = bits(probabilities, shots, rng)
        results = tuple(m.process_samples(drawn, wires) for m in measurements)
        return results if len(results) > 1 else results[0]

    def finish(probabilities: Array) -> Result:
        per_shot_count = tuple(draw(probabilities, shots) for shots in tape.shots)
        return per_shot_count if tape.shots.has_partitioned_shots else per_shot_count[0]

    return chances(wires, gates, finish)


def _sampled_basis(
    basis: Basis, values: Array, shots: Sequence[int], rng: np.random.Generator
) -> Reading:
    """Return the reading of one basis of a sum. Its result has an entry for each of `shots`."""

    def finish(probabilities: Array) -> Array:
        return np.array([rng.multinomial(n, probabilities) @ values / n for n in shots])

    return chances(Wires(list(basis.names)), basis.gates, finish)


def readings_of(tape: QuantumScript, rng: np.random.Generator) -> Readings:
    if (pauli_sum := sampled_sum(tape)) is not None:

        def total(parts: list[Result]) -> Result:
            found = pauli_sum.constant + sum(parts)
            return tuple(found) if tape.shots.has_partitioned_shots else found[0]

        pairs = zip(pauli_sum.bases, pauli_sum.values, strict=True)
        return Readings([_sampled_basis(*pair, list(tape.shots), rng) for pair in pairs], total)
    is_sampled = tape.shots and tape.measurements
    found = [sampled(tape, rng)] if is_sampled else [exact(m, tape) for m in tape.measurements]
    return Readings(found, lambda parts: parts[0] if len(parts) == 1 else tuple(parts))
