"""Runs a circuit on fewer qubits, by resetting and reusing a qubit after its wire's last gate."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import count
from typing import Literal, NamedTuple

import pennylane as qml
from pennylane.measurements import ProbabilityMP
from pennylane.operation import Operator, StatePrepBase
from pennylane.tape import QuantumScript

from pqc_embed._types import Wire
from pqc_embed.circuits.hadamard_batch import CONTROLLED_PAULIS, ancilla_of
from pqc_embed.lowering.measured_wires import with_measured_wires
from pqc_embed.lowering.movable_gates import movable_gates
from pqc_embed.lowering.parameters import on_other_wires
from pqc_embed.lowering.plain_labels import with_plain_labels
from pqc_embed.lowering.tapes import copy_tape
from pqc_embed.simulator.light_cones import depth_first, light_cone

_CONTROLLED = tuple(CONTROLLED_PAULIS.values())
Reset = Literal["channel", "shots"]


@dataclass(eq=False)
class _Node:
    """A gate in the circuit's dependency graph.

    Attributes:
        index: The gate's position in the circuit.
        wires: The wires that the gate needs.
        parents: The gates that come directly before it on those wires.
        need: The number of qubits needed to run the gate and its ancestors, if they form a tree.
    """

    index: int
    wires: tuple[Wire, ...]
    parents: list["_Node"] = field(default_factory=list)
    need: int = 0


class _Schedule(NamedTuple):
    """An order in which to run the gates, and an assignment of the circuit's wires to qubits.

    Attributes:
        steps: For each gate to run, its position in the circuit and the qubits to reset before it.
        qubits: The qubit that each wire of the circuit runs on.
        width: The number of qubits used.
    """

    steps: list[tuple[int, list[int]]]
    qubits: dict[Wire, int]
    width: int


def _allocate(order: list[_Node], measured: tuple[Wire, ...]) -> _Schedule:
    """Assign qubits to wires for this order of gates.

    A wire's qubit is free for reuse after the wire's last gate, unless the wire is measured.
    """
    last: dict[Wire, _Node | None] = {wire: node for node in order for wire in node.wires}
    last |= dict.fromkeys(measured)
    qubits: dict[Wire, int] = {}
    free: list[int] = []
    unused, steps = count(), []
    for node in order:
        resets = []
        for wire in node.wires:
            if wire not in qubits:
                resets += free[-1:]
                qubits[wire] = free.pop() if free else next(unused)
        steps.append((node.index, resets))
        free += [qubits[wire] for wire in node.wires if last[wire] is node]
    qubits |= {wire: next(unused) for wire in measured if wire not in qubits}
    return _Schedule(steps, qubits, next(unused))


@lru_cache(maxsize=256)
def _schedule(
    gates: tuple[tuple[Wire, ...], ...], measured: tuple[Wire, ...], pinned: int
) -> _Schedule:
    """Try three orders of the gates, and return the schedule that uses the fewest qubits.

    Each gate is given as its wires. The first `pinned` gates stay at the start. Of the others,
    those that cannot affect the `measured` wires are dropped.
    """
    nodes = [_Node(index, wires) for index, wires in enumerate(gates)]
    head, nodes = nodes[:pinned], light_cone(nodes[pinned:], measured)
    last: dict[Wire, _Node] = {}
    for node in nodes:
        node.parents = list(dict.fromkeys(last[wire] for wire in node.wires if wire in last))
        # The branch that needs the most qubits runs first, and each finished branch holds one qubit
        # while the later ones run.
        needs = sorted((parent.need for parent in node.parents), reverse=True)
        node.need = max([len(node.wires), *(held + need for held, need in enumerate(needs))])
        last |= dict.fromkeys(node.wires, node)
    orders = (
        depth_first(nodes, lambda node: node.index - len(gates) * node.need),
        depth_first(nodes, lambda node: node.index),
        nodes,
    )
    return min(
        (_allocate(head + order, measured) for order in orders), key=lambda schedule: schedule.width
    )


def wires_needed(op: Operator) -> tuple[Wire, ...]:
    """Return the wires that a gate needs, including those whose outcomes it is conditioned on."""
    if isinstance(op, qml.ops.Conditional):
        return (op.wires + op.meas_val.wires).labels
    return op.wires.labels


def _schedule_around_ancilla(
    ops: list[Operator], ancilla: Wire, measured: list[Wire], pinned: int
) -> _Schedule | None:
    """Schedule a Hadamard test as its model alone is scheduled, plus one qubit for the ancilla.

    All the circuits of a gradient then run the model's gates on the same qubits. The result is None
    unless the ancilla's gates are single-qubit gates, then Pauli gates that it controls, and then
    single-qubit gates again. It is also None if a controlled gate does not follow a gate that the
    model's schedule keeps.
    """
    on_ancilla = [k for k, op in enumerate(ops) if ancilla in wires_needed(op)]
    controls = [k for k in on_ancilla if len(wires_needed(ops[k])) > 1]
    middle = [ops[k] for k in on_ancilla if controls and controls[0] <= k <= controls[-1]]
    if not middle or not all(
        isinstance(op, _CONTROLLED) and op.wires[0] == ancilla for op in middle
    ):
        return None
    model = sorted(set(range(len(ops))) - set(on_ancilla))
    # Each controlled gate is scheduled right after the model's latest gate on its target. If it
    # comes after all the model's gates, it is part of the readout and goes at the end.
    latest: dict[Wire, int] = {}
    after: dict[int, list[int]] = {}
    readout = [
        k
        for k in on_ancilla
        if k > controls[-1] or (k >= controls[0] and k > max(model, default=-1))
    ]
    for k, op in enumerate(ops):
        if k in controls and k not in readout:
            after.setdefault(latest.get(op.wires[1], -1), []).append(k)
        elif k not in on_ancilla:
            latest |= dict.fromkeys(wires_needed(op), k)
    read = [wire for k in readout for wire in ops[k].wires] + measured
    outputs = tuple(wire for wire in dict.fromkeys(read) if wire != ancilla)
    schedule = _schedule(tuple(wires_needed(ops[k]) for k in model), outputs, pinned)
    if not set(after) <= {model[position] for position, _ in schedule.steps}:
        return None
    steps = []
    for position, resets in schedule.steps:
        steps += [(model[position], resets), *((k, []) for k in after.get(model[position], ()))]
    steps[pinned:pinned] = [(k, []) for k in on_ancilla if k < controls[0]]
    steps += [(k, []) for k in readout]
    return _Schedule(steps, schedule.qubits | {ancilla: schedule.width}, schedule.width + 1)


def _scheduled(tape: QuantumScript) -> tuple[list[Operator], _Schedule]:
    """Return the tape's gates, in a form that can move to other wires, and their schedule."""
    ops = movable_gates(tape.operations)
    measured = [wire for m in tape.measurements for wire in m.wires]
    # Postselecting a qubit affects every qubit that is entangled with it, so a postselected wire
    # counts as measured.
    for op in ops:
        if isinstance(op, qml.Projector) or getattr(op, "postselect", None) is not None:
            measured += op.wires
    states = StatePrepBase | qml.QubitDensityMatrix
    # Devices accept a state preparation only as the first operation, so it must not move.
    pinned = int(bool(ops) and isinstance(ops[0], states))
    if (ancilla := ancilla_of(ops)) is not None:
        schedule = _schedule_around_ancilla(ops, ancilla, measured, pinned)
        if schedule is not None:
            return ops, schedule
    return ops, _schedule(tuple(map(wires_needed, ops)), tuple(dict.fromkeys(measured)), pinned)


