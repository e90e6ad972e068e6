"""Converts lowered operations to a Qiskit circuit, in which their angles are parameters."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import pairwise
from numbers import Integral
from operator import itemgetter
from typing import TypeAlias

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import ParameterExpression

from pqc_embed._hashing import digest
from pqc_embed._types import Array, Wire
from pqc_embed.circuits.hadamard_batch import ancilla_of
from pqc_embed.circuits.placement import placement_of
from pqc_embed.lowering.own_operations import PAULI_ROTATIONS, Template
from pqc_embed.lowering.tensors import to_numpy
from pqc_embed.vendors.qiskit.gates import IDLE, METHODS, WORDS, lowered

Angle: TypeAlias = float | ParameterExpression
REGISTER = "c"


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


def _append_pauli_rotation(
    circuit: QuantumCircuit, angle: Angle, word: str, qubits: list[int]
) -> None:
    letters = {qubit: letter for qubit, letter in zip(qubits, word, strict=True) if letter != "I"}
    if not letters:
        return
    change = QuantumCircuit(circuit.num_qubits)
    for qubit, letter in letters.items():
        if letter != "Z":
            (change.h if letter == "X" else change.sx)(qubit)
    for pair in pairwise(letters):
        change.cx(*pair)
    circuit.compose(change, inplace=True)
    circuit.rz(angle, list(letters)[-1])
    circuit.compose(change.inverse(), inplace=True)


def _append(
    circuit: QuantumCircuit, op: Operator, own: Sequence[Angle], position: dict[Wire, int]
) -> None:
    qubits = [position[wire] for wire in op.wires] if op.name not in IDLE else []
    if op.name in METHODS:
        getattr(circuit, METHODS[op.name])(*own, *qubits)
    elif op.name in WORDS:
        _append_pauli_rotation(
            circuit, own[0], op.hyperparameters.get("pauli_word", "Z" * len(qubits)), qubits
        )
    elif isinstance(op, qml.ops.MidMeasure):
        circuit.reset(qubits)
    elif isinstance(op, qml.QubitUnitary):
        circuit.unitary(op.data[0], qubits[::-1])  # Qiskit's first qubit is the lowest bit.
    elif isinstance(op, Template):
        # The template gets 0, 1, 2, ... as its vector, so each angle tells which entry it came
        # from.
        indices = np.arange(len(own), dtype=float)
        for gate in op.compute_decomposition(indices, op.wires, **op.hyperparameters):
            if gate.name in PAULI_ROTATIONS or gate.name in WORDS:
                _append(circuit, gate, [own[int(gate.data[0])]], position)
                continue
            for part in lowered([gate]):
                _append(circuit, part, angles([part], 1)[0].tolist(), position)


def qubit_numbers(
    ops: Sequence[Operator], measured: Sequence[Wire], device_wires: Wires | None
) -> dict[Wire, int]:
    """Return the qubit that each wire in use names, in rising order.

    That is the wire's place among the device's wires, or else its label if all labels are numbers.
    Other labels are numbered as they appear, with an ancilla last, so that it moves no other.
    """
    wires = list(dict.fromkeys([*(wire for op in ops for wire in op.wires), *measured]))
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
) -> QuantumCircuit:
    """Return the circuit on `wires`, with `values` in the order of `angles`.

    Bit k reads `measured[k]`.
    """
    position = {wire: k for k, wire in enumerate(wires)}
    circuit = QuantumCircuit(
        QuantumRegister(len(wires), "q"), ClassicalRegister(len(measured), REGISTER)
    )
    start = 0
    for op in ops:
        _append(circuit, op, values[start : (start := start + n_angles(op))], position)
    circuit.measure([position[wire] for wire in measured], range(len(measured)))
    return circuit
