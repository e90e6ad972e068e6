"""Brings a traced tape to the form that each gradient method gets right on this device."""

from collections.abc import Callable
from functools import lru_cache
from operator import itemgetter

import pennylane as qml
from pennylane.exceptions import DeviceError
from pennylane.measurements import ExpectationMP, MeasurementProcess, VarianceMP
from pennylane.operation import Channel
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform
from pennylane.typing import PostprocessingFn, Result, ResultBatch, TensorLike
from pennylane.wires import Wires

from pqc_embed._threads import locked
from pqc_embed._types import Batch
from pqc_embed.circuits.gates import hidden_parameters, may_train
from pqc_embed.devices.tree.measurements import LINEAR, OF_STATE
from pqc_embed.rewriting.batches import open_batches, split_shots, stack_rows, with_wires
from pqc_embed.rewriting.observables import as_sentence, symmetric_product
from pqc_embed.rewriting.rotations import (
    Keep,
    as_rotations,
    gate_name,
    has_shift_rule,
    is_reset,
    is_rotation,
    remade,
    trainable_operations,
)

Parts = tuple[list[MeasurementProcess], Callable[[list[TensorLike]], TensorLike]]


def refuse(what: object, remedy: str) -> DeviceError:
    return DeviceError(f"The gradient {what} is not supported on pqc_embed.tree. {remedy}")


def _linear_parts(measurement: MeasurementProcess, trainable: bool) -> Parts:
    """Return measurements of fixed observables, and the function that makes this one of them."""
    observable, variance = measurement.obs, isinstance(measurement, VarianceMP)
    if variance and observable is None:  # Of the outcomes of mid-circuit measurements.
        values = measurement.eigvals()
        observable = qml.Hermitian(qml.math.diag(values + 0.0), measurement.wires)
    if not trainable:
        if not variance:
            return [measurement], itemgetter(0)
        return [
            qml.expval(symmetric_product(observable, observable)),
            qml.expval(observable),
        ], lambda r: r[0] - r[1] ** 2
    if not variance and not isinstance(measurement, ExpectationMP):
        raise refuse(f"by the observable of {measurement}", "Mark it with requires_grad=False.")
    mean = as_sentence(observable)
    sentences = [mean @ mean, mean] if variance else [mean]
    words = list(dict.fromkeys(word for sentence in sentences for word in sentence))

    def join(results: list[TensorLike]) -> TensorLike:
        found = dict(zip(words, results, strict=True))
        first, *rest = (
            sum(_like(qml.math.real(c), found[w]) * _like(found[w], c) for w, c in sentence.items())
            for sentence in sentences
        )
        return first - rest[0] ** 2 if variance else first

    return [qml.expval(word.operation(wire_order=observable.wires)) for word in words], join


def _like(value: TensorLike, other: TensorLike) -> TensorLike:
    plain = qml.math.get_interface(value) == "numpy" and qml.math.get_interface(other) == "torch"
    return qml.math.convert_like(value, other) if plain else value


def _linear(tape: QuantumScript) -> tuple[QuantumScript, Callable[[Result], Result]]:
    """Leave variances and trainable observables to the framework's own chain rule."""
    marked = {tape.par_info[k]["op_idx"] - len(tape.operations) for k in tape.trainable_params}
    hidden = (value for op in tape.operations for value in hidden_parameters(op))
    variance = VarianceMP in map(type, tape.measurements)
    if max(marked, default=-1) < 0 and not (variance and (marked or any(map(may_train, hidden)))):
        return tape, lambda result: result
    parts = [_linear_parts(each, m in marked) for m, each in enumerate(tape.measurements)]
    flat = [each for measurements, _ in parts for each in measurements]

    def join(result: Result) -> Result:
        found = iter([result[k] for k in range(len(flat))] if len(flat) > 1 else [result])
        joined = tuple(make([next(found) for _ in own]) for own, make in parts)
        return joined if len(joined) > 1 else joined[0]

    def join_copies(result: Result) -> Result:
        return tuple(join(result[k]) for k in range(tape.shots.num_copies))

    return remade(
        tape, measurements=flat
    ), join_copies if tape.shots.has_partitioned_shots else join


def deferred(tape: QuantumScript) -> QuantumScript:
    """Replace mid-circuit measurements by controlled gates, and mere resets by a channel."""
    if qml.ops.MidMeasure not in map(type, tape.operations):
        return tape
    reads = any(isinstance(op, qml.ops.Conditional) for op in tape.operations)
    if not reads and all(each.mv is None for each in tape.measurements):
        # Deferring a reset would take one more wire, which a device with fixed wires may lack.
        ops = [qml.ResetError(1, 0, op.wires) if is_reset(op) else op for op in tape.operations]
        tape = tape.copy(operations=ops)
    (found,), _ = qml.defer_measurements(tape, allow_postselect=False)
    return remade(found)


def differentiable(tape: QuantumScript, keep: Keep, first_order: bool, batches: bool) -> Batch:
    tape, join = _linear(tape)
    found = as_rotations(tape, keep, first_order=first_order, batches=batches)
    if isinstance(found, list):
        return found, lambda results: join(stack_rows(results))
    return [found], lambda results: join(results[0])


@lru_cache(maxsize=32)
def guarded(method: Transform, first_order: bool, wires: Wires | None) -> Transform:
    """Return one of PennyLane's gradient transforms, kept away from what it would get wrong."""
    by_differences = method in (qml.gradients.finite_diff, qml.gradients.spsa_grad)

    @locked
    def expand(tape: QuantumScript, **_: object) -> Batch:
        if copies := split_shots(tape):
            return qml.transform(expand)(copies)
        tape = deferred(with_wires(tape, wires))
        return differentiable(tape, has_shift_rule, first_order, batches=False)

    @locked
    def checked(tape: QuantumScript, **options: object) -> tuple[ResultBatch, PostprocessingFn]:
        for each in tape.measurements:
            smooth = by_differences and isinstance(each, OF_STATE[1:])
            if not isinstance(each, LINEAR) and not smooth:
                raise refuse(f"of {each}", "Differentiate expval, var or probs.")
        for op in trainable_operations(tape):
            scalars = isinstance(op, Channel) and not any(map(qml.math.ndim, op.data))
            # Without a rule, parameter-shift takes a difference with a step of 1e-7, silently.
            exact = by_differences or op.grad_method == "A" or (first_order and not tape.shots)
            if not is_rotation(op) and not (scalars and exact):
                raise refuse(
                    f"by a parameter of {gate_name(op)}", "Mark it with requires_grad=False."
                )
        if method is qml.gradients.finite_diff and tape.batch_size:
            options["validate_params"] = False  # Its shortcut for a zero forgets the batch.
        tapes, join = method.tape_transform(tape, **options)
        if tape.batch_size and not tapes:  # And so does this one.
            return tapes, lambda results: stack_rows([join(results)] * tape.batch_size)
        if method is qml.gradients.hadamard_grad and not first_order:
            # It inserts evolutions. Rewriting those inside JAX's rule would lose what is trainable.
            tapes = [each.copy(operations=list(open_batches(each.operations))) for each in tapes]
        return tapes, join

    return qml.transform(checked, expand_transform=expand)
