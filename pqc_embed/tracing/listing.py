"""Lists the gates of an ansatz, so that a device compiles it once.

Each rotation of the list takes one entry of a vector of angles. The user's arithmetic on the
weights gives that vector, in a few operations on arrays however many gates there are.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Self

import autograd
import numpy as np
import pennylane as qml
from autograd.numpy.numpy_boxes import ArrayBox
from pennylane.operation import Channel, Operator
from pennylane.wires import Wires

from pqc_embed._types import Array, Tensor, Weights, Wire
from pqc_embed.lowering.mid_circuit import outcomes_of
from pqc_embed.lowering.own_operations import PAULI_ROTATIONS, Gate, GateList
from pqc_embed.lowering.parameters import on_other_wires, parameters
from pqc_embed.lowering.plain_gates import is_plain, plain_gates
from pqc_embed.lowering.rotations import as_pauli_rotations, is_rotation
from pqc_embed.lowering.tensors import mixable
from pqc_embed.lowering.walker import Target, decompose, lower
from pqc_embed.lowering.wrappers import core_of
from pqc_embed.tracing.symbols import Symbol, in_order, unpacked

# A step applies one function to whole arrays. An operand of integers holds places among the values
# so far, and any other operand holds constants.
Step = tuple[Callable[..., Tensor], list[Array]]


def is_symbolic(op: Operator) -> bool:
    values = parameters(op)
    return any(isinstance(v, Symbol) or getattr(v, "dtype", None) == object for v in values)  # noqa: E721


def _in_steps(angles: Sequence[Symbol], n_inputs: int) -> tuple[list[Step], dict[int, int]]:
    """Return the steps that give these angles, and the place of each symbol's value by its id."""
    depth, place = dict[int, int](), dict[int, int]()
    alike: dict[tuple, list[Symbol]] = defaultdict(list)
    for symbol in in_order(angles):
        if isinstance(symbol.function, str):
            depth[id(symbol)], place[id(symbol)] = 0, symbol.arguments[0]
            continue
        kinds = tuple(isinstance(each, Symbol) for each in symbol.arguments)
        depth[id(symbol)] = 1 + max(depth[id(a)] for a in symbol.arguments if isinstance(a, Symbol))
        alike[depth[id(symbol)], symbol.function, kinds].append(symbol)
    steps, n_values = [], n_inputs
    for (_, function, kinds), own in sorted(alike.items(), key=lambda item: item[0][0]):
        columns = zip(kinds, zip(*(symbol.arguments for symbol in own), strict=True), strict=True)
        operands = [
            np.array([place[id(each)] for each in column]) if is_symbol else np.array(column, float)
            for is_symbol, column in columns
        ]
        steps.append((function, operands))
        place |= {id(symbol): n_values + k for k, symbol in enumerate(own)}
        n_values += len(own)
    return steps, place


def _like(constants: Array, values: Tensor) -> Tensor:
    return qml.math.cast_like(mixable(constants, values), values)


@dataclass(frozen=True)
class ListedAnsatz:
    """Fixed gates and Pauli rotations, whose `n_weights` angles are the weights and then `steps`.

    Two lists are equal if they have the same `key`. By default, a list equals only itself.
    """

    gates: GateList = field(compare=False, repr=False)
    n_qubits: int
    n_weights: int
    steps: list[Step] = field(default_factory=list, compare=False, repr=False)
    key: Hashable = field(default_factory=object, repr=False)
    # Whether it holds the circuits of several classes, each on qubits of its own.
    has_classes: bool = False

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self  # PennyLane copies a gate to bind new weights to it, and the key must survive.

    @cached_property
    def has_rotations(self) -> bool:
        return any(gate.weight is not None for gate in self.gates)

    @cached_property
    def has_users_gates(self) -> bool:
        return any(isinstance(gate.kind, partial) for gate in self.gates)

    def angles(self, weights: Weights) -> Tensor:
        values = weights
        # Autograd takes NumPy's constants as they are, and `qml.math` is slow to find that out.
        is_numpy = isinstance(weights, np.ndarray | ArrayBox)
        for function, operands in self.steps:
            arguments = [
                values[each]
                if each.dtype.kind == "i"
                else each
                if is_numpy
                else _like(each, values)
                for each in operands
            ]
            join = (
                autograd.numpy.concatenate if isinstance(values, ArrayBox) else qml.math.concatenate
            )
            values = join([values, function(*arguments)])
        return values


