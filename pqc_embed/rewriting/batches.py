"""Batches of parameters: finding them inside templates, and taking them apart."""

from collections.abc import Iterator, Sequence
from copy import copy
from itertools import accumulate

import numpy as np
import pennylane as qml
from autograd.builtins import SequenceBox
from autograd.tracer import getval
from pennylane.measurements import CountsMP, MeasurementProcess, ProbabilityMP, SampleMP
from pennylane.operation import Operator, StatePrepBase
from pennylane.tape import QuantumScript
from pennylane.typing import Result, TensorLike
from pennylane.wires import Wires

from pqc_embed._types import Array
from pqc_embed.circuits.gates import (
    as_numpy,
    core_of,
    decomposition,
    is_traced,
    is_wrapper,
    parameters,
    with_base,
)
from pqc_embed.circuits.template import Template
from pqc_embed.rewriting.evolution import evolution

# PennyLane would copy these, with the old data or its batch size kept inside.
_REBUILT = (qml.HilbertSchmidt, qml.MPS, qml.PCPhase, qml.TwoLocalSwapNetwork)
# IQP hides its parameters. The others hold evolutions, which PennyLane cannot rebind.
_OPENED = (qml.IQP, qml.TrotterProduct, qml.QDrift)


def rebind(op: Operator, data: Sequence[TensorLike]) -> Operator:
    """Return `op` with other parameters, which may have lost or gained a batch axis."""
    if isinstance(op, qml.ops.Evolution):  # PennyLane cannot rebind one that has coefficients.
        return qml.evolve(rebind(op.base, list(map(detached, op.base.data))), data[0])
    if isinstance(op, qml.IQP):  # Likewise, the parameters outside the data become fixed.
        weights = [detached(weight) for weight in op.hyperparameters["weights"]]
        return qml.IQP(**op.hyperparameters | {"weights": weights})
    if parameters(op) and is_wrapper(op):  # PyTorch refuses PennyLane's deep copy of the base.
        return with_base(op, rebind(op.base, data), {})
    if isinstance(op, qml.ControlledQubitUnitary):  # PennyLane would set every control to 1.
        options = {"work_wires": op.work_wires, "work_wire_type": op.work_wire_type}
        return type(op)(data[0], op.wires, op.control_values, **options)
    if isinstance(op, qml.MultiRZ | qml.SpecialUnitary | qml.BlockEncode):
        return type(op)(data[0], op.wires)  # PennyLane's copy keeps what it found of the old data.
    if data and isinstance(op, _REBUILT):
        return qml.pytrees.unflatten(data, qml.pytrees.flatten(op)[1])
    if isinstance(op, qml.StatePrep):  # Its norm has been seen to, and a derivative may upset it.
        return qml.StatePrep(data[0], op.wires, validate_norm=False)
    return qml.ops.functions.bind_new_parameters(op, data) if data else copy(op)


def without_tensors(op: Operator) -> Operator:
    if qml.math.get_interface(*op.data) == "numpy":
        return op
    return rebind(op, [v if qml.math.is_abstract(v) else numbers(v) for v in op.data])


def numbers(value: TensorLike) -> Array:
    value = getval(value)
    return np.asarray(value) if isinstance(value, np.ndarray | float) else as_numpy(value)


def detached(value: TensorLike) -> TensorLike:
    # Under autograd, PennyLane's own function can leave an array that is marked as trainable.
    return numbers(value) if qml.math.get_interface(value) == "autograd" else qml.math.detach(value)


def _is_closed(op: Operator) -> bool:
    """Whether `op` is a template whose own account of its batch cannot be trusted."""
    if not op.data or isinstance(op, Template | StatePrepBase):
        return False
    if op.has_matrix and not isinstance(core_of(op), qml.QSVT):
        return False
    return op.has_decomposition and any(map(qml.math.ndim, op.data))


def _has_batch(op: Operator) -> bool:
    if op.batch_size or not _is_closed(op):
        return bool(op.batch_size)
    return any(map(_has_batch, without_tensors(op).decomposition()))


def hides_batch(op: Operator) -> bool:
    return _is_closed(op) and _has_batch(op)


def _loses_controls(op: Operator) -> bool:
    """Whether PennyLane would set its control values to 1, when it unwraps the tensors."""
    if is_wrapper(op):
        return _loses_controls(op.base)
    zeros = isinstance(op, qml.ControlledQubitUnitary) and not all(op.control_values)
    return zeros and qml.math.get_interface(*op.data) != "numpy"


def _flipped(op: Operator) -> list[Operator]:
    """Return the same gate with controls on 1, between the flips that this takes."""
    if is_wrapper(op):
        flips, gate, _ = _flipped(op.base)
        return [flips, with_base(op, gate, {}), flips]
    zeros = [qml.X(w) for w, v in zip(op.control_wires, op.control_values, strict=True) if not v]
    return [qml.prod(*zeros), type(op)(op.data[0], op.wires), qml.prod(*zeros)]


