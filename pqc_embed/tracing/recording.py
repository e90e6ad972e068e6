"""Turns a user's quantum function into gates.

Where it is safe, the function is run on symbols in place of numbers. That gives a recording, which
can be replayed for any weights and rows. It is kept only if it agrees with calls on real numbers.
Otherwise the function is run with numbers each time.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Channel, Operator
from pennylane.ops.qubit.attributes import supports_broadcasting
from pennylane.wires import Wires
from scipy.sparse import issparse

from pqc_embed._compat.traced_tensor_errors import is_our_bug, unless_untraceable
from pqc_embed._hashing import digest
from pqc_embed._types import Array, Tensor, Weights, Wire
from pqc_embed.lowering.mid_circuit import outcomes_of
from pqc_embed.lowering.own_operations import PAULI_ROTATIONS
from pqc_embed.lowering.parameters import parameters, rebind
from pqc_embed.lowering.plain_gates import plain_gates
from pqc_embed.lowering.plain_labels import with_plain_labels
from pqc_embed.lowering.state_operations import StatePrep
from pqc_embed.lowering.tensors import concrete
from pqc_embed.tracing.closure_key import closure_key, may_be_recorded
from pqc_embed.tracing.listing import ListedAnsatz, is_symbolic, list_gates, without_conditions
from pqc_embed.tracing.symbols import TRIAL_RANGES, Symbol, evaluate, symbols, unpacked

# These are the name and shape of each input: "weights", "row", or both in that order.
Shapes = tuple[tuple[str, tuple[int, ...]], ...]


class Group(NamedTuple):
    """The indices of rows that take the same sequence of gates, and those gates.

    A parameter that differs between the rows is broadcast, with one entry per row.
    """

    rows: Array
    gates: list[Operator]


@dataclass(eq=False)
class Recording:
    """The decomposed gates of a user's function, with symbols or constants as their parameters."""

    ops: list[Operator]
    wires: Wires
    n_weights: int
    _listed: dict[Hashable, ListedAnsatz | None] = field(default_factory=dict)

    def listed(self, kept: tuple[Wire, ...], as_rotations: bool) -> ListedAnsatz | None:
        """Return the list of the gates, or None if they cannot be listed.

        If any wires are `kept`, the gates are first rewritten by `without_conditions`.
        """
        if (key := (kept, as_rotations)) not in self._listed:
            # PennyLane may be unable to decompose a gate whose parameter is a symbol.
            rewrite = partial(unless_untraceable, without_conditions, also=(ValueError,))
            ops = (kept and rewrite(self.ops, self.wires, kept, as_rotations)) or self.ops
            self._listed[key] = list_gates(ops, self.wires, self.n_weights)
        return self._listed[key]

    def replay(self, **inputs: Tensor) -> list[Operator]:
        """Return the gates with the numbers in `inputs` substituted for their symbols."""
        known: dict[int, Tensor] = {}
        return [
            rebind(op, [evaluate(unpacked(each), inputs, known) for each in op.data])
            if is_symbolic(op)
            else op
            for op in self.ops
        ]


def _signature(op: Operator, ignore_parameters: bool) -> Hashable:
    """Return a key that is equal for two gates that count as the same.

    With `ignore_parameters`, the gates may differ in their parameters. Without it, their parameters
    must be equal too, and a gate matches only itself if it is a mid-circuit measurement, is
    conditional, or has parameters that are not NumPy values.
    """
    if ignore_parameters:
        return op.name, op.wires, str(op.hyperparameters.get("pauli_word"))
    plain = all(qml.math.get_interface(value) == "numpy" for value in parameters(op))
    dynamic = isinstance(op, qml.ops.MidMeasure | qml.ops.Conditional)
    return (op.hash, digest(*parameters(op))) if plain and not dynamic else id(op)


def _can_broadcast(op: Operator) -> bool:
    return isinstance(op, StatePrep) or (op.name in supports_broadcasting and len(op.data) == 1)


