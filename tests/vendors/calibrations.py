"""Small calibrations in Braket's format, with made-up numbers."""

import json
from itertools import combinations

import numpy as np

LADDER = [(1, 2), (2, 3), (3, 4), (5, 6), (6, 7), (7, 8), (1, 5), (2, 6), (3, 7), (4, 8)]


def _header(name):
    return {"braketSchemaHeader": {"name": f"braket.device_schema.{name}", "version": "1"}}


def _common(kind, pairs, gates, shots, price, program_sets):
    qubits = sorted({qubit for pair in pairs for qubit in pair})
    graph = {q: [str(a + b - q) for a, b in pairs if q in (a, b)] for q in qubits}
    sample = {"name": "Sample", "observables": ["z"], "minShots": shots[0], "maxShots": shots[1]}
    actions = {
        "braket.ir.openqasm.program": {
            "supportedOperations": ["rx", "ry", "rz", "cz", "cnot", "h", "x", "i"],
            "supportedPragmas": ["verbatim"],
            "supportedResultTypes": [sample],
        }
    }
    if program_sets:
        limits = dict(zip(["maximumExecutables", "maximumTotalShots"], program_sets, strict=True))
        actions["braket.ir.openqasm.program_set"] = limits
    is_full = 2 * len(pairs) == len(qubits) * (len(qubits) - 1)
    return _header(f"{kind}.{kind}_device_capabilities") | {
        "service": {
            "executionWindows": [],
            "shotsRange": shots,
            "deviceCost": {"price": price, "unit": "shot"},
        },
        "action": {k: v | {"version": ["1"], "actionType": k} for k, v in actions.items()},
        "deviceParameters": {},
        "paradigm": {
            "connectivity": {"fullyConnected": is_full, "connectivityGraph": graph},
            "qubitCount": len(qubits),
            "nativeGateSet": gates,
        },
    }


def superconducting(gates=("prx", "cz"), program_sets=(20, 5000), pairs=LADDER, seed=0):
    """The last of `gates` entangles. The qubits count from 1."""
    rng = np.random.default_rng(seed)

    def fidelity(name, most):
        return {"fidelityType": {"name": name}, "fidelity": 1 - rng.uniform(most / 4, most)}

    time = {"value": 3e-5, "unit": "S"}
    found = _common("iqm", pairs, list(gates), [1, 4000], 0.002, program_sets)
    ones = {
        qubit: {
            "T1": time,
            "T2": time,
            "oneQubitFidelity": [
                fidelity("RANDOMIZED_BENCHMARKING", 0.004),
                fidelity("READOUT", 0.04),
            ],
        }
        for qubit in found["paradigm"]["connectivity"]["connectivityGraph"]
    }
    twos = {
        f"{a}-{b}": {
            "twoQubitGateFidelity": [
                fidelity("INTERLEAVED_RANDOMIZED_BENCHMARKING", 0.02) | {"gateName": gates[-1]}
            ]
        }
        for a, b in pairs
    }
    tables = {"oneQubitProperties": ones, "twoQubitProperties": twos}
    header = _header("standardized_gate_model_qpu_device_properties")
    return json.dumps(found | {"standardized": header | tables})


def ion_trap(entangler="ZZ", program_sets=None, n_qubits=7):
    pairs = list(combinations(range(n_qubits), 2))
    found = _common("ionq", pairs, ["GPI", "GPI2", entangler], [100, 3000], 0.05, program_sets)
    fidelity = {"1Q": {"mean": 0.998}, "2Q": {"mean": 0.985}, "spam": {"mean": 0.98}}
    provider = {"fidelity": fidelity, "timing": {"T1": 10.0, "T2": 1.0}}
    return json.dumps(found | {"provider": _header("ionq.ionq_provider_properties") | provider})
