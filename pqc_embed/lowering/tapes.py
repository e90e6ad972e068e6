"""Small operations on whole tapes."""

from operator import itemgetter

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pqc_embed._types import Batch


def single_tape(tape: QuantumScript) -> Batch:
    """Return what a transform returns if it makes one tape and needs no postprocessing."""
    return [tape], itemgetter(0)


def copy_tape(tape: QuantumScript, **changes: object) -> QuantumScript:
    """Return a changed copy, with its trainable parameters found anew."""
    return mark_trainable(tape.copy(**changes))


def mark_trainable(tape: QuantumScript) -> QuantumScript:
    """Find the tape's trainable parameters from its tensors, in place."""
    tape.trainable_params = qml.math.get_trainable_indices(
        tape.get_parameters(trainable_only=False)
    )
    return tape


def with_operations(tape: QuantumScript, ops: list[Operator]) -> QuantumScript:
    """Return the tape itself if `ops` are the very gates that it has, and otherwise a copy."""
    is_same = list(map(id, ops)) == list(map(id, tape.operations))
    return tape if is_same else copy_tape(tape, operations=ops)


def trainable_operations(tape: QuantumScript) -> list[Operator]:
    positions = {tape.par_info[index]["op_idx"] for index in tape.trainable_params}
    return [op for position, op in enumerate(tape.operations) if position in positions]


def apply_all(ops: list[Operator]) -> list[Operator]:
    """Queue operations that exist already. Some optimizers call a circuit with no queue open."""
    return [qml.apply(op) for op in ops] if qml.QueuingManager.recording() else ops


def split_shots(tape: QuantumScript) -> list[QuantumScript]:
    """Return a tape for each entry of a shot vector under `jax.jit`, and otherwise none.

    There, PennyLane gives the Jacobian of a shot vector the wrong shape.
    """
    if tape.shots.has_partitioned_shots and any(map(qml.math.is_abstract, tape.data)):
        return [tape.copy(shots=n, trainable_params=tape.trainable_params) for n in tape.shots]
    return []