def _takes_symbol(op: Operator, has_rows: bool) -> bool:
    """Whether a gate can be replayed. With rows, it must take one angle for each."""
    if has_rows and isinstance(op, qml.ops.MidMeasure | qml.ops.Conditional):
        return False
    if not is_symbolic(op):
        return True
    in_data = any(isinstance(unpacked(each), Symbol) for each in op.data)
    return in_data and not any(map(np.ndim, op.data)) and (_can_broadcast(op) or not has_rows)


def _is_same(real: Operator, replayed: Operator) -> bool:
    if (real.name, real.wires) != (replayed.name, replayed.wires):
        return False
    if isinstance(real, qml.ops.MidMeasure):
        return (real.reset, real.postselect) == (replayed.reset, replayed.postselect)
    if isinstance(real, qml.ops.Conditional):
        return outcomes_of(real) == outcomes_of(replayed) and _is_same(real.base, replayed.base)
    if not real.data or any(map(qml.math.ndim, real.data)):
        return _signature(real, False) == _signature(replayed, False)
    if not np.allclose(real.data, replayed.data, 1e-9, 1e-12, equal_nan=True):
        return False
    ones = [1.0] * len(real.data)
    return real.name in PAULI_ROTATIONS or rebind(real, ones).hash == rebind(replayed, ones).hash


