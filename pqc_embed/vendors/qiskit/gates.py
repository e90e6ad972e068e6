"""The operations that Qiskit takes whole, and the target that lowers all others to them."""

from collections.abc import Iterable

import numpy as np
import pennylane as qml
from pennylane.exceptions import DeviceError
from pennylane.operation import Channel, Operator

from pqc_embed.lowering.mid_circuit import is_reset
from pqc_embed.lowering.own_operations import Template
from pqc_embed.lowering.parameters import without_tensors
from pqc_embed.lowering.synthesis import state_with_fixed_gates
from pqc_embed.lowering.tensors import to_numpy
from pqc_embed.lowering.visible_parameters import with_visible_parameters
from pqc_embed.lowering.walker import Target, decompose_by_value, lower

NAME = "pqc_embed.qiskit"

# From a gate's name to that of Qiskit's gate with the same angle and order of wires.
METHODS = {
    **{f"Pauli{p}": p.lower() for p in "XYZ"},
    **{f"Ising{p}{p}": f"r{p}{p}".lower() for p in "XYZ"},
    **{name: name.lower() for name in ("RX", "RY", "RZ", "CRX", "CRY", "CRZ", "S", "T", "SX")},
    **{name: name.lower() for name in ("CY", "CZ", "SWAP", "CSWAP")},
    "Adjoint(S)": "sdg",
    "Adjoint(T)": "tdg",
    "Hadamard": "h",
    "CNOT": "cx",
    "Toffoli": "ccx",
    "PhaseShift": "p",
    "ControlledPhaseShift": "cp",
}
WORDS = ("PauliRot", "MultiRZ")
IDLE = ("Identity", "GlobalPhase", "Barrier", "WireCut", "Placement")


def refuse(what: object, remedy: str) -> DeviceError:
    return DeviceError(f"{what} is not supported on {NAME}. {remedy}")


def is_native(op: Operator) -> bool:
    """Whether the gates of `op` are the same for all values of its parameter, batched or not."""
    if isinstance(op, qml.ops.MidMeasure):
        return is_reset(op)
    return op.name in METHODS or op.name in WORDS or op.name in IDLE or isinstance(op, Template)


def _replacement(op: Operator) -> list[Operator] | None:
    """Return the gates for a reset, a snapshot or a state, and refuse what no chip can run."""
    if isinstance(op, qml.ops.MidMeasure | qml.ops.Conditional) and not is_native(op):
        what = "Postselection" if getattr(op, "postselect", None) is not None else op.name
        raise refuse(
            f"{what} on wires {op.wires.tolist()}",
            "A mid-circuit measurement must be a reset whose outcome nothing reads. "
            "Apply qml.defer_measurements, or use default.qubit.",
        )
    if isinstance(op, qml.ResetError) and list(map(float, op.data)) == [1, 0]:
        return [qml.ops.MidMeasure(op.wires, reset=True)]
    if isinstance(op, Channel):
        raise refuse(f"The channel {op.name}", "Use a backend with noise, or default.mixed.")
    if isinstance(op, qml.StatePrep):
        return list(state_with_fixed_gates(op))
    return [] if isinstance(op, qml.Snapshot) else None


def _parts(op: Operator) -> list[Operator] | None:
    if (visible := list(with_visible_parameters([op]))) and visible[0] is not op:
        return visible
    # A matrix stays whole, and the transpiler decomposes it for the backend's own gates.
    return None if op.batch_size or isinstance(op, qml.QubitUnitary) else decompose_by_value(op)


def _as_matrix(op: Operator) -> list[Operator]:
    if op.batch_size:
        return [op]  # The caller splits the batch, and then each row comes here alone.
    if op.has_matrix:
        matrix = to_numpy(without_tensors(op).matrix())
        if np.allclose(matrix.conj().T @ matrix, np.eye(len(matrix)), atol=1e-6):
            left, _, right = np.linalg.svd(matrix.astype(complex))  # Qiskit's check is stricter.
            return [qml.QubitUnitary(left @ right, op.wires)]
    raise refuse(f"The operation {op!r}", "Use gates with a decomposition or a unitary matrix.")


_QISKIT = Target((_replacement,), is_native, _parts, _as_matrix)


def lowered(ops: Iterable[Operator]) -> list[Operator]:
    """Return native operations, fixed matrices, and batches that must be split into rows."""
    return list(lower(ops, _QISKIT))
