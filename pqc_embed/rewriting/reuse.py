"""Runs a circuit on fewer qubits, by resetting each one that it has finished with."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import count
from typing import Literal, NamedTuple

import pennylane as qml
from pennylane.measurements import ProbabilityMP
from pennylane.operation import Operator, StatePrepBase
from pennylane.tape import QuantumScript

from pqc_embed._types import Wire
from pqc_embed.circuits.gates import (
    has_whole_power,
    hides_wires,
    is_traced,
    is_wrapper,
    with_base,
)
from pqc_embed.circuits.probes import ancilla_of
from pqc_embed.circuits.template import Template
from pqc_embed.rewriting.batches import hides_batch, with_wires, without_tensors
from pqc_embed.rewriting.evolution import evolution
from pqc_embed.rewriting.order import depth_first, light_cone
from pqc_embed.rewriting.rotations import remade, smooth_decomposition

_CONTROLLED = (qml.CNOT, qml.CY, qml.CZ)
Reset = Literal["channel", "shots"]


@dataclass(eq=False)
class _Node:
    index: int
    wires: tuple[Wire, ...]
    parents: list["_Node"] = field(default_factory=list)
    need: int = 0  # The qubits that it takes, if all that leads to it is a tree.


class _Plan(NamedTuple):
    steps: list[tuple[int, list[int]]]  # Each gate's place, and the qubits to reset before it.
    qubits: dict[Wire, int]
    width: int


def _allocate(order: list[_Node], measured: tuple[Wire, ...]) -> _Plan:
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
    return _Plan(steps, qubits, next(unused))


@lru_cache(maxsize=256)
def _plan(gates: tuple[tuple[Wire, ...], ...], measured: tuple[Wire, ...], pinned: int) -> _Plan:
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
    return min((_allocate(head + order, measured) for order in orders), key=lambda plan: plan.width)


def _parts(op: Operator) -> list[Operator] | None:
    """Return the gates of a template, or None if it stays whole.

    A template may hold a layer of gates, or wires that its `map_wires` would leave behind.
    """
    if isinstance(op, Template | qml.BasisState):
        return op.decomposition()
    if isinstance(op, qml.ops.Conditional):
        parts = _parts(op.base)
        return parts and [qml.ops.Conditional(op.meas_val, gate) for gate in parts]
    if parts := evolution(op):
        return parts
    if has_whole_power(op) and hides_wires(op):  # A negative one claims to have no parts.
        return smooth_decomposition(op)
    state = isinstance(op, StatePrepBase) or "StatePrep" in op.name
    whole = state or (op.has_matrix and not hides_wires(op)) or not op.has_decomposition
    if whole and not hides_batch(op):
        return None
    if is_traced(op):
        return None if state else smooth_decomposition(op)
    return without_tensors(op).decomposition()


def _opened(ops: Sequence[Operator]) -> Iterator[Operator]:
    for op in ops:
        if (parts := _parts(op)) is not None:
            yield from _opened(parts)
        elif not isinstance(op, qml.Barrier | qml.WireCut):
            yield op


def _moved(op: Operator, wire_map: dict[Wire, Wire]) -> Operator:
    if isinstance(op, qml.HilbertSchmidt):  # It has no `map_wires`, and cannot always be opened.
        return type(op)(*([_moved(g, wire_map) for g in op.hyperparameters[key]] for key in "VU"))
    if is_wrapper(op):
        return with_base(op, _moved(op.base, wire_map), wire_map)
    return op.map_wires(wire_map)


def _reach(op: Operator) -> tuple[Wire, ...]:
    """A conditional gate also needs the qubits whose outcomes it reads."""
    if isinstance(op, qml.ops.Conditional):
        return (op.wires + op.meas_val.wires).labels
    return op.wires.labels


def _plan_around_ancilla(
    ops: list[Operator], ancilla: Wire, measured: list[Wire], pinned: int
) -> _Plan | None:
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
    plan = _plan(tuple(_reach(ops[k]) for k in model), outputs, pinned)
    if not set(after) <= {model[place] for place, _ in plan.steps}:
        return None
    steps = []
    for place, resets in plan.steps:
        steps += [(model[place], resets), *((k, []) for k in after.get(model[place], ()))]
    steps[pinned:pinned] = [(k, []) for k in own if k < controls[0]]
    steps += [(k, []) for k in closing]
    return _Plan(steps, plan.qubits | {ancilla: plan.width}, plan.width + 1)


def _planned(tape: QuantumScript) -> tuple[list[Operator], _Plan]:
    ops = list(_opened(tape.operations))
    measured = [wire for m in tape.measurements for wire in m.wires]
    # Postselection affects every qubit that is entangled with its own.
    for op in ops:
        if isinstance(op, qml.Projector) or getattr(op, "postselect", None) is not None:
            measured += op.wires
    states = StatePrepBase | qml.QubitDensityMatrix
    pinned = int(bool(ops) and isinstance(ops[0], states))  # Devices take it only at the start.
    if (ancilla := ancilla_of(ops)) is not None:
        plan = _plan_around_ancilla(ops, ancilla, measured, pinned)
        if plan is not None:
            return ops, plan
    return ops, _plan(tuple(map(_reach, ops)), tuple(dict.fromkeys(measured)), pinned)


def reused_width(tape: QuantumScript) -> int:
    return _planned(tape)[1].width


def reused(
    tape: QuantumScript, wires: Sequence[Wire] | None = None, reset: Reset = "channel"
) -> QuantumScript:
    """Return the circuit on the first few of `wires`, or of 0, 1, 2, ..."""
    if any(not m.wires and not isinstance(m, ProbabilityMP) for m in tape.measurements):
        return tape  # Every qubit is measured.
    ops, plan = _planned(tape := with_wires(tape, wires and qml.wires.Wires(wires)))
    labels = list(range(plan.width) if wires is None else wires)
    if plan.width > len(labels):
        raise ValueError(
            f"`device` must have at least {plan.width} wires for this circuit, even with reuse, "
            f"got {len(labels)}. Create it with wires={plan.width}."
        )
    wire_map = {wire: labels[qubit] for wire, qubit in plan.qubits.items()}
    gates = []
    for index, resets in plan.steps:
        for qubit in resets:
            if reset == "channel":
                gates.append(qml.ResetError(1.0, 0.0, labels[qubit]))
            else:
                gates += qml.measure(labels[qubit], reset=True).measurements
        gates.append(_moved(ops[index], wire_map))
    batches = [op.batch_size for op in ops if op.batch_size]
    if batches and not any(op.batch_size for op in gates):  # The results must keep their axis.
        gates.append(qml.RZ(qml.math.zeros(batches[0]), labels[0]))
    measurements = [m.map_wires(wire_map) for m in tape.measurements]
    return remade(tape, operations=gates, measurements=measurements)
