"""Compiles a batch of circuits to one graph of contractions, in which equal work appears once."""

import gc
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from pqc_embed._types import Array, Wire
from pqc_embed.devices.tree import pauli_transfer
from pqc_embed.devices.tree.gates import Gate, Piece, gates
from pqc_embed.devices.tree.kernels import GENERAL, LEAVES, PAIR
from pqc_embed.devices.tree.schedule import Block, Ends, schedule

# A circuit's operations, by their number in the batch, and what to read at its end.
Request = tuple[tuple[int, ...], Ends]
_Step = tuple[
    pauli_transfer.Kind, tuple[int, ...], int
]  # A gate, its places in a block, and its slot.


@dataclass(frozen=True, eq=False)
class _Cluster:
    node: int
    wires: tuple[Wire, ...] = ()
    shape: tuple[int, ...] = ()


_ONE, _ZERO = _Cluster(0), 1  # Node 0 holds the number 1, and node 1 the qubit |0>.


@lru_cache(maxsize=512)
def _keeps_trace(kind: pauli_transfer.Kind) -> bool:
    """Whether the gate preserves the trace at every angle, to rounding."""
    first_rows = kind.terms[:, 0].ravel()
    return bool(abs(first_rows[0] - 1) + np.abs(first_rows[1:]).max() < 2e-15)


@lru_cache(maxsize=512)
def _is_rotation(kind: pauli_transfer.Kind) -> bool:
    """Whether the gate turns pairs of Pauli words by its angle, and leaves the others."""
    if len(kind.terms) != 3:
        return False
    still, cosine, sine = kind.terms
    moved = np.abs(sine).sum(axis=0)
    found = [sine, cosine, still], [-np.sign(sine.T), np.diag(moved), np.diag(1 - moved)]
    return bool(np.array_equal(*found) and moved.max() == 1)


class Layout(NamedTuple):
    """Where each node and each output lies in a workspace of `size` entries."""

    address: Array
    outputs: Array
    size: int


