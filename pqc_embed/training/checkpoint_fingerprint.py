"""Computes the fingerprint that tells whether a checkpoint belongs to the same training problem.

Checkpoint files store the fingerprint, so the way that it is computed must not change. What
it cannot see belongs in `details`, which a file may lack.
"""

import inspect
from collections.abc import Mapping, Sequence

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from scipy.sparse import find

from pqc_embed._compat.queue_lock import locked
from pqc_embed._hashing import digest
from pqc_embed._storage import checksum
from pqc_embed._types import Array, CostFunction, Optimizer, Wire
from pqc_embed.circuits.cost_and_model_circuits import CostCircuit
from pqc_embed.circuits.noise import Depolarizing
from pqc_embed.circuits.row_preparation import WeightedRows
from pqc_embed.frontend.qnode import is_own
from pqc_embed.frontend.steps.noise import add_noise
from pqc_embed.frontend.wrapper_device import plan_of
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
    if isinstance(op, qml.SparseHamiltonian):
        rows, columns, values = find(op.sparse_matrix())
        return [
            op.name,
            positions,
            digest(*(np.asarray(a, complex) for a in (rows, columns, values))),
        ]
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


def _describe_gates(ops: Sequence[Operator], wires: dict[Wire, int]) -> list[Description]:
    gates = [g for op in ops for g in ([op] if isinstance(op, WeightedRows) else plain_gates([op]))]
    return [_describe(op, wires) for op in gates]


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
    described = _describe_gates(ops, wires)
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
    if isinstance(optimizer, qml.SPSAOptimizer):
        # Each step overwrites `ak`, so a used optimizer is known by the value that it began with.
        settings = settings | {"ak": optimizer.a / (optimizer.A + 1) ** optimizer.alpha}
    return {
        **(
            _circuit(cost, weights) if isinstance(cost, qml.QNode) else {"circuit or dataset": None}
        ),
        "starting weights": digest(weights),
        "optimizer": optimizer if isinstance(optimizer, str) else type(optimizer).__name__,
        "optimizer settings": {k: float(v) for k, v in settings.items() if isinstance(v, float)},
    }


def _describe_measurement(measurement: MeasurementProcess, wires: dict[Wire, int]) -> list[object]:
    kind = type(measurement).__name__
    if measurement.obs is not None:
        return [kind, _describe(measurement.obs, wires)]
    positions = [wires.setdefault(wire, len(wires)) for wire in measurement.wires]
    return [kind, positions, _plain([getattr(measurement, "log_base", 0), measurement.eigvals()])]


def _plain(value: object) -> object:
    """Describe numbers and text by their value, and any other object by its name."""
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items() if isinstance(key, str)}
    if isinstance(value, np.ndarray | np.number | int | float | complex):
        return digest(np.asarray(value, complex))
    return value if isinstance(value, str) else getattr(value, "__name__", type(value).__name__)


@locked
def _whole_circuit(cost: qml.QNode, weights: Array) -> str:
    """Return a checksum that also covers the measurements and all that a user's transforms do."""
    # Weights often start equal, or at zero, where RY(w[0]) cannot be told from RY(2 * w[1]). Each
    # therefore moves by its own small share towards a point that is inside the usual domains.
    shares = 1e-3 / np.arange(1, weights.size + 1).reshape(weights.shape)
    weights = np.asarray(weights + shares * (0.618 - weights))
    described: list[object] = [_circuit(cost, weights)["circuit or dataset"]]
    steps = [step for step in cost.compile_pipeline if not is_own(step)]
    described += [_plain([step.tape_transform, step.args, step.kwargs]) for step in steps]
    if steps or not isinstance(cost.func, CostCircuit):
        # A transform may move the coefficients of an observable into its postprocessing, so the
        # tape is described both before and after the transforms.
        tapes, _ = qml.workflow.construct_batch(cost, level="user")(weights)
        wires: dict[Wire, int] = {}
        for tape in cost.construct((weights,), {}), *tapes:
            described += _describe_gates(tape.operations, wires)
            described += [_describe_measurement(each, wires) for each in tape.measurements]
    return checksum(described)


def validation_details(validation: CostFunction | None, weights: Array) -> str | None:
    if isinstance(validation, qml.QNode):
        return _whole_circuit(validation, weights)
    return None if validation is None else "a function"


def details(cost: CostFunction, optimizer: Optimizer, weights: Array) -> Fingerprint:
    """Return what tells apart two problems that have the same `fingerprint`."""
    kind = type(optimizer)
    # Another library's optimizer might keep its changing state under an argument's name.
    names = inspect.signature(kind).parameters if kind.__module__.startswith("pennylane.") else ()
    settings = {name: getattr(optimizer, name, None) for name in names}
    return {
        "circuit or measurement": (
            _whole_circuit(cost, weights) if isinstance(cost, qml.QNode) else None
        ),
        "optimizer settings": {k: v for k, v in settings.items() if isinstance(v, int | str)},
    }
