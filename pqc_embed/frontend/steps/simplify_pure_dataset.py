"""Hands a pure dataset to the device in the form that it runs fastest."""

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pqc_embed._types import Batch
from pqc_embed.circuits.dataset_encodings import IndexedDataset, UnindexedDataset
from pqc_embed.circuits.votes import Vote
from pqc_embed.frontend.plan import Plan
from pqc_embed.lowering.tapes import single_tape
from pqc_embed.lowering.walker import decompose

# An index register joins all qubits in one cluster. If nothing later touches it, then past this
# width the tree device gets the state with the index traced out, which gives the same results.
_INDEXED_WIRES = 7


def _is_one_state(op: Operator) -> bool:
    return isinstance(op, UnindexedDataset) or (isinstance(op, IndexedDataset) and bool(op.mapped))


@qml.transform
def simplify_pure_dataset(tape: QuantumScript, plan: Plan) -> Batch:
    first, (measurement,) = tape.operations[0], tape.measurements
    if plan.whole_dataset and isinstance(first, IndexedDataset):
        index, gates = set(first.wires[len(first.columns) :]), tape.operations[1:]
        idle = measurement.wires and all(index.isdisjoint(x.wires) for x in (*gates, measurement))
        if idle and (len(first.wires) > _INDEXED_WIRES or Vote in map(type, gates)):
            tape = tape.copy(operations=[first.mixture, *gates])
    elif plan.capabilities.state_base and _is_one_state(first):
        # A simulator loads a state directly only if it comes first, and would otherwise make gates.
        tape = tape.copy(operations=[*decompose(first), *tape.operations[1:]])
    return single_tape(tape)
