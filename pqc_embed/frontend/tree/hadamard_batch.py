"""Computes all the Hadamard-test circuits of an ansatz in one forward and one backward pass.

Each circuit inserts a controlled generator after one rotation, and then leaves the ancilla alone
until the closing gates. In between, the part of the state that goes with the ancilla's Pauli
component a evolves like a state of the other qubits, to which a linear map L_a was applied just
after the rotation. The measured results need only L_Y and L_I:

    - L_Y is a multiple of the derivative of the rotation itself.
    - L_I is not, so a gate I + sin(t) (L_I - I) is inserted after the rotation, with t = 0.
      This gate does nothing, but its derivative with respect to t is L_I - I.

Both terms therefore follow from the gradient of <Z> on the readout qubit, which one backward pass
gives for all rotations at once.
"""

from functools import lru_cache
from itertools import product

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import Result

from pqc_embed._types import Array, Wire
from pqc_embed.circuits.ansatz import Layout
from pqc_embed.circuits.hadamard_batch import WORDS, controlled_generator
from pqc_embed.circuits.noise import with_channels
from pqc_embed.circuits.votes import Vote
from pqc_embed.frontend.tree.conversion import Gate, Piece, Structure, fixed_gates, layout_gates
from pqc_embed.frontend.tree.measurements import Reading
from pqc_embed.lowering.own_operations import PAULI_ROTATIONS
from pqc_embed.simulator import pauli_transfer
from pqc_embed.simulator.engine import Run
from pqc_embed.simulator.planner import StatePlan, plan_for
from pqc_embed.simulator.state_engine import StateRun, run_of


def _transfer(ops: list[Operator], wires: list[Wire]) -> Array:
    """Return the Pauli transfer matrix of the whole sequence `ops` on `wires`."""
    total = np.eye(4 ** len(wires))
    for gate in fixed_gates(ops):
        entries, values = pauli_transfer.sparse(
            gate.kind, tuple(map(wires.index, gate.wires)), len(wires)
        )
        matrix = np.zeros_like(total)
        matrix[entries[:, 0], entries[:, 1]] = values
        total = matrix @ total
    return total


@lru_cache(maxsize=64)
def _ancilla_maps(word: str, lam: float) -> tuple[float, pauli_transfer.Kind]:
    """Return the ratio of L_Y to the rotation's derivative, and the gate I + sin(t) (L_I - I)."""
    ancilla, size = len(word), 4 ** len(word)
    gates = controlled_generator(dict(enumerate(word)), ancilla)
    matrix = _transfer(list(with_channels(gates, lam)) if lam < 1 else gates, [*range(ancilla + 1)])
    # The ancilla starts in |0>, whose Pauli coefficients are (1, 0, 0, 1).
    maps = matrix.reshape(size, 4, size, 4) @ [1, 0, 0, 1]
    derivative, identity = pauli_transfer.rotation(word).terms[2], np.eye(size)
    scale = np.vdot(maps[:, 2], derivative) / np.vdot(derivative, derivative)
    return float(scale), pauli_transfer.Kind(
        np.array([identity, 0 * identity, maps[:, 0] - identity])
    )


def _gates_with_own_slots(
    piece: Piece, offset: int, ansatz: Layout, lam: float, marginal: bool
) -> list[Gate]:
    """Return the ansatz's gates, with a separate angle for every rotation.

    Rotations that share a weight thus get separate derivatives. If `marginal` is set, the gate for
    L_I follows each rotation, and takes its angle from the second half of the piece's angles.
    """
    result, slot = [], offset
    words = iter(
        [PAULI_ROTATIONS[g.kind.__name__] for g in ansatz.gates if g.weight is not None]
        * (len(piece.wires) // ansatz.n_qubits)
    )
    for gate in layout_gates(piece, 0, ansatz, lam):
        if gate.slot < 0:
            result.append(gate)
            continue
        result.append(Gate(gate.kind, gate.wires, slot))
        if marginal:
            result.append(
                Gate(_ancilla_maps(next(words), lam)[1], gate.wires, slot + piece.n_angles // 2)
            )
        slot += 1
    return result


def read(tape: QuantumScript, reading: Reading) -> Result:
    """Return the results of the circuits that the tape's `HadamardBatch` stands for."""
    mixture, batch, *after = tape.operations
    *wires, ancilla = batch.wires
    closing_start = next(k for k, op in enumerate(after) if ancilla in op.wires)
    closing = [*after[closing_start:], *reading.gates]
    touched = qml.wires.Wires.all_wires([op.wires for op in (*closing, *tape.measurements)])
    (readout,) = set(touched) - {ancilla}
    # Carried back through the closing gates, each value that the reading needs is a sum over the
    # Pauli words of the readout qubit and the ancilla.
    transfer = _transfer(closing, [readout, ancilla]).reshape(4, 4, 4, 4)
    coefficients = []
    for ends in map(dict, reading.ends):
        for letters in product(*ends.values()):
            word = dict(zip(ends, letters, strict=True))
            coefficients.append(transfer[word.get(readout, 0), word.get(ancilla, 0)])
    # These are the coefficients of the words II, ZI and ZY, with the readout qubit first. ZI needs
    # the map L_I, and ZY needs L_Y.
    constant, by_marginal, by_derivative = np.array(coefficients)[:, [0, 3, 3], [0, 0, 2]].T
    marginal = bool(np.abs(by_marginal).max() > 1e-14)

    angles = batch.weights[batch.weight_of]

    def run(angles: Array, marginal: bool) -> Run | StateRun:
        structure = Structure()
        what = _gates_with_own_slots, (batch.ansatz, batch.lam, marginal)
        angles = np.append(angles, 0 * angles) if marginal else angles
        numbers = (
            structure.add(mixture),
            structure.add_piece(Piece(what, tuple(wires), len(angles)), angles),
        )
        request = (*numbers, *map(structure.add, after[:closing_start])), ((readout, (3,)),)
        return run_of(plan_for(tuple(structure.pieces), (request,)), *structure.angles, mixture)

    # A state vector cannot take the map L_I. Without noise, that map is the mean of the rotations
    # by pi/2 and -pi/2, so each circuit's own term can be had from two more runs.
    by_shifts = marginal and batch.lam == 1 and Vote not in map(type, after)
    by_shifts = by_shifts and isinstance(run(angles, False).plan, StatePlan)
    derivatives, _, z = run(angles, marginal and not by_shifts).gradients(np.ones((1, 1)), False)
    if by_shifts:
        shifts = np.pi / 2 * np.eye(len(angles))
        means = [
            sum(run(angles + k * s, False).values().item() for k in (1, -1)) / 2 for s in shifts
        ]
        derivatives = np.append(derivatives[: len(angles)], np.subtract(means, z))

    # A circuit has its controlled generator in only one of a vote's copies, whereas the backward
    # pass sums the derivative over all of them.
    derivatives /= max((3**op.levels for op in after if isinstance(op, Vote)), default=1)
    n_rotations = len(batch.has_circuit)
    scales = np.array([_ancilla_maps(word, batch.lam)[0] for word in WORDS])[batch.word_of]
    values = constant + np.outer(scales * derivatives[:n_rotations], by_derivative)
    if marginal:
        values += np.outer(z + derivatives[n_rotations : 2 * n_rotations], by_marginal)
    return reading.finish(values[batch.has_circuit])
