"""Counts the circuits that are run, the gradient's included, and holds them to a limit."""

import pennylane as qml
from pennylane.measurements import MeasurementProcess, ProbabilityMP
from pennylane.tape import QuantumScript

from pqc_embed._types import Batch
from pqc_embed.circuits.hadamard_batch import n_circuits
from pqc_embed.frontend.copies.votes import runs_per_shot
from pqc_embed.frontend.plan import Plan
from pqc_embed.frontend.resource_counter import count_circuits, has_limit
from pqc_embed.lowering.bases import (
    by_basis,
    has_several_terms,
    sampled_sum,
    shared_out,
    single_word,
)
from pqc_embed.lowering.tapes import single_tape


def _with_basis(m: MeasurementProcess) -> MeasurementProcess:
    """Name the basis of plain probabilities, so that they count as a measurement of their own.

    PennyLane's devices spend separate shots on probabilities that name no observable.
    """
    bare = isinstance(m, ProbabilityMP) and m.obs is None and m.mv is None and m.wires
    return qml.probs(op=qml.prod(*map(qml.Z, m.wires))) if bare else m


def _n_bases(tape: QuantumScript, plan: Plan) -> int:
    """Return how many circuits a chip makes of a tape."""
    from pqc_embed.vendors.qiskit.measurements import checked

    return len(shared_out(checked(tape, plan.wires))[0])


@qml.transform
def count(tape: QuantumScript, plan: Plan) -> Batch:
    tapes, postprocess = single_tape(tape)
    counted = tapes
    # A device spends the shots on each basis. A chip's bill, and any limit, must see them all.
    if plan.capabilities.reads_words and tape.shots:
        is_plain = not has_several_terms(tape) and all(
            m.obs is None or single_word(m) for m in tape.measurements
        )
        counted = tapes if is_plain else [tape] * _n_bases(tape, plan)
    elif has_limit() and tape.shots:
        # The tree device samples the bases of a sum together, so they need only be counted.
        together = sampled_sum(tape) if plan.whole_dataset else None
        if not together and has_several_terms(tape):
            if any(m.obs is not None for m in tape.measurements):
                tape = tape.copy(measurements=list(map(_with_basis, tape.measurements)))
            tapes, postprocess = by_basis(tape)
        counted = list(tapes) * (len(together.bases) if together else 1)
    circuits = len(counted) * n_circuits(tape)
    shots = circuits * (tape.shots.total_shots or 0) * runs_per_shot(tape, plan)
    count_circuits(counted, circuits, shots)
    return tapes, postprocess
