"""Places a circuit on a chip, so that a model has one layout in its value and all its gradients.

Qiskit lays out and routes the model's two-qubit gates, which all those circuits share. The ancilla
of a Hadamard test is routed around them afterwards, and puts back each qubit that it displaces.
"""

from collections import deque
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.circuit import Measure
from qiskit.circuit.library import CZGate, SwapGate, SXGate
from qiskit.transpiler import InstructionProperties, Target, generate_preset_pass_manager

from pqc_embed.devices.qiskit.pre_layout_rewrites import Instruction
from pqc_embed.devices.qiskit.targets import coupling_graph, error_of

Pair = tuple[int, int]
# To pass a qubit that is in use takes two swaps, and adds their noise to the model.
_DETOUR = 4


class Route(NamedTuple):
    """Where a model's qubits start, and its swaps and two-qubit gates on the graph's nodes."""

    start: list[int]
    steps: list[tuple[str, Pair]]


class Placed(NamedTuple):
    """A circuit whose qubit k stays on the chip's qubit `layout[k]`. Its swaps are written out."""

    instructions: list[Instruction]
    layout: list[int]


class Router:
    def __init__(self, target: Target) -> None:
        self.graph = coupling_graph(target)
        self.qubits: list[int] = self.graph.nodes()  # This lists the chip's qubit for each node.
        self._target = self._as_one_entangler(target)
        self._route = lru_cache(maxsize=64)(self._route_anew)

    def _as_one_entangler(self, target: Target) -> Target:
        """Return the graph as a target of its own, with the errors by which layouts are ranked."""
        found = Target(num_qubits=len(self.qubits))
        for gate in SXGate(), Measure():
            errors = (error_of(target, (qubit,), {gate.name}) for qubit in self.qubits)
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

    def _route_anew(self, n_qubits: int, pairs: tuple[Pair, ...], pins: tuple[int, ...]) -> Route:
        if not pairs and not pins:  # Any qubits would do, so take those with the least error.
            both = {"measure", "sx"}
            nodes = sorted(
                self.graph.node_indices(), key=lambda k: error_of(self._target, (k,), both)
            )
            return Route(nodes[:n_qubits], [])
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
        return Route(routed.layout.initial_index_layout(filter_ancillas=True), steps)

    def place(
        self,
        instructions: Sequence[Instruction],
        n_qubits: int,
        ancilla: int | None,
        pins: Sequence[int] | None,
    ) -> Placed:
        """Return the circuit on the chip. With `pins`, qubit k starts on the chip's `pins[k]`."""
        model = [qubit for qubit in range(n_qubits) if qubit != ancilla]
        number = {qubit: k for k, qubit in enumerate(model)}
        pairs = tuple(
            (number[each.qubits[0]], number[each.qubits[1]])
            for each in instructions
            if len(each.qubits) == 2 and ancilla not in each.qubits
        )
        nodes: tuple[int, ...] = ()
        if pins is not None and all(pins[qubit] in self.qubits for qubit in model):
            nodes = tuple(self.qubits.index(pins[qubit]) for qubit in model)
        route = self._route(len(model), pairs, nodes)
        walk = _Walk(self.graph, instructions, dict(zip(model, route.start, strict=True)), ancilla)
        on_nodes = walk.follow(route.steps)

        # The circuit's own qubits keep their numbers, and those that swaps borrow come after them.
        first = [walk.start[qubit] for qubit in range(n_qubits)]
        order = list(dict.fromkeys([*first, *(node for each in on_nodes for node in each.qubits)]))
        index = {node: k for k, node in enumerate(order)}
        placed = [each._replace(qubits=tuple(index[n] for n in each.qubits)) for each in on_nodes]
        return Placed(placed, [self.qubits[node] for node in order])


class _Walk:
    """Follows a route, and fills in the one-qubit gates and the ancilla's gates along it."""

    def __init__(
        self,
        graph: rx.PyGraph,
        instructions: Sequence[Instruction],
        start: dict[int, int],
        ancilla: int | None,
    ) -> None:
        self.graph, self.ancilla, self.start = graph, ancilla, start
        self.node_of = dict(start)
        self.origin = list(graph.node_indices())  # This tells where the state on each node began.
        self.measurements = [each for each in instructions if each.clbits]
        self.measured = {each.qubits[0] for each in self.measurements}
        self.done: list[Instruction] = []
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
            own = self.closing if ancilla in each.qubits else own
            for qubit in set(each.qubits) - {ancilla}:
                self.queues[qubit].append(each)

    def follow(self, steps: list[tuple[str, Pair]]) -> list[Instruction]:
        for name, nodes in steps:
            if name == "swap":
                self._swap(*nodes)
                continue
            qubits = [qubit for qubit, node in self.node_of.items() if node in nodes]
            for qubit in qubits:
                self._catch_up(qubit)
            gate, _ = (self.queues[qubit].popleft() for qubit in qubits)
            self._emit(gate)
            # A qubit that has no further partner finishes now, which frees its place.
            for qubit in qubits:
                if not any(map(self._is_routed, self.queues[qubit])):
                    self._catch_up(qubit)
        for qubit in self.queues:
            self._catch_up(qubit)
        for each in [*self.closing, *self.measurements]:
            self._emit(each)
        return self.done

    def _is_routed(self, gate: Instruction) -> bool:
        return len(gate.qubits) == 2 and self.ancilla not in gate.qubits

    def _emit(self, gate: Instruction) -> None:
        self.done.append(gate._replace(qubits=tuple(self.node_of[q] for q in gate.qubits)))

    def _swap(self, a: int, b: int) -> None:
        self.done.append(Instruction(SwapGate(), (a, b)))
        self.origin[a], self.origin[b] = self.origin[b], self.origin[a]
        other = {a: b, b: a}
        self.node_of = {qubit: other.get(node, node) for qubit, node in self.node_of.items()}

    def _catch_up(self, qubit: int) -> None:
        """Emit a qubit's gates up to its next one in the route."""
        queue = self.queues[qubit]
        while queue and not self._is_routed(queue[0]):
            if self.ancilla in queue[0].qubits:
                self._control(queue[0])
            else:
                self._emit(queue[0])
            queue.popleft()

    def _control(self, gate: Instruction) -> None:
        """Bring the ancilla next to the gate's target, and take it back past any qubit in use."""
        ancilla, target = gate.qubits[0], self.node_of[gate.qubits[1]]
        busy = {self.node_of[q] for q, queue in self.queues.items() if queue or q in self.measured}
        costs = rx.PyDiGraph()
        costs.add_nodes_from(self.graph.node_indices())
        for a, b, error in self.graph.weighted_edge_list():
            costs.add_edges_from(
                [(u, v, (_DETOUR if v in busy else 1) + error) for u, v in ((a, b), (b, a))]
            )
        if ancilla not in self.node_of:
            distance = dict(rx.dijkstra_shortest_path_lengths(costs, target, float))
            unused = set(distance) - set(self.node_of.values())
            self.node_of[ancilla] = node = min(unused, key=lambda n: (distance[n], n))
            self.start[ancilla] = self.origin[node]
            for each in self.opening:
                self._emit(each)
        source = self.node_of[ancilla]
        *path, _ = rx.dijkstra_shortest_paths(costs, source, target, weight_fn=float)[target]
        moves = list(pairwise(path))
        for move in moves:
            self._swap(*move)
        self._emit(gate)
        first_busy = next((k for k, (_, node) in enumerate(moves) if node in busy), len(moves))
        for move in reversed(moves[first_busy:]):
            self._swap(*move)
