"""Fits a wide circuit on few qubits. It comes after the noise, so its resets are noiseless."""

import pennylane as qml
from pennylane.tape import QuantumScript

from pqc_embed._types import Batch
from pqc_embed.frontend.capabilities import RESETTING
from pqc_embed.frontend.plan import Plan
from pqc_embed.lowering.tapes import single_tape
from pqc_embed.transforms.qubit_reuse import reused


def _has_outgrown_device(tape: QuantumScript, plan: Plan) -> bool:
    """The builder made room for one copy of the model, but a user's transform gets them all."""
    if not (plan.cut or (plan.one_copy and plan.placement is None)):
        return False
    n_wires, capabilities = len(tape.wires), plan.capabilities
    room = len(plan.wires or ()) or capabilities.chip_qubits or n_wires
    can_reuse = plan.asked_reuse == "auto" and capabilities.resets(tape.shots.total_shots)
    if not can_reuse:
        capabilities.check_memory(n_wires)
    return can_reuse and (n_wires > room or not capabilities.holds(n_wires))


@qml.transform
def reuse(tape: QuantumScript, plan: Plan) -> Batch:
    if not (plan.reuse or _has_outgrown_device(tape, plan)):
        return single_tape(tape)
    if not plan.capabilities.resets(tape.shots.total_shots):
        raise ValueError(
            f"`shots` must be a number to reuse qubits on {plan.capabilities.name}. {RESETTING}"
        )
    narrow = reused(tape, plan.wires, plan.capabilities.reset or "channel")
    # A feature map may need more qubits than the builder foresaw.
    plan.capabilities.check_memory(len(narrow.wires))
    return single_tape(narrow)
