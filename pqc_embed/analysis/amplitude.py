"""Estimates the cost by maximum-likelihood amplitude estimation.

The cost circuit A reads 1 with probability C = sin^2 t. If m Grover steps follow A, the circuit
makes k = 2m + 1 calls to A or its inverse, and reads 1 with probability sin^2 kt. Circuits with
several values of k are sampled, and t is fitted to all their readings.
"""

from dataclasses import dataclass

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.wires import Wires
from scipy.special import xlogy
from scipy.stats import chi2

from pqc_embed import _checks
from pqc_embed._compat.queue_lock import locked
from pqc_embed._display import Tabular
from pqc_embed._types import Array, DeviceLike, Seed
from pqc_embed.circuits.ansatz import Ansatz
from pqc_embed.circuits.cost_and_model_circuits import CostCircuit, cost_width
from pqc_embed.circuits.dataset import Dataset
from pqc_embed.frontend.capabilities import lookup
from pqc_embed.frontend.device_lookup import connect
from pqc_embed.lowering.plain_gates import plain_gates
from pqc_embed.lowering.walker import decompose
from pqc_embed.vendors.readers import chip_of, is_chip

# Each circuit gets about `_SHOTS` shots, and is about `_DEPTH_RATIO` times as deep as the one
# before. With fewer shots, or depths further apart, the fit too often picks the wrong peak of the
# likelihood.
_SHOTS = 15
_DEPTH_RATIO = 1.3
_REMEDY = "Use a noiseless simulator, or sample the cost with cost_qnode(..., shots=S)."


@dataclass(frozen=True, repr=False)
class CostEstimate(Tabular):
    """A cost, measured by amplitude estimation.

    Attributes:
        value: The most likely cost.
        interval: Its 95% confidence interval.
        queries: The queries that were spent.
    """

    value: float
    interval: tuple[float, float]
    queries: int

    def _table(self) -> tuple[str, list[list[str]]]:
        return "Cost estimate", [
            ["value", f"{self.value:.6f}"],
            ["95% interval", "{:.6f} to {:.6f}".format(*self.interval)],
            ["queries", f"{self.queries:,}"],
        ]


