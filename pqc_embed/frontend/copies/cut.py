"""Runs the copies of a model one by one, on a simulator for which all of them would be too wide.

Given the row, the copies are independent until the cost's own gates join their outputs. So the
device gives each output's Pauli expectation values, and those few gates are applied to them here.
The noise and any ancilla are in place by now, so every result is that of the whole circuit.
"""

from collections.abc import Hashable, Iterator, Sequence
from itertools import product

import numpy as np
import pennylane as qml
from pennylane.measurements import ProbabilityMP
from pennylane.operation import Channel, Operator
from pennylane.tape import QuantumScript
from pennylane.typing import Result, ResultBatch

from pqc_embed._hashing import digest
from pqc_embed._types import Batch, Tensor, Wire
from pqc_embed.circuits.ansatz_operations import HierarchicalCircuit
from pqc_embed.circuits.noise import NoisyCircuit
from pqc_embed.circuits.row_preparation import ProductState
from pqc_embed.circuits.votes import Majority
from pqc_embed.frontend.copies.joining_gates import JoiningGates
from pqc_embed.frontend.plan import Plan
from pqc_embed.lowering.own_operations import PAULI_ROTATIONS, Template
from pqc_embed.lowering.parameters import is_traced, on_other_wires, parameters
from pqc_embed.lowering.tapes import mark_trainable, single_tape
from pqc_embed.lowering.walker import decompose
from pqc_embed.transforms.qubit_reuse import wires_needed

_MOST_ANCILLAS = 2


def _by_copy(op: Operator) -> list[Operator]:
    """Open an operation that spans several copies."""
    if isinstance(op, ProductState):
        return decompose(op)
    if not isinstance(op, HierarchicalCircuit | NoisyCircuit):
        return [op]
    ansatz, *others = op.hyperparameters.values()
    if ansatz.has_classes:
        return decompose(op)
    starts = range(0, len(op.wires), ansatz.n_qubits)
    return [
        type(op)(op.data[0], op.wires[k : k + ansatz.n_qubits], ansatz, *others) for k in starts
    ]


def _cut(
    ops: list[Operator], cost_wires: frozenset[Wire]
) -> tuple[list[list[Operator]], list[Operator]]:
    """Return the independent circuits, and the gates that join them."""
    circuit_of: dict[Wire, dict[int, Operator]] = {}
    joining, closed = [], set[Wire]()
    for place, op in enumerate(ops):
        wires = wires_needed(op)
        joins = isinstance(op, Majority) or (len(wires) > 1 and not cost_wires.isdisjoint(wires))
        if joins or not closed.isdisjoint(wires):
            joining.append(op)
            closed.update(wires)
            continue
        parts = {id(circuit_of[wire]): circuit_of[wire] for wire in wires if wire in circuit_of}
        merged = max(parts.values(), key=len, default={})
        for part in (part for part in parts.values() if part is not merged):
            merged |= part
            circuit_of |= {wire: merged for gate in part.values() for wire in wires_needed(gate)}
        merged[place] = op
        circuit_of |= dict.fromkeys(wires, merged)
    circuits = {id(circuit): circuit for circuit in circuit_of.values()}.values()
    return [[circuit[place] for place in sorted(circuit)] for circuit in circuits], joining


def _joins_only_outputs(circuits: list[list[Operator]], gates: list[Operator]) -> bool:
    """Whether these are a cost's own gates. A user's transform, such as folding, may add others."""
    joined = {wire for gate in gates for wire in gate.wires}
    widths = (len(joined.intersection(w for op in ops for w in op.wires)) for ops in circuits)
    rotations = [gate for gate in gates if gate.data and not isinstance(gate, Channel)]
    return (
        max(widths, default=0) <= 1 + _MOST_ANCILLAS
        and len(rotations) <= _MOST_ANCILLAS  # Each ancilla ends with one.
        and not any(is_traced(gate) or gate.batch_size or len(gate.wires) > 3 for gate in gates)
        and all(gate.has_matrix or isinstance(gate, Channel) for gate in gates)
    )


def _key(op: Operator) -> Hashable:
    """Return a key that is equal only for gates that are the same, with the same derivative."""
    if isinstance(op, Template) or op.name in PAULI_ROTATIONS:
        (value,) = op.data
        is_plain = type(value) is np.ndarray or isinstance(value, float)
        return (
            op.name,
            op.wires,
            *op.hyperparameters.values(),
            digest(value) if is_plain else id(value),
        )
    if is_traced(op) or isinstance(op, qml.ops.MidMeasure | qml.ops.Conditional):
        return object()
    return op.hash, digest(*map(qml.math.to_numpy, parameters(op)))


