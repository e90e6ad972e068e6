"""Fuses a circuit's gates into blocks, and orders the blocks so that the clusters stay small.

A cluster is a set of wires whose joint state is stored as one tensor. A block merges the clusters
of its wires, and an unmeasured wire leaves its cluster after its last block.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import NamedTuple

from pqc_embed import _checks
from pqc_embed._plain_types import Wire
from pqc_embed.simulator import pauli_transfer
from pqc_embed.simulator.light_cones import depth_first, light_cone
from pqc_embed.simulator.program import Ends, Gate

# A state that enters a contraction has at most this many qubits, and so 4**MAX_WIDTH entries.
MAX_WIDTH = 10
ALL = (0, 1, 2, 3)  # Keeping the components I, X, Y and Z keeps a wire's whole state.
TRACE = (0,)  # Keeping only the component I traces a wire out.

# A cluster's axes give the number of Pauli components that it holds of each of its wires.
Axes = dict[Wire, int]
# These are the greedy orders that have been found, by the blocks' structure.
Orders = dict[Hashable, list[int]]
# The greedy order takes quadratic time to find, so it is tried only for large clusters, and only in
# circuits of moderate length.
_WORTH_A_SEARCH = 4**4
_MAX_SEARCHED_BLOCKS = 2000
# The kernels' tables hold 32-bit offsets.
_MAX_QUBITS = 15
_BYTES_PER_ENTRY = 200


@dataclass(eq=False)
class Block:
    """Consecutive gates on at most three wires, which are multiplied into one matrix.

    Attributes:
        index: The block's position in the order in which the blocks were created.
        keep: For each of the block's wires, the Pauli components that are needed afterwards.
        gates: The gates, in the order in which they act.
        parents: The blocks that act on these wires directly before this one.
    """

    index: int
    keep: dict[Wire, tuple[int, ...]]
    gates: list[Gate] = field(default_factory=list)
    parents: list["Block"] = field(default_factory=list)


def _load_rows(gates: list[Gate], starts: dict[Wire, Gate]) -> Iterator[Gate]:
    """Yield gates that are the same for all rows, and put what differs by row in `starts`.

    An angle t that differs by row becomes the initial state RY(t)|0> of a qubit. For an RY on an
    unused wire, that qubit is the wire itself. Any other rotation reads its angle from an extra
    qubit (see `Kind.steered`). Given states are also moved to `starts`.
    """
    used: set[Wire] = set()
    for gate in gates:
        if gate.kind is pauli_transfer.GIVEN:
            starts |= dict.fromkeys(gate.wires, gate)
        elif not gate.per_row:
            yield gate
        elif gate.kind is pauli_transfer.ROTATIONS["Y"] and gate.wires[0] not in used:
            starts[gate.wires[0]] = gate
        else:
            starts[carrier := object()] = gate
            yield Gate(gate.kind.steered, (*gate.wires, carrier))
        used.update(gate.wires)


def _around_ancillas(
    gates: list[Gate], ends: Ends, starts: dict[Wire, Gate]
) -> dict[Wire, tuple[Wire, ...]]:
    """Return each wire that starts as |0>, meets two loaded wires alone and is then traced out.

    Its value is those three wires. Their gates can make one block, which is a channel on the two.
    """
    met: dict[Wire, dict[Wire, None]] = {}
    for gate in gates:
        for wire in gate.wires if len(gate.wires) > 1 else ():
            if wire not in starts:
                met.setdefault(wire, {}).update(dict.fromkeys(gate.wires))
    measured = dict(ends)
    return {
        wire: tuple(own)
        for wire, own in met.items()
        if len(own) == 3 and sum(each in starts for each in own) == 2 and wire not in measured
    }


def _fuse(gates: list[Gate], ends: Ends, starts: dict[Wire, Gate]) -> list[Block]:
    """Group the gates into blocks.

    A gate on several wires is appended to the last block on them if that is one and the same block,
    and otherwise starts a new block. A gate on one wire waits for the next block on that wire.
    """
    blocks: list[Block] = []
    last: dict[Wire, Block] = {}
    waiting: dict[Wire, list[Gate]] = {}

    copies = {gate.wires[1] for gate in gates if gate.kind is pauli_transfer.COPY}
    around = _around_ancillas([g for g in gates if copies.isdisjoint(g.wires)], ends, starts)

    def with_ancilla(wires: tuple[Wire, ...]) -> tuple[Wire, ...]:
        """Widen a gate on an ancilla to its three wires. A block on the other two takes it in."""
        for wire in (wire for wire in wires if wire in around):
            first, second = (last.get(each) for each in around[wire] if each != wire)
            if wire not in last and first and first is second and len(first.keep) == 2:
                first.keep[wire], last[wire] = ALL, first
            return around[wire]
        return wires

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
            block_for(with_ancilla(gate.wires)).gates.append(gate)
    # Every measured wire needs a block. So does every wire of a given state, which must be traced
    # out even if no gate acts on it.
    for wire in [
        *dict(ends),
        *(w for w, gate in starts.items() if gate.kind is pauli_transfer.GIVEN),
    ]:
        block_for((wire,))
    measured = dict(ends)
    for wire, block in last.items():
        block.keep[wire] = measured.get(wire, TRACE)
    return blocks


def _given_clusters(starts: dict[Wire, Gate]) -> dict[Wire, Axes]:
    given = {wire: gate for wire, gate in starts.items() if gate.kind is pauli_transfer.GIVEN}
    return {wire: dict.fromkeys(gate.wires, 4) for wire, gate in given.items()}


def _merged(block: Block, clusters: dict[Wire, Axes]) -> Axes:
    """Return the cluster that a block leaves."""
    merged: Axes = {}
    for wire in block.keep:
        merged |= clusters.get(wire, {})
    merged |= {wire: len(keep) for wire, keep in block.keep.items()}
    return {wire: size for wire, size in merged.items() if size > 1}


def _sizes(order: list[Block], starts: dict[Wire, Gate]) -> tuple[int, int]:
    """Return the number of entries in the largest cluster, and the total over all clusters."""
    clusters, sizes = _given_clusters(starts), [1]
    for block in order:
        merged = _merged(block, clusters)
        clusters.update(dict.fromkeys(merged, merged))
        sizes.append(prod(merged.values()))
    return max(sizes), sum(sizes)


def _greedy(blocks: list[Block], starts: dict[Wire, Gate]) -> list[Block]:
    """Return the order that always takes the block which leaves the smallest cluster.

    On a chip, this lets a travelling ancilla keep up with the qubits that the model is dropping.
    """
    clusters = _given_clusters(starts)
    waiting = {block: len(set(block.parents)) for block in blocks}
    children: dict[Block, list[Block]] = {block: [] for block in blocks}
    for block in blocks:
        for parent in dict.fromkeys(block.parents):
            children[parent].append(block)
    ready, order = [block for block in blocks if not waiting[block]], []
    while ready:
        block = min(ready, key=lambda b: (prod(_merged(b, clusters).values()), b.index))
        ready.remove(block)
        order.append(block)
        merged = _merged(block, clusters)
        clusters.update(dict.fromkeys(merged, merged))
        for child in children[block]:
            waiting[child] -= 1
            ready += [] if waiting[child] else [child]
    return order


def _greedy_once(blocks: list[Block], starts: dict[Wire, Gate], known: Orders) -> list[Block]:
    """Return the greedy order. The circuits of a gradient have the same blocks, and so share it."""
    given = tuple(map(tuple, _given_clusters(starts).values()))
    key = given, *((block.index, *block.keep.items()) for block in blocks)
    if key not in known:
        known[key] = [block.index for block in _greedy(blocks, starts)]
    by_index = {block.index: block for block in blocks}
    return [by_index[index] for index in known[key]]


class Schedule(NamedTuple):
    """The blocks in order, and the gate that loads each wire that does not start as |0>.

    `largest` is the number of entries in the largest cluster, and `total` that in all of them.
    """

    order: list[Block]
    starts: dict[Wire, Gate]
    largest: int
    total: int


def schedule(gates: Sequence[Gate], ends: Ends, known: Orders) -> Schedule:
    starts: dict[Wire, Gate] = {}
    cone = light_cone(gates, dict(ends))
    if any(gate.kind is pauli_transfer.AMPLITUDES for gate in cone):
        # Only a state vector can take amplitudes, so no contraction is large enough.
        size = 4 ** max(_MAX_QUBITS + 1, len({wire for gate in cone for wire in gate.wires}))
        return Schedule([], starts, size, size)
    order = _fuse(list(_load_rows(cone, starts)), ends, starts)
    largest, total = _sizes(order, starts)
    # If a cluster exceeds two qubits, also try delaying each block until it is needed. On a layered
    # circuit this sweeps across the wires, and either direction may be the better one.
    if largest > 16:
        sweeps = depth_first(order, lambda b: b.index), depth_first(order, lambda b: -b.index)
        order = min(order, *sweeps, key=lambda blocks: _sizes(blocks, starts))
        largest, total = _sizes(order, starts)
    if largest > _WORTH_A_SEARCH and len(order) <= _MAX_SEARCHED_BLOCKS:
        greedy = _greedy_once(order, starts, known)
        order = min(order, greedy, key=lambda blocks: _sizes(blocks, starts))
        largest, total = _sizes(order, starts)
    result = prod(len(keep) for _, keep in ends)
    return Schedule(order, starts, max(largest, result), total + result)


def too_wide(n_entries: int) -> bool:
    """Whether memory cannot hold a cluster of this size, with its tables and its neighbours."""
    if n_entries <= 4**MAX_WIDTH:
        return False
    return n_entries > 4**_MAX_QUBITS or _BYTES_PER_ENTRY * n_entries > _checks.available_memory()
