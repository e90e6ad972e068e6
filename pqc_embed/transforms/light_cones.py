"""Which gates matter, and orders of them that keep few qubits in play at once."""

from collections.abc import Callable, Iterable, Sequence
from typing import Protocol, Self, TypeVar

from pqc_embed._types import Wire


class _Gate(Protocol):
    @property
    def wires(self) -> Sequence[Wire]: ...


class _Node(Protocol):
    @property
    def parents(self) -> Sequence[Self]: ...


G = TypeVar("G", bound=_Gate)
N = TypeVar("N", bound=_Node)


def light_cone(gates: Sequence[G], measured: Iterable[Wire]) -> list[G]:
    """Return the gates that can affect the measured wires."""
    live, kept = set(measured), []
    for gate in reversed(gates):
        if not live.isdisjoint(gate.wires):
            live.update(gate.wires)
            kept.append(gate)
    return kept[::-1]


def depth_first(nodes: Sequence[N], rank: Callable[[N], float]) -> list[N]:
    """Put each node off until it is needed. Of several that are, the lowest rank goes first."""
    inner = {parent for node in nodes for parent in node.parents}
    stack = sorted((node for node in nodes if node not in inner), key=rank, reverse=True)
    done: dict[N, None] = {}
    while stack:
        if missing := [parent for parent in stack[-1].parents if parent not in done]:
            stack += sorted(missing, key=rank, reverse=True)
        else:
            done[stack.pop()] = None
    return list(done)
