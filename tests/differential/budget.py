"""Keeps long runs short: where a gradient would take many seconds, only values are compared."""

import numpy as np
import pennylane as qml
from drawing import QISKIT, TREE


def _opened(op):
    if len(op.wires) <= 2 and len(op.data) <= 1 and not any(map(qml.math.ndim, op.data)):
        return [op]
    try:
        parts = op.decomposition()
    except Exception:  # This is only an estimate, so any gate that fails counts as one.
        return [op]
    return [gate for part in parts for gate in _opened(part)]


def count_gates(circuit, x):
    """Return how many small gates of `circuit(x)` are trainable, and how many there are."""
    try:
        ops = qml.tape.make_qscript(circuit)(qml.numpy.array(x)).operations
    except Exception:
        ops = qml.tape.make_qscript(circuit)(x).operations
    gates = [gate for op in ops for gate in _opened(op)]
    return sum(any(map(qml.math.requires_grad, gate.data)) for gate in gates), len(gates)


def affords_gradient(case, n_rows, n_trainable, n_gates):
    """Whether a rough estimate of the gradient's time is within the seed's allowance."""
    if case.method is None:
        return False
    if case.device == TREE and case.method in ("best", "hadamard-test"):
        return True
    amplitudes = {TREE: 0, "default.mixed": 4**case.width}.get(case.device, 2**case.width)
    if case.device == QISKIT:  # Each circuit is transpiled, and each row's shots are listed.
        transpiling = 3e-4 if case.mode.endswith("chip") else 5e-5
        seconds = n_gates * transpiling + n_rows * (4e-3 + n_gates * (3e-5 + 1e-8 * amplitudes))
    else:
        seconds = n_gates * (2e-4 + 2e-8 * n_rows * amplitudes)
    circuits = 3 if case.method == "best" else 2 * n_trainable
    # One seed in ten has a large allowance, so that no size or gate is left out altogether.
    allowance = 6 if np.random.default_rng([case.seed, 0, 8]).random() < 0.1 else 1
    return circuits * seconds < allowance
