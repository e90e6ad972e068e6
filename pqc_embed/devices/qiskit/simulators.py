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


def is_simulated(backend: BackendV2) -> bool:
    return not isinstance(backend, IBMBackend) and hasattr(backend.options, "seed_simulator")


def max_qubits(backend: BackendV2) -> int:
    method = getattr(backend.options, "method", None)
    if not is_simulated(backend) or method in ("matrix_product_state", "stabilizer"):
        return backend.num_qubits
    in_memory = (psutil.virtual_memory().total // 32).bit_length() - 1
    in_memory //= 2 if method == "density_matrix" else 1
    return min(backend.num_qubits or in_memory, in_memory)


def _suits_density_matrix(circuits: Sequence[QuantumCircuit], shots: int) -> bool:
    """After a reset, a state vector serves one shot. A density matrix serves them all."""
    if not any(circuit.metadata.get("resets") for circuit in circuits):
        return False
    n = max(circuit.metadata["active_qubits"] for circuit in circuits)
    return n <= _MAX_DENSITY_QUBITS and 2**n <= 4 * shots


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
        automatic = getattr(self.inner.options, "method", None) in ("automatic", None)
        if automatic and hasattr(self.inner.options, "method"):
            rest |= {"method": "density_matrix"} if _suits_density_matrix(circuits, shots) else {}
        return self.inner.run(circuits, shots=shots, seed_simulator=seed, **rest)
