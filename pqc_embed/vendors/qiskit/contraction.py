"""Draws the shots of a transpiled circuit under its noise, on the engine of the tree device."""

from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from pqc_embed._types import Array
from pqc_embed.simulator import executable, pauli_transfer
from pqc_embed.simulator.gate_fusion import MAX_WIDTH, schedule
from pqc_embed.simulator.program import Gate, Inputs, Piece, Program
from pqc_embed.vendors.qiskit.noise_matrices import NoiseMatrices
from pqc_embed.vendors.qiskit.noisy_gates import NoisyGates, on_wires
from pqc_embed.vendors.qiskit.targets import read_target


def fits(circuit: QuantumCircuit, spare_qubits: int = 0) -> bool:
    """Whether the circuit's clusters stay small enough to be quick, with some qubits to spare."""
    steps, any_gate = list(on_wires(circuit)), pauli_transfer.ROTATIONS["ZZ"]
    gates = [Gate(any_gate, wires) for _, wires in steps if len(wires) > 1]
    ends = tuple((wires[0], (0, 3)) for gate, wires in steps if gate.clbits)
    return schedule(gates, ends, {}).largest <= 4 ** (MAX_WIDTH - spare_qubits)


def _only_prepares(circuit: QuantumCircuit) -> Array:
    """Return for each parameter whether it is found only in the first rotations of qubits."""
    started, later = set[object](), set[Parameter]()
    for each in circuit.data:
        if each.name == "reset":
            started.difference_update(each.qubits)
        elif each.is_parameterized() or len(each.qubits) > 1:
            if len(each.qubits) > 1 or not started.isdisjoint(each.qubits):
                later.update(p for angle in each.params for p in getattr(angle, "parameters", ()))
            started.update(each.qubits)
    return np.array([parameter not in later for parameter in circuit.parameters], bool)


def _probabilities(compiled: executable.Executable, table: Array, per_row: Array) -> Array:
    """Return each row's chance of each outcome. Neighbours with the same weights run together."""
    weights, rows = table[:, ~per_row], table[:, per_row]
    changes = 1 + np.flatnonzero((weights[1:] != weights[:-1]).any(axis=1))
    stretches = pairwise([0, *changes, len(table)])
    values = np.concatenate([compiled.values(Inputs(weights[a], rows[a:b])) for a, b in stretches])
    found = pauli_transfer.walsh(values).clip(0)
    return found / found.sum(axis=1, keepdims=True)


def sample(
    circuit: QuantumCircuit,
    noise: NoiseMatrices,
    table: Array,
    shots: int,
    rng: np.random.Generator,
) -> list[list[str]]:
    """Return the shots for each row of parameters in `table`, in hexadecimal as Aer does."""
    calibration = None if noise.target is None else read_target(noise.target)
    per_row, n_bits = _only_prepares(circuit), circuit.num_clbits
    numbers, bits = range(len(per_row)), tuple(range(n_bits))
    listing = NoisyGates((id(circuit), noise.model_key, calibration), circuit, numbers, noise)
    program = Program(
        inputs=tuple((1, each) for each in per_row.tolist()),
        operations=((Piece(listing, bits, numbers),),),
        requests=(((0,), tuple((bit, (0, 3)) for bit in bits)),),
    )
    compiled, found, size = executable.compile(program), [], max(1, 2**22 >> n_bits)
    for start in range(0, len(table), size):
        for chances in _probabilities(compiled, table[start : start + size], per_row):
            outcomes, places = np.unique(
                rng.choice(len(chances), shots, p=chances), return_inverse=True
            )
            # Qiskit's bit 0 is the least significant.
            names = [hex(int(f"{outcome:0{n_bits}b}"[::-1], 2)) for outcome in outcomes]
            found.append(np.array(names, object)[places].tolist())
    return found
