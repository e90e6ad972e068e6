"""Chooses the wire of a gradient's ancilla."""

from collections.abc import Iterable
from itertools import count

import pennylane as qml
from pennylane.measurements import ProbabilityMP
from pennylane.tape import QuantumScript
from pennylane.wires import Wires, WiresLike

from pqc_embed._compat.wire_labels import plain_label
from pqc_embed._types import Wire


class DeviceWires(qml.Barrier):
    """Does nothing, and carries the device's wires from the forward pass to the gradient."""

    def __init__(self, available: Wires) -> None:
        super().__init__(wires=[], only_visual=True)
        self.available = available


def free_wire(used: Iterable[Wire], available: Iterable[Wire] | None) -> Wire | None:
    """Return the first available wire that is not used. With no list, every integer is."""
    taken, candidates = set(map(plain_label, used)), count() if available is None else available
    return next((wire for wire in candidates if plain_label(wire) not in taken), None)


def choose_ancilla(tape: QuantumScript, aux_wire: Wire, device_wires: WiresLike | None) -> Wire:
    """Return the ancilla of `hadamard_test`, given its options."""
    for op in tape.operations:
        if isinstance(op, DeviceWires) and device_wires is None:
            device_wires = op.available
    own = {plain_label(wire): wire for wire in (() if device_wires is None else device_wires)}
    used = [wire for op in tape.operations for wire in op.wires]
    # Probabilities of all the device's wires include idle ones, which can still be the ancilla.
    for each in tape.measurements:
        is_plain = isinstance(each, ProbabilityMP) and each.obs is None
        if not (is_plain and set(map(plain_label, each.wires)) == set(own)):
            used.extend(each.wires)
    named = device_wires if aux_wire is None else aux_wire
    if (wire := free_wire(used, None if named is None else Wires(named))) is None:
        raise ValueError(
            f"hadamard_test needs a free wire for its ancilla, but the circuit uses all of "
            f"{Wires(named).tolist()}. The test needs one more wire than the circuit, and a second "
            "derivative two: add it to the device, or name an unused one in `aux_wire`."
        )
    return own.get(plain_label(wire), plain_label(wire))
