"""Makes plain numbers of the wire labels that are tensors, as those of `qml.numpy.arange` are.

Such a label equals its number but has another hash. PennyLane therefore takes the two for one wire
in a list, and for two wires in a set.
"""

from collections.abc import Iterable

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.wires import Wires, WiresLike

from pqc_embed._types import Wire

_USUAL = frozenset({int, str})
_CONTROLLED = frozenset({qml.CNOT, qml.CY, qml.CZ, qml.CSWAP, qml.Toffoli})


def labels_of(op: Operator | MeasurementProcess) -> tuple[Wire, ...]:
    """Return `op.wires.labels`. A controlled gate would join and check its wires anew each time."""
    if type(op) in _CONTROLLED:
        parts = op.hyperparameters
        return parts["control_wires"].labels + parts["base"].wires.labels
    return op.wires.labels


def plain_label(wire: Wire) -> Wire:
    is_tensor = getattr(wire, "ndim", None) == 0 and not isinstance(wire, np.generic)
    return wire.item() if is_tensor and not qml.math.is_abstract(wire) else wire  # type: ignore[attr-defined]


def plain_wires(wires: WiresLike) -> Wires:
    return Wires(list(map(plain_label, Wires(wires))))


def device_wires(wires: WiresLike | None) -> WiresLike | None:
    """Return a device's argument `wires`, which may also be a count or None, in plain numbers."""
    wires = plain_label(wires)
    return plain_wires(wires) if isinstance(wires, Iterable) else wires


def tensor_labels(wires: Iterable[Wire]) -> dict[Wire, Wire]:
    """Return the map from each label that is a tensor to its number."""
    unusual = (wire for wire in wires if type(wire) not in _USUAL)
    return {wire: plain for wire in unusual if (plain := plain_label(wire)) is not wire}
