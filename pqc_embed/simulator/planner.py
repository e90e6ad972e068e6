"""Chooses the cheaper form for each cluster: a state vector, or a mixture's Pauli coefficients.

A cluster stays a state vector of 2^k amplitudes until a channel reaches it, or until only a few
wires matter any more. The reduced state of those wires then goes on to the "tail", which is an
ordinary contraction. So a cost's label, and its second copy of the model, do not widen the state.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from math import inf, prod
from typing import NamedTuple

import numpy as np

from pqc_embed import _checks
from pqc_embed._plain_types import Array, Wire
from pqc_embed.simulator import pauli_transfer
from pqc_embed.simulator.contraction_plan import Circuit, ContractionPlan
from pqc_embed.simulator.gate_fusion import ALL, MAX_WIDTH, Orders, Schedule, schedule, too_wide
from pqc_embed.simulator.light_cones import light_cone
from pqc_embed.simulator.program import Ends, Gate, Request
from pqc_embed.simulator.state_program import Shape, StateProgram, multiplications
from pqc_embed.simulator.state_readings import QubitEnds, StateReading

# With no cluster above this many entries, a contraction is always the cheaper form.
_SMALL_CLUSTER = 4**3
# A gate that joins two clusters goes to the tail if all that follows from it is on so few wires.
_TAIL_WIRES = 5
# A cluster of this many qubits at most is left to the tail too.
_TAIL_CLUSTER = 2


class TooWideError(Exception):
    """Memory cannot hold what a circuit needs."""


class _Cluster(NamedTuple):
    """The places of a pure cluster's gates in their circuit, its wires, and what to read of it."""

    places: list[int]
    wires: list[Wire]
    ends: Sequence[Ends]


class _Split(NamedTuple):
    """The pure clusters of a circuit, and the places of the tail's gates. None is no tail."""

    clusters: list[_Cluster]
    tail: list[int] | None
    work: float


class _Placed(NamedTuple):
    place: int
    kind: pauli_transfer.Kind
    wires: tuple[Wire, ...]


def _is_pure(kind: pauli_transfer.Kind) -> bool:
    return kind.word is not None or kind.unitary is not None or kind is pauli_transfer.AMPLITUDES


def _is_noisy_throughout(circuit: Sequence[Gate]) -> bool:
    """Whether every gate that joins wires is a channel, so that no state vector can form."""
    joining = [g for g in circuit if len(g.wires) > 1 or g.kind is pauli_transfer.AMPLITUDES]
    return bool(joining) and not any(_is_pure(gate.kind) for gate in joining)


def _wires_of(cluster: Sequence[_Placed], others: Sequence[Wire] = ()) -> list[Wire]:
    """Return the wires in order of appearance, but those of given states first."""
    given = [gate for gate in cluster if gate.kind is pauli_transfer.AMPLITUDES]
    return list(dict.fromkeys([*(w for gate in (*given, *cluster) for w in gate.wires), *others]))


def _cluster(cluster: Sequence[_Placed], wires: list[Wire], ends: Sequence[Ends]) -> _Cluster:
    given = [gate.place for gate in cluster if gate.kind is pauli_transfer.AMPLITUDES]
    return _Cluster(
        [*given, *(gate.place for gate in cluster if gate.place not in given)], wires, ends
    )


def _shapes(circuit: Sequence[Gate], cluster: _Cluster) -> tuple[Shape, ...]:
    qubit = {wire: k for k, wire in enumerate(cluster.wires)}
    own = (circuit[place] for place in cluster.places)
    return tuple((gate.kind, tuple([qubit[wire] for wire in gate.wires])) for gate in own)


def _work(circuit: Sequence[Gate], cluster: _Cluster) -> float:
    n_qubits = len(cluster.wires)
    # A gradient needs two states, and the engine checks that when it is asked for one.
    if 16 * 2**n_qubits > _checks.available_memory():
        return inf
    passes = sum(2 ** sum(keep == ALL for _, keep in ends) for ends in cluster.ends)
    return multiplications(_shapes(circuit, cluster), n_qubits) + 30 * passes * 2.0**n_qubits


def _contraction_work(found: Schedule) -> float:
    return inf if too_wide(found.largest) else 16 * found.total


def _as_one_state(circuit: Sequence[Gate], cone: list[_Placed], ends: list[Ends]) -> _Split | None:
    if not all(_is_pure(gate.kind) for gate in cone):
        return None
    cluster = _cluster(cone, _wires_of(cone, [wire for each in ends for wire, _ in each]), ends)
    return _Split([cluster], None, _work(circuit, cluster))


