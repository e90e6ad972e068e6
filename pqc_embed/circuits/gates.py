"""Plain gates: what a circuit comes down to, and what noise counts."""

from collections.abc import Iterator, Sequence

import pennylane as qml
from pennylane.operation import Operator

# From a gate's name to its Pauli word: "RX" to "X", "IsingXX" to "XX".
PAULI_ROTATIONS = {f"R{p}": p for p in "XYZ"} | {f"Ising{p}{p}": p + p for p in "XYZ"}


def apply_all(ops: list[Operator]) -> list[Operator]:
    """Queue operations that exist already. Some optimizers call a circuit with no queue open."""
    return [qml.apply(op) for op in ops] if qml.QueuingManager.recording() else ops


def plain_gates(ops: Sequence[Operator]) -> Iterator[Operator]:
    """Decompose into the gates that count as run: at most three wires and one parameter.

    No gradient transform decomposes these further, so all methods see the same noise.
    """
    for op in ops:
        if isinstance(op, qml.Barrier | qml.GlobalPhase):
            continue
        simple = len(op.wires) <= 3 and op.has_matrix and (not op.data or op.has_generator)
        if (simple and len(op.data) <= 1) or not op.has_decomposition:
            yield op
        else:
            yield from plain_gates(op.decomposition())
