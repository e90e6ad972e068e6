"""Places a circuit on a chip, so that a model has one layout in its value and all its gradients.

Qiskit lays out and routes the model's two-qubit gates, which all those circuits share. The ancilla
of a Hadamard test is routed around them afterwards, and puts back each qubit that it displaces.
"""

from collections import deque
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Reset
from qiskit.circuit.library import CZGate, SwapGate, SXGate
from qiskit.transpiler import InstructionProperties, Target, generate_preset_pass_manager

from pqc_embed.chips.chip import Chip
from pqc_embed.chips.chip_layout import ChipLayout
from pqc_embed.vendors.qiskit.pre_layout_rewrites import Instruction

Pair = tuple[int, int]
# To pass a qubit that is in use takes two swaps, and adds their noise to the model.
_DETOUR = 4
# A reset counts as this much of a swap, so a free qubit wins over a finished one that is as near.
_RESET = 0.5


class Route(NamedTuple):
    """Where a model's qubits start, and its swaps and two-qubit gates on the graph's nodes."""

    start: list[int]
    steps: list[tuple[str, Pair]]


class Pins(NamedTuple):
    """The chip's qubit on which each of some qubits of a circuit must start.

    A tree that was grown on the chip also names its `root`, and the neighbour `spare` that it left
    free. The circuit's other qubits then go there, and to the free qubits nearest to the root.
    """

    qubits: Mapping[int, int]
    root: int | None = None
    spare: int | None = None


class Placed(NamedTuple):
    """A circuit on the chip's qubits, whose own qubit k began on `layout[k]`.

    In a tree that was grown on the chip, `ancillas` has the places of the gates and swaps of a
    Hadamard test's ancilla.
    """

    instructions: list[Instruction]
    layout: list[int]
    ancillas: set[int]


