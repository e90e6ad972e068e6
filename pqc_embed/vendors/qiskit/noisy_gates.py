"""Converts a transpiled circuit and its noise to the gates of the tree device.

Every run of fixed gates and channels is multiplied into one matrix, so a noisy block costs little
more than a noiseless one. A qubit's first rotation prepares its state, and so may differ by row at
no cost. A reset starts a new wire, which lets the old one be traced out.
"""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np
from pennylane.exceptions import DeviceError
from qiskit import QuantumCircuit
from qiskit.circuit import Operation, Parameter, ParameterExpression

from pqc_embed._types import Array
from pqc_embed.frontend.tree.conversion import NAME, Gate
from pqc_embed.simulator import pauli_transfer
from pqc_embed.vendors.qiskit.noise_matrices import NoiseMatrices, matrix_of
from pqc_embed.vendors.qiskit.pre_layout_rewrites import Instruction, listed

_ROTATIONS = {f"r{p}".lower(): p for p in ("X", "Y", "Z", "XX", "YY", "ZZ")} | {"p": "Z", "u1": "Z"}
_NO_EFFECT = ("barrier", "delay", "measure")
_WIDEST_MATRIX = 3
_ZERO_STATE = np.array([1.0, 0, 0, 1])


class Slots(NamedTuple):
    """Says that angle k is `factors[k]` times the circuit's parameter number `sources[k]`."""

    sources: Array
    factors: Array


class NoisyGates(NamedTuple):
    """A circuit's gates, the angles that they take, and the wire that each classical bit reads."""

    gates: list[Gate]
    shared: Slots
    per_row: Slots
    bits: dict[int, int]


def _is_symbolic(operation: Operation) -> bool:
    return any(isinstance(p, ParameterExpression) and p.parameters for p in operation.params)


def _parts(operation: Operation, qubits: tuple[int, ...]) -> Iterator[tuple[Operation, tuple]]:
    """Yield rotations about Pauli words, and fixed gates that are narrow enough for a matrix."""
    if operation.name in ("u", "u3") and _is_symbolic(operation):  # These have no definition.
        definition = QuantumCircuit(1)
        theta, phi, lam = operation.params
        for rotate, angle in (definition.rz, lam), (definition.ry, theta), (definition.rz, phi):
            rotate(angle, 0)
    elif len(qubits) > _WIDEST_MATRIX or (
        _is_symbolic(operation) and operation.name not in _ROTATIONS
    ):
        definition = operation.definition
    else:
        yield operation, qubits
        return
    if definition is None:
        raise DeviceError(
            f"The backend's gate {operation.name} is not supported on {NAME}: it has a parameter "
            "and no definition. Use pqc_embed.qiskit."
        )
    for part, own, _ in listed(definition):
        yield from _parts(part, tuple(qubits[k] for k in own))


def _linear(angle: ParameterExpression) -> tuple[float, list[tuple[Parameter, float]]]:
    """Return an angle's constant part, and its factor for each parameter."""
    terms = [(each, angle.gradient(each)) for each in sorted(angle.parameters, key=str)]
    if any(isinstance(factor, ParameterExpression) and factor.parameters for _, factor in terms):
        raise DeviceError(
            f"The transpiled angle {angle} is not supported on {NAME}, which needs it to be linear "
            "in the gates' parameters. Use pqc_embed.qiskit."
        )
    constant = angle.bind(dict.fromkeys(angle.parameters, 0.0))
    return float(constant), [(each, complex(factor).real) for each, factor in terms]


