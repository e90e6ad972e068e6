"""A backend that is no more than its target, which is all that a simulation of its noise reads."""

from functools import lru_cache

from qiskit.providers import BackendV2, Options
from qiskit.transpiler import Target

from pqc_embed.chips.chip import Chip
from pqc_embed.vendors.qiskit.targets import target_of


class StoredBackend(BackendV2):
    max_circuits = None

    def __init__(self, target: Target, name: str = "calibration") -> None:
        super().__init__(name=name)
        self._own_target = target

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
    return StoredBackend(target_of(chip), chip.name)
