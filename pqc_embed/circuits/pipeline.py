"""The device behind our QNodes. It takes each circuit to a form the user's device can run."""

from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.measurements import ExpectationMP, ProbabilityMP
from pennylane.tape import QuantumScript

from pqc_embed._templates import MixedDataset, Preparation, WeightedRows
from pqc_embed.circuits.ansatz import plain_gates
from pqc_embed.circuits.averaging import exact
from pqc_embed.circuits.counting import CountingDevice
from pqc_embed.circuits.devices import check_memory, state_bytes


def _split(tape: QuantumScript) -> list[QuantumScript] | None:
    """Return one tape per shot copy or measurement, if there are several."""
    if tape.shots.has_partitioned_shots:
        return [QuantumScript(tape.operations, tape.measurements, shots) for shots in tape.shots]
    if len(tape.measurements) > 1:
        return [QuantumScript(tape.operations, [m], tape.shots) for m in tape.measurements]
    return None


class DatasetDevice(CountingDevice):
    def __init__(self, target: Device, rng: np.random.Generator) -> None:
        super().__init__(target)
        self.rng = rng

    def preview(self, circuit: QuantumScript | None) -> QuantumScript | None:
        if circuit is None:
            return None
        ops = [op for op in circuit.operations if not isinstance(op, WeightedRows)]
        return QuantumScript(ops, circuit.measurements, circuit.shots)

    def rewrite(self, tape: QuantumScript, config: ExecutionConfig | None) -> tuple[Any, Any]:
        if parts := _split(tape):
            return qml.transform(self.rewrite)(parts, config)
        (measurement,) = tape.measurements
        if not isinstance(measurement, ExpectationMP | ProbabilityMP):
            raise ValueError(
                f"A pqc_embed QNode can average expval and probs over its rows, got {measurement}. "
                "For other measurements, apply the ansatz in a QNode of your own."
            )
        if config and config.gradient_method == "backprop":
            self._check_backprop_memory(tape)
        return exact(tape.operations, measurement, self.name)

    def _check_backprop_memory(self, tape: QuantumScript) -> None:
        """Backpropagation keeps every row's state after every gate."""
        first = tape.operations[0]
        n_rows = len(first.turns) if isinstance(first, MixedDataset) else tape.batch_size or 1
        large = n_rows * state_bytes(self.name, len(tape.wires)) > 2**20
        if large and any(map(qml.math.requires_grad, tape.data)):
            gates = plain_gates([op for op in tape.operations if not isinstance(op, Preparation)])
            check_memory(self.name, len(tape.wires), 2 * n_rows * sum(1 for _ in gates))
