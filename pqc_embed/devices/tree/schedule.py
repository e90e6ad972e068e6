"""Fuses a circuit's gates into blocks, in an order that keeps the clusters small."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from math import ceil, log2, prod

from pennylane.exceptions import DeviceError

from pqc_embed._types import Wire
from pqc_embed.devices.tree import pauli
from pqc_embed.devices.tree.gates import Gate

MAX_WIDTH = 10
ALL, TRACE = (0, 1, 2, 3), (0,)

# The Pauli components to keep of each measured wire. Of any other wire, the identity's is kept.
Ends = tuple[tuple[Wire, tuple[int, ...]], ...]


@dataclass(eq=False)
class Block:
    """Gates on at most three wires, with the components of each wire that are needed later."""

    index: int
    keep: dict[Wire, tuple[int, ...]]
    gates: list[Gate] = field(default_factory=list)
    parents: list["Block"] = field(default_factory=list)


def _light_cone(gates: Sequence[Gate], ends: Ends) -> list[Gate]:
    live, kept = {wire for wire, _ in ends}, []
    for gate in reversed(gates):
        if not live.isdisjoint(gate.wires):
            live.update(gate.wires)
            kept.append(gate)
    return kept[::-1]


def _load_rows(gates: list[Gate], columns: dict[Wire, int]) -> Iterator[Gate]:
    """Leave only gates that all rows share. A row's angle becomes the state of a qubit."""
    used: set[Wire] = set()
    for gate in gates:
        if not gate.per_row:
            yield gate
        elif gate.kind is pauli.rotation("Y") and gate.wires[0] not in used:
            columns[gate.wires[0]] = gate.slot
        else:
            columns[carrier := object()] = gate.slot
            yield Gate(pauli.steered(gate.kind), (*gate.wires, carrier))
        used.update(gate.wires)


def _fuse(gates: Iterator[Gate], ends: Ends) -> list[Block]:
    blocks: list[Block] = []
    last: dict[Wire, Block] = {}
    waiting: dict[Wire, list[Gate]] = {}

    def block_for(wires: tuple[Wire, ...]) -> Block:
        block = last.get(wires[0])
        if block is None or any(last.get(wire) is not block for wire in wires):
            block = Block(len(blocks), dict.fromkeys(wires, ALL))
            block.parents = [last[wire] for wire in wires if wire in last]
            blocks.append(block)
            last.update(dict.fromkeys(wires, block))
        for wire in wires:
            block.gates += waiting.pop(wire, ())
        return block

    for gate in gates:
        if len(gate.wires) == 1:
            waiting.setdefault(gate.wires[0], []).append(gate)
        else:
            block_for(gate.wires).gates.append(gate)
    for wire, _ in ends:
        block_for((wire,))
    measured = dict(ends)
    for wire, block in last.items():
        block.keep[wire] = measured.get(wire, TRACE)
    return blocks


def _depth_first(blocks: list[Block], backwards: bool) -> list[Block]:
    """Put each block off until it is needed, which sweeps across a layered circuit."""
    inner = {parent for block in blocks for parent in block.parents}
    roots = [block for block in blocks if block not in inner]
    stack = roots if backwards else roots[::-1]
    done: dict[Block, None] = {}
    while stack:
        if missing := [parent for parent in stack[-1].parents if parent not in done]:
            stack += sorted(missing, key=lambda block: block.index, reverse=not backwards)
        else:
            done[stack.pop()] = None
    return list(done)


def _sizes(order: list[Block]) -> tuple[int, int]:
    """Return the largest cluster's number of entries, and the sum over all clusters."""
    clusters: dict[Wire, dict[Wire, int]] = {}
    sizes = [1]
    for block in order:
        joined: dict[Wire, int] = {}
        for wire in block.keep:
            joined |= clusters.get(wire, {})
        joined |= {wire: len(keep) for wire, keep in block.keep.items()}
        joined = {wire: size for wire, size in joined.items() if size > 1}
        clusters.update(dict.fromkeys(joined, joined))
        sizes.append(prod(joined.values()))
    return max(sizes), sum(sizes)


def schedule(gates: Sequence[Gate], ends: Ends) -> tuple[list[Block], dict[Wire, int]]:
    """Return the blocks in order, and the column of the rows that each loaded wire starts as."""
    columns: dict[Wire, int] = {}
    order = _fuse(_load_rows(_light_cone(gates, ends), columns), ends)
    largest, _ = _sizes(order)
    if largest > 16:
        order = min(order, _depth_first(order, False), _depth_first(order, True), key=_sizes)
        largest, _ = _sizes(order)
    largest = max(largest, prod(len(keep) for _, keep in ends))
    if largest > 4**MAX_WIDTH:
        raise DeviceError(
            f"This circuit needs a cluster of {ceil(log2(largest) / 2)} qubits, and at most "
            f"{MAX_WIDTH} are supported on pqc_embed.tree. Use a narrower circuit or, if its "
            "whole state fits in memory, lightning.qubit (default.mixed for channels)."
        )
    return order, columns
