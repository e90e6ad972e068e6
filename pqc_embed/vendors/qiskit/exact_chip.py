"""A backend as the tree device sees it: the circuit that it would be sent, under its noise."""

from collections.abc import Sequence
from typing import NamedTuple

from pennylane.operation import Operator
from pennylane.wires import Wires
from qiskit.providers import BackendV2

from pqc_embed._types import Wire
from pqc_embed.chips.chip import Chip
from pqc_embed.vendors.qiskit import conversion
from pqc_embed.vendors.qiskit.noise_matrices import NoiseMatrices
from pqc_embed.vendors.qiskit.noisy_gates import NoisyGates
from pqc_embed.vendors.qiskit.sampling import BackendLike, ChosenBackend
from pqc_embed.vendors.qiskit.stored_backend import backend_with
from pqc_embed.vendors.qiskit.transpiling import Transpiler, transpiler_for


class Calibrated(NamedTuple):
    """A chip as it was at one moment, with the wires of its device."""

    transpiler: Transpiler
    noise: NoiseMatrices
    wires: Wires | None

    def listing(self, ops: Sequence[Operator], measured: Sequence[Wire]) -> NoisyGates:
        """Return the transpiled circuit of lowered operations, whose angles it takes in order."""
        structure = conversion.structure(ops), tuple(measured)
        found = self.transpiler.get(structure, ops, measured, self.wires, delays=True)
        # A transpiler serves one calibration, and so its circuits stand for that.
        key = id(found.circuit), self.noise.model_key
        return NoisyGates(key, found.circuit, found.columns, self.noise)


class ExactChip:
    """The backend of a tree device. Its calibration is read anew for each batch."""

    def __init__(self, backend: BackendLike | Chip, wires: Wires | None) -> None:
        self._given = backend if isinstance(backend, Chip) else ChosenBackend(backend)
        self._wires = wires

    @property
    def backend(self) -> BackendV2:
        return backend_with(self._given) if isinstance(self._given, Chip) else self._given.backend

    @property
    def n_qubits(self) -> int | None:
        """The qubits that live couplers join, or None for a backend without a coupling map."""
        transpiler = self.as_it_is_now().transpiler
        return transpiler.n_qubits if transpiler.is_chip else None

    def as_it_is_now(self) -> Calibrated:
        backend = self.backend
        model = self._given.noise_model if isinstance(self._given, ChosenBackend) else None
        noise = NoiseMatrices.of(backend, model)
        return Calibrated(transpiler_for(backend, model), noise, self._wires)
