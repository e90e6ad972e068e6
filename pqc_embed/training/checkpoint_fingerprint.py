"""Computes the fingerprint that tells whether a checkpoint belongs to the same training problem.

Checkpoint files store the fingerprint, so the way that it is computed must not change.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pqc_embed._compat.queue_lock import locked
from pqc_embed._hashing import digest
from pqc_embed._storage import checksum
from pqc_embed._types import Array, CostFunction, Optimizer, Wire
from pqc_embed.circuits.cost_and_model_circuits import CostCircuit
from pqc_embed.circuits.noise import Depolarizing
from pqc_embed.circuits.row_preparation import WeightedRows
from pqc_embed.execution.steps.noise import add_noise
from pqc_embed.execution.wrapper_device import plan_of
from pqc_embed.lowering.plain_gates import plain_gates

Fingerprint = dict[str, str | int | Sequence[float | str] | Mapping[str, float | str] | None]
Description = list["str | Sequence[int | str | Description]"]


def _describe(op: Operator, wires: dict[Wire, int]) -> Description:
    """Return a description of an operation, for the checksum of the circuit.

    Wires are numbered in order of appearance, and `wires` collects the numbers. The description
    thus does not depend on wire labels, so that a run can resume on another device.
    """
    positions = [wires.setdefault(wire, len(wires)) for wire in op.wires]
    if isinstance(op, WeightedRows):
        return [op.name, positions, op.digest]
    parts = getattr(op, "operands", None) or (
        [op.base] if isinstance(op, qml.ops.SymbolicOp) else []
    )
    options = [str(op.hyperparameters.get(key, "")) for key in ("pauli_word", "z", "operators")]
    if isinstance(op, qml.ops.Controlled) and all(op.control_values):
        # When every control value is 1, the gate's name already identifies its base.
        parts = []
    elif isinstance(op, qml.ops.Controlled):
        options.append(str([int(value) for value in op.control_values]))
    data = digest(*(np.asarray(value, complex) for value in op.data))
    return [op.name, positions, data, options, [_describe(part, wires) for part in parts]]


@locked
def _circuit(cost: qml.QNode, weights: Array) -> Fingerprint:
    (tape, *others), _ = qml.workflow.construct_batch(cost, level="user")(weights)
    device = cost.device
    plan = plan_of(device)
    ops, noise, seed = tape.operations, plan.noise, plan.seed
    if isinstance(noise, qml.NoiseModel):
        ops, noise = add_noise(tape, plan)[0][0].operations, None
    # A cost with per-row gates is broadcast over its rows on one or more tapes, so the description
    # takes in the dataset and the operations of all those tapes.
    if isinstance(cost.func, CostCircuit) and cost.func.per_row:
        ops = [cost.func.preparation, *ops, *(op for other in others for op in other.operations)]
        tape = tape.copy(shots=cost.shots)
    wires: dict[Wire, int] = {}
    gates = [g for op in ops for g in ([op] if isinstance(op, WeightedRows) else plain_gates([op]))]
    described = [_describe(op, wires) for op in gates]
    described += [_describe(m.obs, wires) for m in tape.measurements if m.obs is not None]
    options = {
        key: value
        for key, value in (cost.gradient_kwargs or {}).items()
        if isinstance(value, int | float | str) and key != "aux_wire"
    }
    return {
        "circuit or dataset": checksum(described),
        "shots": tape.shots.total_shots,
        "noise": [noise.lam, noise.scope] if isinstance(noise, Depolarizing) else None,
        "seed": seed,
        "gradient method": getattr(cost.diff_method, "__name__", str(cost.diff_method)),
        "gradient options": options or None,
    }


def fingerprint(cost: CostFunction, optimizer: Optimizer, weights: Array) -> Fingerprint:
    settings = {} if isinstance(optimizer, str) else vars(optimizer)
    return {
        **(
            _circuit(cost, weights) if isinstance(cost, qml.QNode) else {"circuit or dataset": None}
        ),
        "starting weights": digest(weights),
        "optimizer": optimizer if isinstance(optimizer, str) else type(optimizer).__name__,
        "optimizer settings": {k: float(v) for k, v in settings.items() if isinstance(v, float)},
    }
