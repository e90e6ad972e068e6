"""Aer's noise model of a calibrated backend, for the qubits that a circuit uses."""

import warnings
from collections import OrderedDict
from collections.abc import Collection, Hashable

from qiskit.transpiler import Target
from qiskit_aer.noise import NoiseModel

from pqc_embed.chips import targets
from pqc_embed.chips.stored_backend import StoredBackend

_MODELS: OrderedDict[Hashable, NoiseModel] = OrderedDict()
_MODELS_KEPT = 32


def model_of(target: Target) -> NoiseModel:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* has no QubitProperties")
        return NoiseModel.from_backend(StoredBackend(target))


def noise_model(target: Target, qubits: Collection[int]) -> NoiseModel:
    """Return `NoiseModel.from_backend`, for these qubits alone. A whole chip's is slow."""
    uses = {
        name: {on: use for on, use in target[name].items() if on and set(on) <= set(qubits)}
        for name in sorted(target.operation_names)
    }
    part = targets.with_uses(target, uses)
    key = targets.calibration(part)
    found = _MODELS[key] = _MODELS.pop(key, None) or model_of(part)
    if len(_MODELS) > _MODELS_KEPT:
        _MODELS.popitem(last=False)
    return found
