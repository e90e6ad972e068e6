"""A backend as the tree device sees it: the circuit that it would be sent, under its noise."""

from collections.abc import Sequence
from typing import NamedTuple

from pennylane.operation import Operator
from pennylane.wires import Wires
from qiskit_aer import AerSimulator

from pqc_embed._types import Wire
from pqc_embed.chips.chip import Chip, warn_of_no_calibration
from pqc_embed.vendors.qiskit import conversion
from pqc_embed.vendors.qiskit.chosen_backend import BackendLike, ChosenBackend
from pqc_embed.vendors.qiskit.noise_matrices import NoiseMatrices
from pqc_embed.vendors.qiskit.noisy_gates import NoisyGates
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
        columns = range(sum(map(conversion.n_angles, ops)))
        return NoisyGates(found, self.noise.model_key, columns, self.noise)


class ExactChip(ChosenBackend):
    """The backend of a tree device. Its calibration is read anew for each batch."""

    def __init__(self, backend: BackendLike, wires: Wires | None) -> None:
        super().__init__(backend)
        self._wires = wires
        # Nobody takes Aer for a noisy chip, and an estimator has warned of its own calibration.
        if not isinstance(self.source, Chip | AerSimulator) and not self.is_noisy:
            warn_of_no_calibration(self.backend.name)

    @property
    def is_noisy(self) -> bool:
        return not NoiseMatrices.of(self.stand_in, self.noise_model).is_ideal

    def as_it_is_now(self) -> Calibrated:
        backend, model = self.stand_in, self.noise_model
        return Calibrated(
            transpiler_for(backend, model), NoiseMatrices.of(backend, model), self._wires
        )
