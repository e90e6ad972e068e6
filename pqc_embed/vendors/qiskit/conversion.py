"""Converts lowered operations to a Qiskit circuit, in which their angles are parameters."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import pairwise
from numbers import Integral
from operator import itemgetter
from typing import TypeAlias

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires
from qiskit.circuit import ParameterExpression
from qiskit.circuit.library import UnitaryGate

from pqc_embed._hashing import digest
from pqc_embed._types import Array, Wire
from pqc_embed.circuits.hadamard_batch import ancilla_of
from pqc_embed.circuits.placement import placement_of
from pqc_embed.lowering.own_operations import PAULI_ROTATIONS, Template
from pqc_embed.lowering.tensors import to_numpy
from pqc_embed.vendors.qiskit.gates import IDLE, METHODS, WORDS, lowered
from pqc_embed.vendors.qiskit.pre_layout_rewrites import Instruction
from pqc_embed.vendors.qiskit.targets import STANDARD

Angle: TypeAlias = float | ParameterExpression


def _key(op: Operator) -> tuple[object, ...]:
    if op.name in METHODS:
        return op.name, op.wires.labels
    if isinstance(op, Template):
        return type(op), op.wires.labels, n_angles(op), *op.hyperparameters.values()
    if isinstance(op, qml.QubitUnitary):
        return op.name, op.wires.labels, digest(op.data[0])
    return op.name, op.wires.labels, op.hyperparameters.get("pauli_word")


def structure(ops: Sequence[Operator]) -> Hashable:
    """Return all that converting and transpiling read of the operations."""
    placement = placement_of(ops)
    return (
        tuple(map(_key, ops)),
        ancilla_of(ops),
        placement and (placement.layout, placement.placed),
    )


def n_angles(op: Operator) -> int:
    if op.name in METHODS:
        return len(op.data)
    if isinstance(op, Template):
        return qml.math.shape(op.data[0])[-1]
    return 0 if isinstance(op, qml.QubitUnitary) else len(op.data)


def angles(ops: Iterable[Operator], rows: int) -> Array:
    """Return the values of the circuit's parameters, for each row."""
    blocks = [to_numpy(op.data[0]).real.reshape(-1, n) for op in ops if (n := n_angles(op))]
    values, start = np.empty((rows, sum(block.shape[1] for block in blocks))), 0
    for block in blocks:
        values[:, start : (start := start + block.shape[1])] = block
    return values


def _gate(name: str, qubits: Sequence[int], *angles: Angle) -> Instruction:
    gate = STANDARD[name]
    return Instruction(gate.base_class(*angles) if angles else gate, tuple(qubits))


def _pauli_rotation(angle: Angle, word: str, qubits: list[int]) -> list[Instruction]:
    letters = {qubit: letter for qubit, letter in zip(qubits, word, strict=True) if letter != "I"}
    if not letters:
        return []
    change = [_gate("h" if p == "X" else "sx", [q]) for q, p in letters.items() if p != "Z"]
    change += [_gate("cx", pair) for pair in pairwise(letters)]
    back = [each._replace(operation=each.operation.inverse()) for each in reversed(change)]
    return [*change, _gate("rz", list(letters)[-1:], angle), *back]


def _gates(op: Operator, own: Sequence[Angle], position: dict[Wire, int]) -> Iterator[Instruction]:
    name = op.name
    qubits = [position[wire] for wire in op.wires.labels] if name not in IDLE else []
    if name in METHODS:
        yield _gate(METHODS[name], qubits, *own)
    elif name in WORDS:
        word = op.hyperparameters.get("pauli_word", "Z" * len(qubits))
        yield from _pauli_rotation(own[0], word, qubits)
    elif isinstance(op, qml.ops.MidMeasure):
        yield _gate("reset", qubits)
    elif isinstance(op, qml.QubitUnitary):
        # Qiskit's first qubit is the lowest bit.
        yield Instruction(UnitaryGate(op.data[0]), tuple(qubits[::-1]))
    elif isinstance(op, Template):
        # The template gets 0, 1, 2, ... as its vector, so each angle tells which entry it came
        # from.
        indices = np.arange(len(own), dtype=float)
        for gate in op.compute_decomposition(indices, op.wires, **op.hyperparameters):
            if gate.name in PAULI_ROTATIONS or gate.name in WORDS:
                yield from _gates(gate, [own[int(gate.data[0])]], position)
                continue
            for part in lowered([gate]):
                yield from _gates(part, angles([part], 1)[0].tolist(), position)


def qubit_numbers(
    ops: Sequence[Operator], measured: Sequence[Wire], device_wires: Wires | None
) -> dict[Wire, int]:
    """Return the qubit that each wire in use names, in rising order.

    That is the wire's place among the device's wires, or else its label if all labels are numbers.
    Other labels are numbered as they appear, with an ancilla last, so that it moves no other.
    """
    wires = list(dict.fromkeys([*(wire for op in ops for wire in op.wires.labels), *measured]))
    if device_wires is not None:
        numbers = {wire: device_wires.index(wire) for wire in wires}
    elif len(whole := {w: int(w) for w in wires if isinstance(w, Integral)}) == len(wires):
        lowest = min([0, *whole.values()])
        numbers = {wire: number - lowest for wire, number in whole.items()}
    else:
        ancilla = ancilla_of(ops)
        numbers = {wire: k for k, wire in enumerate(sorted(wires, key=lambda w: w == ancilla))}
    return dict(sorted(numbers.items(), key=itemgetter(1)))


def convert(
    ops: Sequence[Operator],
    measured: Sequence[Wire],
    values: Sequence[Angle],
    wires: Sequence[Wire],
) -> list[Instruction]:
    """Return the gates on `wires`, with `values` in the order of `angles`.

    Bit k reads `measured[k]`.
    """
    position, found, start = {wire: k for k, wire in enumerate(wires)}, list[Instruction](), 0
    for op in ops:
        found += _gates(op, values[start : (start := start + n_angles(op))], position)
    reads = STANDARD["measure"]
    return found + [Instruction(reads, (position[w],), (k,)) for k, w in enumerate(measured)]
