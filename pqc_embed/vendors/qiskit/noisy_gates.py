"""Lists a transpiled circuit and its noise as the gates of a program.

A reset starts a new wire, which lets the old one be traced out.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, cast

from pennylane.exceptions import DeviceError
from qiskit import QuantumCircuit
from qiskit.circuit import Operation, Parameter, ParameterExpression

from pqc_embed._types import Array, Wire
from pqc_embed.simulator import passes
from pqc_embed.simulator.pauli_transfer import Kind
from pqc_embed.simulator.program import Gate, Slot
from pqc_embed.vendors.qiskit.noise_matrices import NoiseMatrices
from pqc_embed.vendors.qiskit.parts import Part
from pqc_embed.vendors.qiskit.pre_layout_rewrites import Instruction, listed
from pqc_embed.vendors.qiskit.transpiled import Transpiled, with_waits

_TREE = "pqc_embed.tree"
_ROTATIONS = {f"r{p}".lower(): p for p in ("X", "Y", "Z", "XX", "YY", "ZZ")} | {"p": "Z", "u1": "Z"}
_NO_GATE = ("delay", "measure", "reset")
_WIDEST_MATRIX = 3
_LISTINGS_KEPT = 16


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
    angle: ParameterExpression, numbers: Mapping[Parameter, int]
) -> tuple[float, list[tuple[Slot, float]]]:
    """Return an angle's constant part, and its factor for each parameter's slot."""
    terms = [(each, angle.gradient(each)) for each in sorted(angle.parameters, key=str)]
    if any(isinstance(factor, ParameterExpression) and factor.parameters for _, factor in terms):
        raise DeviceError(
            f"The transpiled angle {angle} is not supported on {_TREE}, which needs it to be "
            "linear in the gates' parameters. Use pqc_embed.qiskit."
        )
    constant = angle.bind(dict.fromkeys(angle.parameters, 0.0))
    return float(constant), [((numbers[p], False), complex(factor).real) for p, factor in terms]


def ideal_gates(
    gate: Instruction, wires: tuple[Wire, ...], part: Part, noise: NoiseMatrices
) -> list[Gate]:
    """Return a native gate without its noise. The slot of a parameter is its number."""
    gates = []
    for each, own in () if gate.operation.name in _NO_GATE else _parts(gate.operation, wires):
        if _is_symbolic(each):
            angle = _linear(each.params[0], part.numbers)
            gates += passes.rotation_by(_ROTATIONS[each.name], own, *angle)
        else:
            matrix = noise.matrix_of(each, tuple(range(len(own))), len(own))
            gates.append(Gate(Kind(matrix[None]), own))
    return gates


class _Listed(NamedTuple):
    """A part under its noise. Its wires are its qubits, and a further one for each reset.

    Attributes:
        gates: The fused gates.
        resets: The qubit and the new wire of each reset, in order.
        bits: The wire that each bit reads.
    """

    gates: list[Gate]
    resets: list[tuple[int, Wire]]
    bits: dict[int, Wire]


@dataclass(frozen=True)
class NoisyGates:
    """A transpiled circuit under its noise, as a listing. Bit k reads the listing's wire k.

    Attributes:
        transpiled: The circuit.
        key: That of a user's noise model. Otherwise a circuit stands for its calibration.
        columns: The number of the parameter that each of the listing's angles is for.
    """

    transpiled: Transpiled
    key: Hashable
    columns: Sequence[int] = field(compare=False)
    noise: NoiseMatrices = field(compare=False)

    def _listed(
        self,
        part: Part,
        gates: list[Instruction],
        channels: Iterator[Array | None],
        used: Iterable[int],
    ) -> _Listed:
        found = _Listed([], [], {})
        for gate, channel in zip(gates, channels, strict=False):
            if gate.operation.name == "barrier":
                continue
            if gate.operation.name == "reset":
                found.resets.append((gate.qubits[0], object()))
            wire_of = dict(found.resets)
            own = tuple([wire_of.get(qubit, qubit) for qubit in gate.qubits])
            found.bits.update(zip(gate.clbits, own, strict=False))
            if channel is not None and len(own) > _WIDEST_MATRIX:
                raise DeviceError(
                    f"Noise on a gate of {len(own)} qubits is not supported on {_TREE}. Give the "
                    f"backend gates of at most {_WIDEST_MATRIX}, or use pqc_embed.qiskit."
                )
            ideal = ideal_gates(gate, own, part, self.noise)
            found.gates.extend(
                ideal if channel is None else passes.with_channel(ideal, channel, own)
            )
        return found._replace(gates=passes.fused(found.gates, used))

    def _listed_parts(self) -> list[_Listed]:
        """Return each part under its noise. A part keeps that for the circuits that share it."""
        keys, used, known = [], set[int](), dict[Hashable, object]()
        new: dict[tuple[Part, Hashable], tuple[list[Instruction], frozenset[int]]] = {}
        for part, waits in zip(self.transpiled.parts, self.transpiled.waits, strict=True):
            # A calibration's qubits relax to |0>, so a wait before the first gate does nothing.
            waits = [w for w in waits if not w.is_first or self.noise.model is not None]
            before = frozenset(used.intersection(part.qubits))
            keys.append(key := (part, (self.key, before, *waits)))
            if (found := part.with_noise.get(key[1])) is None:
                new[key] = with_waits(part, waits), before
            known[key] = found
            used.update(part.qubits)
        channels = iter(self.noise.after([gate for gates, _ in new.values() for gate in gates]))
        for (part, own), (gates, before) in new.items():
            if len(part.with_noise) == _LISTINGS_KEPT:
                part.with_noise.clear()
            known[part, own] = part.with_noise[own] = self._listed(part, gates, channels, before)
        return [cast(_Listed, known[key]) for key in keys]

    def gates(self, wires: tuple[Wire, ...], slots: Sequence[Slot]) -> list[Gate]:
        slot_of = dict(zip(self.columns, slots, strict=True)) | {-1: (-1, False)}
        parts, found = self._listed_parts(), []
        # Going backwards, each wire meets its measurement before its gates.
        label: dict[Wire, Wire] = defaultdict(object)
        for gates, resets, bits in reversed(parts):
            for qubit, wire in reversed(resets):
                label[wire] = label.pop(qubit, object())
            for bit, wire in bits.items():
                label[wire] = wires[bit]
            for kind, own, number, _, factor in reversed(gates):
                slot, per_row = slot_of[number]
                found.append(Gate(kind, tuple([label[w] for w in own]), slot, per_row, factor))
        return found[::-1]