def open_batches(ops: Sequence[Operator]) -> Iterator[Operator]:
    """Decompose the operators that hide a batch, or their parameters, from the tape."""
    for op in ops:
        if parts := evolution(op):
            yield from parts
        elif _loses_controls(op):
            yield from _flipped(op)
        elif (isinstance(core_of(op), _OPENED) and op.has_decomposition) or hides_batch(op):
            yield from open_batches(decomposition(without_tensors(op)))
        elif isinstance(core_of(op), qml.HilbertSchmidt) and not is_traced(op):
            yield without_tensors(op)  # Its decomposition fails on PyTorch's tensors.
        else:
            yield op


def _dimensions(op: Operator) -> tuple[int, ...]:
    """Return how many axes each parameter has without a batch. An `Exp` cannot say."""
    if isinstance(op, qml.ops.SymbolicOp):
        return (0,) * (len(op.data) - len(op.base.data)) + _dimensions(op.base)[: len(op.data)]
    if isinstance(op, qml.ops.CompositeOp):
        return tuple(ndim for part in op.operands for ndim in _dimensions(part))
    return op.ndim_params


def _row(op: Operator, index: int) -> list[Operator]:
    if not op.batch_size:
        return [op]
    if not isinstance(op, qml.ops.CompositeOp):
        pairs = zip(op.data, _dimensions(op), strict=True)
        row = rebind(op, [v[index] if qml.math.ndim(v) > ndim else v for v, ndim in pairs])
        if not row.batch_size:
            return [row]
    return [gate for part in op.decomposition() for gate in _row(part, index)]


def split_rows(tape: QuantumScript) -> list[QuantumScript]:
    """Return one tape for each row of the batch."""
    marked = [tape.par_info[index] for index in tape.trainable_params]
    n_gates = len(tape.operations)
    rows = []
    for index in range(tape.batch_size):
        parts = [_row(op, index) for op in tape.operations]
        rows.append(row := tape.copy(operations=[gate for part in parts for gate in part]))
        sizes = [sum(len(gate.data) for gate in part) for part in parts]
        sizes += [0 if m.obs is None else len(m.obs.data) for m in tape.measurements]
        starts = list(accumulate(sizes, initial=0))
        found: list[int] = []
        for info in marked:
            k = info["op_idx"]
            if k >= n_gates or [len(gate.data) for gate in parts[k]] == [len(info["op"].data)]:
                found.append(starts[k] + info["p_idx"])
            else:  # The parameter may have gone into any of the parts.
                data = enumerate((v for gate in parts[k] for v in gate.data), starts[k])
                found += [i for i, v in data if qml.math.requires_grad(v)]
        row.trainable_params = found
    return rows


def stack_rows(results: Sequence[Result]) -> Result:
    """Stack the leaves of equally nested results, be they values or Jacobians."""
    if isinstance(results[0], dict):  # Counts
        return list(results)
    if isinstance(results[0], tuple | list | SequenceBox):
        return tuple(stack_rows([row[k] for row in results]) for k in range(len(results[0])))
    return qml.math.stack(list(results))


def split_shots(tape: QuantumScript) -> list[QuantumScript]:
    """Under `jax.jit`, PennyLane gives the Jacobian of a shot vector the wrong shape."""
    if tape.shots.has_partitioned_shots and any(map(qml.math.is_abstract, tape.data)):
        return [tape.copy(shots=n, trainable_params=tape.trainable_params) for n in tape.shots]
    return []


def _with_matrices(ops: Sequence[Operator]) -> Iterator[Operator]:
    for op in map(without_tensors, ops):
        whole = op.has_matrix or isinstance(op, qml.StatePrep) or not op.has_decomposition
        yield from [op] if whole else _with_matrices(op.decomposition())


def wire_order(tape: QuantumScript) -> Wires:
    """Return the wires that `qml.probs()` covers on PennyLane's simulators without fixed wires."""
    first = [op for op in tape.operations[:1] if isinstance(op, StatePrepBase)]
    ops = [*first, *_with_matrices(tape.operations[len(first) :])]
    tape = QuantumScript(ops, tape.measurements)
    position = dict(zip(tape.wires, tape.map_to_standard_wires().wires, strict=True))
    return Wires(sorted(position, key=position.__getitem__))


def _is_bare(measurement: MeasurementProcess) -> bool:
    return isinstance(measurement, ProbabilityMP | SampleMP | CountsMP) and not measurement.wires


def _on(measurement: MeasurementProcess, wires: Wires) -> MeasurementProcess:
    if isinstance(measurement, CountsMP):
        return CountsMP(wires=wires, all_outcomes=measurement.all_outcomes)
    return type(measurement)(wires=wires)


def with_wires(tape: QuantumScript, device_wires: Wires | None) -> QuantumScript:
    """Name the wires of `qml.probs()` and its like. Rewriting could reorder them, or add some."""
    if not any(map(_is_bare, tape.measurements)):
        return tape
    wires = device_wires or wire_order(tape)
    found = [_on(m, wires) if _is_bare(m) else m for m in tape.measurements]
    return tape.copy(measurements=found, trainable_params=tape.trainable_params)
