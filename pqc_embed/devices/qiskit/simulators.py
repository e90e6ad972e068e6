"""What a simulated backend needs: seeds that do not repeat, and a method that suits resets."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import psutil
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2, JobV1
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import IBMBackend

_MAX_DENSITY_QUBITS = 12
_MAX_SERIAL_QUBITS = 10


def is_simulated(backend: BackendV2) -> bool:
    return not isinstance(backend, IBMBackend) and hasattr(backend.options, "seed_simulator")


def max_qubits(backend: BackendV2) -> int:
    method = getattr(backend.options, "method", None)
    if not is_simulated(backend) or method in ("matrix_product_state", "stabilizer"):
        return backend.num_qubits
    in_memory = (psutil.virtual_memory().total // 32).bit_length() - 1
    in_memory //= 2 if method == "density_matrix" else 1
    return min(backend.num_qubits or in_memory, in_memory)


def _tuning(
    backend: BackendV2, circuits: Sequence[QuantumCircuit], shots: int
) -> dict[str, object]:
    """Return the options of Aer that suit these circuits, among those that the user left open."""
    if not hasattr(backend.options, "method"):
        return {}
    options: dict[str, object] = {}
    n = max(circuit.metadata["active_qubits"] for circuit in circuits)
    resets = any(circuit.metadata["resets"] for circuit in circuits)
    # After a reset or noise, a state vector serves one shot. A density matrix serves them all.
    mixed = resets or getattr(backend.options, "noise_model", None) is not None
    dense = mixed and n <= _MAX_DENSITY_QUBITS and 2**n <= 4 * shots
    if dense and backend.options.method in ("automatic", None):
        options["method"] = "density_matrix"
    # On a busy machine, threads wait 10 ms for each other where a small circuit takes 0.1 ms.
    if n <= _MAX_SERIAL_QUBITS and not backend.options.max_parallel_threads:
        options["max_parallel_threads"] = 1
    return options


class Simulator(AerSimulator):
    """Stands between a sampler and a simulated backend. Aer's sampler takes no other class.

    Samplers run the pubs of each number of shots apart, and all from the same seed. Their shot
    noise would be correlated, which multiplies the variance of a mean over rows.
    """

    def __init__(self, backend: BackendV2) -> None:
        super().__init__()
        self.inner = backend

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self  # Runtime's local mode would copy it, and make its noise model, for each job.

    def run(
        self, circuits: Sequence[QuantumCircuit], *, shots: int, seed_simulator: int, **rest: object
    ) -> JobV1:
        seed = int(np.random.default_rng([seed_simulator, shots]).integers(2**31))
        options = _tuning(self.inner, circuits, shots) | rest
        return self.inner.run(circuits, shots=shots, seed_simulator=seed, **options)