class ContractionPlan:
    """The tables that the kernels read.

    A node is a tensor with one axis per wire of a cluster. It is loaded from a column of the
    rows, or is out[p, q, o] = sum_ij M[o, i, j] a[p, i] b[q, j] for a block's matrix M.

    Attributes:
        program: Per node: a, b, where M starts, its number of rows (0 to load column a), and for
            each of a and b where its table starts, the range of i and the range of p. Last, the
            kernel that computes it.
        given: Per node that is a given state, with a = -1: whether it comes from the rows or from
            the shared angles, and its place there.
        tables: Offsets into a tensor, for each i and then for each p.
        strips: Per four rows of an M: the first step, the number of steps, the number of
            columns, where the rows go, and their four Pauli words.
        steps: Per gate of a block, last first: its range of entries, whether it is a rotation,
            and its angle's slot.
        entries: The row, column and term (1, cos or sin) that each of `coefficients` is for.
            A rotation has only its entries of +sin, one for each pair of words that it turns.
    """

    def __init__(self, operations: tuple[tuple[Piece, ...], ...], requests: tuple[Request, ...]):
        self._known: dict[tuple, int] = {}
        self._ranges: dict[tuple, tuple[int, ...]] = {}
        self._nodes: list[tuple[int, ...]] = [(0,) * 11] * 2
        self._unit = {0, 1}  # Nodes whose first entry is 1 whatever the angles.
        self._sizes = [1, 4]
        self._tables: list[int] = []
        self._strips: list[tuple[int, ...]] = []
        self._steps: list[tuple[int, ...]] = []
        self._entries: list[Array] = [np.zeros((0, 3))]
        self._coefficients: list[float] = []
        self.matrix_size = 0
        self.given: dict[int, tuple[bool, slice]] = {}

        offsets = [0, 0]
        expanded: list[list[Gate]] = [[] for _ in operations]
        for own, pieces in zip(expanded, operations, strict=True):
            for piece in pieces:
                own += gates(piece, offsets[piece.per_row])
                offsets[piece.per_row] += piece.n_angles
        self._outputs = [
            self._circuit([gate for number in numbers for gate in expanded[number]], ends)
            for numbers, ends in requests
        ]

        self.program = np.array(self._nodes, np.int64)
        if max(self._sizes) <= 16:  # Wider clusters stay in the order that was chosen for them.
            self._depth_first()
        self.tables = np.array(self._tables, np.uint32)
        self.strips = np.array(self._strips, np.int64).reshape(-1, 8)
        self.steps = np.array(self._steps, np.int64).reshape(-1, 4)
        self.entries = np.concatenate(self._entries).astype(np.uint8)
        self.coefficients = np.array(self._coefficients, float)
        self.strip_size = int(((self.strips[:, 1] + 3) * self.strips[:, 2]).max(initial=0))
        self.work_per_row = int(self.program[:, [3, 5, 6, 8, 9]].prod(axis=1).sum())
        del self._known, self._nodes, self._tables, self._strips, self._steps, self._coefficients
        del self._ranges, self._unit

    def _depth_first(self) -> None:
        """Number the nodes so that each is used soon after it is made, while still in cache."""
        places = {0: 0, 1: 1}
        stack = [node for node, _ in reversed(self._outputs)]
        while stack:
            a, b, _, n_out = self._nodes[stack[-1]][:4]
            if n_out and not (a in places and b in places):
                stack += [node for node in (max(a, b), min(a, b)) if node not in places]
            else:
                places.setdefault(stack.pop(), len(places))
        order, numbers = list(places), np.zeros(len(self._nodes), np.int64)
        numbers[order] = np.arange(len(order))
        self.program = self.program[order]
        inner = self.program[:, 3] > 0
        self.program[inner, :2] = numbers[self.program[inner, :2]]
        self._sizes = [self._sizes[node] for node in order]
        self._outputs = [(places[node], index) for node, index in self._outputs]
        self.given = {places[node]: at for node, at in self.given.items() if node in places}

    def _circuit(self, circuit: list[Gate], ends: Ends) -> tuple[int, Array]:
        """Return the node that holds a circuit's result, and the order to read it in."""
        blocks, starts = schedule(circuit, ends)
        clusters: dict[Wire, _Cluster] = {}
        loose: dict[_Cluster, None] = {}
        for block in blocks:
            for wire in block.keep:
                if wire not in clusters:
                    load = starts.get(wire)
                    if (
                        load and load.kind is pauli_transfer.COPY
                    ):  # A model's output is a cluster of its own.
                        start = _Cluster(clusters[load.wires[0]].node, (wire,), (4,))
                    else:
                        start = self._start(wire, load)
                    clusters |= dict.fromkeys(start.wires, start)
            parts = [clusters[wire] for wire in block.keep]
            parts = sorted(dict.fromkeys(parts), key=lambda part: -prod(part.shape))
            for part in parts:
                loose.pop(part, None)
            if len(parts) == 3:
                parts[1:] = [self._contract(Block(0, {}), *parts[1:])]
            joined = self._contract(block, *parts)
            clusters.update(dict.fromkeys(joined.wires, joined))
            loose[joined] = None
        result, *others = list(loose) or [_ONE]
        for other in others:
            result = self._contract(Block(0, {}), result, other)
        axes = [result.wires.index(wire) for wire, keep in ends if len(keep) > 1]
        index = np.arange(prod(result.shape)).reshape(result.shape)
        return result.node, index.transpose(axes).ravel()

    def _node(self, row: tuple[int, ...], size: int) -> int:
        if row not in self._known:
            self._known[row] = len(self._nodes)
            self._nodes.append(row)
            self._sizes.append(size)
        return self._known[row]

    def _start(self, wire: Wire, load: Gate | None) -> _Cluster:
        if load is None:
            return _Cluster(_ZERO, (wire,), (4,))
        if load.kind is not pauli_transfer.GIVEN:
            self._unit.add(node := self._node((load.slot,) + (0,) * 10, 4))
            return _Cluster(node, (wire,), (4,))
        size = 4 ** len(load.wires)
        node = self._node((-1, load.slot, load.per_row) + (0,) * 8, size)
        self.given[node] = load.per_row, slice(load.slot, load.slot + size)
        return _Cluster(node, load.wires, (4,) * len(load.wires))

    def _contract(self, block: Block, a: _Cluster, b: _Cluster = _ONE) -> _Cluster:
        touched: list[Wire] = []
        kept: dict[Wire, int] = {}
        tables: list[int] = []
        for part in a, b:
            axes = tuple(part.wires.index(wire) for wire in block.keep if wire in part.wires)
            touched += [part.wires[axis] for axis in axes]
            sizes = zip(part.wires, part.shape, strict=True)
            kept |= {wire: size for wire, size in sizes if wire not in block.keep}
            tables += self._table(part.shape, axes)
        keep = tuple(block.keep[wire] for wire in touched)
        kept |= {wire: len(k) for wire, k in zip(touched, keep, strict=True) if len(k) > 1}
        steps = tuple(
            (gate.kind, tuple(map(touched.index, gate.wires)), gate.slot) for gate in block.gates
        )
        n_out, kernel = prod(map(len, keep)), GENERAL
        unit = a.node in self._unit and b.node in self._unit and not any(k[0] for k in keep)
        unit = unit and all(_keeps_trace(gate.kind) for gate in block.gates)
        if unit and n_out == 4 and a.shape == b.shape == (4,) and len(touched) == 2:
            kernel = PAIR if self._nodes[a.node][3] or self._nodes[b.node][3] else LEAVES
        row = (a.node, b.node, self._matrix(steps, keep), n_out, *tables, kernel)
        node = self._node(row, prod(kept.values()))
        if unit:
            self._unit.add(node)
        return _Cluster(node, tuple(kept), tuple(kept.values()))

    def _table(self, shape: tuple[int, ...], axes: tuple[int, ...]) -> tuple[int, ...]:
        key = "table", shape, axes
        if key not in self._ranges:
            others = [axis for axis in range(len(shape)) if axis not in axes]
            index = np.arange(prod(shape)).reshape(shape).transpose([*axes, *others])
            index = index.reshape(4 ** len(axes), -1)
            self._ranges[key] = (len(self._tables), *index.shape)
            self._tables += index[:, 0].tolist() + index[0].tolist()
        return self._ranges[key]

    def _matrix(self, steps: tuple[_Step, ...], keep: tuple[tuple[int, ...], ...]) -> int:
        key = "matrix", steps, keep
        if key not in self._known:
            self._known[key] = self.matrix_size
            first, size = len(self._steps), 4 ** len(keep)
            for kind, positions, slot in reversed(steps):
                self._steps.append((*self._gate(kind, positions, len(keep)), slot))
            words = [sum(p * 4**k for k, p in enumerate(word[::-1])) for word in product(*keep)]
            words += [0] * (-len(words) % 4)
            for k in range(0, len(words), 4):
                self._strips.append((first, len(steps), size, self.matrix_size, *words[k : k + 4]))
                self.matrix_size += size
        return self._known[key]

    def _gate(
        self, kind: pauli_transfer.Kind, positions: tuple[int, ...], n_wires: int
    ) -> tuple[int, ...]:
        key = "gate", kind, positions, n_wires
        if key not in self._ranges:
            entries, values = pauli_transfer.sparse(kind, positions, n_wires)
            if rotation := _is_rotation(kind):
                pairs = (entries[:, 2] == 2) & (values > 0)
                entries, values = entries[pairs], values[pairs]
            first = len(self._coefficients)
            self._ranges[key] = first, first + len(values), rotation
            self._entries.append(entries)
            self._coefficients += values.tolist()
        return self._ranges[key]

    def _layout(self, address: Array) -> Layout:
        outputs = np.concatenate([address[node] + order for node, order in self._outputs])
        return Layout(address, outputs, int((address + self._sizes).max()))

    @cached_property
    def keeping(self) -> Layout:
        """Every node in a place of its own, for the backward pass."""
        return self._layout(np.cumsum(self._sizes) - self._sizes)

    @cached_property
    def reusing(self) -> Layout:
        """Each node's place is given up after its last use."""
        inputs = [{a, b} if n_out else set() for a, b, _, n_out in self.program[:, :4].tolist()]
        last = {source: node for node, sources in enumerate(inputs) for source in sources}
        last |= dict.fromkeys([0, 1, *self.given, *(node for node, _ in self._outputs)], -1)
        free: dict[int, list[int]] = {size: [] for size in self._sizes}
        address, end = [], 0
        for node, size in enumerate(self._sizes):
            address.append(free[size].pop() if free[size] and node not in self.given else end)
            end = max(end, address[-1] + size)
            for source in inputs[node]:
                if last[source] == node:
                    free[self._sizes[source]].append(address[source])
        return self._layout(np.array(address))


@lru_cache(maxsize=32)
def contraction_for(
    operations: tuple[tuple[Piece, ...], ...], requests: tuple[Request, ...]
) -> ContractionPlan:
    # Planning makes many small objects, which would set off full collections that free nothing.
    collecting = gc.isenabled()
    gc.disable()
    try:
        return ContractionPlan(operations, requests)
    finally:
        if collecting:
            gc.enable()
