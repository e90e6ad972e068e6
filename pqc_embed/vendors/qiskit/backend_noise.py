"""Aer's noise model of a calibrated backend, for the qubits that a circuit uses."""

import warnings
from collections import OrderedDict
from collections.abc import Collection, Hashable

from qiskit import QuantumCircuit
from qiskit.transpiler import Target
from qiskit_aer.noise import NoiseModel

from pqc_embed.vendors.qiskit import targets
from pqc_embed.vendors.qiskit.pre_layout_rewrites import active_qubits, listed
from pqc_embed.vendors.qiskit.stored_backend import StoredBackend
from pqc_embed.vendors.qiskit.targets import read_target

_MODELS: OrderedDict[Hashable, NoiseModel] = OrderedDict()
_MODELS_KEPT = 32


def model_of(target: Target) -> NoiseModel:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* has no QubitProperties")
        return NoiseModel.from_backend(StoredBackend(target))


def noise_model(target: Target, circuits: Collection[QuantumCircuit]) -> NoiseModel:
    """Return `NoiseModel.from_backend`, for the circuits' qubits alone. A whole chip's is slow."""
    qubits = set().union(*map(active_qubits, circuits))
    uses = {
        name: {
            on: targets.use_of(target, name, on) for on in target[name] if on and set(on) <= qubits
        }
        for name in sorted(target.operation_names)
    }
    # Aer reads only the errors that name their qubits.
    if everywhere := {name: use for name in uses if (use := target[name].get(None))}:
        for operation, on, _ in (gate for circuit in circuits for gate in listed(circuit)):
            if operation.name in everywhere:
                uses[operation.name].setdefault(on, everywhere[operation.name])
    part = targets.with_uses(target, uses)
    key = read_target(part)
    found = _MODELS[key] = _MODELS.pop(key, None) or model_of(part)
    if len(_MODELS) > _MODELS_KEPT:
        _MODELS.popitem(last=False)
    return found
