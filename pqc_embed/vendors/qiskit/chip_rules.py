"""The transpiler's last stages, for a chip with a fixed angle and for one that runs in moments."""

from collections import defaultdict
from itertools import accumulate
from math import pi

from qiskit import QuantumCircuit
from qiskit.circuit import Delay
from qiskit.circuit.library import XXPlusYYGate
from qiskit.converters import circuit_to_dag
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import TransformationPass

from pqc_embed.chips.chip import Chip
from pqc_embed.vendors.qiskit.pre_layout_rewrites import listed


def _cz_from(entangler: str) -> QuantumCircuit:
    """Return a CZ, up to a global phase. That is a ZZ by pi / 2, and two RZs by -pi / 2."""
    found, both = QuantumCircuit(2), [0, 1]
    if entangler == "rzz":
        found.rzz(pi / 2, *both)
    else:
        found.h(both)
        if entangler == "rxx":
            found.rxx(pi / 2, *both)
        else:  # An X between two roots of iSWAP cancels their YY, and leaves an XX by -pi / 2.
            for _ in range(2):
                found.append(XXPlusYYGate(-pi / 2, 0), both)
                found.x(0)
        found.h(both)
    found.rz(pi / 2 if entangler == "xx_plus_yy" else -pi / 2, both)
    return found


class AtFixedAngle(TransformationPass):
    """Writes each CZ with a chip's own two-qubit gate, whose vendor takes only some angles."""

    def __init__(self, entangler: str) -> None:
        super().__init__()
        self._rule = circuit_to_dag(_cz_from(entangler))

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        for node in dag.named_nodes("cz"):
            dag.substitute_node_with_dag(node, self._rule)
        return dag


def in_moments(circuit: QuantumCircuit, chip: Chip) -> QuantumCircuit:
    """Put each gate into the latest moment that it can have, and write in the waiting."""
    gates, dt = listed(circuit), chip.timing[0] or 1
    lengths = [round(chip.duration_of(op.name, on) / dt) for op, on, _ in gates]
    # Moments are counted from the end, where the measurements have one to themselves.
    free: dict[int, int] = defaultdict(lambda: 1)
    moment_of, longest = [0] * len(gates), [0] * (len(gates) + 1)
    for k in (k for k in reversed(range(len(gates))) if lengths[k] and not gates[k].clbits):
        moment_of[k] = moment = max(free[qubit] for qubit in gates[k].qubits)
        longest[moment] = max(longest[moment], lengths[k])
        free.update(dict.fromkeys(gates[k].qubits, moment + 1))
    before_end, found = list(accumulate(longest)), circuit.copy_empty_like()
    finished: dict[int, int] = {}
    for gate, moment, length in zip(gates, moment_of, lengths, strict=True):
        for qubit in gate.qubits if length or gate.clbits else ():
            if wait := finished.get(qubit, before_end[moment]) - before_end[moment]:
                found.append(Delay(wait), [qubit])
            finished[qubit] = before_end[moment] - length
        found.append(*gate, copy=False)
    return found
