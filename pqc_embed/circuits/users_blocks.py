"""Turns a user's function into a block of a hierarchical ansatz.

A block may measure a qubit that nothing needs afterwards, and condition gates on the outcome. That
qubit then controls those gates instead. The state of the kept qubits is the same, and the circuit
runs on every device and with every gradient method.
"""

from collections.abc import Callable
from dataclasses import dataclass

import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires

from pqc_embed._types import Weights, Wire
from pqc_embed.circuits.blocks import POOL, Size
from pqc_embed.tracing.listing import ListedAnsatz, without_conditions
from pqc_embed.tracing.recording import UserCircuit


@dataclass(frozen=True)
class _AnyWire:
    """Stands for a block's wire at every site. Code that asks for its label is not recorded."""

    position: int

    def __eq__(self, other: object) -> bool:
        if isinstance(other, int | str):
            raise ValueError("This wire has no label.")
        return isinstance(other, _AnyWire) and self.position == other.position


def _kept(wires: Wires, role: int) -> tuple[Wire, ...]:
    return wires.labels[role == POOL : 2]


def block_gates(
    name: str, function: Callable[..., object], weights: Weights, wires: Wires, role: int
) -> list[Operator]:
    """Call the function, which was passed as the argument `name`, and return its gates."""
    try:
        gates = UserCircuit(name, function).call([weights], wires)
    except IndexError as error:
        raise ValueError(
            f"`{name}` must use only its {len(wires)} wires and {len(weights)} weights, but: "
            f"{error}. Raise its `n_qubits` or `n_weights`."
        ) from error
    if any(isinstance(x, qml.ops.MeasurementValue) for op in gates for x in op.data):
        raise ValueError(
            f"`{name}` cannot take an angle from a measurement's outcome. Use qml.cond."
        )
    gates = without_conditions(gates, wires, _kept(wires, role), as_rotations=False)
    if measured := [wires.index(op.wires[0]) for op in gates if isinstance(op, qml.ops.MidMeasure)]:
        allowed = "wires[0], which it drops," if role == POOL else "its ancillas, as it drops none,"
        raise ValueError(
            f"`{name}` may measure only {allowed} after their last gate, without postselection and "
            f"to condition unitary gates, got measurements of the positions {measured} that do "
            "more. Condition no channel, and measure the dropped qubit only in `pool`."
        )
    return gates


def listed_block(
    recorder: UserCircuit, size: Size, role: int, as_rotations: bool
) -> ListedAnsatz | None:
    """Return the gates that the block has at every site, or None if it must be called at each."""
    wires = Wires([_AnyWire(position) for position in range(size.n_qubits)])
    recording = recorder.recording((("weights", (size.n_weights,)),), wires, allow_uncached=False)
    return recording.listed(_kept(wires, role), as_rotations) if recording else None
