"""Backends for the Qiskit device, with shots so even that gradients can be checked."""

from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.result.models import ExperimentResultData
from qiskit_aer import AerSimulator
from qiskit_aer.library import SaveProbabilities
from qiskit_ibm_runtime import SamplerV2

GOLDEN = (5**0.5 - 1) / 2


def _saving(circuit):
    """Return the circuit with its measurements replaced by a record of their probabilities."""
    saving, read = circuit.copy_empty_like(), {}
    for step in circuit.data:
        if step.name == "measure":
            read[circuit.find_bit(step.clbits[0]).index] = step.qubits[0]
        elif step.name not in ("barrier", "delay"):
            assert set(step.qubits).isdisjoint(read.values()), "A gate follows a measurement."
            saving.append(step, copy=False)
    assert sorted(read) == list(range(circuit.num_clbits)), "A bit is never written."
    saving.append(SaveProbabilities(len(read)), [read[bit] for bit in sorted(read)])
    return saving


@cache
def _aer_target():
    return AerSimulator().target


class EvenAer(AerSimulator):
    """Aer binds and simulates as usual, but a frequency errs by a few shots, not by their root.

    Shot k falls at the fractional part of k times the golden ratio in the cumulative distribution.
    Any run of consecutive shots is then even too, as the parts of a shot vector need.
    """

    @property
    def target(self):
        """Aer would make it anew each time that it is asked, which takes longer than a circuit."""
        return _aer_target() if self._target is None else self._target

    def run(self, circuits, parameter_binds=None, **options):
        circuits = [circuits] if isinstance(circuits, QuantumCircuit) else circuits
        shots = options.get("shots", self.options.shots)
        options |= {"shots": 1, "memory": False}
        if any("reset" in circuit.count_ops() for circuit in circuits):
            options["method"] = "density_matrix"  # A state vector would follow one outcome.
        job = super().run(list(map(_saving, circuits)), parameter_binds, **options)
        for k, experiment in enumerate(job.result().results):
            # The sequence goes on, as a device may share one row's shots among several circuits.
            places = (0.5 + GOLDEN * np.arange(k * shots, (k + 1) * shots)) % 1
            assert experiment.success, experiment.status
            edges = np.cumsum(experiment.data.probabilities.clip(0))
            outcomes = np.searchsorted(edges / edges[-1], places, side="right")
            names = np.array(list(map(hex, range(len(edges)))), object)
            counts = zip(names, np.bincount(outcomes).tolist(), strict=False)
            experiment.shots = shots
            experiment.data = ExperimentResultData(
                counts={name: count for name, count in counts if count},
                memory=names[outcomes].tolist(),
            )
        return job


@cache
def _chip(gate, n_qubits):
    """Return a line of qubits with IBM's basis. As on IBM's chips, an ECR gate has a direction."""
    pairs = [[k, k + 1] for k in range(n_qubits - 1)]
    pairs += [pair[::-1] for pair in pairs] if gate == "cz" else []
    return GenericBackendV2(n_qubits, ["id", "rz", "sx", "x", gate], coupling_map=pairs, seed=0)


def backend(mode, n_wires, real_shots=False):
    """Return the `backend` for one of QISKIT_MODES. A chip has an ancilla's and two idle qubits."""
    kind = AerSimulator if real_shots else EvenAer
    if mode.endswith("chip"):
        return kind.from_backend(_chip(mode.split()[0], n_wires + 3), noise_model=None)
    return SamplerV2(kind()) if mode == "Runtime" else kind()