def _with_tail(
    circuit: Sequence[Gate], cone: list[_Placed], ends: list[Ends], orders: Orders
) -> _Split | None:
    reach: dict[Wire, frozenset[Wire]] = {}
    has_few_after = {}
    for gate in reversed(cone):
        after = frozenset(gate.wires).union(*(reach.get(wire, ()) for wire in gate.wires))
        has_few_after[gate.place] = len(after) <= _TAIL_WIRES
        reach |= dict.fromkeys(gate.wires, frozenset(list(after)[: _TAIL_WIRES + 1]))

    cluster_of: dict[Wire, list[_Placed]] = {}
    tail, closed = list[_Placed](), set[Wire]()
    for gate in cone:
        parts = list({id(c): c for w in gate.wires if (c := cluster_of.get(w))}.values())
        joins = len(parts) + sum(wire not in cluster_of for wire in gate.wires) > 1
        is_late = joins and has_few_after[gate.place] and gate.kind is not pauli_transfer.AMPLITUDES
        if is_late or not _is_pure(gate.kind) or not closed.isdisjoint(gate.wires):
            tail.append(gate)
            closed.update(gate.wires)
            continue
        merged = max(parts, key=len, default=[])
        for part in (part for part in parts if part is not merged):
            merged += part
            cluster_of |= {wire: merged for each in part for wire in each.wires}
        merged.append(gate)
        cluster_of |= dict.fromkeys(gate.wires, merged)

    needed, clusters = closed | {wire for each in ends for wire, _ in each}, []
    for own in map(sorted, {id(each): each for each in cluster_of.values()}.values()):
        wires = _wires_of(own)
        if len(wires) <= _TAIL_CLUSTER:
            tail += own
            continue
        clusters.append(_cluster(own, wires, [tuple((w, ALL) for w in wires if w in needed)]))
    if not clusters or max(len(each.ends[0]) for each in clusters) > MAX_WIDTH:
        return None
    split = _Split(clusters, sorted(gate.place for gate in tail), 0)
    rest = _tail_gates(circuit, split, [0] * len(clusters))
    work = sum(_work(circuit, each) for each in clusters)
    work += sum(_contraction_work(schedule(rest, each, orders)) for each in ends)
    return split._replace(work=work)


def _tail_gates(circuit: Sequence[Gate], split: _Split, slots: list[int]) -> list[Gate]:
    """Return the tail, which finds the clusters' reduced states in its rows, at `slots`."""
    states = [
        Gate(pauli_transfer.GIVEN, tuple(wire for wire, _ in cluster.ends[0]), slot, True)
        for cluster, slot in zip(split.clusters, slots, strict=True)
    ]
    return [*states, *(circuit[place] for place in split.tail or ())]


def _best_split(circuit: Sequence[Gate], ends: list[Ends], orders: Orders) -> _Split | None:
    """Return the cheapest way to use state vectors, or None if a plain contraction is cheaper."""
    placed = [_Placed(k, gate.kind, gate.wires) for k, gate in enumerate(circuit)]
    cone = light_cone(placed, {wire for each in ends for wire, _ in each})
    splits = _as_one_state(circuit, cone, ends), _with_tail(circuit, cone, ends, orders)
    best = min(filter(None, splits), key=lambda split: split.work, default=None)
    if best is None or best.work == inf:
        return None
    work = 0.0
    for each in ends:
        if (work := work + _contraction_work(schedule(circuit, each, orders))) > best.work:
            return best
    return None


@dataclass(eq=False)
class Family:
    """Clusters with the same gates and other angles, which run as the rows of one program.

    Attributes:
        slots: For each cluster, the place of each of its angles among the shared ones or the rows.
        per_row: For each angle, whether it is among the rows.
        given: For each cluster, where each of its given states lies, and whether among the rows.
        columns: For each cluster, where its values start among those of all clusters.
    """

    program: StateProgram
    readings: list[StateReading]
    per_row: Array
    slots: list[tuple[int, ...]] = field(default_factory=list)
    given: list[list[tuple[int, bool]]] = field(default_factory=list)
    columns: list[int] = field(default_factory=list)

    @property
    def size(self) -> int:
        return sum(reading.size for reading in self.readings)


def _refusal(circuit: Sequence[Gate], ends: Ends, largest: int) -> TooWideError:
    cone = light_cone(circuit, dict(ends))
    as_state = ""
    if all(_is_pure(gate.kind) for gate in cone):
        as_state = (
            f", or a state vector of {len({w for g in cone for w in g.wires} | set(dict(ends)))}"
        )
    return TooWideError(
        f"This circuit needs a cluster of {largest.bit_length() // 2} qubits{as_state}, which "
        "this computer's memory cannot hold."
    )


