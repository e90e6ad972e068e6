"""Refuses a circuit that the device would get wrong, or could not hold."""

from itertools import dropwhile

import pennylane as qml
from pennylane.tape import QuantumScript

from pqc_embed._types import Batch
from pqc_embed.circuits.row_preparation import MixedDataset
from pqc_embed.frontend.advice import where_to_run
from pqc_embed.frontend.capabilities import TREE, Capabilities
from pqc_embed.frontend.plan import Plan
from pqc_embed.lowering.own_operations import Preparation
from pqc_embed.lowering.parameters import is_traced
from pqc_embed.lowering.plain_gates import plain_gates
from pqc_embed.lowering.tapes import single_tape


def _n_kept_states(tape: QuantumScript, plan: Plan) -> int:
    """Return how many gates the simulator applies, from the first trainable one on."""
    count = 0
    for op in dropwhile(lambda op: not is_traced(op), tape.operations):
        is_given = op is tape[0] and isinstance(op, qml.StatePrep)
        is_matrix = isinstance(op, qml.QubitUnitary) and plan.noise is None
        if not isinstance(op, Preparation):
            count += 1 if is_given or is_matrix else sum(1 for _ in plain_gates([op]))
    return count


def check_shots(capabilities: Capabilities, shots: object) -> None:
    if shots and not capabilities.samples:
        raise ValueError(
            f"`shots` must be None on {capabilities.name}, which gives only exact results, got "
            f"{shots}. Leave them out, or use device={TREE!r}."
        )


@qml.transform
def check(tape: QuantumScript, plan: Plan) -> Batch:
    capabilities = plan.capabilities
    check_shots(capabilities, tape.shots.total_shots)
    if not tape.shots and not capabilities.exact:
        raise ValueError(
            f"`shots` must be a number on this {capabilities.name} device, whose backend always "
            "samples, got None. Pass shots=1000, say, or use device='default.qubit' for exact "
            "results."
        )
    # The gradient of a vote is wider than the circuit that the builder checked.
    if capabilities.state_base and not (
        plan.reuse or plan.cut or capabilities.holds(len(tape.wires))
    ):
        capabilities.check_memory(
            len(tape.wires), remedy=where_to_run(tape, lambda: len(tape.wires))
        )
    # Backpropagation keeps every row's state after every gate that depends on a weight.
    if plan.backprop and capabilities.state_base:
        first, n_wires = tape.operations[0], plan.width(tape)
        n_rows = len(first.angles) if isinstance(first, MixedDataset) else tape.batch_size or 1
        large = n_rows * capabilities.state_bytes(n_wires) > 2**20
        if large and any(map(qml.math.requires_grad, tape.data)):
            remedy = f"Use another diff_method than backprop, or device={TREE!r}, which needs less."
            capabilities.check_memory(n_wires, 2 * n_rows * _n_kept_states(tape, plan), remedy)
    return single_tape(tape)
