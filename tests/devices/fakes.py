"""Runs a one-qubit model on every fake backend of the installed Runtime.

python tests/devices/fakes.py
"""

import inspect
import sys
import time
import warnings

import numpy as np
from qiskit_ibm_runtime import fake_provider
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

import pqc_embed as pe

SHOTS = 4000
ANGLES = np.array([[0.3], [1.1]])
FAKES = {
    name: kind
    for name, kind in sorted(vars(fake_provider).items())
    if inspect.isclass(kind) and issubclass(kind, FakeBackendV2) and kind is not FakeBackendV2
}


def deviation(backend):
    """Return the largest error in standard errors, given the readout error of the qubit used."""
    model, weights = pe.model_qnode(pe.Hierarchical(1), backend, SHOTS, seed=0), [0.4, 0, 0]
    circuit = pe.to_qiskit(model, backend=backend)(weights, ANGLES[0])
    on = (circuit.find_bit(circuit.data[-1].qubits[0]).index,)
    names = [each.name for each in circuit.data if each.name != "delay"]
    uses = [backend.target[name][on] if name in backend.target else None for name in names]
    *gates, readout = (use.error or 0 if use else 0 for use in uses)
    # A gate with error e shrinks the Bloch vector by about 2e, and so does a readout error.
    z = np.cos(2 * ANGLES[:, 0]) * np.cos(0.4) * np.prod(1 - 2 * np.array([*gates, readout]))
    expected = (1 - z) / 2
    found = model(weights, ANGLES)
    return np.max(np.abs(found - expected) / np.sqrt(expected * (1 - expected) / SHOTS))


if __name__ == "__main__":
    failed = 0
    for name, kind in FAKES.items():
        began = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Some fakes warn that their figures are made up.
            backend = kind()
        found = deviation(backend)
        failed += found > 4
        print(f"{name:24} {found:4.1f} standard errors {time.perf_counter() - began:5.1f} s")
    print(f"{len(FAKES) - failed} of {len(FAKES)} are within 4 standard errors.")
    sys.exit(bool(failed))
