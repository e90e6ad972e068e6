"""A transpiled circuit, as its parts. Qiskit's own circuit is made only if it is asked for."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, count
from typing import Self

from qiskit import QuantumCircuit
from qiskit.circuit import Delay
from qiskit.transpiler import Layout, PassManager, Target
from qiskit.transpiler.passes import (
    ApplyLayout,
    EnlargeWithAncilla,
    FullAncillaAllocation,
    SetLayout,
)

from pqc_embed.vendors.qiskit.parts import Outlined, Part
from pqc_embed.vendors.qiskit.pre_layout_rewrites import Instruction, assembled, listed
from pqc_embed.vendors.qiskit.timing import Wait, as_late_as_possible

# IBM's control system counts these instructions for a qubit:
# https://quantum.cloud.ibm.com/docs/guides/job-limits
_INSTRUCTIONS = {"rz": 1, "delay": 0, "sx": 2, "x": 2, "measure": 10, "reset": 17}
_OTHER_GATE, _INITIALISATION = 5, 50


def with_waits(part: Part, waits: Iterable[Wait]) -> list[Instruction]:
    gates = list(part.gates)
    for place, qubit, steps, _ in sorted(waits, reverse=True):
        gates.insert(place, Instruction(Delay(steps), (qubit,)))
    return gates


@dataclass(eq=False)
class Transpiled:
    """A circuit in a backend's gates. Each is known by its identity.

    Attributes:
        parts: Its parts, in order.
        waits: The delays in each part, which only a simulator needs.
        n_bits: How many bits it reads.
        layout: On a chip, the chip's qubit for each of the circuit's own.
        target: On a chip, the chip's target.
        largest_cluster: The entries that a contraction of it needs, once that has been asked.
    """

    parts: Sequence[Part]
    waits: Sequence[Sequence[Wait]]
    n_bits: int
    layout: Sequence[int] = ()
    target: Target | None = None
    largest_cluster: int | None = None

    @classmethod
    def of(cls, circuit: QuantumCircuit, columns: Iterable[int] | None = None) -> Self:
        """Return a finished circuit as one part. `columns` are its parameters' places in a row."""
        numbers = dict(zip(circuit.parameters, columns or count(), strict=False))
        found = cls([Part(listed(circuit), numbers)], [()], circuit.num_clbits)
        found.circuit = circuit
        return found

    @cached_property
    def circuit(self) -> QuantumCircuit:
        own = {qubit: k for k, qubit in enumerate(self.layout)}
        gates = chain(*map(with_waits, self.parts, self.waits))
        moved = (Instruction(op, tuple([own[q] for q in on]), bits) for op, on, bits in gates)
        found = assembled(moved, len(own), self.n_bits)
        layout = SetLayout(Layout.from_intlist(list(self.layout), *found.qregs))
        rest = FullAncillaAllocation(self.target), EnlargeWithAncilla(), ApplyLayout()
        return PassManager([layout, *rest]).run(found)

    def outline(self) -> Iterator[Outlined]:
        """Yield the gates that shape the circuit. A qubit gets a new wire at each reset."""
        wire_of, fresh = dict[int, int](), count(-1, -1)
        for part in self.parts:
            for gate in part.outline:
                if gate.name == "reset":
                    wire_of[gate.qubits[0]] = next(fresh)
                elif wire_of.keys().isdisjoint(gate.qubits):
                    yield gate
                else:
                    yield gate._replace(qubits=tuple(wire_of.get(q, q) for q in gate.qubits))

    @cached_property
    def columns(self) -> list[int]:
        """Each parameter's place in a row of angles."""
        return sorted({k for part in self.parts for gate in part.outline for k in gate.parameters})

    @cached_property
    def n_qubits(self) -> int:
        """How many qubits it acts on."""
        return len(set().union(*(part.qubits for part in self.parts)))

    @cached_property
    def instructions(self) -> int:
        """What one run counts against the limit of a job of IBM's, on the busiest qubit."""
        counts: Counter[int] = Counter()
        for part in self.parts:
            for operation, qubits, _ in part.gates:
                for qubit in qubits:
                    counts[qubit] += _INSTRUCTIONS.get(operation.name, _OTHER_GATE)
        return _INITIALISATION + max(counts.values(), default=0)

    @cached_property
    def seconds(self) -> float:
        """How long one run takes on a chip, by the durations that it states."""
        return as_late_as_possible(self.parts, self.target.dt or 1e-9)[1] if self.target else 0.0
