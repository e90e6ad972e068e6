"""Finds the gates that can affect a measurement, and orders gates to keep few qubits in use."""

from collections.abc import Callable, Iterable, Sequence
from typing import Protocol, Self, TypeVar

from pqc_embed._plain_types import Wire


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
    """Return the nodes in an order that delays each one until a node that follows it needs it.

    Every node comes after its parents. When several nodes are needed, the one with the lowest
    `rank` goes first.
    """
    has_children = {parent for node in nodes for parent in node.parents}
    stack = sorted((node for node in nodes if node not in has_children), key=rank, reverse=True)
    done: dict[N, None] = {}
    while stack:
        if missing := [parent for parent in stack[-1].parents if parent not in done]:
            stack += sorted(missing, key=rank, reverse=True)
        else:
            done[stack.pop()] = None
    return list(done)
