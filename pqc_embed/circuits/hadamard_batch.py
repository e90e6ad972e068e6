"""All the Hadamard-test circuits of an ansatz, which differ only in where the probe sits."""

from collections.abc import Hashable, Iterable, Mapping
from functools import lru_cache

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires

from pqc_embed._hashing import digest
from pqc_embed._types import Array, Wire
from pqc_embed.circuits.ansatz import Layout
from pqc_embed.lowering.templates import PAULI_ROTATIONS, Keyed

_CONTROLLED = {"X": qml.CNOT, "Y": qml.CY, "Z": qml.CZ}
WORDS = tuple(PAULI_ROTATIONS.values())


def controlled(word: Mapping[Wire, str], ancilla: Wire) -> list[Operator]:
    return [_CONTROLLED[letter]([ancilla, wire]) for wire, letter in word.items()]


def opening(ancilla: Wire) -> Operator:
    """Return the first gate on an ancilla, with a mark by which `ancilla_of` finds it."""
    gate = qml.H(ancilla)
    gate.opens_ancilla = True  # A subclass would hide the gate from the rules of a noise model.
    return gate


def ancilla_of(ops: Iterable[Operator]) -> Wire | None:
    """Return the ancilla of a Hadamard test, if the circuit has exactly one."""
    found = [op.wires[0] for op in ops if getattr(op, "opens_ancilla", False)]
    return found[0] if len(found) == 1 else None


def controlled_generator(word: Mapping[Wire, str], ancilla: Wire) -> list[Operator]:
    """Return the gates that follow the rotation about `word` whose derivative is wanted."""
    return [opening(ancilla), *controlled(word, ancilla)]


@lru_cache(maxsize=32)
def rotations(ansatz: Layout, outputs: frozenset[int]) -> tuple[Array, Array, Array]:
    """Return each rotation's weight, its word's place in `WORDS`, and if it reaches `outputs`."""
    live, found = set(outputs), []
    for gate in reversed(ansatz.gates):
        if matters := not live.isdisjoint(gate.qubits):
            live.update(gate.qubits)
        if gate.weight is not None:
            found.append((gate.weight, WORDS.index(PAULI_ROTATIONS[gate.kind.__name__]), matters))
    weights, words, matter = np.array(found[::-1], int).reshape(-1, 3).T
    return weights, words, matter > 0


class HadamardBatch(Keyed):
    """Stands for one circuit per rotation: copies of `ansatz`, with the probe after that rotation.

    A tape with it has a result for each, copy by copy. The last wire is the ancilla. With `lam`
    below 1, a depolarizing channel follows every gate, the probe's included.
    """

    num_params = 0

    def __init__(
        self, weights: Array, wires: Wires, ansatz: Layout, outputs: frozenset[int], lam: float = 1
    ) -> None:
        self.weights, self.ansatz, self.outputs, self.lam = weights, ansatz, outputs, lam
        self.copies = (len(wires) - 1) // ansatz.n_qubits
        # These cover every rotation of every copy. Only those that are `probed` have a circuit.
        tables = (np.tile(table, self.copies) for table in rotations(ansatz, outputs))
        self.weight_of, self.word_of, self.has_circuit = tables
        super().__init__(wires=wires)

    def key(self) -> Hashable:
        return digest(self.weights), self.ansatz, self.outputs, self.lam

    def with_noise(self, lam: float) -> "HadamardBatch":
        return HadamardBatch(self.weights, self.wires, self.ansatz, self.outputs, lam)

    def inserted_gates(self) -> Array:
        """Return how many gates each circuit's probe has."""
        return 1 + np.array([len(word) for word in WORDS])[self.word_of[self.has_circuit]]


def n_circuits(tape: qml.tape.QuantumScript) -> int:
    batch = [op for op in tape.operations[1:2] if isinstance(op, HadamardBatch)]
    return int(batch[0].has_circuit.sum()) if batch else tape.batch_size or 1
