"""Draws the shots of a transpiled circuit under its noise, on the engine of the tree device."""

from itertools import accumulate, pairwise

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from pqc_embed._types import Array
from pqc_embed.simulator import executable, pauli_transfer
from pqc_embed.simulator.gate_fusion import MAX_WIDTH, schedule
from pqc_embed.simulator.program import Gate, Inputs, Piece, Program
from pqc_embed.vendors.qiskit.noise_matrices import NoiseMatrices
from pqc_embed.vendors.qiskit.noisy_gates import NoisyGates
from pqc_embed.vendors.qiskit.transpiled import Transpiled


def _independent_bits(circuit: Transpiled) -> list[dict[int, int]]:
    """Return the wire of each bit, in groups that no gates join. Those are drawn apart."""
    joined, wire_of = DisjointSet(), dict[int, int]()
    for _, wires, clbits, _ in circuit.outline():
        if len(wires) > 1 or clbits:
            for wire in wires:
                joined.add(wire)
                joined.merge(wires[0], wire)
            wire_of.update(zip(clbits, wires, strict=False))
    groups: dict[int, dict[int, int]] = {}
    for bit, wire in sorted(wire_of.items()):
        groups.setdefault(joined[wire], {})[bit] = wire
    return list(groups.values())


def fits(circuit: Transpiled, spare_qubits: int = 0) -> bool:
    """Whether the circuit's clusters stay small enough to be quick, with some qubits to spare."""
    if circuit.largest_cluster is None:
        any_gate = pauli_transfer.ROTATIONS["ZZ"]
        gates = [Gate(any_gate, each.qubits) for each in circuit.outline() if len(each.qubits) > 1]
        ends = (tuple((w, (0, 3)) for w in own.values()) for own in _independent_bits(circuit))
        circuit.largest_cluster = max((schedule(gates, e, {}).largest for e in ends), default=1)
    return circuit.largest_cluster <= 4 ** (MAX_WIDTH - spare_qubits)


def _only_prepares(circuit: Transpiled) -> Array:
    """Return for each parameter whether it is found only in the first rotations of qubits."""
    started, later = set[int](), set[int]()
    for _, wires, _, parameters in circuit.outline():
        if len(wires) > 1 or wires[0] in started:
            later.update(parameters)
        started.update(wires)
    return np.array([number not in later for number in circuit.columns], bool)


def _moments(compiled: executable.Executable, table: Array, per_row: Array) -> Array:
    """Return each row's outputs. Neighbours with the same weights run together."""
    weights, rows = table[:, ~per_row], table[:, per_row]
    changes = 1 + np.flatnonzero((weights[1:] != weights[:-1]).any(axis=1))
    stretches = pairwise([0, *changes, len(table)])
    return np.concatenate([compiled.values(Inputs(weights[a], rows[a:b])) for a, b in stretches])


def sample(
    circuit: Transpiled,
    noise: NoiseMatrices,
    table: Array,
    shots: int,
    rng: np.random.Generator,
) -> list[Array]:
    """Return the bits by shot, for each row of parameters in `table`."""
    per_row, groups = _only_prepares(circuit), list(map(list, _independent_bits(circuit)))
    listing = NoisyGates(circuit, noise.model_key, circuit.columns, noise)
    program = Program(
        inputs=tuple([(1, each) for each in per_row.tolist()]),
        operations=((Piece(listing, tuple(range(circuit.n_bits)), range(len(per_row))),),),
        requests=tuple(((0,), tuple((bit, (0, 3)) for bit in bits)) for bits in groups),
    )
    compiled, edges = executable.compile(program), list(accumulate(2 ** len(g) for g in groups))
    found, size = np.zeros((len(table), shots, circuit.n_bits), bool), max(1, 2**22 // edges[-1])
    for start in range(0, len(table), size):
        moments = _moments(compiled, table[start : start + size], per_row)
        for bits, own in zip(groups, np.split(moments, edges[:-1], axis=1), strict=True):
            for row, chances in enumerate(pauli_transfer.walsh(own).clip(0), start):
                outcomes = rng.choice(len(chances), shots, p=chances / chances.sum())
                found[row][:, bits] = outcomes[:, None] >> np.arange(len(bits))[::-1] & 1
    return list(found)
