"""Averages over the dataset, exact or by shots, on a device that runs only pure product rows."""

from collections.abc import Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ProbabilityMP
from pennylane.tape import QuantumScript

from pqc_embed._checks import Array
from pqc_embed._templates import MixedDataset, ProductState
from pqc_embed.circuits.devices import TREE, state_bytes

Batch = tuple[list[QuantumScript], Any]  # Tapes, and the function that joins their results.

_BATCH_BYTES = 2**27


@lru_cache(maxsize=64)
def _expval_z(wire: Any, name: str) -> Any:
    # For a plain Z, default.mixed takes square roots of probabilities, whose gradient at 0 is NaN.
    dense = name == "default.mixed"
    return qml.expval(qml.Hermitian(np.diag([1.0, -1.0]), wire) if dense else qml.Z(wire))


def _by_row(rows: ProductState, gates: list[Any], measurement: Any, shots: Any, name: str) -> Batch:
    """Run the rows in batches of bounded memory, for one result per row."""
    (turns,) = rows.data
    n_wires = len({wire for op in (rows, *gates) for wire in op.wires})
    size = max(1, _BATCH_BYTES // max(1, state_bytes(name, n_wires)))
    tapes = []
    for start in range(0, len(turns), size):
        part = turns[start : start + size]
        # A lone row goes unbatched: not every device handles a batch of one.
        state = ProductState(
            part[0] if len(part) == 1 else part, rows.wires, **rows.hyperparameters
        )
        tapes.append(QuantumScript([state, *gates], [measurement], shots))

    def join(results: Sequence[Any]) -> Any:
        parts = [qml.math.reshape(result, (-1, *measurement.shape())) for result in results]
        return qml.math.concatenate(parts) if len(parts) > 1 else parts[0]

    return tapes, join


def _as_it_is(ops: list[Any], measurement: Any, shots: int | None, name: str) -> Batch:
    if name != TREE and isinstance(ops[0], ProductState) and ops[0].batch_size:
        return _by_row(ops[0], ops[1:], measurement, shots, name)
    return [QuantumScript(ops, [measurement], shots)], itemgetter(0)


def _mean(ops: list[Any], measurement: Any, name: str) -> Batch:
    first, *gates = ops
    if name == TREE or not isinstance(first, MixedDataset):
        return _as_it_is(ops, measurement, None, name)
    tapes, join = _by_row(first.rows(), gates, measurement, None, name)

    def mean(results: Sequence[Any]) -> Any:
        values = join(results)
        weights = qml.math.cast_like(qml.math.convert_like(first.probabilities, values), values)
        return qml.math.tensordot(weights, values, axes=1)

    return tapes, mean


def exact(ops: list[Any], measurement: Any, survival: float, name: str) -> Batch:
    """Measure without shots. With probability 1 - `survival`, the state is maximally mixed."""
    observable, offset, factor = measurement.obs, 0.0, survival
    if isinstance(observable, qml.Projector) and np.shape(observable.data[0]) == (1,):
        # Every device measures and differentiates Z, and few as well a projector.
        measurement, offset = _expval_z(observable.wires[0], name), 0.5
        factor *= -0.5 if observable.data[0][0] else 0.5
    elif survival == 1:
        return _mean(ops, measurement, name)
    elif isinstance(measurement, ProbabilityMP):
        offset = (1 - survival) / 2 ** len(measurement.wires)
    else:
        offset = (1 - survival) * np.mean(observable.eigvals()).real
    tapes, join = _mean(ops, measurement, name)
    return tapes, lambda results: offset + factor * join(results)


def _drawn_rows(
    ops: list[Any], probs: Any, shots: int, name: str, rng: np.random.Generator
) -> Batch:
    """Draw a row for every shot. Rows that were drawn equally often make one batch."""
    first, *gates = ops
    counts = rng.multinomial(shots, first.probabilities)
    tapes: list[QuantumScript] = []
    for count in np.unique(counts[counts > 0]):
        tapes += _by_row(first.rows(counts == count), gates, probs, int(count), name)[0]

    def frequencies(results: Sequence[Any]) -> Array:
        found = [
            np.reshape(result, (-1, *probs.shape())).sum(axis=0) * tape.shots.total_shots
            for tape, result in zip(tapes, results, strict=True)
        ]
        return np.sum(found, axis=0) / shots

    return tapes, frequencies


def sampled(
    ops: list[Any],
    measurement: Any,
    survival: float,
    name: str,
    shots: int,
    rng: np.random.Generator,
) -> Batch:
    """Measure with `shots` in all. A shot that does not survive gives random bits.

    The device is asked for probabilities, which it takes from plain shots. For an expectation
    value, Qiskit would choose its own number of shots and mitigate errors.
    """
    observable, probs = measurement.obs, qml.probs(wires=measurement.wires)
    ops = ops if observable is None else ops + observable.diagonalizing_gates()
    if name != TREE and isinstance(ops[0], MixedDataset):
        tapes, join = _drawn_rows(ops, probs, shots, name, rng)
    else:
        tapes, join = _as_it_is(ops, probs, shots, name)

    def estimate(results: Sequence[Any]) -> Any:
        found = np.asarray(join(results))
        if survival < 1:
            kept = rng.binomial(np.rint(found * shots).astype(int), survival)
            uniform = np.full(found.shape[-1], 1 / found.shape[-1])
            found = (kept + rng.multinomial(shots - kept.sum(axis=-1), uniform)) / shots
        if isinstance(measurement, ProbabilityMP):
            return found
        return np.asarray(found @ np.real(observable.eigvals()))

    return tapes, estimate