def _schedule(queries: int) -> tuple[Array, Array]:
    """Return each circuit's number of calls k and its shots, which together spend all `queries`."""
    deepest = queries / _SHOTS * (1 - 1 / _DEPTH_RATIO)
    # Circuits with k = 1 and k = 3 alone leave the angle ambiguous, and do worse than plain
    # sampling.
    if deepest < 4:
        deepest = 1
    calls = np.unique([1, *(deepest / _DEPTH_RATIO ** np.arange(64) // 2 * 2 + 1)]).astype(int)
    shots = np.full(len(calls), queries // calls.sum())
    for k in reversed(range(len(calls))):
        shots[k] += (queries - shots @ calls) // calls[k]
    return calls, shots


def _flip_zero(wires: Wires) -> list[Operator]:
    """Return gates that negate the state |0...0>.

    `qml.FlipSign` is avoided, because default.qubit would build its matrix over all the wires.
    """
    basis_change = [qml.X(wires[-1]), qml.H(wires[-1])]
    return [
        *basis_change,
        qml.MultiControlledX(wires, [0] * (len(wires) - 1)),
        *reversed(basis_change),
    ]


@qml.QueuingManager.stop_recording()
def _circuits(
    quantum_function: CostCircuit, weights: Array, calls: Array, shots: Array
) -> list[QuantumScript]:
    tape = qml.tape.make_qscript(quantum_function)(weights)
    preparation, *gates = tape.operations
    start = decompose(preparation)
    # The preparation is decomposed, because a device loads a leading StatePrep directly, with a
    # phase that the inverse of the StatePrep would not undo.
    forward = [*(plain_gates(start) if preparation.mapped else start), *plain_gates(gates)]
    if non_unitary := [
        op for op in forward if isinstance(op, qml.operation.Channel | qml.ops.MidMeasure)
    ]:
        raise ValueError(
            f"`ansatz` must be unitary to be inverted, got {non_unitary[0].name}. {_REMEDY}"
        )
    _checks.fits_in_memory(
        f"Amplitude estimation with {shots @ calls} queries",
        int(calls.sum()) * (1000 * len(forward) + 10_000),
        "Use fewer `queries`.",
    )
    readout = quantum_function.observable.wires
    backward = [qml.adjoint(op, lazy=False) for op in reversed(forward)]
    grover = [qml.Z(readout), *backward, *_flip_zero(tape.wires), *forward]
    return [
        QuantumScript(forward + grover * (k // 2), [qml.probs(wires=readout)], n)
        for k, n in zip(calls.tolist(), shots.tolist(), strict=True)
    ]


def _fit(calls: Array, shots: Array, ones: Array) -> CostEstimate:
    """Return the most likely cost and its interval, given how often each circuit read 1."""
    # The angle's standard error is 1 / (2 sqrt(sum n k^2)), for n shots of a circuit with k calls.
    # The grid of angles is 20 times finer than that.
    angles = np.linspace(0, np.pi / 2, 1001 + int(63 * np.sqrt(shots @ calls.astype(float) ** 2)))
    deviance = np.zeros_like(angles)
    for k, n, hits in zip(calls, shots, ones, strict=True):
        p = np.sin(k * angles) ** 2
        for count, probability in (hits, p), (n - hits, 1 - p):
            deviance += 2 * (xlogy(count, count / n) - xlogy(count, probability))
    if chi2.sf(deviance.min(), len(calls)) < 1e-8:
        raise ValueError(f"`device` must be noiseless, but its readings fit no cost. {_REMEDY}")
    # If all readings agree, the chi-squared interval is too narrow. The interval then holds every
    # cost that would give those readings at least 1 time in 20.
    threshold = -2 * np.log(0.05) if ones.sum() in (0, shots.sum()) else chi2.ppf(0.95, 1)
    likely = np.flatnonzero(deviance <= deviance.min() + threshold)
    # The interval is rounded outwards, to the next grid point on each side.
    points = [deviance.argmin(), likely[0] - 1, likely[-1] + 1]
    value, low, high = (np.sin(angles.take(points, mode="clip")) ** 2).tolist()
    return CostEstimate(value, (low, high), int(shots @ calls))


def _has_noise(device: qml.devices.Device, circuit: QuantumScript) -> bool:
    """Return whether the device adds channels or readout error, or has a noisy chip."""
    backend = getattr(device, "backend", None)
    prepared, _ = device.preprocess()[0]([circuit])
    return bool(
        getattr(getattr(backend, "options", None), "noise_model", None)
        or getattr(device, "noise_model", None)
        or (is_chip(backend) and chip_of(backend).is_calibrated)
        or getattr(device, "readout_err", None)
        or any(isinstance(op, qml.operation.Channel) for tape in prepared for op in tape)
    )


@locked
def estimate_cost(
    ansatz: Ansatz,
    data: Dataset,
    weights: ArrayLike,
    queries: int = 1000,
    seed: Seed = None,
    *,
    cost: str = "cnot",
    device: DeviceLike = "default.qubit",
    noise: None = None,
) -> CostEstimate:
    """Estimate the mean cost by Grover circuits, with an error that falls as 1 / `queries`.

    Args:
        queries: The budget of calls to the cost circuit and its inverse, over all shots.
        seed, cost, device: As for `cost_qnode`. The device needs the wires of the "indexed"
            encoding, and no more. A device object draws its shots with its own seed.
        noise: Must be None. Noise is refused, because the likelihood does not model it.

    >>> import pqc_embed as pe
    >>> data = pe.Dataset([[np.pi / 6], [np.pi / 3]], [0, 1])  # Each is wrong 1 time in 4.
    >>> print(f"{pe.estimate_cost(pe.Hierarchical(1), data, [0, 0, 0], 5000, seed=0).value:.2f}")
    0.25
    """
    n_wires = cost_width(ansatz, data, cost, "indexed")
    queries = _checks.integer("queries", queries)
    if noise is not None:
        raise ValueError(f"`noise` must be None for amplitude estimation, got {noise}. {_REMEDY}")
    narrower = "Use fewer features or rows, or sample the cost with cost_qnode(..., shots=S)."
    lookup(device).check_memory(n_wires, remedy=narrower)
    target, wires = connect(device, n_wires, queries, _checks.generator(seed))
    calls, shots = _schedule(queries)
    quantum_function = CostCircuit(ansatz, data, cost, "indexed", wires)
    circuits = _circuits(quantum_function, _checks.finite_array("weights", weights), calls, shots)
    if _has_noise(target.target, circuits[0]):
        raise ValueError(f"`device` must be noiseless, but {target.name} has noise. {_REMEDY}")
    found = np.array(qml.execute(circuits, target))
    return _fit(calls, shots, np.rint(found[:, 1] * shots))
