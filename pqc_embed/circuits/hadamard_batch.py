"""Defines `HadamardBatch`, one operation that stands for all the Hadamard tests of an ansatz.

The Hadamard test of a rotation inserts the rotation's generator, controlled by an ancilla, right
after the rotation. The tests of one ansatz differ only in these inserted gates and their place.
"""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires

from pqc_embed._hashing import digest
from pqc_embed._types import Array, Wire
from pqc_embed.lowering.own_operations import PAULI_ROTATIONS, Keyed
from pqc_embed.tracing.listing import ListedAnsatz

CONTROLLED_PAULIS = {"X": qml.CNOT, "Y": qml.CY, "Z": qml.CZ}
WORDS = tuple(PAULI_ROTATIONS.values())


def controlled(word: Mapping[Wire, str], ancilla: Wire) -> list[Operator]:
    """Return the gates that apply the Pauli word `word` under the control of `ancilla`."""
    return [CONTROLLED_PAULIS[letter]([ancilla, wire]) for wire, letter in word.items()]


def opening(ancilla: Wire) -> Operator:
    """Return the Hadamard gate that starts a test, marked so that `ancilla_of` can find it."""
    gate = qml.H(ancilla)
    # The mark is an attribute, because a subclass would hide the gate from a noise model's rules.
    gate.opens_ancilla = True
    return gate


def ancilla_of(ops: Iterable[Operator]) -> Wire | None:
    """Return the ancilla of a Hadamard test, if the circuit has exactly one."""
    found = [op.wires[0] for op in ops if getattr(op, "opens_ancilla", False)]
    return found[0] if len(found) == 1 else None


def controlled_generator(word: Mapping[Wire, str], ancilla: Wire) -> list[Operator]:
    """Return the gates to insert after a rotation about `word` to measure its derivative."""
    return [opening(ancilla), *controlled(word, ancilla)]


class HadamardBatch(Keyed):
    """Stands for the Hadamard-test circuits of the rotations in side-by-side copies of `ansatz`.

    Each circuit has the controlled generator inserted after one rotation. A tape with this
    operation has one result per circuit, ordered copy by copy. The last wire is the ancilla. With
    `lam` below 1, a depolarizing channel follows every gate, the inserted ones included.
    """

    num_params = 0

    def __init__(
        self,
        weights: Array,
        wires: Wires,
        ansatz: ListedAnsatz,
        outputs: frozenset[int],
        lam: float = 1,
    ) -> None:
        self.weights, self.ansatz, self.outputs, self.lam = weights, ansatz, outputs, lam
        self.copies = (len(wires) - 1) // ansatz.n_qubits
        # These tables cover every rotation of every copy. A rotation has a circuit only if it can
        # affect `outputs`, which `has_circuit` records.
        tables = (np.tile(table, self.copies) for table in ansatz.gates.rotations(outputs))
        self.weight_of, self.word_of, self.has_circuit = tables
        super().__init__(wires=wires)

    def key(self) -> Hashable:
        return digest(self.weights), self.ansatz, self.outputs, self.lam

    def with_noise(self, lam: float) -> "HadamardBatch":
        return HadamardBatch(self.weights, self.wires, self.ansatz, self.outputs, lam)

    def inserted_gates(self) -> Array:
        """Return how many gates each circuit inserts: a Hadamard and one per Pauli letter."""
        return 1 + np.array([len(word) for word in WORDS])[self.word_of[self.has_circuit]]


def n_circuits(tape: qml.tape.QuantumScript) -> int:
    """Return how many circuits a tape stands for, through a Hadamard batch or broadcasting."""
    batch = [op for op in tape.operations[1:2] if isinstance(op, HadamardBatch)]
    return int(batch[0].has_circuit.sum()) if batch else tape.batch_size or 1
