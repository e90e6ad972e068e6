"""Aer's noise model of a calibrated backend, for the qubits that a circuit uses."""

import warnings
from collections import OrderedDict
from collections.abc import Collection, Hashable

from qiskit.providers import BackendV2, Options
from qiskit.transpiler import Target
from qiskit_aer.noise import NoiseModel

from pqc_embed.devices.qiskit import targets

_MODELS: OrderedDict[Hashable, NoiseModel] = OrderedDict()
_MODELS_KEPT = 32


class _Calibration(BackendV2):
    """A backend that is no more than its target, which is all that Aer's noise model reads."""

    max_circuits = None

    def __init__(self, target: Target) -> None:
        super().__init__(name="calibration")
        self._own_target = target

    @property
    def target(self) -> Target:
        return self._own_target

    @classmethod
    def _default_options(cls) -> Options:
        return Options()

    def run(self, run_input: object, **options: object) -> None:
        raise TypeError("A calibration runs no circuits.")


def noise_model(target: Target, qubits: Collection[int]) -> NoiseModel:
    """Return `NoiseModel.from_backend`, for these qubits alone. A whole chip's is slow."""
    uses = {
        name: {on: use for on, use in target[name].items() if on and set(on) <= set(qubits)}
        for name in sorted(target.operation_names)
    }
    part = targets.with_uses(target, uses)
    key = targets.calibration(part)
    if (found := _MODELS.pop(key, None)) is None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* has no QubitProperties")
            found = NoiseModel.from_backend(_Calibration(part))
    _MODELS[key] = found
    if len(_MODELS) > _MODELS_KEPT:
        _MODELS.popitem(last=False)
    return found
