"""Writes variances and trainable observables in terms of fixed, linear measurements.

A gradient method then has only those to differentiate, and the chain rule does the rest.
"""

from collections.abc import Callable
from operator import itemgetter

import pennylane as qml
from pennylane.exceptions import DeviceError
from pennylane.measurements import ExpectationMP, MeasurementProcess, VarianceMP
from pennylane.tape import QuantumScript
from pennylane.typing import Result

from pqc_embed._types import Batch, Tensor
from pqc_embed.lowering.differentiable import Keep, as_rotations
from pqc_embed.lowering.observables import as_sentence, symmetric_product
from pqc_embed.lowering.parameters import hidden_parameters
from pqc_embed.lowering.tapes import copy_tape
from pqc_embed.lowering.tensors import may_train, mixable

# Some measurements, and the function from their results to the result of another.
Parts = tuple[list[MeasurementProcess], Callable[[list[Tensor]], Tensor]]
MARK_FIXED = "Mark it with requires_grad=False."


def no_gradient(what: str, device: str, remedy: str) -> DeviceError:
    return DeviceError(f"The gradient {what} is not supported on {device}. {remedy}")


def _linear_parts(measurement: MeasurementProcess, trainable: bool, device: str) -> Parts:
    observable, is_variance = measurement.obs, isinstance(measurement, VarianceMP)
    if is_variance and observable is None:  # It is the variance of mid-circuit outcomes.
        observable = qml.Hermitian(qml.math.diag(measurement.eigvals() + 0.0), measurement.wires)
    if not trainable and not is_variance:
        return [measurement], itemgetter(0)
    if not trainable:
        moments = [qml.expval(symmetric_product(observable, observable)), qml.expval(observable)]
        return moments, lambda results: results[0] - results[1] ** 2
    if not is_variance and not isinstance(measurement, ExpectationMP):
        raise no_gradient(f"by the observable of {measurement}", device, MARK_FIXED)
    mean = as_sentence(observable)
    sentences = [mean @ mean, mean] if is_variance else [mean]
    words = list(dict.fromkeys(word for sentence in sentences for word in sentence))

    def postprocess(results: list[Tensor]) -> Tensor:
        found = dict(zip(words, results, strict=True))
        first, *rest = (
            sum(
                mixable(qml.math.real(c), found[w]) * mixable(found[w], c)
                for w, c in sentence.items()
            )
            for sentence in sentences
        )
        return first - rest[0] ** 2 if is_variance else first

    return [qml.expval(word.operation(wire_order=observable.wires)) for word in words], postprocess


def _with_linear_measurements(
    tape: QuantumScript, device: str
) -> tuple[QuantumScript, Callable[[Result], Result]]:
    # A negative place is that of a trainable gate, and any other that of a trainable observable.
    marked = {tape.par_info[k]["op_idx"] - len(tape.operations) for k in tape.trainable_params}
    hidden = (value for op in tape.operations for value in hidden_parameters(op))
    has_variance = VarianceMP in map(type, tape.measurements)
    if max(marked, default=-1) < 0 and not (
        has_variance and (marked or any(map(may_train, hidden)))
    ):
        return tape, lambda result: result
    parts = [_linear_parts(each, m in marked, device) for m, each in enumerate(tape.measurements)]
    flat = [each for measurements, _ in parts for each in measurements]

    def postprocess(result: Result) -> Result:
        found = iter([result[k] for k in range(len(flat))] if len(flat) > 1 else [result])
        combined = tuple(combine([next(found) for _ in own]) for own, combine in parts)
        return combined if len(combined) > 1 else combined[0]

    def for_shot_vector(result: Result) -> Result:
        return tuple(postprocess(result[k]) for k in range(tape.shots.num_copies))

    linear = copy_tape(tape, measurements=flat)
    return linear, for_shot_vector if tape.shots.has_partitioned_shots else postprocess


def linear_in_rotations(
    tape: QuantumScript, keep: Keep, device: str, first_order: bool, batches: bool = False
) -> Batch:
    """Return tapes with linear measurements, in which only the gates to `keep` are trainable."""
    tape, combine = _with_linear_measurements(tape, device)
    tapes, stack = as_rotations(tape, keep, first_order=first_order, batches=batches)
    return tapes, lambda results: combine(stack(results))
