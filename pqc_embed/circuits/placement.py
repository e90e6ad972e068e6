"""Tells a device which of its chip's qubits a tree was grown on."""

from collections.abc import Iterable, Mapping
from copy import copy
from typing import Self

import pennylane as qml
from pennylane.operation import Operator

from pqc_embed._types import Wire
from pqc_embed.chips.chip_layout import ChipLayout


class Placement(qml.Barrier):
    """A marker that does nothing. On a chip, `placed[k]` runs on `layout.physical_qubits[k]`."""

    def __init__(self, layout: ChipLayout, placed: Iterable[Wire]) -> None:
        super().__init__(wires=[], only_visual=True)
        self.layout, self.placed = layout, tuple(placed)

    def map_wires(self, wire_map: Mapping[Wire, Wire]) -> Self:
        moved = copy(self)
        moved.placed = tuple(wire_map.get(wire, wire) for wire in self.placed)
        return moved

    def label(self, *_: object, **__: object) -> str:
        return ""


def placement_of(ops: Iterable[Operator]) -> Placement | None:
    return next((op for op in ops if type(op) is Placement), None)
