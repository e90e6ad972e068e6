"""Counts a circuit's qubits, two-qubit gates and depth, without the preparation of the rows."""

import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from pqc_embed._compat.queue_lock import locked
from pqc_embed.analysis.noise import target_of
from pqc_embed.circuits.row_preparation import split_preparation
from pqc_embed.frontend.capabilities import capabilities_of
from pqc_embed.frontend.wrapper_device import plan_of
from pqc_embed.lowering.batches import split_rows
from pqc_embed.lowering.plain_gates import two_qubit_gates


def _routed(tape: QuantumScript, qnode: qml.QNode) -> list[tuple[object, ...]]:
    """Return the qubits of each gate that the QNode's chip runs."""
    from pqc_embed.vendors.qiskit.chosen_backend import ChosenBackend
    from pqc_embed.vendors.qiskit.export import as_circuit

    plan, device = plan_of(qnode.device), target_of(qnode)
    placement = [plan.placement] if plan.placement and not plan.reuse else []
    measured = Wires.all_wires([each.wires for each in tape.measurements])
    tape = QuantumScript([*tape.operations, *placement], [qml.probs(measured)])
    tape = split_rows(tape)[0] if tape.batch_size else tape
    circuit = as_circuit(tape, None, bool(plan.reuse), ChosenBackend(device.backend))
    return [each.qubits for each in circuit.data if each.name not in ("delay", "measure")]


@locked
def gate_counts(tape: QuantumScript, qnode: qml.QNode) -> tuple[int, int, int]:
    """Count one of the QNode's circuits: as it is routed, if the QNode runs on a chip."""
    ops = split_preparation(tape.operations)[1]
    if capabilities_of(target_of(qnode)).chip_qubits:
        gates = _routed(QuantumScript(ops, tape.measurements), qnode)
        depth = dict.fromkeys((qubit for gate in gates for qubit in gate), 0)
    else:
        gates = [gate.wires.labels for gate in two_qubit_gates(ops)]
        depth = dict.fromkeys(tape.wires, 0)
    for gate in gates:
        depth |= dict.fromkeys(gate, 1 + max(depth[qubit] for qubit in gate))
    return len(depth), sum(len(gate) > 1 for gate in gates), max(depth.values())
