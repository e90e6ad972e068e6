"""Traces out an index register that nothing touches."""

import pennylane as qml
from pennylane.tape import QuantumScript

from pqc_embed._types import Batch
from pqc_embed.circuits.encodings import IndexedDataset
from pqc_embed.circuits.votes import Vote
from pqc_embed.execution.setup import Setup, alone

# An index register joins all qubits in one cluster. If nothing later touches it, then past this
# width the tree device gets the state with the index traced out, which gives the same results.
_INDEXED_WIRES = 7


@qml.transform
def trace_index(tape: QuantumScript, setup: Setup) -> Batch:
    first, (measurement,) = tape.operations[0], tape.measurements
    if setup.can.takes_dataset and isinstance(first, IndexedDataset):
        index, gates = set(first.wires[len(first.columns) :]), tape.operations[1:]
        idle = measurement.wires and all(index.isdisjoint(x.wires) for x in (*gates, measurement))
        if idle and (len(first.wires) > _INDEXED_WIRES or Vote in map(type, gates)):
            tape = tape.copy(operations=[first.mixture, *gates])
    return alone(tape)