class Router:
    """Places circuits on the live part of a chip."""

    def __init__(self, chip: Chip) -> None:
        self._chip, self.graph = chip, chip.coupling_graph()
        self.qubits: list[int] = self.graph.nodes()  # This lists the chip's qubit for each node.
        self._node_of = {qubit: node for node, qubit in enumerate(self.qubits)}
        self._resets = {node for q, node in self._node_of.items() if chip.runs("reset", (q,))}
        self._target = self._as_one_entangler()
        self._route = lru_cache(maxsize=64)(self._route_anew)

    def _as_one_entangler(self) -> Target:
        """Return the graph as a target of its own, with the errors by which layouts are ranked."""
        found = Target(num_qubits=len(self.qubits))
        for gate, names in (SXGate(), ["sx", "rx"]), (Measure(), ["measure"]):
            errors = (self._chip.error_of((qubit,), names) for qubit in self.qubits)
            uses = {(k,): InstructionProperties(error=error) for k, error in enumerate(errors)}
            found.add_instruction(gate, uses)
        couplers = {
            pair: InstructionProperties(error=error)
            for a, b, error in self.graph.weighted_edge_list()
            for pair in ((a, b), (b, a))
        }
        if couplers:
            found.add_instruction(CZGate(), couplers)
        return found

    def first_missing(self, layout: ChipLayout) -> str | None:
        """Name the first of a tree's qubits and couplers that cannot be used, if there is one."""
        qubits = layout.physical_qubits
        for qubit in qubits:
            if qubit not in self._node_of:
                return f"qubit {qubit} (or every way to it)"
        for a, b in ((qubits[a], qubits[b]) for a, b in layout):
            if not self.graph.has_edge(self._node_of[a], self._node_of[b]):
                return f"the coupler ({a}, {b})"
        return None

    def _beside_root(
        self, instructions: list[Instruction], model: list[int], pins: Pins
    ) -> tuple[list[Instruction], dict[int, int]]:
        """Give a node to each qubit of a cost, and return the instructions and all the nodes.

        A qubit takes a free neighbour of the root or of the cost's other qubits. Failing that, it
        resets a neighbour that has finished, and failing that it takes the nearest free qubit.
        """
        assert pins.root is not None
        nodes = {q: self._node_of[pins.qubits[q]] for q in model if q in pins.qubits}
        near = [self._node_of[pins.root]]
        for qubit in (q for q in model if q not in nodes):
            holder = {node: q for q, node in nodes.items()}
            beside = [n for node in near for n in sorted(self.graph.neighbors(node))]
            beside.sort(key=lambda n: self.qubits[n] != pins.spare)
            first = next((k for k, each in enumerate(instructions) if qubit in each.qubits), 0)
            in_use = {q for each in instructions[first:] for q in each.qubits}
            free = [n for n in beside if n not in holder]
            finished = [n for n in beside if n in self._resets and holder.get(n) not in in_use]
            if free or not finished:
                distance = dict(
                    rx.dijkstra_shortest_path_lengths(self.graph, near[0], lambda e: 1 + e)
                )
                others = sorted(set(distance) - set(holder), key=lambda n: (distance[n], n))
                nodes[qubit] = (free + others)[0]
                near.append(nodes[qubit])
                continue
            # The neighbour that was found last is the furthest from the root, and finished first.
            old = holder[finished[-1]]
            later = [
                each._replace(qubits=tuple(old if q == qubit else q for q in each.qubits))
                for each in instructions[first:]
            ]
            instructions = [*instructions[:first], Instruction(Reset(), (old,)), *later]
            near.append(finished[-1])
        return instructions, nodes

    def _route_anew(self, n_qubits: int, pairs: tuple[Pair, ...], pins: tuple[int, ...]) -> Route:
        if pins and all(self.graph.has_edge(pins[a], pins[b]) for a, b in pairs):
            return Route(list(pins), [("cz", (pins[a], pins[b])) for a, b in pairs])
        n = len(self.qubits)
        # Any qubits would do, so take those with the least error.
        if not pins and (not pairs or 2 * self.graph.num_edges() == n * (n - 1) > 20):
            best = [self._node_of[qubit] for qubit in self._chip.by_merit(self.qubits)[:n_qubits]]
            return Route(best, [("cz", (best[a], best[b])) for a, b in pairs])
        skeleton = QuantumCircuit(n_qubits, n_qubits)
        skeleton.sx(range(n_qubits))
        for pair in pairs:
            skeleton.cz(*pair)
        skeleton.measure(range(n_qubits), range(n_qubits))
        passes = generate_preset_pass_manager(
            2, target=self._target, initial_layout=list(pins) or None, seed_transpiler=0
        )
        passes.init = passes.translation = passes.optimization = passes.scheduling = None
        routed = passes.run(skeleton)
        steps = [
            (each.name, tuple(routed.find_bit(qubit).index for qubit in each.qubits))
            for each in routed.data
            if each.name in ("cz", "swap")
        ]
        return Route([routed.layout.initial_layout[qubit] for qubit in skeleton.qubits], steps)

    def place(
        self,
        instructions: Sequence[Instruction],
        n_qubits: int,
        ancilla: int | None,
        pins: Pins | None,
    ) -> Placed:
        """Return the circuit on the chip."""
        model = [qubit for qubit in range(n_qubits) if qubit != ancilla]
        nodes: dict[int, int] = {}
        if pins is not None and pins.root is not None:
            instructions, nodes = self._beside_root(list(instructions), model, pins)
            model = sorted(nodes)
        elif pins is not None and all(pins.qubits[qubit] in self._node_of for qubit in model):
            nodes = {qubit: self._node_of[pins.qubits[qubit]] for qubit in model}
        number = {qubit: k for k, qubit in enumerate(model)}
        pairs = tuple(
            (number[each.qubits[0]], number[each.qubits[1]])
            for each in instructions
            if len(each.qubits) == 2 and ancilla not in each.qubits
        )
        route = self._route(len(model), pairs, tuple(nodes[q] for q in sorted(nodes)))
        start = dict(zip(model, route.start, strict=True))
        # A tree that fills the chip leaves few qubits free, so its ancilla may take a finished one.
        is_tree = pins is not None and pins.root is not None
        walk = _Walk(self.graph, instructions, start, ancilla, self._resets if is_tree else set())
        on_nodes = walk.follow(walk.run_ahead(route.steps) if is_tree else route.steps)

        # The circuit's own qubits keep their numbers, and those that swaps borrow come after them.
        first = [walk.start[qubit] for qubit in sorted(walk.start)]
        order = list(dict.fromkeys([*first, *(node for each in on_nodes for node in each.qubits)]))
        placed = [
            Instruction(operation, tuple([self.qubits[node] for node in nodes]), clbits)
            for operation, nodes, clbits in on_nodes
        ]
        return Placed(
            placed, [self.qubits[node] for node in order], walk.ancillas if is_tree else set()
        )


