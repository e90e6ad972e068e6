"""The operations that go to Qiskit whole, and the way to them from all others."""

from collections.abc import Iterable, Iterator

import numpy as np
import pennylane as qml
from pennylane.exceptions import DecompositionUndefinedError, DeviceError
from pennylane.operation import Channel, Operator
from pennylane.wires import Wires
from scipy.sparse import issparse

from pqc_embed._types import Array
from pqc_embed.circuits.template import Template
from pqc_embed.rewriting.batches import numbers, open_batches, without_tensors

NAME = "pqc_embed.qiskit"

# From a gate's name to the method of `QuantumCircuit` with the same angle and order of wires.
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
IDLE = ("Identity", "GlobalPhase", "Barrier", "WireCut")


def refuse(what: object, remedy: str) -> DeviceError:
    return DeviceError(f"{what} is not supported on {NAME}. {remedy}")


def is_native(op: Operator) -> bool:
    """Whether the gates of `op` are the same for all values of its parameter, batched or not."""
    if isinstance(op, qml.ops.MidMeasure):
        return op.reset and op.postselect is None
    return op.name in METHODS or op.name in WORDS or op.name in IDLE or isinstance(op, Template)


def _multiplexed(kind: type[Operator], angles: Array, wires: Wires) -> Iterator[Operator]:
    """Turn the last wire by angles[..., i] when the others hold i, along a Gray code."""
    n, size = len(wires) - 1, angles.shape[-1]
    for level in range(n):  # The Walsh transform, a bit at a time.
        pairs = angles.reshape(*angles.shape[:-1], 2**level, 2, -1)
        zero, one = pairs[..., 0, :], pairs[..., 1, :]
        angles = np.stack([zero + one, zero - one], axis=-2).reshape(angles.shape) / 2
    code = [k ^ (k >> 1) for k in range(size)]
    for here, following in zip(code, [*code[1:], 0], strict=True):
        yield kind(angles[..., here], wires[-1])
        if n:
            yield qml.CNOT([wires[n - (here ^ following).bit_length()], wires[-1]])


def _state(op: qml.StatePrep) -> Iterator[Operator]:
    """Unlike PennyLane's decomposition, it takes a batch and keeps the rotations by zero."""
    (state,) = op.data
    state = state.toarray().squeeze() if issparse(state) else numbers(state)
    real = not np.iscomplexobj(state) or not state.imag.any()
    for level in range(len(op.wires)):
        halves = state.reshape(*state.shape[:-1], 2**level, 2, -1)
        signed = real and halves.shape[-1] == 1
        sizes = halves[..., 0].real if signed else np.linalg.norm(halves, axis=-1)
        wires = op.wires[: level + 1]
        yield from _multiplexed(qml.RY, 2 * np.arctan2(sizes[..., 1], sizes[..., 0]), wires)
        if not real:
            phases = np.angle(halves).mean(axis=-1)
            yield from _multiplexed(qml.RZ, phases[..., 1] - phases[..., 0], wires)


def _parts(op: Operator) -> Iterator[Operator]:
    if isinstance(op, qml.ops.MidMeasure | qml.ops.Conditional):
        what = "Postselection" if getattr(op, "postselect", None) is not None else op.name
        raise refuse(
            f"{what} on wires {op.wires.tolist()}",
            "A mid-circuit measurement must be a reset whose outcome nothing reads. "
            "Apply qml.defer_measurements, or use default.qubit.",
        )
    if isinstance(op, qml.ResetError) and list(map(float, op.data)) == [1, 0]:
        yield qml.ops.MidMeasure(op.wires, reset=True)
    elif isinstance(op, Channel):
        raise refuse(f"The channel {op.name}", "Use a backend with noise, or default.mixed.")
    elif isinstance(op, qml.Snapshot):
        return
    elif isinstance(op, qml.StatePrep):
        yield from _state(op)
    elif (opened := list(open_batches([op]))) and opened[0] is not op:
        yield from lowered(opened)
    elif op.batch_size:
        yield op
    else:
        yield from _unbatched(without_tensors(op))


def _unbatched(op: Operator) -> Iterable[Operator]:
    if op.has_decomposition and not isinstance(op, qml.QubitUnitary):
        try:
            return lowered(op.decomposition())
        except DecompositionUndefinedError:
            pass
    if op.has_matrix:
        matrix = numbers(op.matrix())
        if np.allclose(matrix.conj().T @ matrix, np.eye(len(matrix)), atol=1e-6):
            left, _, right = np.linalg.svd(matrix.astype(complex))  # Qiskit's check is stricter.
            return [qml.QubitUnitary(left @ right, op.wires)]
    raise refuse(f"The operation {op!r}", "Use gates with a decomposition or a unitary matrix.")


def lowered(ops: Iterable[Operator]) -> list[Operator]:
    """Return native operations, fixed matrices, and batches that must be split into rows."""
    return [gate for op in ops for gate in ([op] if is_native(op) else _parts(op))]
