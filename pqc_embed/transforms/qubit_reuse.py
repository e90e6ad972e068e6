"""Runs a circuit on fewer qubits, by resetting each one that it has finished with."""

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
from pqc_embed.circuits.hadamard_batch import ancilla_of
from pqc_embed.lowering.measured_wires import with_measured_wires
from pqc_embed.lowering.parameters import on_other_wires
from pqc_embed.lowering.reusable_gates import movable_gates
from pqc_embed.lowering.tapes import copy_tape
from pqc_embed.transforms.light_cones import depth_first, light_cone

_CONTROLLED = (qml.CNOT, qml.CY, qml.CZ)
Reset = Literal["channel", "shots"]


@dataclass(eq=False)
class _Node:
    index: int
    wires: tuple[Wire, ...]
    parents: list["_Node"] = field(default_factory=list)
    need: int = 0  # The qubits that it takes, if all that leads to it is a tree.


class _Schedule(NamedTuple):
    steps: list[tuple[int, list[int]]]  # Each gate's place, and the qubits to reset before it.
    qubits: dict[Wire, int]
    width: int


def _allocate(order: list[_Node], measured: tuple[Wire, ...]) -> _Schedule:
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
    """Return the narrowest of a few orders. The first `pinned` gates stay where they are."""
    nodes = [_Node(index, wires) for index, wires in enumerate(gates)]
    head, nodes = nodes[:pinned], light_cone(nodes[pinned:], measured)
    last: dict[Wire, _Node] = {}
    for node in nodes:
        node.parents = list(dict.fromkeys(last[wire] for wire in node.wires if wire in last))
        # The neediest branch goes first, and each holds a qubit while the next one runs.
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


def _reach(op: Operator) -> tuple[Wire, ...]:
    """A conditional gate also needs the qubits whose outcomes it reads."""
    if isinstance(op, qml.ops.Conditional):
        return (op.wires + op.meas_val.wires).labels
    return op.wires.labels


def _schedule_around_ancilla(
    ops: list[Operator], ancilla: Wire, measured: list[Wire], pinned: int
) -> _Schedule | None:
    """Plan a Hadamard test as its model alone is planned, with one more qubit for the ancilla.

    The circuits of a gradient then all run the model's gates on the same qubits. It returns None
    unless the ancilla is turned, then only controls gates, and is then turned again.
    """
    own = [k for k, op in enumerate(ops) if ancilla in _reach(op)]
    controls = [k for k in own if len(_reach(ops[k])) > 1]
    middle = [ops[k] for k in own if controls and controls[0] <= k <= controls[-1]]
    if not middle or not all(
        isinstance(op, _CONTROLLED) and op.wires[0] == ancilla for op in middle
    ):
        return None
    model = sorted(set(range(len(ops))) - set(own))
    # Each controlled gate follows the model's latest gate on its target, or is part of the readout.
    latest: dict[Wire, int] = {}
    after: dict[int, list[int]] = {}
    closing = [
        k for k in own if k > controls[-1] or (k >= controls[0] and k > max(model, default=-1))
    ]
    for k, op in enumerate(ops):
        if k in controls and k not in closing:
            after.setdefault(latest.get(op.wires[1], -1), []).append(k)
        elif k not in own:
            latest |= dict.fromkeys(_reach(op), k)
    read = [wire for k in closing for wire in ops[k].wires] + measured
    outputs = tuple(wire for wire in dict.fromkeys(read) if wire != ancilla)
    schedule = _schedule(tuple(_reach(ops[k]) for k in model), outputs, pinned)
    if not set(after) <= {model[place] for place, _ in schedule.steps}:
        return None
    steps = []
    for place, resets in schedule.steps:
        steps += [(model[place], resets), *((k, []) for k in after.get(model[place], ()))]
    steps[pinned:pinned] = [(k, []) for k in own if k < controls[0]]
    steps += [(k, []) for k in closing]
    return _Schedule(steps, schedule.qubits | {ancilla: schedule.width}, schedule.width + 1)


def _scheduled(tape: QuantumScript) -> tuple[list[Operator], _Schedule]:
    ops = movable_gates(tape.operations)
    measured = [wire for m in tape.measurements for wire in m.wires]
    # Postselection affects every qubit that is entangled with its own.
    for op in ops:
        if isinstance(op, qml.Projector) or getattr(op, "postselect", None) is not None:
            measured += op.wires
    states = StatePrepBase | qml.QubitDensityMatrix
    pinned = int(bool(ops) and isinstance(ops[0], states))  # Devices take it only at the start.
    if (ancilla := ancilla_of(ops)) is not None:
        schedule = _schedule_around_ancilla(ops, ancilla, measured, pinned)
        if schedule is not None:
            return ops, schedule
    return ops, _schedule(tuple(map(_reach, ops)), tuple(dict.fromkeys(measured)), pinned)


def reused_width(tape: QuantumScript) -> int:
    return _scheduled(tape)[1].width


def reused(
    tape: QuantumScript, wires: Sequence[Wire] | None = None, reset: Reset = "channel"
) -> QuantumScript:
    """Return the circuit on the first few of `wires`, or of 0, 1, 2, ..."""
    if any(not m.wires and not isinstance(m, ProbabilityMP) for m in tape.measurements):
        return tape  # Every qubit is measured.
    ops, schedule = _scheduled(tape := with_measured_wires(tape, wires and qml.wires.Wires(wires)))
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
    if batches and not any(op.batch_size for op in gates):  # The results must keep their axis.
        gates.append(qml.RZ(qml.math.zeros(batches[0]), labels[0]))
    measurements = [m.map_wires(wire_map) for m in tape.measurements]
    return copy_tape(tape, operations=gates, measurements=measurements)