class _Walk:
    """Follows a route, and fills in the one-qubit gates and the ancilla's gates along it."""

    def __init__(
        self,
        graph: rx.PyGraph,
        instructions: Sequence[Instruction],
        start: dict[int, int],
        ancilla: int | None,
        resets: set[int],
    ) -> None:
        self.graph, self.ancilla, self.start, self.resets = graph, ancilla, start, resets
        self.node_of = dict(start)
        self.holder = {node: qubit for qubit, node in start.items()}
        self.origin = list(graph.node_indices())  # This tells where the state on each node began.
        self.measurements = [each for each in instructions if each.clbits]
        self.measured = {each.qubits[0] for each in self.measurements}
        self.done: list[Instruction] = []
        self.ancillas: set[int] = set()
        self.targets: set[int] = set()
        # The ancilla only controls gates, so each of those waits in the queue of its target.
        self.queues: dict[int, deque[Instruction]] = {qubit: deque() for qubit in start}
        self.opening: list[Instruction] = []
        self.closing: list[Instruction] = []
        own = self.opening
        for each in instructions:
            if each.clbits:
                continue
            if each.qubits == (ancilla,):
                own.append(each)
                continue
            if ancilla in each.qubits:
                own = self.closing
                self.targets.add(each.qubits[1])
            for qubit in each.qubits[ancilla in each.qubits :]:
                self.queues[qubit].append(each)

    def _take(self, name: str, nodes: Pair) -> None:
        if name == "swap":
            self._swap(*nodes)
            return
        qubits = sorted(self.holder[node] for node in nodes)
        for qubit in qubits:
            self._catch_up(qubit)
        gate, _ = (self.queues[qubit].popleft() for qubit in qubits)
        self._emit(gate)
        # A qubit that has no further partner finishes now, which frees its place.
        for qubit in qubits:
            if not any(map(self._is_routed, self.queues[qubit])):
                self._catch_up(qubit)

    def run_ahead(self, steps: list[tuple[str, Pair]]) -> list[tuple[str, Pair]]:
        """Take the steps that need not wait for the ancilla, and return the others.

        The ancilla then finds more qubits finished, and passes fewer that are in use.
        """
        waiting = {self.node_of[q] for q in self.targets}
        later = []
        for name, nodes in steps:
            if waiting.isdisjoint(nodes):
                self._take(name, nodes)
            else:
                later.append((name, nodes))
                waiting.update(nodes)
        return later

    def follow(self, steps: list[tuple[str, Pair]]) -> list[Instruction]:
        for step in steps:
            self._take(*step)
        for qubit in self.queues:
            self._catch_up(qubit)
        for each in [*self.closing, *self.measurements]:
            self._emit(each)
        return self.done

    def _is_routed(self, gate: Instruction) -> bool:
        return len(gate.qubits) == 2 and self.ancilla not in gate.qubits

    def _emit(self, gate: Instruction) -> None:
        operation, qubits, clbits = gate
        if self.ancilla in qubits:
            self.ancillas.add(len(self.done))
        self.done.append(Instruction(operation, tuple([self.node_of[q] for q in qubits]), clbits))

    def _swap(self, a: int, b: int) -> None:
        moved = {new: self.holder.pop(old) for old, new in ((a, b), (b, a)) if old in self.holder}
        if self.ancilla in moved.values():
            self.ancillas.add(len(self.done))
        self.done.append(Instruction(SwapGate(), (a, b)))
        self.origin[a], self.origin[b] = self.origin[b], self.origin[a]
        self.holder |= moved
        self.node_of |= {qubit: node for node, qubit in moved.items()}

    def _catch_up(self, qubit: int) -> None:
        """Emit a qubit's gates up to its next one in the route."""
        queue = self.queues[qubit]
        while queue and not self._is_routed(queue[0]):
            if self.ancilla in queue[0].qubits:
                self._control(queue[0])
            else:
                self._emit(queue[0])
            queue.popleft()

    def _start_ancilla(self, ancilla: int, distance: dict[int, float], busy: set[int]) -> None:
        """Start the ancilla on the nearest qubit that is free, or finished and can be reset."""
        holder = self.holder
        choices = [n for n in distance if n not in holder or n in self.resets - busy]
        node = min(choices, key=lambda n: (distance[n] + _RESET * (n in holder), n))
        self.node_of[ancilla], self.start[ancilla] = node, self.origin[node]
        if node in holder:
            del self.node_of[holder[node]]
            self._emit(Instruction(Reset(), (ancilla,)))
        holder[node] = ancilla
        for each in self.opening:
            self._emit(each)

    def _control(self, gate: Instruction) -> None:
        """Bring the ancilla next to the gate's target, and take it back past any qubit in use."""
        ancilla, target = gate.qubits[0], self.node_of[gate.qubits[1]]
        busy = {self.node_of[q] for q, queue in self.queues.items() if queue or q in self.measured}
        costs = rx.PyDiGraph()
        costs.add_nodes_from(self.graph.node_indices())
        edges = self.graph.weighted_edge_list()
        both_ways = (each for a, b, error in edges for each in ((a, b, error), (b, a, error)))
        costs.add_edges_from([(u, v, (_DETOUR if v in busy else 1) + e) for u, v, e in both_ways])
        if ancilla not in self.node_of:
            distance = dict(rx.dijkstra_shortest_path_lengths(costs, target, float))
            self._start_ancilla(ancilla, distance, busy)
        source = self.node_of[ancilla]
        *path, _ = rx.dijkstra_shortest_paths(costs, source, target, weight_fn=float)[target]
        moves = list(pairwise(path))
        for move in moves:
            self._swap(*move)
        self._emit(gate)
        first_busy = next((k for k, (_, node) in enumerate(moves) if node in busy), len(moves))
        for move in reversed(moves[first_busy:]):
            self._swap(*move)
