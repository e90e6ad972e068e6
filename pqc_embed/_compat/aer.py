"""What Qiskit Aer gets wrong, and what it keeps private."""

from hashlib import sha256

import numpy as np
from qiskit.circuit import Operation
from qiskit.providers import BackendV2
from qiskit_aer.noise import NoiseModel, QuantumError, RelaxationNoisePass

from pqc_embed._compat.private import read_private
from pqc_embed._plain_types import Array

# Aer binds the parameters of these gates itself. It ignores that of a controlled rotation, such
# as `cp`, or fails on it.
BINDS_LATE = frozenset(
    {"p", "r", "rx", "ry", "rz", "rxx", "ryy", "rzz", "rzx", "u", "u1", "u2", "u3"}
)

# Aer seeds the circuits of one run this far apart. Where it simulates shot by shot, it seeds shot
# k with the circuit's seed plus k, so that later shots repeat the noise of the next circuit.
SEED_STRIDE = 2113


def chosen_noise_model(backend: BackendV2) -> NoiseModel | None:
    """Return the noise model in a backend's options, unless a fake backend made it for itself.

    A fake backend stores its own model there on its first run. That model fails on a delay of any
    qubit with T2 > 2 T1. It alone has a pass for delays that was given no target.
    """
    model = getattr(backend.options, "noise_model", None)
    if not isinstance(model, NoiseModel):
        return None
    passes = read_private(model, "_custom_noise_passes")
    is_own = any(
        isinstance(each, RelaxationNoisePass) and read_private(each, "_target") is None
        for each in passes
    )
    return None if is_own and hasattr(backend, "sim") else model


def errors_after(
    model: NoiseModel, operation: Operation, qubits: tuple[int, ...]
) -> list[QuantumError]:
    """Return the errors that Aer applies to an operation. It offers no public way to ask.

    An error for these very qubits takes the place of the one for all qubits. The relaxation during
    a delay is no entry of the model, but is added by a pass that the model holds.
    """
    name = operation.label or operation.name
    local = read_private(model, "_local_quantum_errors").get(name, {}).get(qubits)
    found = [local or read_private(model, "_default_quantum_errors").get(name)]
    for each in read_private(model, "_custom_noise_passes"):
        if isinstance(operation, read_private(each, "_ops") or object):
            found.append(read_private(each, "_func")(operation, list(qubits)))
    return [
        error if isinstance(error, QuantumError) else error.to_quantum_error()
        for error in found
        if error is not None
    ]


def readout_matrix(model: NoiseModel, qubit: int) -> Array | None:
    """Return the chance of each reading (column) for each true bit (row), if it has an error."""
    error = read_private(model, "_local_readout_errors").get((qubit,))
    error = error or read_private(model, "_default_readout_error")
    return error and error.probabilities


def content_key(model: NoiseModel) -> str:
    """Return a key that differs between models with different errors."""
    local = read_private(model, "_local_quantum_errors")
    readouts = {
        **read_private(model, "_local_readout_errors"),
        None: read_private(model, "_default_readout_error"),
    }
    content = (
        [(name, qubits, error.id) for name in local for qubits, error in local[name].items()],
        [(name, e.id) for name, e in read_private(model, "_default_quantum_errors").items()],
        [(qubits, error and error.probabilities.tobytes()) for qubits, error in readouts.items()],
        [
            [
                np.asarray(read_private(each, name)).tolist()
                for name in ("_t1s", "_t2s", "_p1s", "_dt")
            ]
            for each in read_private(model, "_custom_noise_passes")
        ],
    )
    return sha256(repr(content).encode()).hexdigest()
