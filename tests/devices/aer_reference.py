"""Aer's own exact answer for a transpiled circuit under a backend's noise, by density matrix."""

from copy import copy
from functools import cache, reduce

import numpy as np
from qiskit.quantum_info import Kraus
from qiskit_aer import AerSimulator
from qiskit_aer.library import SaveProbabilities
from qiskit_aer.noise import NoiseModel, QuantumError

_JOINED = {}


def _with_rare_terms_joined(error):
    terms = list(zip(error.circuits, error.probabilities, strict=True))
    rare = [(circuit, chance) for circuit, chance in terms if chance < 2e-10]
    total = sum(chance for _, chance in rare)
    if total < 1e-13:
        return error
    # The commonest term lends some of its chance, so that the joined one is not rare itself.
    (first, most), *others = sorted(
        (term for term in terms if term[1] >= 2e-10), key=lambda term: -term[1]
    )
    joined = QuantumError([(c, p / (total + 1e-9)) for c, p in [*rare, (first, 1e-9)]])
    as_one = Kraus(joined.to_quantumchannel()).to_instruction()
    circuit = first.copy_empty_like()
    circuit.append(as_one, circuit.qubits)
    return QuantumError([(first, most - 1e-9), *others, (circuit, total + 1e-9)])


def without_rare_terms(model, gates):
    """Return the same noise on these gates, in a form from which Aer drops nothing.

    Aer leaves out each term of an error whose chance is below 1e-10. On a good chip these add up to
    some 1e-8 of the trace.
    """
    found = copy(model)
    found._local_quantum_errors = {}
    for name, qubits in gates:
        if (error := model._local_quantum_errors.get(name, {}).get(qubits)) is not None:
            if error.id not in _JOINED:
                _JOINED[error.id] = _with_rare_terms_joined(error)
            found._local_quantum_errors.setdefault(name, {})[qubits] = _JOINED[error.id]
    return found


@cache
def model_of(chip):
    return NoiseModel.from_backend(chip)


def probabilities(circuit, model):
    """Return the chance of each outcome, with bit 0 as the most significant."""
    saving, read = circuit.copy_empty_like(), {}
    for step in circuit.data:
        if step.name == "measure":
            read[circuit.find_bit(step.clbits[0]).index] = circuit.find_bit(step.qubits[0]).index
        else:
            saving.append(step, copy=False)
    qubits = [read[bit] for bit in sorted(read)]
    saving.append(SaveProbabilities(len(qubits)), qubits[::-1])
    gates = {(g.name, tuple(circuit.find_bit(q).index for q in g.qubits)) for g in circuit.data}
    model = without_rare_terms(model, gates)
    options = {"fusion_enable": False, "zero_threshold": 0.0, "max_parallel_threads": 1}
    aer = AerSimulator(method="density_matrix", noise_model=model, **options)
    true = aer.run(saving, shots=1).result().data()["probabilities"]
    # Aer applies a readout error only to samples, so its matrices are applied here.
    errors = [model._local_readout_errors.get((q,), model._default_readout_error) for q in qubits]
    return true @ reduce(np.kron, [e.probabilities if e else np.eye(2) for e in errors])
