"""Refuses a circuit that the device would get wrong, or could not hold."""

import pennylane as qml
from pennylane.tape import QuantumScript

from pqc_embed._types import Batch
from pqc_embed.circuits.gates import plain_gates
from pqc_embed.circuits.rows import MixedDataset, Preparation
from pqc_embed.execution.capabilities import USE_TREE
from pqc_embed.execution.setup import Setup, alone


@qml.transform
def check(tape: QuantumScript, setup: Setup) -> Batch:
    can = setup.can
    if not tape.shots and not can.exact:
        raise ValueError(
            f"`shots` must be a number on this {can.name} device, whose backend always samples, "
            "got None. Pass shots=1000, say, or use device='default.qubit' for exact results."
        )
    if can.state_base and not setup.reuse:  # A vote's gradient is wider than was foreseen.
        can.check_memory(len(tape.wires))
    if setup.backprop and can.state_base:  # It keeps every row's state after every gate.
        first, n_wires = tape.operations[0], setup.width(tape)
        n_rows = len(first.turns) if isinstance(first, MixedDataset) else tape.batch_size or 1
        large = n_rows * can.state_bytes(n_wires) > 2**20
        if large and any(map(qml.math.requires_grad, tape.data)):
            gates = plain_gates([op for op in tape.operations if not isinstance(op, Preparation)])
            remedy = f"{USE_TREE}, or a diff_method other than backprop."
            can.check_memory(n_wires, 2 * n_rows * sum(1 for _ in gates), remedy)
    return alone(tape)