def _words(letters: dict[Wire, set[int]]) -> Iterator[tuple[tuple[int, ...], Operator]]:
    for word in product(*map(sorted, letters.values())):
        if any(word):
            named = {wire: "IXYZ"[p] for wire, p in zip(letters, word, strict=True) if p}
            yield word, qml.pauli.PauliWord(named).operation()


def _measuring(ops: list[Operator], observables: Sequence[Operator]) -> list[QuantumScript]:
    tape = mark_trainable(QuantumScript(ops, list(map(qml.expval, observables))))
    if tape.trainable_params:
        return [tape]
    # The adjoint method fails on several measurements with nothing to train, as of a label.
    return [mark_trainable(QuantumScript(ops, [each])) for each in tape.measurements]


def _listed(tape: QuantumScript, result: Result) -> list[Tensor]:
    n = len(tape.measurements)
    return [result[k] for k in range(n)] if n > 1 else [result]


def _as_tensor(words: list[tuple[int, ...]], values: list[Tensor], n_wires: int) -> Tensor:
    """Return a state's Pauli coefficients by row, with zeros for those that are not needed."""
    columns = qml.math.stack([qml.math.reshape(value, (-1,)) for value in values], axis=1)
    places = np.ravel_multi_index(np.transpose(words), [4] * n_wires)
    spread, trace = np.eye(4**n_wires)[places], np.eye(1, 4**n_wires)
    spread, trace = (
        qml.math.cast_like(qml.math.convert_like(m, columns), columns) for m in (spread, trace)
    )
    return qml.math.reshape(qml.math.matmul(columns, spread) + trace, (-1, *[4] * n_wires))


@qml.transform
def cut_copies(tape: QuantumScript, plan: Plan) -> Batch:
    if not plan.cut or plan.drawing or len(tape.wires) <= plan.cut:
        return single_tape(tape)
    (measurement,) = tape.measurements
    circuits, gates = _cut(
        [part for op in tape.operations for part in _by_copy(op)], plan.cost_wires
    )
    if not _joins_only_outputs(circuits, gates):
        # The device may have room for the whole circuit, but under other labels.
        fits = plan.wires is not None and len(tape.wires) <= len(plan.wires)
        moved = dict(zip(tape.wires, plan.wires or (), strict=False)) if fits else {}
        return qml.map_wires(tape, moved) if moved else single_tape(tape)
    joining = JoiningGates(gates, measurement)
    tapes: dict[Hashable, list[QuantumScript]] = {}
    parts = []
    for ops in circuits:
        own = list(dict.fromkeys(wire for op in ops for wire in wires_needed(op)))
        # Every copy moves to the same wires, so that equal copies are run only once.
        moved = dict(zip(own, plan.wires or range(len(own)), strict=False))
        read = [wire for wire in own if joining.letters.get(wire, {0}) != {0}]
        if read:
            words, observables = zip(
                *_words({moved[w]: joining.letters[w] for w in read}), strict=True
            )
            ops = [on_other_wires(op, moved) for op in ops]
            key = *map(_key, ops), words, *(moved[wire] for wire in read)
            if key not in tapes:
                tapes[key] = _measuring(ops, observables)
            parts.append((read, list(words), key))

    def join(results: ResultBatch) -> Result:
        each = iter(results)
        by_key = {
            key: [v for t in own for v in _listed(t, next(each))] for key, own in tapes.items()
        }
        found = joining.result(
            [(read, _as_tensor(words, by_key[key], len(read))) for read, words, key in parts]
        )
        if tape.batch_size and qml.math.shape(found)[0] == 1:
            found = qml.math.concatenate([found] * tape.batch_size)
        if (
            shots := tape.shots.total_shots
        ):  # With shots, an earlier step has asked for probabilities.
            assert isinstance(measurement, ProbabilityMP)
            chances = np.clip(found, 0, None)
            found = (
                plan.rng.multinomial(shots, chances / chances.sum(axis=1, keepdims=True)) / shots
            )
        return found if tape.batch_size else found[0]

    return [each for own in tapes.values() for each in own], join
