"""Fits a wide circuit on few qubits. It comes after the noise, so its resets are noiseless."""

import pennylane as qml
from pennylane.tape import QuantumScript

from pqc_embed._types import Batch
from pqc_embed.execution.capabilities import RESETTING
from pqc_embed.execution.setup import Setup, alone
from pqc_embed.rewriting.reuse import reused


@qml.transform
def reuse(tape: QuantumScript, setup: Setup) -> Batch:
    if not setup.reuse:
        return alone(tape)
    if not setup.can.resets(tape.shots.total_shots):
        raise ValueError(
            f"`shots` must be a number to reuse qubits on {setup.can.name}. {RESETTING}"
        )
    narrow = reused(tape, setup.wires, setup.can.reset or "channel")
    setup.can.check_memory(len(narrow.wires))  # A feature map may need more than was foreseen.
    return alone(narrow)
