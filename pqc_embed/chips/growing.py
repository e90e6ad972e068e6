"""Grows a tree along a chip's couplers, so that the model needs no SWAP and no reset.

Every leaf has the same weight at the root, so the signal that is lost is the mean, over the leaves,
of the errors on their way there. The tree grows from the root, backwards in time: a new block puts
its error in the way of the qubit that it adds and of the qubit that it hangs from.
"""

import heapq
from collections.abc import Iterator
from math import log
from typing import NamedTuple

from pqc_embed.chips.chip import Chip
from pqc_embed.chips.chip_layout import ChipLayout, Pair

# A general block has this many two-qubit gates, and about this many timed gates on each qubit.
_ENTANGLERS = 3
_ONE_QUBIT_GATES = 6
# Every block counts as this much error besides, so that a chip with no errors gets a shallow tree.
_LEAST_ERROR = 0.002
# The label's qubit is sought among this many of a root's best neighbours.
_LABEL_CHOICES = 4

# Each qubit has its neighbours, with the error of a block on that coupler, best first.
Neighbours = dict[int, list[tuple[float, int]]]


class _Tree(NamedTuple):
    loss: float
    root: int
    label: int
    # These are the (child, parent) pairs, in the order in which they were added.
    edges: list[Pair]


def _loss(error: float) -> float:
    return -log(max(1 - error, 1e-9))


def _neighbours(live: Chip) -> Neighbours:
    graph, gates = live.coupling_graph(), live.gates
    own = {q: _ONE_QUBIT_GATES * _loss(live.error_of((q,), gates)) for q in graph.nodes()}
    found: Neighbours = {qubit: [] for qubit in own}
    for first, second, error in graph.weighted_edge_list():
        a, b = graph[first], graph[second]
        loss = _LEAST_ERROR + _ENTANGLERS * _loss(error) + own[a] + own[b]
        found[a].append((loss, b))
        found[b].append((loss, a))
    return {qubit: sorted(each) for qubit, each in found.items()}


def _grow(neighbours: Neighbours, root: int, label: int, n_qubits: int) -> _Tree:
    """Add the qubit with the least loss, until there are `n_qubits` or no more can be reached."""
    losses, edges = {root: 0.0}, list[Pair]()
    untried: dict[int, Iterator[tuple[float, int]]] = {}
    offers: list[tuple[float, int, int]] = []

    def offer_next_child(parent: int) -> None:
        for loss, child in untried.setdefault(parent, iter(neighbours[parent])):
            if child not in losses and child != label:
                heapq.heappush(offers, (losses[parent] + loss, child, parent))
                return

    offer_next_child(root)
    while offers and len(losses) < n_qubits:
        loss, child, parent = heapq.heappop(offers)
        if child not in losses:
            losses[child] = losses[parent] = loss
            edges.append((child, parent))
            offer_next_child(child)
        offer_next_child(parent)
    return _Tree(sum(losses.values()) / len(losses), root, label, edges)


def _balanced(qubits: list[int], n_qubits: int) -> _Tree:
    """Where any two qubits are coupled, each takes one child in every layer."""
    size = min(n_qubits, len(qubits) - 1)
    edges = [(qubits[k], qubits[k - 2 ** (k.bit_length() - 1)]) for k in range(1, size)]
    return _Tree(0, qubits[0], qubits[size], edges)


def _best_tree(chip: Chip, n_qubits: int) -> _Tree | None:
    """Return the largest tree of at most `n_qubits`, and of those the one that loses least."""
    if chip.couplers is None:
        return _balanced(chip.by_merit(range(chip.n_qubits)), n_qubits)
    live = chip.live_part()
    neighbours, trees = _neighbours(live), []
    if len(neighbours) > 1 and all(len(own) + 1 == len(neighbours) for own in neighbours.values()):
        return _balanced(live.by_merit(neighbours), n_qubits)
    for root, own in neighbours.items():
        # A wrong reading flips the output, which takes twice its chance off the signal.
        readout = _loss(2 * live.error_of((root,), ["measure"]))
        for loss, label in own[:_LABEL_CHOICES]:
            tree = _grow(neighbours, root, label, n_qubits)
            # Only some costs use the label's qubit, and then for one gate.
            trees.append(tree._replace(loss=tree.loss + readout + loss / _ENTANGLERS / 2))
    return min(trees, key=lambda tree: (-len(tree.edges), tree.loss), default=None)


def _in_order(root: int, edges: list[Pair]) -> tuple[list[int], list[Pair]]:
    """Return the qubits with each subtree in one run, and the blocks in the order of their layers.

    A qubit takes in its children in the order in which they are ready.
    """
    children: dict[int, list[int]] = {root: []} | {child: [] for child, _ in edges}
    for child, parent in edges:
        children[parent].append(child)
    ready, subtree, blocks = dict.fromkeys(children, 0), {q: [q] for q in children}, []
    for parent in reversed(children):
        for child in sorted(reversed(children[parent]), key=ready.__getitem__):
            ready[parent] = 1 + max(ready[parent], ready[child])
            blocks.append((ready[parent], child, parent))
            subtree[parent] += subtree.pop(child)
    qubits = subtree[root]
    wire = {qubit: k for k, qubit in enumerate(qubits)}
    return qubits, [(a, b) for _, a, b in sorted((t, wire[a], wire[b]) for t, a, b in blocks)]


def most_qubits(chip: Chip) -> int:
    """Return the size of the largest tree that leaves its root a neighbour."""
    tree = _best_tree(chip, chip.n_qubits)
    return 0 if tree is None else len(tree.edges) + 1


def grow(chip: Chip, n_qubits: int) -> ChipLayout:
    """Return a tree on the best `n_qubits` of the chip."""
    if (tree := _best_tree(chip, n_qubits)) is None:
        raise ValueError(
            f"`layout` must be a chip with a live coupler, got {chip.name}. Use another."
        )
    if len(tree.edges) + 1 < n_qubits:
        raise ValueError(
            f"`n_qubits` must be at most {most_qubits(chip)} on {chip.name}, got {n_qubits}. That "
            "many of its qubits are joined by live couplers, and leave one for the label. Use "
            "fewer qubits, or a larger chip."
        )
    qubits, pairs = _in_order(tree.root, tree.edges)
    couplers = sorted({(min(edge), max(edge)) for edge in chip.couplers or ()})
    if chip.couplers is None:  # The wires keep their order.
        qubits = [tree.root, *sorted(qubits[1:])]
    elif 2 * len(couplers) == chip.n_qubits * (chip.n_qubits - 1) > 6:
        couplers = []  # A map of every pair would show nothing.
    return ChipLayout(tuple(pairs), tuple(qubits), tree.label, chip.name, tuple(couplers))
