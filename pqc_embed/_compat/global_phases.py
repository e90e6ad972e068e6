"""Keeps parameters out of a circuit's global phase while Qiskit translates it.

A phase gate is an RZ and a global phase of half its angle. The translator adds all such phases up
in one expression, which it simplifies anew for each gate. Some thousand gates then take hours.
"""

from collections.abc import Collection

from qiskit import QuantumCircuit
from qiskit.circuit import ParameterExpression
from qiskit.circuit.equivalence_library import SessionEquivalenceLibrary
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.converters import circuit_to_dag
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import TransformationPass, TranspilerError
from qiskit.transpiler.passes import BasisTranslator

_WITH_ANGLE = {n: g for n, g in get_standard_gate_name_mapping().items() if len(g.params) == 1}


class TranslateWithoutPhases(TransformationPass):
    """Translates, as Qiskit would, each gate whose angle would reach the global phase."""

    def __init__(self, basis: Collection[str]) -> None:
        super().__init__()
        self._basis = sorted(basis)
        self._rules: dict[str, QuantumCircuit | None] = {}

    def _rule(self, name: str) -> QuantumCircuit | None:
        alone = QuantumCircuit(_WITH_ANGLE[name].num_qubits)
        alone.append(_WITH_ANGLE[name], alone.qubits)
        try:
            rule = BasisTranslator(SessionEquivalenceLibrary, self._basis)(alone)
        except TranspilerError:
            return None  # The translation that follows reports it.
        phase, rule.global_phase = rule.global_phase, 0
        return rule if isinstance(phase, ParameterExpression) else None

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        for name in sorted((dag.count_ops().keys() & _WITH_ANGLE).difference(self._basis)):
            if name not in self._rules:
                self._rules[name] = self._rule(name)
            if (rule := self._rules[name]) is None:
                continue
            for node in dag.named_nodes(name):
                if node.is_parameterized():
                    bound = rule.assign_parameters(node.params)
                    dag.substitute_node_with_dag(node, circuit_to_dag(bound))
        return dag