class _Builder:
    """Collects the gates. A wire's latest fixed one-qubit gates wait as one matrix."""

    def __init__(self, parameters: list[Parameter]) -> None:
        self.gates: list[Gate] = []
        self.slots: tuple[list[tuple[int, float]], ...] = [], []
        self._number = {parameter: k for k, parameter in enumerate(parameters)}
        self._waiting: dict[int, Array] = {}
        self._started: set[int] = set()

    def _emit(self, matrix: Array, wires: tuple[int, ...]) -> None:
        # The matrix preserves the trace up to rounding. Making that exact allows faster kernels.
        matrix = np.vstack([np.eye(1, len(matrix)), matrix[1:]])
        self.gates.append(Gate(pauli_transfer.Kind(matrix[None]), wires))
        self._started.update(wires)

    def flush(self, wire: int) -> None:
        if wire in self._waiting:
            self._emit(self._waiting.pop(wire), (wire,))

    def fixed(self, matrix: Array, wires: tuple[int, ...]) -> None:
        if len(wires) == 1:
            before = self._waiting.get(wires[0])
            self._waiting[wires[0]] = matrix if before is None else matrix @ before
            return
        before = np.ones((1, 1))
        for wire in wires:
            own = self._waiting.pop(wire, np.eye(4))
            before = (before[:, None, :, None] * own[:, None]).reshape(4 * len(before), -1)
        self._emit(matrix @ before, wires)

    def rotate(self, word: str, wires: tuple[int, ...], angle: ParameterExpression) -> None:
        kind, (constant, terms) = pauli_transfer.rotation(word), _linear(angle)
        if constant:
            self.fixed(pauli_transfer.with_fixed_angle(kind, constant).terms[0], wires)
        for parameter, factor in terms:
            per_row = len(wires) == 1 and wires[0] not in self._started
            self.slots[per_row].append((self._number[parameter], factor))
            slot = len(self.slots[per_row]) - 1
            if per_row:
                # The state is linear in (1, sin t, 0, cos t), which are the entries of RY(t)|0>.
                state = self._waiting.get(wires[0], np.eye(4)) @ _ZERO_STATE
                fixed, by_cosine, by_sine = kind.terms @ state
                self._waiting[wires[0]] = np.column_stack([fixed, by_sine, 0 * fixed, by_cosine])
                self.gates.append(Gate(pauli_transfer.rotation("Y"), wires, slot, True))
            else:
                for wire in wires:
                    self.flush(wire)
                self.gates.append(Gate(kind, wires, slot))
            self._started.update(wires)

    def add(self, operation: Operation, wires: tuple[int, ...], noise: Array | None) -> None:
        parts = [] if operation.name in (*_NO_EFFECT, "reset") else list(_parts(operation, wires))
        for part, own in parts:
            if _is_symbolic(part):
                self.rotate(_ROTATIONS[part.name], own, part.params[0])
                continue
            matrix = matrix_of(part, tuple(range(len(own))), len(own))
            if noise is not None and part is operation:
                matrix, noise = noise @ matrix, None
            self.fixed(matrix, own)
        if noise is not None:
            self.fixed(noise, wires)


def on_wires(circuit: QuantumCircuit) -> Iterator[tuple[Instruction, tuple[int, ...]]]:
    """Yield each instruction with its wires. A qubit gets a new wire at each reset."""
    wire_of, fresh = list(range(circuit.num_qubits)), count(circuit.num_qubits)
    for gate in listed(circuit):
        if gate.operation.name == "reset":
            wire_of[gate.qubits[0]] = next(fresh)
        if gate.operation.name != "barrier":
            yield gate, tuple(wire_of[qubit] for qubit in gate.qubits)


def noisy_gates(circuit: QuantumCircuit, noise: NoiseMatrices) -> NoisyGates:
    steps, builder, bits = list(on_wires(circuit)), _Builder(list(circuit.parameters)), {}
    matrices = noise.after([gate for gate, _ in steps])
    for (gate, wires), matrix in zip(steps, matrices, strict=True):
        if matrix is not None and len(wires) > _WIDEST_MATRIX:
            raise DeviceError(
                f"Noise on a gate of {len(wires)} qubits is not supported on {NAME}. Give the "
                f"backend gates of at most {_WIDEST_MATRIX}, or use pqc_embed.qiskit."
            )
        builder.add(gate.operation, wires, matrix)
        if gate.clbits:
            bits[gate.clbits[0]] = wires[0]
    for wire in bits.values():
        builder.flush(wire)
    shared, per_row = (
        Slots(np.array([k for k, _ in own], int), np.array([factor for _, factor in own], float))
        for own in builder.slots
    )
    return NoisyGates(builder.gates, shared, per_row, bits)
