"""Compiles a batch of circuits to one graph of tensor contractions.

A contraction that several circuits have in common appears in the graph only once. The graph holds
no angles, only their positions, so it serves for every value of the parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from pqc_embed._plain_types import Array, Wire
from pqc_embed.simulator import pauli_transfer
from pqc_embed.simulator.gate_fusion import TRACE, Block, Schedule
from pqc_embed.simulator.kernels import GENERAL, LEAVES, PAIR
from pqc_embed.simulator.program import Ends, Gate

# A circuit is the order of its blocks, and the Pauli components to read at its end.
Circuit = tuple[Schedule, Ends]
# A step is one gate of a block: its transfer matrix, the positions of its wires within the block,
# and the slot of its angle (see `Gate.slot`).
_Step = tuple[pauli_transfer.Kind, tuple[int, ...], int]


@dataclass(frozen=True, eq=False)
class _Cluster:
    """A node of the graph, with the wire and the length of each axis of its tensor."""

    node: int
    wires: tuple[Wire, ...] = ()
    shape: tuple[int, ...] = ()


_SCALAR_ONE = _Cluster(0)  # Node 0 holds the number 1, which is a cluster of no wires.
_ZERO_STATE_NODE = 1  # Node 1 holds a qubit in the state |0>.


_NO_WIRE = object()
# In the Pauli basis, this leaves |0> of a qubit's identity component, and ignores the others.
_TO_ZERO = pauli_transfer.Kind(np.outer([1.0, 0, 0, 1], [1, 0, 0, 0])[None])
# These name the columns of `ContractionPlan.nodes`.
_A, _B, _MATRIX, _N_OUT, _TABLE_A, _N_I, _N_P, _TABLE_B, _N_J, _N_Q, _KERNEL = range(11)


class Layout(NamedTuple):
    """The addresses of the nodes and of the output values, in a workspace of `size` entries."""

    address: Array
    outputs: Array
    size: int


class ContractionPlan:
    """A graph of tensor contractions, stored as the tables that the kernels read.

    Each node of the graph is a tensor with one axis per wire of a cluster. A leaf is a qubit that
    is loaded from a column of the rows, or a state that is given by its Pauli coefficients. An
    inner node applies the matrix M of a block of gates to two earlier nodes, a and b:

        out[p, q, o] = sum_ij M[o, i, j] a[p, i] b[q, j]

    Here i and j run over the Pauli words on the wires that the block acts on, p and q run over the
    other axes of a and b, and o runs over the block's output words that are needed later.

    Attributes:
        nodes: One row of 11 integers per node. Columns 0 and 1 are the nodes a and b. Column 2
            is where M starts, counted in vectors of four entries. Column 3 is the number of rows
            of M, where 0 marks a leaf that loads column a of the rows. Columns 4 to 6 are where
            the offsets of a start in `tables`, the number of values of i, and that of p. Columns
            7 to 9 are the same for b. Column 10 is the kernel that computes the node.
        given: The nodes that are given states, which have a = -1. Each maps to whether its
            coefficients lie in the rows (or else in the shared angles), and to their slice there.
        tables: Offsets into a tensor, first for each i and then for each p. The entry a[p, i]
            lies at the sum of the two offsets.
        strips: One row per strip, which is four rows of a matrix M. It holds the block's first
            step, its number of steps, the number of columns of M, where the strip is stored, the
            Pauli word of each of the four rows, and how many of the first columns are stored.
        steps: One row per gate of a block, with the last gate first. It holds the start and the
            end of the gate's range in `entries`, whether it is a rotation, and its angle's slot.
        entries: The row, the column and the term (0 for the constant, 1 for cos, 2 for sin) of
            each value in `coefficients`. A rotation lists only its entries of +sin, one for each
            pair of words that it rotates.
    """

    def __init__(self, circuits: Sequence[Circuit]) -> None:
        self._known: dict[tuple, int] = {}
        self._ranges: dict[tuple, tuple[int, ...]] = {}
        self._rows: list[tuple[int, ...]] = [(0,) * 11] * 2
        # The first entry of these nodes is the trace, and is 1 whatever the angles.
        self._unit_trace = {0, 1}
        self._sizes = [1, 4]
        self._tables: list[int] = []
        self._strips: list[tuple[int, ...]] = []
        self._steps: list[tuple[int, ...]] = []
        self._entries: list[Array] = [np.zeros((0, 3))]
        self._coefficients: list[float] = []
        self.matrix_size = 0
        self.given: dict[int, tuple[bool, slice]] = {}

        self._outputs = [self._add_circuit(*circuit) for circuit in circuits]

        self.nodes = np.array(self._rows, np.int64)
        # With clusters of more than two qubits, keep the order that `schedule` chose to keep them
        # small.
        if max(self._sizes) <= 16:
            self._renumber_depth_first()
        self.tables = np.array(self._tables, np.uint32)
        self.strips = np.array(self._strips, np.int64).reshape(-1, 9)
        self.steps = np.array(self._steps, np.int64).reshape(-1, 4)
        self.entries = np.concatenate(self._entries).astype(np.uint8)
        self.coefficients = np.array(self._coefficients, float)
        self.strip_size = int(((self.strips[:, 1] + 3) * self.strips[:, 2]).max(initial=0))
        self.work_per_row = int(self.nodes[:, [_N_OUT, _N_I, _N_P, _N_J, _N_Q]].prod(axis=1).sum())
        del self._known, self._rows, self._tables, self._strips, self._steps, self._coefficients
        del self._ranges, self._unit_trace

    def _renumber_depth_first(self) -> None:
        """Reorder the nodes so that each is used soon after it is computed, while in CPU cache."""
        new_number = {0: 0, 1: 1}
        stack = [node for node, _ in reversed(self._outputs)]
        while stack:
            a, b, _, n_out = self._rows[stack[-1]][:4]
            if n_out and not (a in new_number and b in new_number):
                stack += [node for node in (max(a, b), min(a, b)) if node not in new_number]
            else:
                new_number.setdefault(stack.pop(), len(new_number))
        order, numbers = list(new_number), np.zeros(len(self._rows), np.int64)
        numbers[order] = np.arange(len(order))
        self.nodes = self.nodes[order]
        inner = self.nodes[:, _N_OUT] > 0
        self.nodes[inner, : _B + 1] = numbers[self.nodes[inner, : _B + 1]]
        self._sizes = [self._sizes[node] for node in order]
        self._outputs = [(new_number[node], index) for node, index in self._outputs]
        self.given = {new_number[node]: at for node, at in self.given.items() if node in new_number}

    def _add_circuit(self, circuit: Schedule, ends: Ends) -> tuple[int, Array]:
        """Add a circuit's nodes, and return its last node and the order to read its entries in."""
        blocks, starts = circuit.order, circuit.starts
        clusters: dict[Wire, _Cluster] = {}
        unconsumed: dict[_Cluster, None] = {}
        for block in blocks:
            # A third wire that starts as |0> and ends here needs no cluster. It lies within M.
            is_wide = len(block.keep) == 3
            ending = (w for w, keep in block.keep.items() if is_wide and keep == TRACE)
            inner = next((w for w in ending if w not in clusters and w not in starts), _NO_WIRE)
            outer = [wire for wire in block.keep if wire != inner]
            for wire in outer:
                if wire not in clusters:
                    loader = starts.get(wire)
                    if loader and loader.kind is pauli_transfer.COPY:
                        # The copied wire is a model's output, which is a cluster on its own. The
                        # copy can therefore use the same node.
                        start = _Cluster(clusters[loader.wires[0]].node, (wire,), (4,))
                    else:
                        start = self._initial_cluster(wire, loader)
                    clusters |= dict.fromkeys(start.wires, start)
            parts = [clusters[wire] for wire in outer]
            parts = sorted(dict.fromkeys(parts), key=lambda part: -prod(part.shape))
            for part in parts:
                unconsumed.pop(part, None)
            # A node has only two inputs, so the two smallest of three clusters are first combined
            # by an outer product.
            if len(parts) == 3:
                parts[1:] = [self._contract(Block(0, {}), *parts[1:])]
            merged = self._contract(block, *parts)
            clusters.update(dict.fromkeys(merged.wires, merged))
            unconsumed[merged] = None
        # The clusters that no block consumed are independent, so the result is their outer product.
        result, *others = list(unconsumed) or [_SCALAR_ONE]
        for other in others:
            result = self._contract(Block(0, {}), result, other)
        axes = [result.wires.index(wire) for wire, keep in ends if len(keep) > 1]
        index = np.arange(prod(result.shape)).reshape(result.shape)
        return result.node, index.transpose(axes).ravel()

    def _add_node(self, row: tuple[int, ...], size: int) -> int:
        """Return the number of the node with this row of `nodes`, adding it if it is new."""
        if row not in self._known:
            self._known[row] = len(self._rows)
            self._rows.append(row)
            self._sizes.append(size)
        return self._known[row]

    def _initial_cluster(self, wire: Wire, loader: Gate | None) -> _Cluster:
        """Return the cluster that a wire starts in: |0>, a qubit from a row, or a given state."""
        if loader is None:
            return _Cluster(_ZERO_STATE_NODE, (wire,), (4,))
        if loader.kind is not pauli_transfer.GIVEN:
            self._unit_trace.add(node := self._add_node((loader.slot,) + (0,) * 10, 4))
            return _Cluster(node, (wire,), (4,))
        size = 4 ** len(loader.wires)
        node = self._add_node((-1, loader.slot, loader.per_row) + (0,) * 8, size)
        self.given[node] = loader.per_row, slice(loader.slot, loader.slot + size)
        return _Cluster(node, loader.wires, (4,) * len(loader.wires))

    def _contract(self, block: Block, a: _Cluster, b: _Cluster = _SCALAR_ONE) -> _Cluster:
        """Add the node that applies `block` to the clusters `a` and `b`, and return its cluster."""
        touched: list[Wire] = []
        out_axes: dict[Wire, int] = {}
        tables: list[int] = []
        for part in a, b:
            axes = tuple(part.wires.index(wire) for wire in block.keep if wire in part.wires)
            touched += [part.wires[axis] for axis in axes]
            sizes = zip(part.wires, part.shape, strict=True)
            out_axes |= {wire: size for wire, size in sizes if wire not in block.keep}
            tables += self._add_table(part.shape, axes)
        keep = tuple(block.keep[wire] for wire in touched)
        out_axes |= {wire: len(k) for wire, k in zip(touched, keep, strict=True) if len(k) > 1}
        # An inner wire is the first axis of M, of which only the identity's columns are stored.
        inner = [wire for wire in block.keep if wire not in touched]
        gates, axes_of_m = [*(Gate(_TO_ZERO, (w,)) for w in inner), *block.gates], inner + touched
        steps = tuple((g.kind, tuple(map(axes_of_m.index, g.wires)), g.slot) for g in gates)
        n_out, kernel = prod(map(len, keep)), GENERAL
        unit_trace = (
            a.node in self._unit_trace
            and b.node in self._unit_trace
            and not any(k[0] for k in keep)
        )
        unit_trace = unit_trace and all(gate.kind.keeps_trace for gate in block.gates)
        if unit_trace and n_out == 4 and a.shape == b.shape == (4,) and len(touched) == 2:
            # An input with no matrix rows is a leaf, and two leaves allow the cheaper kernel.
            kernel = PAIR if self._rows[a.node][_N_OUT] or self._rows[b.node][_N_OUT] else LEAVES
        row = (a.node, b.node, self._add_matrix(steps, keep, len(inner)), n_out, *tables, kernel)
        node = self._add_node(row, prod(out_axes.values()))
        if unit_trace:
            self._unit_trace.add(node)
        return _Cluster(node, tuple(out_axes), tuple(out_axes.values()))

    def _add_table(self, shape: tuple[int, ...], axes: tuple[int, ...]) -> tuple[int, ...]:
        """Add the offsets for contracting `axes`. Return their start and the ranges of i and p."""
        key = "table", shape, axes
        if key not in self._ranges:
            others = [axis for axis in range(len(shape)) if axis not in axes]
            index = np.arange(prod(shape)).reshape(shape).transpose([*axes, *others])
            index = index.reshape(4 ** len(axes), -1)
            self._ranges[key] = (len(self._tables), *index.shape)
            self._tables += index[:, 0].tolist() + index[0].tolist()
        return self._ranges[key]

    def _add_matrix(
        self, steps: tuple[_Step, ...], keep: tuple[tuple[int, ...], ...], n_inner: int
    ) -> int:
        """Add the steps and strips of a block's matrix if it is new, and return where it starts."""
        key = "matrix", steps, keep, n_inner
        if key not in self._known:
            self._known[key] = self.matrix_size
            first, n_wires, n_stored = len(self._steps), n_inner + len(keep), 4 ** len(keep)
            for kind, positions, slot in reversed(steps):
                self._steps.append((*self._add_gate(kind, positions, n_wires), slot))
            words = [sum(p * 4**k for k, p in enumerate(word[::-1])) for word in product(*keep)]
            words += [0] * (-len(words) % 4)
            for k in range(0, len(words), 4):
                place = 4**n_wires, self.matrix_size
                self._strips.append((first, len(steps), *place, *words[k : k + 4], n_stored))
                self.matrix_size += n_stored
        return self._known[key]

    def _add_gate(
        self, kind: pauli_transfer.Kind, positions: tuple[int, ...], n_wires: int
    ) -> tuple[int, ...]:
        """Add a gate's nonzero entries. Return their start, their end, and if it is a rotation."""
        key = "gate", kind, positions, n_wires
        if key not in self._ranges:
            entries, values = kind.sparse(positions, n_wires)
            # The kernels apply a rotation in place. One with noise folded into it has no word.
            if rotation := kind.word is not None:
                pairs = (entries[:, 2] == 2) & (values > 0)
                entries, values = entries[pairs], values[pairs]
            first = len(self._coefficients)
            self._ranges[key] = first, first + len(values), rotation
            self._entries.append(entries)
            self._coefficients += values.tolist()
        return self._ranges[key]

    @property
    def outputs(self) -> Array:
        return self.keeping.outputs

    def _layout(self, address: Array) -> Layout:
        outputs = np.concatenate([address[node] + order for node, order in self._outputs])
        return Layout(address, outputs, int((address + self._sizes).max()))

    @cached_property
    def keeping(self) -> Layout:
        """The layout in which no node is overwritten, as the backward pass needs all values."""
        return self._layout(np.cumsum(self._sizes) - self._sizes)

    @cached_property
    def reusing(self) -> Layout:
        """The layout in which a node's memory is reused once its last consumer has run."""
        inputs = [{a, b} if n_out else set() for a, b, _, n_out in self.nodes[:, :4].tolist()]
        last_use = {source: node for node, sources in enumerate(inputs) for source in sources}
        # The two constant nodes, the given states and the outputs are never overwritten.
        last_use |= dict.fromkeys([0, 1, *self.given, *(node for node, _ in self._outputs)], -1)
        free: dict[int, list[int]] = {size: [] for size in self._sizes}
        address, end = [], 0
        for node, size in enumerate(self._sizes):
            address.append(free[size].pop() if free[size] and node not in self.given else end)
            end = max(end, address[-1] + size)
            for source in inputs[node]:
                if last_use[source] == node:
                    free[self._sizes[source]].append(address[source])
        return self._layout(np.array(address))
