"""The sizes at which a device or our own code changes method, and how often each size is drawn."""

from typing import NamedTuple


class Edge(NamedTuple):
    """`last` is the largest size that takes the first method. It and the next are both drawn."""

    unit: str
    last: int
    reason: str


# A circuit's wires count a cost's label, copies and index, but not the Hadamard test's ancilla.
EDGES = [
    # default.qubit, in devices/qubit/apply_operation.py, measure.py and default_qubit.py.
    Edge("wires", 12, "From 13 axes of state, default.qubit leaves einsum for other kernels."),
    Edge("wires", 11, "A batch is one of those axes, and so is the ancilla."),
    Edge("wires", 10, "A batch and the ancilla are two of them."),
    Edge("gate wires", 2, "default.qubit and default.mixed apply wider gates by tensordot."),
    Edge("MultiControlledX", 8, "Both simulators have a kernel of their own for a wider one."),
    Edge("GroverOperator", 8, "Both simulators have a kernel of their own for a wider one."),
    Edge("GroverOperator", 12, "default.qubit decomposes a wider one."),
    Edge("QFT", 5, "default.qubit decomposes a wider one."),
    Edge("sum", 7, "Both simulators measure a wider sum of overlapping terms as a sparse matrix."),
    # default.mixed, in devices/qubit_mixed/apply_operation.py.
    Edge("MultiRZ", 7, "Under PyTorch and JAX, default.mixed applies wider gates by tensordot."),
    # Ours.
    Edge("wires", 7, "_INDEXED_WIRES: the tree device gets a wider dataset without its index."),
    Edge("wires", 9, "_SUMMED_WIRES: the tree device gets wider mapped rows one by one."),
    Edge("wires", 14, "Past 1 MiB of states, two rows are checked for backpropagation's memory."),
    Edge("gate wires", 3, "The tree device and the rules of noise decompose wider gates."),
    Edge("QFT", 5, "The tree device takes no wider gate as a matrix."),
    Edge("MultiControlledX", 8, "lightning.qubit is given no wider gate as a matrix."),
    Edge("evolve", 8, "The evolution of a wider sum is not diagonalised."),
    Edge("MultiRZ", 10, "MAX_WIDTH: no wider reduced state goes from a state vector to a tail."),
    Edge("wires", 11, "BLOCK_QUBITS: the tree device sweeps a wider state vector in blocks."),
    Edge("wires", 12, "_SMALL_STATE_BYTES: a simulator runs the copies of a wider cost apart."),
    Edge("word", 12, "_MOST_WIRES: the joint readout does not sample a longer word's outcomes."),
    Edge("rows", 1, "A batch of one is sent to a device without its batch axis."),
    Edge("rows", 2, "The tree device allows more rows a larger workspace."),
    Edge("rows", 32, "TILE: the tree device needs a second tile for more rows."),
    Edge("qiskit wires", 10, "_MAX_SERIAL_QUBITS: Aer gets threads for a wider circuit."),
    Edge("qiskit wires", 12, "_MAX_DENSITY_QUBITS: Aer runs wider resets shot by shot."),
    Edge("qiskit wires", 13, "From 14 qubits, Aer fuses gates."),
]

# Each table maps a choice to its relative frequency. Small sizes are drawn most, to save time.
FAMILIES = {"narrow": 5, "medium": 1, "wide": 2, "qiskit": 2}
CORE, MAX_WIRES = 4, 16
WIDTHS = {
    "medium": {5: 1, 6: 1, 7: 2, 8: 2, 9: 2},
    "wide": {10: 20, 11: 22, 12: 26, 13: 20, 14: 6, 15: 3, 16: 3},
    "qiskit": {CORE: 140, 5: 20, 6: 12, 7: 6, 8: 4, 9: 2, 10: 3, 11: 3, 12: 3, 13: 3, 14: 1, 16: 1},
}
MANY_ROWS = 33

# The gates that span many wires, by their number of wires.
SPANS = {
    ("MultiControlledX", 8): 4,
    ("MultiControlledX", 9): 4,
    ("GroverOperator", 8): 2,
    ("GroverOperator", 9): 2,
    ("GroverOperator", 12): 2,
    ("GroverOperator", 13): 2,
    ("QFT", 5): 2,
    ("QFT", 6): 2,
    ("MultiRZ", 7): 2,
    ("MultiRZ", 8): 2,
    ("MultiRZ", 10): 1,
    ("MultiRZ", 11): 1,
    ("evolve", 8): 0.2,
    ("evolve", 9): 0.2,
}
LONG_OBSERVABLES = {("sum", 7): 1, ("sum", 8): 1, ("word", 12): 1, ("word", 13): 1}


def batches(family, width):
    """Return the frequencies of the numbers of rows."""
    many = 0.2 if width > 13 or family == "qiskit" else 0.6
    return {1: 3, 2: 6, 3: 4, MANY_ROWS: many}
