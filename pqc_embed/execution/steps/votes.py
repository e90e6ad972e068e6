"""Spares a device the copies of a vote where it can, and otherwise spells them out."""

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.typing import ResultBatch

from pqc_embed._types import Array, Batch, Tensor
from pqc_embed.circuits.encodings import UnindexedDataset
from pqc_embed.circuits.rows import ProductState
from pqc_embed.circuits.votes import Vote, spelt_out
from pqc_embed.execution.setup import Setup, alone


@qml.transform
def spell_out_votes(tape: QuantumScript, setup: Setup) -> Batch:
    ops = tape.operations
    if Vote not in map(type, ops):
        return alone(tape)
    alike = not isinstance(setup.noise, qml.NoiseModel) and not isinstance(ops[0], UnindexedDataset)
    # A prediction ends with its vote, and so is a function of one copy's outcomes.
    prediction = isinstance(ops[0], ProductState) and isinstance(
        tape.measurements[0].obs, qml.Projector
    )
    if alike and (setup.can.takes_dataset or prediction):
        return alone(tape)
    return alone(QuantumScript(spelt_out(ops), tape.measurements, tape.shots))


def _majority(ones: int, shots: int, vote: Vote, rng: np.random.Generator) -> Array:
    bits = rng.permutation(shots * 3**vote.levels) < ones
    for _ in range(vote.levels):
        bits = bits.reshape(-1, 3).sum(axis=1) > 1
        bits ^= rng.random(len(bits)) < (1 - vote.lam) / 2
    return np.array([1 - bits.mean(), bits.mean()])


@qml.transform
def count_votes(tape: QuantumScript, setup: Setup) -> Batch:
    """Run one copy: once if that is exact, and otherwise for each vote of each shot."""
    vote, shots = tape.operations[-1], tape.shots.total_shots
    if not isinstance(vote, Vote) or setup.can.takes_dataset:
        return alone(tape)
    ops = [op for op in tape.operations if not isinstance(op, Vote)]
    runs = shots and shots * 3**vote.levels

    def tally(results: ResultBatch) -> Tensor:
        (found,) = results
        if not shots:  # It is the mean of Z.
            for _ in range(vote.levels):
                found = vote.lam * (3 * found - found**3) / 2
            return found
        ones = np.rint(np.ravel(found[..., 1]) * runs).astype(int)
        return np.reshape([_majority(n, shots, vote, setup.rng) for n in ones], np.shape(found))

    return [QuantumScript(ops, tape.measurements, runs)], tally