def reused_width(tape: QuantumScript) -> int:
    """Return the number of qubits that the tape needs when qubits are reused."""
    return _scheduled(tape)[1].width


def reused(
    tape: QuantumScript, wires: Sequence[Wire] | None = None, reset: Reset = "channel"
) -> QuantumScript:
    """Return the circuit with qubit reuse, on the first few of `wires` (by default 0, 1, ...).

    A qubit is reset by a channel if `reset` is "channel", and otherwise by a mid-circuit
    measurement.
    """
    if any(not m.wires and not isinstance(m, ProbabilityMP) for m in tape.measurements):
        # A measurement without wires reads every qubit, so none can be reused.
        return tape
    tape = with_measured_wires(with_plain_labels(tape), wires and qml.wires.Wires(wires))
    ops, schedule = _scheduled(tape)
    labels = list(range(schedule.width) if wires is None else wires)
    if schedule.width > len(labels):
        raise ValueError(
            f"`device` must have at least {schedule.width} wires for this circuit, even with "
            f"reuse, got {len(labels)}. Create it with wires={schedule.width}."
        )
    wire_map = {wire: labels[qubit] for wire, qubit in schedule.qubits.items()}
    gates = []
    for index, resets in schedule.steps:
        for qubit in resets:
            if reset == "channel":
                gates.append(qml.ResetError(1.0, 0.0, labels[qubit]))
            else:
                gates += qml.measure(labels[qubit], reset=True).measurements
        gates.append(on_other_wires(ops[index], wire_map))
    batches = [op.batch_size for op in ops if op.batch_size]
    # If every broadcast gate was dropped, a broadcast rotation by zero keeps the batch axis of the
    # results.
    if batches and not any(op.batch_size for op in gates):
        gates.append(qml.RZ(qml.math.zeros(batches[0]), labels[0]))
    measurements = [m.map_wires(wire_map) for m in tape.measurements]
    return copy_tape(tape, operations=gates, measurements=measurements)
