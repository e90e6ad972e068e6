"""Fuses a circuit's gates into blocks, in an order that keeps the clusters small."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from math import ceil, log2, prod

from pennylane.exceptions import DeviceError

from pqc_embed._types import Wire
from pqc_embed.devices.tree import pauli_transfer
from pqc_embed.devices.tree.gates import MAX_WIDTH, Gate
from pqc_embed.transforms.light_cones import depth_first, light_cone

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


def _load_rows(gates: list[Gate], starts: dict[Wire, Gate]) -> Iterator[Gate]:
    """Leave only gates that all rows share. A row's angle becomes the state of a qubit."""
    used: set[Wire] = set()
    for gate in gates:
        if gate.kind is pauli_transfer.GIVEN:
            starts |= dict.fromkeys(gate.wires, gate)
        elif not gate.per_row:
            yield gate
        elif gate.kind is pauli_transfer.rotation("Y") and gate.wires[0] not in used:
            starts[gate.wires[0]] = gate
        else:
            starts[carrier := object()] = gate
            yield Gate(pauli_transfer.steered(gate.kind), (*gate.wires, carrier))
        used.update(gate.wires)


def _fuse(gates: Iterator[Gate], ends: Ends, starts: dict[Wire, Gate]) -> list[Block]:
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
        if gate.kind is pauli_transfer.COPY:
            block_for(gate.wires[:1])
            starts[gate.wires[1]] = gate
        elif len(gate.wires) == 1:
            waiting.setdefault(gate.wires[0], []).append(gate)
        else:
            block_for(gate.wires).gates.append(gate)
    # A wire of a given state must be traced out even if nothing acts on it.
    for wire in [
        *dict(ends),
        *(w for w, gate in starts.items() if gate.kind is pauli_transfer.GIVEN),
    ]:
        block_for((wire,))
    measured = dict(ends)
    for wire, block in last.items():
        block.keep[wire] = measured.get(wire, TRACE)
    return blocks


def _sizes(order: list[Block], starts: dict[Wire, Gate]) -> tuple[int, int]:
    """Return the largest cluster's number of entries, and the sum over all clusters."""
    clusters = {
        w: dict.fromkeys(g.wires, 4) for w, g in starts.items() if g.kind is pauli_transfer.GIVEN
    }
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


def schedule(gates: Sequence[Gate], ends: Ends) -> tuple[list[Block], dict[Wire, Gate]]:
    """Return the blocks in order, and the gate that loads each wire that does not start as |0>."""
    starts: dict[Wire, Gate] = {}
    order = _fuse(_load_rows(light_cone(gates, dict(ends)), starts), ends, starts)
    largest, _ = _sizes(order, starts)
    if largest > 16:  # Putting blocks off sweeps across a layered circuit, from either side.
        sweeps = depth_first(order, lambda b: b.index), depth_first(order, lambda b: -b.index)
        order = min(order, *sweeps, key=lambda blocks: _sizes(blocks, starts))
        largest, _ = _sizes(order, starts)
    largest = max(largest, prod(len(keep) for _, keep in ends))
    if largest > 4**MAX_WIDTH:
        raise DeviceError(
            f"This circuit needs a cluster of {ceil(log2(largest) / 2)} qubits, and at most "
            f"{MAX_WIDTH} are supported on pqc_embed.tree. Use a narrower circuit or, if its "
            "whole state fits in memory, lightning.qubit (default.mixed for channels)."
        )
    return order, starts
