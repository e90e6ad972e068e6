"""Lists the gates of a hierarchical ansatz, block by block."""

from functools import lru_cache
from itertools import count

import numpy as np
import pennylane as qml

from pqc_embed._types import Array
from pqc_embed.circuits.layouts import PlainLayout, layers
from pqc_embed.lowering.own_operations import Gate, GateList

# A block is an Euler rotation on each qubit, then these gates. With XX, YY and ZZ, the rotations
# that open the next block complete the Cartan form of an arbitrary two-qubit unitary.
BLOCKS = {"euler": (qml.CNOT,), "general": (qml.IsingXX, qml.IsingYY, qml.IsingZZ)}


@lru_cache(maxsize=32)
def hierarchical_gates(n_qubits: int, layout: PlainLayout, block: str) -> GateList:
    """Return the gates in order. The last one is a rotation of the output qubit."""
    weight = count()

    def euler(qubit: int) -> list[Gate]:
        return [Gate(kind, (qubit,), next(weight)) for kind in (qml.RX, qml.RZ, qml.RX)]

    gates: list[Gate] = []
    output = 0
    for layer in layers(n_qubits, layout):
        for qubit in sorted(qubit for pair in layer for qubit in pair[:2]):
            gates += euler(qubit)
        for source, output, disentangler in layer:
            for kind in BLOCKS[block]:
                index = next(weight) if kind.num_params else None
                gates.append(Gate(kind, (source, output), index, not disentangler))
    return GateList([*gates, *euler(output)])


def partial_swap_angles(n_qubits: int, layout: PlainLayout) -> Array:
    """Return the starting angle of XX, YY and ZZ in each block that drops a qubit.

    With all three at t, the block passes on sin^2 t of the dropped qubit's Bloch vector and cos^2 t
    of the kept one's, plus a term in their cross product. The named layouts take half of each. Any
    other tree takes each in proportion to its leaves, so that all leaves have the same weight.
    """
    if isinstance(layout, str):
        return np.full(n_qubits - 1, np.pi / 4)
    leaves, shares = [1] * n_qubits, []
    for dropped, kept in layout:
        leaves[kept] += leaves[dropped]
        shares.append(leaves[dropped] / leaves[kept])
    return np.arcsin(np.sqrt(shares))
