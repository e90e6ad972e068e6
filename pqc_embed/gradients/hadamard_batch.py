"""The Hadamard test with all its circuits on one tape, for a device that runs them together."""

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.typing import ResultBatch
from pennylane.wires import WiresLike

from pqc_embed._types import Array, Batch, Wire
from pqc_embed.circuits.ansatz_operations import HierarchicalCircuit
from pqc_embed.circuits.hadamard_batch import HadamardBatch
from pqc_embed.circuits.votes import Vote
from pqc_embed.gradients.ancilla import choose_ancilla
from pqc_embed.gradients.hadamard_readout import plan_readout


def can_be_batched(tape: QuantumScript) -> bool:
    """Whether the tape is a preparation, a whole ansatz, and fixed gates up to one readout."""
    ops, (measurement, *others) = tape.operations, tape.measurements
    return (
        len(ops) > 1
        and isinstance(ops[1], HierarchicalCircuit)
        and not ops[1].batch_size
        and all(op.has_matrix or isinstance(op, Vote) for op in ops[2:])
        and not any(qml.math.requires_grad(value) for op in ops[2:] for value in op.data)
        and isinstance(measurement, qml.measurements.ExpectationMP)
        and isinstance(measurement.obs, qml.Projector)
        and np.shape(measurement.obs.data[0]) == (1,)
        and not (others or tape.shots.has_partitioned_shots)
    )


def batched_test(
    tape: QuantumScript,
    aux_wire: Wire = None,
    device_wires: WiresLike | None = None,
    readout: str = "ancilla",
) -> Batch:
    """Return one tape of a `HadamardBatch`, and the function from its result to the gradient."""
    first, circuit, *after = tape.operations
    (weights,), ansatz = circuit.data, circuit.hyperparameters["ansatz"]
    ancilla = choose_ancilla(tape, aux_wire, device_wires)
    ending = plan_readout(tape.measurements, ancilla, readout == "joint", bool(tape.shots))
    used = {wire for each in (*after, *tape.measurements) for wire in each.wires}
    outputs = frozenset(k % ansatz.n_qubits for k, wire in enumerate(circuit.wires) if wire in used)
    batch = HadamardBatch(weights, qml.wires.Wires([*circuit.wires, ancilla]), ansatz, outputs)

    def gradient(results: ResultBatch) -> Array:
        # A rotation's generator is -P / 2.
        slopes = -ending.decoders[0](results, tape.shots.total_shots)
        voters = max((3**op.levels for op in after if isinstance(op, Vote)), default=1)
        return voters * np.bincount(batch.weight_of[batch.has_circuit], slopes, len(weights))

    ops = [first, batch, *after, *ending.gates]
    return [QuantumScript(ops, ending.measurements, tape.shots)], gradient
