"""Computes all the Hadamard-test circuits of an ansatz in one forward and one backward pass.

Each circuit inserts a controlled generator after one rotation, and then leaves the ancilla alone
until the closing gates. In between, the part of the state that goes with the ancilla's Pauli
component a evolves like a state of the other qubits, to which a linear map L_a was applied just
after the rotation. The measured results need only L_Y and L_I:

    - L_Y is the derivative of the rotation itself, times lam for each inserted gate.
    - L_I is not, so a gate I + sin(t) (L_I - I) is inserted after the rotation, with t = 0.
      This gate does nothing, but its derivative with respect to t is L_I - I.

Both terms therefore follow from the gradient of <Z> on the readout qubit, which one backward pass
gives for all rotations at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import Result

from pqc_embed._types import Array, Wire
from pqc_embed.circuits.hadamard_batch import WORDS, controlled_generator
from pqc_embed.circuits.noise import with_channels
from pqc_embed.circuits.votes import Vote
from pqc_embed.frontend.tree.conversion import AnsatzGates, ProgramBuilder, fixed_gates, parts_of
from pqc_embed.frontend.tree.jobs import Job, compiled
from pqc_embed.frontend.tree.measurements import Reading
from pqc_embed.frontend.tree.plain_lowering import NO_ROOM
from pqc_embed.lowering.own_operations import PAULI_ROTATIONS
from pqc_embed.simulator.pauli_transfer import Kind
from pqc_embed.simulator.program import Gate, Slot
from pqc_embed.tracing.listing import ListedAnsatz


def _transfer(ops: list[Operator], wires: list[Wire]) -> Array:
    """Return the Pauli transfer matrix of the whole sequence `ops` on `wires`."""
    total = np.eye(4 ** len(wires))
    for gate in fixed_gates(ops):
        entries, values = gate.kind.sparse(tuple(map(wires.index, gate.wires)), len(wires))
        matrix = np.zeros_like(total)
        matrix[entries[:, 0], entries[:, 1]] = values
        total = matrix @ total
    return total


def _marginal_gate(word: str, lam: float) -> Kind:
    """Return the gate I + sin(t) (L_I - I)."""
    ancilla, size = len(word), 4 ** len(word)
    gates = controlled_generator(dict(enumerate(word)), ancilla)
    matrix = _transfer(list(with_channels(gates, lam)) if lam < 1 else gates, [*range(ancilla + 1)])
    # The ancilla starts in |0>, whose Pauli coefficients are (1, 0, 0, 1).
    maps, identity = matrix.reshape(size, 4, size, 4) @ [1, 0, 0, 1], np.eye(size)
    return Kind(np.array([identity, 0 * identity, maps[:, 0] - identity]))


@dataclass(frozen=True)
class _WithOwnAngles:
    """Lists the ansatz's gates, with a separate angle for every rotation.

    Rotations that share a weight thus get separate derivatives. If `marginal` is set, the gate for
    L_I follows each rotation, and takes its angle from the second half of the angles.
    """

    ansatz: ListedAnsatz
    lam: float
    marginal: bool

    def gates(self, wires: tuple[Wire, ...], slots: Sequence[Slot]) -> list[Gate]:
        words = [
            PAULI_ROTATIONS[g.kind.__name__] for g in self.ansatz.gates if g.weight is not None
        ]
        kinds = {word: _marginal_gate(word, self.lam) for word in set(words) if self.marginal}
        result, k = [], 0
        listed = AnsatzGates(self.ansatz, self.lam)
        for gate in listed.gates(wires, [(0, False)] * self.ansatz.n_weights):
            if gate.slot < 0:
                result.append(gate)
                continue
            result.append(Gate(gate.kind, gate.wires, *slots[k]))
            if self.marginal:
                kind = kinds[words[k % len(words)]]
                result.append(Gate(kind, gate.wires, *slots[k + len(slots) // 2]))
            k += 1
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

    def job(angles: Array, marginal: bool) -> Job:
        builder, listing = ProgramBuilder(), _WithOwnAngles(batch.ansatz, batch.lam, marginal)
        ansatz = listing, tuple(wires), np.append(angles, 0 * angles) if marginal else angles
        operations = parts_of(mixture), [ansatz], *map(parts_of, after[:closing_start])
        builder.requests.append((tuple(map(builder.add, operations)), ((readout, (3,)),)))
        return Job(compiled(builder.program(), NO_ROOM), builder.angles, tape, lambda *_: None)

    def value(angles: Array) -> float:
        found = job(angles, False)
        return found.executable.values(found.inputs).item()

    # A state vector cannot take the map L_I. Without noise, that map is the mean of the rotations
    # by pi/2 and -pi/2, so each circuit's own term can be had from two more runs.
    by_shifts = marginal and batch.lam == 1 and Vote not in map(type, after)
    by_shifts = by_shifts and job(angles, False).executable.has_state_vectors
    whole = job(angles, marginal and not by_shifts)
    derivatives, _, z = whole.executable.vjp(whole.inputs, np.ones((1, 1)))
    if by_shifts:
        shifts = np.pi / 2 * np.eye(len(angles))
        means = [(value(angles + each) + value(angles - each)) / 2 for each in shifts]
        derivatives = np.append(derivatives[: len(angles)], np.subtract(means, z))

    # A circuit has its controlled generator in only one of a vote's copies, whereas the backward
    # pass sums the derivative over all of them.
    derivatives /= max((3**op.levels for op in after if isinstance(op, Vote)), default=1)
    n_rotations = len(batch.has_circuit)
    scales = np.array([batch.lam ** (1 + len(word)) for word in WORDS])[batch.word_of]
    values = constant + np.outer(scales * derivatives[:n_rotations], by_derivative)
    if marginal:
        values += np.outer(z + derivatives[n_rotations : 2 * n_rotations], by_marginal)
    return reading.result(values[batch.has_circuit])