def _on_wires(op: Operator, wires: list[Wire]) -> Operator:
    return on_other_wires(op, dict(zip(op.wires, wires, strict=True)))


def list_gates(ops: Sequence[Operator], wires: Wires, n_weights: int) -> ListedAnsatz | None:
    """Return the list, if only Pauli rotations have symbols and all other gates are unitary."""
    unlisted = Channel | qml.ops.Exp | qml.ops.MidMeasure
    turning: dict[int, Any] = {id(op): unpacked(op.data[0]) for op in ops if is_symbolic(op)}
    if any(
        op.name not in PAULI_ROTATIONS if id(op) in turning else isinstance(core_of(op), unlisted)
        for op in ops
    ):
        return None
    steps, place = _in_steps(list(turning.values()), n_weights)
    position, gates = {wire: k for k, wire in enumerate(wires)}, []
    for op in ops:
        qubits = tuple(position[wire] for wire in op.wires)
        if id(op) in turning:
            gates.append(Gate(type(op), qubits, place[id(turning[id(op)])]))
        else:
            gates.append(Gate(partial(_on_wires, op), qubits))
    n_angles = n_weights + sum(len(operands[0]) for _, operands in steps)
    return ListedAnsatz(GateList(gates), len(wires), n_angles, steps)


def _pauli_parts(op: Operator) -> list[Operator] | None:
    if isinstance(op, qml.PauliRot | qml.MultiRZ) or not is_plain(op):
        return list(plain_gates(decompose(op)))
    if isinstance(core_of(op), qml.ops.Exp) or not is_rotation(op):
        return None
    # The widest come last, so that each rotation is in a light cone if the gate was.
    rotations = as_pauli_rotations(op)
    return rotations and sorted(rotations, key=lambda rotation: len(rotation.wires))


_PAULI_ROTATIONS = Target(
    is_native=lambda op: op.name in PAULI_ROTATIONS or not is_symbolic(op), decompose=_pauli_parts
)


def _only_conditions(ops: list[Operator], kept: Sequence[Wire]) -> bool:
    """Whether no measurement postselects, and no gate or reader needs a measured qubit again."""
    needed = set(kept)
    for op in reversed(ops):
        is_measurement = isinstance(op, qml.ops.MidMeasure)
        if is_measurement and (op.postselect is not None or op.wires[0] in needed):
            return False
        if isinstance(op, qml.ops.Conditional) and isinstance(op.base, Channel):
            return False
        needed.update(op.wires)
    return True


def _with_controls(op: Operator, wires: Wires) -> list[Operator]:
    """Let the qubits that were measured control the gate, in place of their outcomes."""
    if not isinstance(op, qml.ops.Conditional):
        return [] if isinstance(op, qml.ops.MidMeasure) else [op]
    branches = (sorted((wires.index(w), bit) for w, bit in each) for each in outcomes_of(op))
    return [
        qml.ctrl(op.base, [wires[k] for k, _ in branch], [bit for _, bit in branch])
        for branch in sorted(branches)
    ]


def without_conditions(
    ops: list[Operator], wires: Wires, kept: Sequence[Wire], as_rotations: bool
) -> list[Operator]:
    """Put controls in place of measurements, if that leaves the same state on the wires `kept`.

    With `as_rotations`, the controlled gates and all others then become Pauli rotations.
    """

    def lowered(ops: list[Operator]) -> list[Operator]:
        return [*(lower(ops, _PAULI_ROTATIONS) if as_rotations else plain_gates(ops, True))]

    if _only_conditions(ops := lowered(ops), kept):
        ops = [gate for op in ops for gate in _with_controls(op, wires)]
    return lowered(ops)