class StatePlan:
    """Some families of state vectors, and the contraction of all the tails.

    The tail's rows are the circuits' `n_columns` angles, and then the values of the clusters.

    Attributes:
        outputs: The place of each output among the clusters' values, followed by the tail's.
        work_per_row: About how many multiplications a row takes.
    """

    def __init__(
        self, groups: list[tuple[list[Gate], list[Ends]]], n_columns: int, orders: Orders
    ) -> None:
        self.n_columns, self.n_values, self.work_per_row = n_columns, 0, 0.0
        self._orders = orders
        self._programs: dict[Hashable, StateProgram] = {}
        self._families: dict[Hashable, Family] = {}
        self._columns: dict[Hashable, int] = {}
        self._splits: dict[Hashable, _Split | None] = {}
        self._tails: list[Circuit] = []
        # An output of the tail has the place -1 here, until the clusters' values are all known.
        self._outputs: list[Array] = []
        for circuit, ends in groups:
            self._add(circuit, ends)
        self.families = list(self._families.values())
        self.tail = ContractionPlan(self._tails) if self._tails else None
        self.work_per_row += self.tail.work_per_row if self.tail else 0
        self.outputs = np.concatenate(self._outputs)
        in_tail = self.outputs < 0
        self.outputs[in_tail] = self.n_values + np.arange(in_tail.sum())
        del self._families, self._columns, self._splits, self._tails, self._outputs
        del self._orders, self._programs

    def _add(self, circuit: list[Gate], ends: list[Ends]) -> None:
        key = tuple([(gate.kind, gate.wires, gate.per_row) for gate in circuit]), tuple(ends)
        if key not in self._splits:
            self._splits[key] = _best_split(circuit, ends, self._orders)
        if (split := self._splits[key]) is None and len(ends) > 1:
            for each in ends:  # The light cone of one term may be narrow enough.
                self._add(circuit, [each])
            return
        starts = [self._add_cluster(circuit, each) for each in split.clusters] if split else []
        if split and split.tail is None:
            size = sum(prod(len(keep) for _, keep in each) for each in ends)
            self._outputs.append(np.arange(starts[0], starts[0] + size))
            return
        rest = (
            _tail_gates(circuit, split, [self.n_columns + k for k in starts]) if split else circuit
        )
        for each in ends:
            if too_wide((found := schedule(rest, each, self._orders)).largest):
                raise _refusal(circuit, each, found.largest)
            self._tails.append((found, each))
            self._outputs.append(np.full(prod(len(keep) for _, keep in each), -1))

    def _add_cluster(self, circuit: list[Gate], cluster: _Cluster) -> int:
        """Add a cluster unless it is there already, and return where its values start."""
        qubit, shapes = {w: k for k, w in enumerate(cluster.wires)}, _shapes(circuit, cluster)
        ends: list[QubitEnds] = [tuple((qubit[w], keep) for w, keep in e) for e in cluster.ends]
        own = [circuit[place] for place in cluster.places]
        rotations = [gate for gate in own if gate.kind.word is not None]
        given = [(g.slot, g.per_row) for g in own if g.kind is pauli_transfer.AMPLITUDES]
        per_row, slots = tuple(g.per_row for g in rotations), tuple(g.slot for g in rotations)
        kind = shapes, tuple(ends), per_row
        if kind not in self._families:
            readings = [StateReading(each, len(qubit)) for each in ends]
            if (shapes, len(qubit)) not in self._programs:
                self._programs[shapes, len(qubit)] = StateProgram(shapes, len(qubit))
            program = self._programs[shapes, len(qubit)]
            self._families[kind] = Family(program, readings, np.array(per_row, bool))
        family = self._families[kind]
        if (key := (family, slots, tuple(given))) not in self._columns:
            self._columns[key] = self.n_values
            family.slots.append(slots)
            family.given.append(given)
            family.columns.append(self.n_values)
            self.n_values += family.size
            self.work_per_row += _work(circuit, cluster)
        return self._columns[key]


def plan_of(
    operations: Sequence[list[Gate]], requests: Sequence[Request], n_columns: int
) -> ContractionPlan | StatePlan:
    """Return the plan of these circuits, whose rows have `n_columns` angles."""
    groups: list[tuple[list[Gate], list[Ends]]] = []
    for k, (numbers, ends) in enumerate(requests):
        if not k or numbers != requests[k - 1][0]:
            groups.append(([gate for number in numbers for gate in operations[number]], []))
        groups[-1][1].append(ends)

    small: list[Circuit] = []
    orders: Orders = {}
    for circuit, ends in ((circuit, each) for circuit, own in groups for each in own):
        largest = (found := schedule(circuit, ends, orders)).largest
        if largest > _SMALL_CLUSTER and (too_wide(largest) or not _is_noisy_throughout(circuit)):
            plan = StatePlan(groups, n_columns, orders)
            return plan.tail if plan.tail and not plan.families else plan
        small.append((found, ends))
    return ContractionPlan(small)
