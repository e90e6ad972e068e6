"""One Iris gradient with shots: on our Qiskit device, on qiskit.aer, and by hand on SamplerV2."""

import argparse
import time
from pathlib import Path

import numpy as np
import pennylane as qml
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2

import pqc_embed as pe
from pqc_embed.experiments import problems
from pqc_embed.experiments.output import new_figure, print_table, save

ANSATZ = pe.Hierarchical(4)
WEIGHTS = qml.numpy.array(0.1 * np.arange(1, 22))
SHOTS_PER_ROW = 10
# Every contender gets one thread: on a busy machine, more make small circuits far slower.
THREADS = {"max_parallel_threads": 1}


def by_hand(data):
    """Return the gradient as a Qiskit user would write it, with the circuits built once."""
    row, weights = ParameterVector("a", 5), ParameterVector("w", ANSATZ.n_weights)
    label, ancilla, output = 4, 5, ANSATZ.output_wire
    circuits = []
    for tested in [-1, *range(ANSATZ.n_weights)]:  # The cost, then each derivative.
        circuit = QuantumCircuit(6, 1)
        for qubit, turn in enumerate(row):
            circuit.ry(turn, qubit)
        for kind, qubits, weight in ANSATZ.gates:
            if weight is None:
                circuit.cx(*qubits)
                continue
            getattr(circuit, kind.__name__.lower())(weights[weight], *qubits)
            if weight == tested:
                circuit.h(ancilla)
                (circuit.cx if kind is qml.RX else circuit.cz)(ancilla, *qubits)
        circuit.cx(label, output)
        if tested >= 0:
            circuit.cz(ancilla, output)
            circuit.h(ancilla)
            circuit.rx(np.pi / 2, ancilla)
        circuit.measure(ancilla if tested >= 0 else output, 0)
        circuits.append(circuit)
    sampler = SamplerV2(seed=0, options={"backend_options": THREADS})

    def gradient(at):
        values = np.c_[2 * data.angles, np.pi * data.labels, np.tile(at, (len(data), 1))]
        results = sampler.run([(each, values) for each in circuits], shots=SHOTS_PER_ROW).result()
        return np.array([0.5 - result.data.c.array.mean() for result in results])[1:]

    return gradient


def main(quick, output):
    data = problems.iris()
    if quick:
        data = pe.Dataset(data.angles[[0, -1]], data.labels[[0, -1]])

    def through(device):
        shots = SHOTS_PER_ROW * len(data)
        return qml.grad(pe.cost_qnode(ANSATZ, data, device=device, shots=shots, seed=0))

    exact = qml.grad(pe.cost_qnode(ANSATZ, data, device="pqc_embed.tree"))(WEIGHTS)
    repeats = 1 if quick else 3
    plugin = qml.device("qiskit.aer", wires=6, backend=AerSimulator(**THREADS), seed_simulator=1)
    contenders = {
        "pqc_embed.qiskit": (through("pqc_embed.qiskit"), repeats),
        "SamplerV2 by hand": (by_hand(data), repeats),
        "qiskit.aer": (through(plugin), 1),
    }
    records = []
    for name, (gradient, runs) in contenders.items():
        seconds = []
        for _ in range(runs):
            start = time.perf_counter()
            found = gradient(WEIGHTS)
            seconds.append(time.perf_counter() - start)
        error = float(np.sqrt(np.mean((found - exact) ** 2)))
        records.append({"device": name, "first s": seconds[0], "best s": min(seconds)})
        records[-1] |= {"ratio to ours": min(seconds) / records[0]["best s"], "rms error": error}
    print_table(records)
    figure, ax = new_figure(1, 1)
    ax.barh(list(contenders), [record["best s"] for record in records], log=True)
    ax.set_xlabel("seconds for one gradient")
    save(figure, records, output, "hardware")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--output", type=Path, default="output")
    main(**vars(parser.parse_args()))