class UserCircuit:
    """Wraps a user's function, which takes its inputs and then its wires, and records its gates.

    `name` is the name of the argument that the function was passed as, which errors quote. Each
    instance has its own cache of recordings, so a new instance always records the function afresh.
    """

    def __init__(self, name: str, function: Callable[..., object]) -> None:
        self.name, self.function = name, function
        self._cache: dict[tuple[Shapes, Wires], tuple[Hashable, Recording | None]] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return UserCircuit, (self.name, self.function)

    def call(self, inputs: Sequence[Tensor], wires: Wires) -> list[Operator]:
        """Call the function once, check what it applied, and return its gates decomposed."""
        tape = with_plain_labels(qml.tape.make_qscript(self.function)(*inputs, wires))
        if tape.measurements or not wires.contains_wires(tape.wires):
            raise ValueError(
                f"`{self.name}` must only apply gates to the wires it is given, {wires.tolist()}, "
                f"got wires {tape.wires.tolist()} and measurements {tape.measurements}. "
                "Address qubits as wires[k], and return nothing."
            )
        gates = list(self._plain_gates(tape.operations))
        for gate in gates:
            base = gate.base if isinstance(gate, qml.ops.Conditional) else gate
            if not is_symbolic(base) and (size := base.batch_size):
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

    def _agrees(self, recording: Recording, inputs: dict[str, Array]) -> bool:
        """Whether the recording gives the gates that the function applies to these numbers."""
        real, replayed = self.call([*inputs.values()], recording.wires), recording.replay(**inputs)
        return len(real) == len(replayed) and all(map(_is_same, real, replayed))

    def _record(self, shapes: Shapes, wires: Wires) -> Recording | None:
        """Run the function on symbols, and return its recording, or None if that would be unsafe.

        A recording is unsafe if the function fails on symbols, asks for a symbol's value, passes a
        symbol to a gate that cannot be broadcast, or applies other gates to real numbers.
        """
        if not may_be_recorded(self.function):
            return None
        value_requests: list[bool] = []
        inputs = [symbols(name, shape, value_requests) for name, shape in shapes]
        rng = np.random.default_rng(0)
        trials = ({name: rng.uniform(*r, shape) for name, shape in shapes} for r in TRIAL_RANGES)
        try:
            ops = self.call(inputs, wires)
            if value_requests or not all(_takes_symbol(op, "row" in dict(shapes)) for op in ops):
                return None
            recording = Recording(ops, wires, dict(shapes).get("weights", (0,))[0])
            with np.errstate(all="ignore"):
                return recording if all(self._agrees(recording, each) for each in trials) else None
        except Exception as error:
            # Any library may fail on a symbol, so the error only means that there is no recording.
            # If the function itself is at fault, the later call with numbers raises the error
            # again. A bug in this package must not be hidden in that way.
            if not value_requests and is_our_bug(error):
                raise
            return None

    def recording(self, shapes: Shapes, wires: Wires, *, allow_uncached: bool) -> Recording | None:
        """Return a valid recording of the function, or None if there is none.

        A recording is cached for as long as the function's closure key is unchanged. A function
        with no closure key cannot be cached. It is recorded for this call alone if `allow_uncached`
        is set, and otherwise the result is None.
        """
        if (key := closure_key(self.function)) is None:
            return self._record(shapes, wires) if allow_uncached else None
        if self._cache.get((shapes, wires), (None,))[0] != key:
            self._cache[shapes, wires] = key, self._record(shapes, wires)
        return self._cache[shapes, wires][1]

    def groups(self, rows: Tensor, wires: Wires, weights: Weights | None = None) -> list[Group]:
        """Return the gates of all rows, in groups of rows that take the same sequence of gates.

        The gates of a group with a single row are not broadcast.
        """
        given = {} if weights is None else {"weights": weights}
        shapes = *((k, tuple(v.shape)) for k, v in given.items()), ("row", tuple(rows.shape[1:]))
        real = "complex" not in qml.math.get_dtype_name(rows)
        if real and (recording := self.recording(shapes, wires, allow_uncached=True)):
            with np.errstate(all="ignore"):
                gates = recording.replay(**given, row=rows if len(rows) > 1 else rows[0])
            # The function may mend a NaN in a way that symbols miss, as `np.nan_to_num` does.
            if all(map(_is_finite, gates)):
                return [Group(np.arange(len(rows)), gates)]
        by_structure: dict[Hashable, dict[int, list[Operator]]] = {}
        for k in range(len(rows)):
            try:
                gates = self.call([*given.values(), rows[k]], wires)
            except (ValueError, IndexError, qml.exceptions.WireError) as error:
                raise ValueError(
                    f"`{self.name}` must take each row, but fails on row {k}, of shape "
                    f"{tuple(rows.shape[1:])}, with {len(wires)} qubits: {error} Check the rows "
                    "and `n_qubits`."
                ) from error
            for gate in (gate for gate in gates if not _is_finite(gate)):
                raise ValueError(
                    f"`{self.name}` must give finite angles, got NaN or infinity in {gate.name} on "
                    f"wires {gate.wires.tolist()} for row {k}. Scale the rows to the range that it "
                    "takes."
                )
            by_structure.setdefault(tuple(_signature(g, _can_broadcast(g)) for g in gates), {})[
                k
            ] = gates
        return [
            Group(
                np.array(list(gates_by_row)),
                list(map(_stacked, zip(*gates_by_row.values(), strict=True))),
            )
            for gates_by_row in by_structure.values()
        ]


def _stacked(ops: Sequence[Operator]) -> Operator:
    """Merge the rows' versions of one gate into one gate, broadcast over them if they differ."""
    if len(ops) == 1 or not _can_broadcast(ops[0]):
        return ops[0]
    values = [op.data[0] for op in ops]
    if qml.math.get_interface(*values) == "numpy" and all(
        np.array_equal(v, values[0]) for v in values
    ):
        return ops[0]
    return rebind(ops[0], [qml.math.stack(values)])


def _is_finite(gate: Operator) -> bool:
    values = (concrete(value) for value in gate.data if not issparse(value))
    return all(value is None or np.isfinite(value).all() for value in values)


def _check_norm(state: Tensor) -> None:
    values = concrete(state)
    if values is not None and not np.allclose(norm := np.linalg.norm(values, axis=-1), 1, 0, 1e-6):
        raise ValueError(f"A state must have norm 1, got {np.max(norm):.6g}. Normalise it.")
