"""Lists a transpiled circuit and its noise as the gates of a program.

A reset starts a new wire, which lets the old one be traced out.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count

from pennylane.exceptions import DeviceError
from qiskit import QuantumCircuit
from qiskit.circuit import Operation, Parameter, ParameterExpression

from pqc_embed._types import Wire
from pqc_embed.simulator import passes
from pqc_embed.simulator.pauli_transfer import Kind
from pqc_embed.simulator.program import Gate, Slot
from pqc_embed.vendors.qiskit.noise_matrices import NoiseMatrices
from pqc_embed.vendors.qiskit.pre_layout_rewrites import Instruction, listed

_TREE = "pqc_embed.tree"
_ROTATIONS = {f"r{p}".lower(): p for p in ("X", "Y", "Z", "XX", "YY", "ZZ")} | {"p": "Z", "u1": "Z"}
_NO_GATE = ("delay", "measure", "reset")
_WIDEST_MATRIX = 3


def _is_symbolic(operation: Operation) -> bool:
    return any(isinstance(p, ParameterExpression) and p.parameters for p in operation.params)


def _parts(operation: Operation, wires: tuple[Wire, ...]) -> Iterator[tuple[Operation, tuple]]:
    """Yield rotations about Pauli words, and fixed gates that are narrow enough for a matrix."""
    if operation.name in ("u", "u3") and _is_symbolic(operation):  # These have no definition.
        definition = QuantumCircuit(1)
        theta, phi, lam = operation.params
        for rotate, angle in (definition.rz, lam), (definition.ry, theta), (definition.rz, phi):
            rotate(angle, 0)
    elif len(wires) > _WIDEST_MATRIX or (
        _is_symbolic(operation) and operation.name not in _ROTATIONS
    ):
        definition = operation.definition
    else:
        yield operation, wires
        return
    if definition is None:
        raise DeviceError(
            f"The backend's gate {operation.name} is not supported on {_TREE}: it has a parameter "
            "and no definition. Use pqc_embed.qiskit."
        )
    for part, own, _ in listed(definition):
        yield from _parts(part, tuple(wires[k] for k in own))


def _linear(
    angle: ParameterExpression, slots: dict[Parameter, Slot]
) -> tuple[float, list[tuple[Slot, float]]]:
    """Return an angle's constant part, and its factor for each parameter's slot."""
    terms = [(each, angle.gradient(each)) for each in sorted(angle.parameters, key=str)]
    if any(isinstance(factor, ParameterExpression) and factor.parameters for _, factor in terms):
        raise DeviceError(
            f"The transpiled angle {angle} is not supported on {_TREE}, which needs it to be "
            "linear in the gates' parameters. Use pqc_embed.qiskit."
        )
    constant = angle.bind(dict.fromkeys(angle.parameters, 0.0))
    return float(constant), [(slots[each], complex(factor).real) for each, factor in terms]


def on_wires(circuit: QuantumCircuit) -> Iterator[tuple[Instruction, tuple[int, ...]]]:
    """Yield each instruction with its wires. A qubit gets a new wire at each reset."""
    wire_of, fresh = list(range(circuit.num_qubits)), count(circuit.num_qubits)
    for gate in listed(circuit):
        if gate.operation.name == "reset":
            wire_of[gate.qubits[0]] = next(fresh)
        if gate.operation.name != "barrier":
            yield gate, tuple(wire_of[qubit] for qubit in gate.qubits)


@dataclass(frozen=True)
class NoisyGates:
    """A transpiled circuit under its noise, as a listing. Bit k reads the listing's wire k.

    Attributes:
        key: All that the gates depend on. It may hold the circuit's id, as the circuit stays alive.
        columns: The place of each of the circuit's parameters among the listing's angles.
    """

    key: Hashable
    circuit: QuantumCircuit = field(compare=False)
    columns: Sequence[int] = field(compare=False)
    noise: NoiseMatrices = field(compare=False)

    def _ideal(
        self, operation: Operation, wires: tuple[Wire, ...], slots: dict[Parameter, Slot]
    ) -> list[Gate]:
        gates = []
        for part, own in () if operation.name in _NO_GATE else _parts(operation, wires):
            if _is_symbolic(part):
                angle = _linear(part.params[0], slots)
                gates += passes.rotation_by(_ROTATIONS[part.name], own, *angle)
            else:
                matrix = self.noise.matrix_of(part, tuple(range(len(own))), len(own))
                gates.append(Gate(Kind(matrix[None]), own))
        return gates

    def gates(self, wires: tuple[Wire, ...], slots: Sequence[Slot]) -> list[Gate]:
        steps = list(on_wires(self.circuit))
        label: dict[int, Wire] = defaultdict(object)
        label.update({own[0]: wires[gate.clbits[0]] for gate, own in steps if gate.clbits})
        slot_of = {p: slots[k] for p, k in zip(self.circuit.parameters, self.columns, strict=True)}
        channels, found = self.noise.after([gate for gate, _ in steps]), []
        for (gate, numbers), channel in zip(steps, channels, strict=True):
            own = tuple([label[number] for number in numbers])
            if channel is not None and len(own) > _WIDEST_MATRIX:
                raise DeviceError(
                    f"Noise on a gate of {len(own)} qubits is not supported on {_TREE}. Give the "
                    f"backend gates of at most {_WIDEST_MATRIX}, or use pqc_embed.qiskit."
                )
            gates = self._ideal(gate.operation, own, slot_of)
            found += gates if channel is None else passes.with_channel(gates, channel, own)
        return passes.fused(found)
