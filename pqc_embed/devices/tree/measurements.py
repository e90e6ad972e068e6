"""What each measurement asks of the simulator, and how the answer becomes its result."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pennylane import measurements as mp
from pennylane.exceptions import DeviceError
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import Result
from pennylane.wires import Wires

from pqc_embed import _checks
from pqc_embed._types import Array
from pqc_embed.devices.tree import pauli_transfer
from pqc_embed.devices.tree.schedule import ALL, Ends
from pqc_embed.lowering.measured_wires import wire_order
from pqc_embed.lowering.parameters import without_tensors

LINEAR = (mp.ExpectationMP, mp.ProbabilityMP)
OF_STATE = (mp.DensityMatrixMP, mp.PurityMP, mp.VnEntropyMP, mp.MutualInfoMP)
_COUNTED = (*LINEAR, mp.VarianceMP)  # Counts suffice for these, however many the shots.
_SAMPLED = (*_COUNTED, mp.SampleMP, mp.CountsMP)
Finish = Callable[[Array], Result]


class Reading(NamedTuple):
    gates: Sequence[Operator]  # To apply before it.
    ends: Sequence[Ends]
    size: int  # How many numbers the ends give together.
    finish: Finish
    transpose: Any = None  # Of `finish`, if that is linear.


def _refuse(measurement: MeasurementProcess, shots: bool) -> DeviceError:
    rule = "accepted with finite shots, so not supported" if shots else "supported without shots"
    return DeviceError(
        f"The measurement {measurement} is not {rule} on pqc_embed.tree. Use default.qubit."
    )


def _basis(measurement: MeasurementProcess, shots: bool) -> list[Operator]:
    if measurement.obs is None:
        return []
    if not measurement.obs.has_diagonalizing_gates:
        raise _refuse(measurement, shots)
    return without_tensors(measurement.obs).diagonalizing_gates()


def _eigenvalues(measurement: MeasurementProcess) -> Array:
    observable = measurement.obs
    return np.real((measurement if observable is None else without_tensors(observable)).eigvals())


def _diagonal(
    gates: list[Operator], wires: Wires, finish: Finish, transpose: Any = None
) -> Reading:
    """Read the probabilities of `wires`."""
    return Reading(
        gates,
        [tuple((wire, (0, 3)) for wire in wires)],
        2 ** len(wires),
        lambda values: finish(pauli_transfer.walsh(values).clip(0)),
        lambda cotangent: pauli_transfer.walsh(transpose(cotangent)),
    )


def exact(measurement: MeasurementProcess, tape: QuantumScript) -> Reading:
    observable = measurement.obs
    if isinstance(measurement, mp.ExpectationMP) and getattr(observable, "pauli_rep", None):
        sentence = without_tensors(observable).pauli_rep
        factors = np.real(list(sentence.values()))
        ends = [
            tuple((w, (pauli_transfer.LETTERS.index(p),)) for w, p in word.items())
            for word in sentence
        ]
        return Reading((), ends, len(ends), lambda v: v @ factors, lambda c: c[..., None] * factors)
    wires = measurement.wires or wire_order(tape)
    if isinstance(measurement, OF_STATE):
        # Some of PennyLane's entropies take a wire's label for its position.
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
    if not isinstance(measurement, _COUNTED):
        raise _refuse(measurement, shots=False)
    gates = _basis(measurement, shots=False)
    if isinstance(measurement, mp.ProbabilityMP):
        return _diagonal(gates, wires, np.asarray, np.asarray)
    values = _eigenvalues(measurement)
    if isinstance(measurement, mp.VarianceMP):
        return _diagonal(gates, wires, lambda p: p @ values**2 - (p @ values) ** 2)
    return _diagonal(gates, wires, lambda p: p @ values, lambda c: c[..., None] * values)


def _from_frequencies(
    measurement: MeasurementProcess, found: Array, wires: Wires, tape: QuantumScript
) -> Array:
    if (own := measurement.wires or wire_order(tape)) != wires:
        axes = [1 + wires.index(wire) for wire in own]
        cube = np.moveaxis(found.reshape(-1, *[2] * len(wires)), axes, range(1, 1 + len(own)))
        found = cube.reshape(*found.shape[:-1], 2 ** len(own), -1).sum(axis=-1)
    if isinstance(measurement, mp.ProbabilityMP):
        return found
    values = _eigenvalues(measurement)
    mean = found @ values
    return mean if isinstance(measurement, mp.ExpectationMP) else found @ values**2 - mean**2


def check_sampled(tape: QuantumScript) -> None:
    for measurement in tape.measurements:
        if not isinstance(measurement, _SAMPLED):
            raise _refuse(measurement, shots=True)


def sampled(tape: QuantumScript, rng: np.random.Generator) -> Reading:
    """Draw all of a tape's measurements, which must share a basis, from the same shots."""
    check_sampled(tape)
    measurements = tape.measurements
    gates: list[Operator] = []
    for measurement in measurements:
        turned = {wire for gate in gates for wire in gate.wires}
        gates += [gate for gate in _basis(measurement, True) if turned.isdisjoint(gate.wires)]
    wires = Wires.all_wires([m.wires or wire_order(tape) for m in measurements])

    def draw(probabilities: Array, shots: int) -> Result:
        if all(isinstance(m, _COUNTED) for m in measurements):
            found = rng.multinomial(shots, probabilities) / shots
            results = tuple(_from_frequencies(m, found, wires, tape) for m in measurements)
            return results if len(results) > 1 else results[0]
        rows = probabilities.reshape(-1, probabilities.shape[-1])
        _checks.fits_in_memory("Sampling", 32 * len(rows) * shots * len(wires), "Use fewer shots.")
        outcomes = np.array([rng.choice(len(row), shots, p=row) for row in rows])
        bits = outcomes[..., None] >> np.arange(len(wires))[::-1] & 1
        bits = bits.reshape(*probabilities.shape[:-1], shots, len(wires))
        results = tuple(m.process_samples(bits, wires) for m in measurements)
        return results if len(results) > 1 else results[0]

    def finish(probabilities: Array) -> Result:
        probabilities = probabilities / probabilities.sum(axis=-1, keepdims=True)
        copies = tuple(draw(probabilities, shots) for shots in tape.shots)
        return copies if tape.shots.has_partitioned_shots else copies[0]

    return _diagonal(gates, wires, finish)
