"""Rewrites the measurement as one that every device gets right, and applies register noise."""

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess, ProbabilityMP
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import ResultBatch

from pqc_embed._types import Array, Batch, Wire
from pqc_embed.circuits.votes import Vote
from pqc_embed.frontend.plan import Plan
from pqc_embed.frontend.steps.noise import RegisterNoise
from pqc_embed.lowering.parameters import without_tensors
from pqc_embed.lowering.tapes import single_tape

DENSE_Z = np.diag([1.0, -1.0])


def _expval_z(wire: Wire, dense: bool) -> MeasurementProcess:
    return qml.expval(qml.Hermitian(DENSE_Z, wire) if dense else qml.Z(wire))


def _exact(ops: list[Operator], asked: MeasurementProcess, survival: float, dense: bool) -> Batch:
    observable, offset, factor = asked.obs, 0.0, survival
    if isinstance(observable, qml.Projector) and np.shape(observable.data[0]) == (1,):
        # Every device measures and differentiates Z, and few do the same for a projector.
        asked, offset = _expval_z(observable.wires[0], dense), 0.5
        factor = factor * (-0.5 if observable.data[0][0] else 0.5)
    elif np.all(survival == 1):
        return single_tape(QuantumScript(ops, [asked]))
    elif isinstance(asked, ProbabilityMP):
        offset = (1 - survival) / 2 ** len(asked.wires)
    else:
        offset = (1 - survival) * np.mean(observable.eigvals()).real
    return [QuantumScript(ops, [asked])], lambda results: offset + factor * results[0]


@qml.transform
def read_out(tape: QuantumScript, plan: Plan) -> Batch:
    """With shots, ask for probabilities, which a device takes from plain shots.

    For an expectation value, Qiskit would choose its own number of shots and mitigate errors.
    """
    ops, (asked,), shots, survival = tape.operations, tape.measurements, tape.shots.total_shots, 1.0
    if isinstance(ops[-1], RegisterNoise):
        ops, survival = ops[:-1], ops[-1].survival
    if not shots:
        return _exact(ops, asked, survival, plan.capabilities.roots)

    counts_votes = isinstance(ops[-1], Vote) and not plan.whole_dataset

    def estimate(results: ResultBatch) -> Array:
        found, rng = np.asarray(results[0]), plan.rng
        # The result is a mean over all the votes that the runs can form, and not a count of shots.
        if counts_votes:
            found = survival * found + (1 - survival) / 2
        elif np.any(survival < 1):  # A shot that does not survive gives random bits.
            kept = rng.binomial(np.rint(found * shots).astype(int), np.expand_dims(survival, -1))
            uniform = np.full(found.shape[-1], 1 / found.shape[-1])
            found = (kept + rng.multinomial(shots - kept.sum(axis=-1), uniform)) / shots
        if isinstance(asked, ProbabilityMP):
            return found
        return np.asarray(found @ np.real(without_tensors(asked.obs).eigvals()))

    ops = ops if asked.obs is None else ops + asked.obs.diagonalizing_gates()
    return [QuantumScript(ops, [qml.probs(wires=asked.wires)], shots)], estimate
