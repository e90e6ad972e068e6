"""A Qiskit circuit as a plain list, and the rewriting that comes before its layout."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Operation
from qiskit.circuit.library import CXGate, CYGate, CZGate, RXGate, RZGate, SdgGate

REGISTER = "c"
_CONTROLLED_PAULIS = ("cx", "cy", "cz")


class Instruction(NamedTuple):
    operation: Operation
    qubits: tuple[int, ...]
    clbits: tuple[int, ...] = ()


def listed(circuit: QuantumCircuit) -> list[Instruction]:
    index = {bit: k for bits in (circuit.qubits, circuit.clbits) for k, bit in enumerate(bits)}
    return [
        Instruction(
            each.operation, *(tuple(index[b] for b in bits) for bits in (each.qubits, each.clbits))
        )
        for each in circuit.data
    ]


def active_qubits(circuit: QuantumCircuit) -> set[int]:
    used = {qubit for each in circuit.data if each.name != "delay" for qubit in each.qubits}
    return {circuit.find_bit(qubit).index for qubit in used}


def assembled(instructions: Iterable[Instruction], n_qubits: int, n_bits: int) -> QuantumCircuit:
    circuit = QuantumCircuit(QuantumRegister(n_qubits, "q"), ClassicalRegister(n_bits, REGISTER))
    for operation, qubits, clbits in instructions:
        circuit.append(operation, qubits, clbits, copy=False)
    return circuit


def only_controls(instructions: Sequence[Instruction], qubit: int) -> bool:
    """Whether a qubit has one-qubit gates, then controls Paulis, and then has one-qubit gates."""
    own = [each for each in instructions if qubit in each.qubits]
    places = [k for k, each in enumerate(own) if len(each.qubits) > 1]
    return bool(places) and all(
        each.operation.name in _CONTROLLED_PAULIS and each.qubits[0] == qubit
        for each in own[places[0] : places[-1] + 1]
    )


def _three_entanglers(xx: Instruction, yy: Instruction, zz: Instruction) -> list[Instruction]:
    """Return exp(-i (a XX + b YY + c ZZ) / 2), with angles that are linear in a, b and c.

    A CNOT turns XX into X0, ZZ into Z1 and YY into -X0 Z1, which a CZ turns into -X0. The CZ and
    the CNOT that undo this make one controlled -iY.
    """
    (a,), (b,), (c,) = (each.operation.params for each in (xx, yy, zz))
    both, first, second = xx.qubits, xx.qubits[:1], xx.qubits[1:]
    return [
        Instruction(CXGate(), both),
        Instruction(RXGate(a), first),
        Instruction(RZGate(c), second),
        Instruction(CZGate(), both),
        Instruction(RXGate(-b), first),
        Instruction(SdgGate(), first),
        Instruction(CYGate(), both),
    ]


def _general_block(
    instructions: Sequence[Instruction], start: int, ancilla: int | None
) -> list[int]:
    """Return the places of XX, YY and ZZ on one pair of qubits, if such a block begins at `start`.

    A Hadamard test's controlled gate may lie between them. It is one of those three words, which
    commute, so it can wait until after the block.
    """
    pair, places = set(instructions[start].qubits), [start]
    letters: dict[int, list[str]] = {qubit: [] for qubit in pair}
    for place in range(start + 1, len(instructions)):
        gate = instructions[place]
        if pair.isdisjoint(gate.qubits):
            continue
        if ancilla in gate.qubits:
            letters[gate.qubits[1]].append(gate.operation.name)
            continue
        first, second = letters.values()
        wanted = ("ryy", "rzz")[len(places) - 1]
        if gate.operation.name != wanted or set(gate.qubits) != pair or first != second:
            break
        places.append(place)
        if len(places) == 3:
            return places
    return []


def with_short_blocks(
    instructions: Sequence[Instruction], ancilla: int | None
) -> list[Instruction]:
    """Write each `general` block with three two-qubit gates. The transpiler would take six."""
    found, merged = [], set()
    for place, gate in enumerate(instructions):
        if place in merged:
            continue
        if gate.operation.name == "rxx" and (block := _general_block(instructions, place, ancilla)):
            found += _three_entanglers(*(instructions[k] for k in block))
            merged.update(block)
        else:
            found.append(gate)
    return found
