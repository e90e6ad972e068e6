"""Reads all the Hadamard-test circuits of an ansatz from one pass up and one down.

Between its probe and the closing gates, a circuit leaves the ancilla alone. So the ancilla's Pauli
component a rides on the other qubits as a linear map L_a, put in after the rotation. L_Y is a
multiple of the rotation's own derivative. L_I is not, so a gate I + sin(t) (L_I - I) stands in its
place, with t = 0. Both are then gradients of the readout's Z, which one backward pass gives.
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
from pqc_embed.devices.tree import pauli_transfer
from pqc_embed.devices.tree.contraction_plan import contraction_for
from pqc_embed.devices.tree.engine import Run
from pqc_embed.devices.tree.gates import Gate, Piece, Structure, fixed_gates, layout_gates
from pqc_embed.devices.tree.measurements import Reading
from pqc_embed.lowering.templates import PAULI_ROTATIONS


def _transfer(ops: list[Operator], wires: list[Wire]) -> Array:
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
def _maps(word: str, lam: float) -> tuple[float, pauli_transfer.Kind]:
    """Return L_Y over the rotation's derivative, and the gate that stands for L_I."""
    k, size = len(word), 4 ** len(word)
    gates = controlled_generator(dict(enumerate(word)), k)
    matrix = _transfer(list(with_channels(gates, lam)) if lam < 1 else gates, [*range(k + 1)])
    maps = matrix.reshape(size, 4, size, 4) @ [1, 0, 0, 1]  # The ancilla starts as |0>.
    derivative, same = pauli_transfer.rotation(word).terms[2], np.eye(size)
    scale = np.vdot(maps[:, 2], derivative) / np.vdot(derivative, derivative)
    return float(scale), pauli_transfer.Kind(np.array([same, 0 * same, maps[:, 0] - same]))


def _gates(piece: Piece, offset: int, ansatz: Layout, lam: float, marginal: bool) -> list[Gate]:
    """Give every rotation an angle of its own, and if `marginal`, then the gate for L_I."""
    found, slot = [], offset
    words = iter(
        [PAULI_ROTATIONS[g.kind.__name__] for g in ansatz.gates if g.weight is not None]
        * (len(piece.wires) // ansatz.n_qubits)
    )
    for gate in layout_gates(piece, 0, ansatz, lam):
        if gate.slot < 0:
            found.append(gate)
            continue
        found.append(Gate(gate.kind, gate.wires, slot))
        if marginal:
            found.append(Gate(_maps(next(words), lam)[1], gate.wires, slot + piece.n_angles // 2))
        slot += 1
    return found


def read(tape: QuantumScript, reading: Reading) -> Result:
    mixture, batch, *after = tape.operations
    *wires, ancilla = batch.wires
    end = next(k for k, op in enumerate(after) if ancilla in op.wires)
    closing = [*after[end:], *reading.gates]
    touched = qml.wires.Wires.all_wires([op.wires for op in (*closing, *tape.measurements)])
    (readout,) = set(touched) - {ancilla}
    # Each number that the reading wants is a sum over Pauli words of the readout and the ancilla.
    transfer = _transfer(closing, [readout, ancilla]).reshape(4, 4, 4, 4)
    wanted = []
    for ends in map(dict, reading.ends):
        for letters in product(*ends.values()):
            word = dict(zip(ends, letters, strict=True))
            wanted.append(transfer[word.get(readout, 0), word.get(ancilla, 0)])
    constant, by_marginal, by_slope = np.array(wanted)[:, [0, 3, 3], [0, 0, 2]].T
    marginal = bool(np.abs(by_marginal).max() > 1e-14)

    angles = batch.weights[batch.weight_of]
    angles = np.append(angles, 0 * angles) if marginal else angles
    structure = Structure()
    what = _gates, (batch.ansatz, batch.lam, marginal)
    numbers = (
        structure.add(mixture),
        structure.add_piece(Piece(what, tuple(wires), len(angles)), angles),
    )
    request = (*numbers, *map(structure.add, after[:end])), ((readout, (3,)),)
    run = Run(contraction_for(tuple(structure.pieces), (request,)), *structure.angles, mixture)
    slopes, _, z = run.gradients(np.ones((1, 1)), by_rows=False)

    # The probe sits in one of a vote's copies, and the gradient is the sum over all of them.
    slopes /= max((3**op.levels for op in after if isinstance(op, Vote)), default=1)
    n = len(batch.has_circuit)
    scales = np.array([_maps(word, batch.lam)[0] for word in WORDS])[batch.word_of]
    values = constant + np.outer(scales * slopes[:n], by_slope)
    if marginal:
        values += np.outer(z + slopes[n : 2 * n], by_marginal)
    return reading.finish(values[batch.has_circuit])
