"""The transpiler's last stage, for a chip whose two-qubit gate has a fixed angle."""

from math import pi

from qiskit import QuantumCircuit
from qiskit.circuit.library import XXPlusYYGate
from qiskit.converters import circuit_to_dag
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import TransformationPass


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
