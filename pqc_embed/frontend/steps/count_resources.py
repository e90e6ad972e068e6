"""Counts the circuits that are run, the gradient's included, and holds them to a limit."""

import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess, ProbabilityMP
from pennylane.tape import QuantumScript

from pqc_embed._types import Batch
from pqc_embed.circuits.hadamard_batch import n_circuits
from pqc_embed.frontend.copies.votes import runs_per_shot
from pqc_embed.frontend.plan import Plan
from pqc_embed.frontend.resource_counter import count_circuits, has_limit
from pqc_embed.lowering.pauli_sums import sampled_sum
from pqc_embed.lowering.tapes import single_tape


def _with_basis(m: MeasurementProcess) -> MeasurementProcess:
    """Name the basis of plain probabilities, so that they count as a measurement of their own.

    PennyLane's devices spend separate shots on probabilities that name no observable.
    """
    bare = isinstance(m, ProbabilityMP) and m.obs is None and m.mv is None and m.wires
    return qml.probs(op=qml.prod(*map(qml.Z, m.wires))) if bare else m


def _by_basis(tape: QuantumScript) -> Batch:
    """Split a tape by basis. A device spends the shots on each, and a limit must see them all."""
    several = len(tape.measurements) > 1
    sums = [m for m in tape.measurements if m.obs is not None and m.obs.arithmetic_depth]
    if not tape.shots or not (several or sums):
        return single_tape(tape)
    if any(m.obs is not None for m in tape.measurements):
        named = list(map(_with_basis, tape.measurements))
        tape = tape.copy(measurements=named, trainable_params=tape.trainable_params)
    if all(isinstance(m, ExpectationMP) or not isinstance(m.obs, qml.ops.Sum) for m in sums):
        return qml.transforms.split_non_commuting(tape)
    return single_tape(tape)  # The variance of a sum is measured in the sum's own eigenbasis.


@qml.transform
def count(tape: QuantumScript, plan: Plan) -> Batch:
    # The tree device samples the bases of a sum together, so they need only be counted.
    together = sampled_sum(tape) if has_limit() and plan.whole_dataset else None
    tapes, postprocess = _by_basis(tape) if has_limit() and not together else single_tape(tape)
    counted = tapes * len(together.bases) if together else tapes
    circuits = len(counted) * n_circuits(tape)
    shots = circuits * (tape.shots.total_shots or 0) * runs_per_shot(tape, plan)
    count_circuits(counted, circuits, shots)
    return tapes, postprocess
