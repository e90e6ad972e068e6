"""A last check of what a device returns, which catches faults that we have not met yet."""

import numpy as np
import pennylane as qml
from pennylane.exceptions import DeviceError
from pennylane.measurements import ProbabilityMP
from pennylane.tape import QuantumScript
from pennylane.typing import Result

from pqc_embed._types import Array
from pqc_embed.circuits.hadamard_batch import HadamardBatch
from pqc_embed.frontend.steps.rewrite_measurement import DENSE_Z
from pqc_embed.lowering.tensors import concrete

# A long circuit in single precision may stray this far.
_ROUNDING = 1e-4
_REMEDY = (
    "Check that any matrix in the circuit is unitary. Otherwise the device is at fault: use "
    "another, such as 'pqc_embed.tree'."
)


def _probabilities(tape: QuantumScript, values: Array) -> Array | None:
    """Return the probabilities that the values stand for, if they stand for any."""
    (measurement,) = tape.measurements
    if isinstance(measurement, ProbabilityMP):
        return values
    observable = measurement.obs
    if isinstance(observable, qml.Hermitian) and len(observable.wires) == 1:
        is_pauli = observable.data[0] is DENSE_Z
    else:
        is_pauli = isinstance(observable, qml.X | qml.Y | qml.Z)
    return (1 - values) / 2 if is_pauli else None


def check_result(tape: QuantumScript, result: Result, device: str) -> None:
    """Refuse a result of the wrong shape, or an exact probability outside [0, 1].

    The tape has been through the steps, so it measures `expval` or `probs` and has no shot vector.
    """
    if len(tape.measurements) > 1:
        for k, measurement in enumerate(tape.measurements):
            check_result(QuantumScript(tape.operations, [measurement]), result[k], device)
        return
    (measurement,) = tape.measurements
    if measurement.wires and HadamardBatch not in map(type, tape.operations[1:2]):
        rows = (tape.batch_size,) if tape.batch_size else ()
        expected, shape = (*rows, *measurement.shape()), tuple(qml.math.shape(result))
        if shape != expected:
            raise DeviceError(
                f"{device} must return a result of shape {expected} for this circuit, got "
                f"{shape}. Use another device, such as 'pqc_embed.tree'."
            )
    if tape.shots or (values := concrete(result)) is None:
        return
    found = _probabilities(tape, np.asarray(values))
    if found is not None and (distance := np.abs(found - 0.5)).max() > 0.5 + _ROUNDING:
        raise DeviceError(
            f"{device} must return probabilities in [0, 1], got "
            f"{np.ravel(found)[distance.argmax()]:.6g}. {_REMEDY}"
        )
