"""Marks each circuit with the qubits that its tree was grown on, so that all have one layout."""

import pennylane as qml
from pennylane.tape import QuantumScript

from pqc_embed._types import Batch
from pqc_embed.frontend.plan import Plan
from pqc_embed.lowering.tapes import single_tape


@qml.transform
def place_on_chip(tape: QuantumScript, plan: Plan) -> Batch:
    if plan.placement is None or plan.reuse or not plan.capabilities.chip_qubits:
        return single_tape(tape)
    return single_tape(tape.copy(operations=[*tape.operations, plan.placement]))
