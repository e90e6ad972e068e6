"""A backend that is no more than a `Chip`, which is all that transpiling and simulating read."""

from functools import lru_cache

from qiskit.providers import BackendV2, Options
from qiskit.transpiler import Target

from pqc_embed.chips.chip import Chip
from pqc_embed.vendors.qiskit.targets import target_of


class StoredBackend(BackendV2):
    max_circuits = None

    def __init__(self, target: Target, chip: Chip | None = None) -> None:
        super().__init__(name=chip.name if chip else "calibration")
        self._own_target, self.chip = target, chip

    @property
    def target(self) -> Target:
        return self._own_target

    @classmethod
    def _default_options(cls) -> Options:
        # This option marks a backend as one that lives on this computer, and may be pickled.
        return Options(seed_simulator=None)

    def run(self, run_input: object, **options: object) -> None:
        raise TypeError(
            f"The stored calibration of {self.name} runs no circuits. Pass the backend itself."
        )


@lru_cache(maxsize=8)
def backend_with(chip: Chip) -> StoredBackend:
    """Return the same object for equal chips, so that they share transpiled circuits."""
    return StoredBackend(target_of(chip), chip)


def stored_chip(backend: BackendV2) -> Chip | None:
    return backend.chip if isinstance(backend, StoredBackend) else None
