"""A backend that is no more than its target, which is all that a simulation of its noise reads."""

from functools import lru_cache

from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2, Options, QubitProperties
from qiskit.transpiler import InstructionProperties, Target

from pqc_embed.chips.calibration import TIMING, Calibration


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
def backend_with(calibration: Calibration) -> StoredBackend:
    """Return the same object for equal calibrations, so that they share transpiled circuits."""
    target = Target(
        num_qubits=calibration.n_qubits,
        qubit_properties=[QubitProperties(*each) for each in calibration.lifetimes] or None,
        **dict(zip(TIMING, calibration.timing, strict=True)),
    )
    by_name: dict[str, dict[object, InstructionProperties | None]] = {}
    for name, qubits, error, duration in calibration.uses:
        is_known = error is not None or duration is not None
        use = InstructionProperties(duration, error) if is_known else None
        by_name.setdefault(name, {})[qubits] = use
    operations = get_standard_gate_name_mapping()
    for name, uses in by_name.items():
        target.add_instruction(operations[name], uses)
    return StoredBackend(target, calibration.name)
