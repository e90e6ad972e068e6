"""Turns a user's function into gates: for all weights and rows at once, where that is safe."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Channel, Operator
from pennylane.ops.qubit.attributes import supports_broadcasting
from pennylane.wires import Wires

from pqc_embed._compat.untraceable import is_our_bug
from pqc_embed._hashing import digest
from pqc_embed._types import Array, Tensor, Weights
from pqc_embed.lowering.given_states import StatePrep
from pqc_embed.lowering.parameters import parameters, rebind
from pqc_embed.lowering.plain_gates import plain_gates
from pqc_embed.lowering.templates import PAULI_ROTATIONS, Gate
from pqc_embed.lowering.tensors import concrete
from pqc_embed.lowering.wrappers import core_of
from pqc_embed.tracing.closure_key import closure_key
from pqc_embed.tracing.symbols import Symbol, evaluate, symbols, unpacked

Shapes = tuple[tuple[str, tuple[int, ...]], ...]  # Of "weights", a "row", or both, in that order.


class Group(NamedTuple):
    """Rows that take the same gates. A parameter that differs between them is a batch."""

    rows: Array
    gates: list[Operator]


def _moved(op: Operator, wires: list[object]) -> Operator:
    return op.map_wires(dict(zip(op.wires, wires, strict=True)))


@dataclass(eq=False)
class Recording:
    """Plain gates whose parameters are symbols or constants."""

    ops: list[Operator]
    wires: Wires
    n_weights: int

    n_qubits = property(lambda self: len(self.wires))

    def __deepcopy__(self, memo: dict[int, object]) -> "Recording":
        # PennyLane copies a gate to bind new weights, and the simulator knows us by identity.
        return self

    @cached_property
    def gates(self) -> tuple[Gate, ...]:
        """The gates as `Hierarchical` lists its own, if each weight is a Pauli rotation's angle."""
        position, found = {wire: k for k, wire in enumerate(self.wires)}, []
        for op in self.ops:
            qubits, data = tuple(map(position.__getitem__, op.wires)), [*map(unpacked, op.data)]
            if not any(isinstance(value, Symbol) for value in data):
                if isinstance(core_of(op), Channel | qml.ops.Exp):
                    return ()
                found.append(Gate(partial(_moved, op), qubits))
            elif (
                op.name in PAULI_ROTATIONS
                and isinstance(angle := data[0], Symbol)
                and angle.function == "weights"
            ):
                found.append(Gate(type(op), qubits, angle.arguments[0]))
            else:
                return ()
        return tuple(found)

    def replay(self, **inputs: Tensor) -> list[Operator]:
        known: dict[int, Tensor] = {}
        return [
            rebind(op, [evaluate(unpacked(op.data[0]), inputs, known)]) if _is_symbolic(op) else op
            for op in self.ops
        ]


def _is_symbolic(op: Operator) -> bool:
    values = parameters(op)
    return any(isinstance(v, Symbol) or getattr(v, "dtype", None) == object for v in values)  # noqa: E721


def _signature(op: Operator, open_data: bool) -> Hashable:
    """What two gates share if they differ at most in their parameters."""
    if open_data:
        return op.name, op.wires, str(op.hyperparameters.get("pauli_word"))
    plain = all(qml.math.get_interface(value) == "numpy" for value in parameters(op))
    dynamic = isinstance(op, qml.ops.MidMeasure | qml.ops.Conditional)
    return (op.hash, digest(*parameters(op))) if plain and not dynamic else id(op)


def _takes_batch(op: Operator) -> bool:
    return isinstance(op, StatePrep) or (op.name in supports_broadcasting and len(op.data) == 1)


class UserCircuit:
    """A function of its inputs and then its wires. `name` is the argument that it came as.

    It keeps its own recordings, so a new one always sees the function as it is now.
    """

    def __init__(self, name: str, function: Callable[..., object]) -> None:
        self.name, self.function = name, function
        self._kept: dict[tuple[Shapes, Wires], tuple[Hashable, Recording | None]] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return UserCircuit, (self.name, self.function)

    def call(self, inputs: Sequence[Tensor], wires: Wires) -> list[Operator]:
        """Return the plain gates of one call."""
        tape = qml.tape.make_qscript(self.function)(*inputs, wires)
        if tape.measurements or not wires.contains_wires(tape.wires):
            raise ValueError(
                f"`{self.name}` must only apply gates to the wires it is given, {wires.tolist()}, "
                f"got wires {tape.wires.tolist()} and measurements {tape.measurements}. "
                "Address qubits as wires[k], and return nothing."
            )
        gates = list(self._plain_gates(tape.operations))
        for gate in gates:
            base = gate.base if isinstance(gate, qml.ops.Conditional) else gate
            if not _is_symbolic(base) and (size := base.batch_size):
                raise ValueError(
                    f"`{self.name}` must apply one circuit, with no batch of its own, got "
                    f"{gate.name} on wires {gate.wires.tolist()} with a batch of {size}. "
                    "Pass a column of the data as a feature, or use CustomAnsatz(reupload=True)."
                )
        return gates

    def _plain_gates(self, ops: list[Operator]) -> Iterator[Operator]:
        used: set[object] = set()
        for op in ops:
            if self.name != "feature_map":
                yield from plain_gates([op], spare_traced=True)
            elif isinstance(op, Channel | qml.ops.MidMeasure):
                raise ValueError(
                    f"`feature_map` must prepare a pure state, got {op.name}, which measures or "
                    "adds noise. Use unitary gates, and pass noise as `noise`."
                )
            elif isinstance(op, qml.StatePrep | qml.MottonenStatePreparation):
                _check_norm(op.data[0])
                fresh = used.isdisjoint(op.wires)
                yield StatePrep(op.data[0], op.wires, validate_norm=False) if fresh else op
            else:
                yield from plain_gates([op], spare_traced=True)
            used.update(op.wires)

    def _record(self, shapes: Shapes, wires: Wires) -> Recording | None:
        peeked: list[bool] = []
        inputs = [symbols(name, shape, peeked) for name, shape in shapes]
        try:
            ops, again = self.call(inputs, wires), self.call(inputs, wires)
            first, second = ([_signature(op, _is_symbolic(op)) for op in o] for o in (ops, again))
        except Exception as error:
            # Any library may fail on a symbol. If the fault is the function's own, a call with
            # numbers will show it.
            if not peeked and is_our_bug(error):
                raise
            return None
        scalars = all(
            _takes_batch(op) and isinstance(unpacked(op.data[0]), Symbol)
            for op in filter(_is_symbolic, ops)
        )
        if peeked or first != second or not scalars:
            return None
        return Recording(ops, wires, dict(shapes).get("weights", (0,))[0])

    def recording(self, shapes: Shapes, wires: Wires, *, or_anew: bool) -> Recording | None:
        """Return the kept recording. If none can be kept, make one for this call, `or_anew`."""
        if (state := closure_key(self.function)) is None:
            return self._record(shapes, wires) if or_anew else None
        if self._kept.get((shapes, wires), (None,))[0] != state:
            self._kept[shapes, wires] = state, self._record(shapes, wires)
        return self._kept[shapes, wires][1]

    def groups(self, rows: Tensor, wires: Wires, weights: Weights | None = None) -> list[Group]:
        """Return the gates of all rows. A lone row has no batch."""
        given = {} if weights is None else {"weights": weights}
        shapes = *((k, tuple(v.shape)) for k, v in given.items()), ("row", tuple(rows.shape[1:]))
        real = "complex" not in qml.math.get_dtype_name(rows)
        if real and (recording := self.recording(shapes, wires, or_anew=True)):
            gates = recording.replay(**given, row=rows if len(rows) > 1 else rows[0])
            for gate in gates:
                _check_finite(self.name, gate)
            return [Group(np.arange(len(rows)), gates)]
        alike: dict[Hashable, dict[int, list[Operator]]] = {}
        for k in range(len(rows)):
            try:
                gates = self.call([*given.values(), rows[k]], wires)
            except (ValueError, IndexError, qml.exceptions.WireError) as error:
                raise ValueError(
                    f"`{self.name}` must take each row, but fails on row {k}, of shape "
                    f"{tuple(rows.shape[1:])}, with {len(wires)} qubits: {error} Check the rows "
                    "and `n_qubits`."
                ) from error
            alike.setdefault(tuple(_signature(g, _takes_batch(g)) for g in gates), {})[k] = gates
        return [
            Group(np.array(list(own)), list(map(_stacked, zip(*own.values(), strict=True))))
            for own in alike.values()
        ]


def _stacked(ops: Sequence[Operator]) -> Operator:
    if len(ops) == 1 or not _takes_batch(ops[0]):
        return ops[0]
    values = [op.data[0] for op in ops]
    if qml.math.get_interface(*values) == "numpy" and all(
        np.array_equal(v, values[0]) for v in values
    ):
        return ops[0]
    return rebind(ops[0], [qml.math.stack(values)])


def _check_finite(name: str, gate: Operator) -> None:
    values = map(concrete, filter(qml.math.ndim, gate.data))
    if not all(value is None or np.isfinite(value).all() for value in values):
        raise ValueError(
            f"`{name}` must give finite angles, got NaN or infinity in {gate.name} on wires "
            f"{gate.wires.tolist()}. Scale the rows to the range that it takes."
        )


def _check_norm(state: Tensor) -> None:
    values = concrete(state)
    if values is not None and not np.allclose(norm := np.linalg.norm(values, axis=-1), 1, 0, 1e-6):
        raise ValueError(f"A state must have norm 1, got {np.max(norm):.6g}. Normalise it.")
