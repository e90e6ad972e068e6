"""Stands in for a gradient transform, to lock its backward pass and to keep its rule exact."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform

from pqc_embed import _checks
from pqc_embed._threads import lock_copies, locked
from pqc_embed._types import Batch, Tensor
from pqc_embed.circuits.template import Template
from pqc_embed.circuits.votes import Vote, spelt_out
from pqc_embed.execution.foreign import foreign_gradient, with_scalar_parameters
from pqc_embed.execution.jobs import with_gradient
from pqc_embed.execution.setup import alone
from pqc_embed.execution.shifts import param_shift
from pqc_embed.rewriting.batches import detached, rebind, split_rows, stack_rows
from pqc_embed.rewriting.rotations import remade, trainable_operations

_GATE_BYTES = 1400  # Measured, for a PennyLane operator on wires of its own.


def stage(transform: Callable[..., Batch]) -> Callable[..., Batch]:
    """Lock a transform of tapes, and what PennyLane goes on to do with its tapes."""

    @locked
    def stage(tape: QuantumScript, **options: object) -> Batch:
        tapes, join = transform(tape, **options)
        return [lock_copies(each) for each in tapes], join

    return stage


class _LockedGradient(Transform):
    """Stands in for `original` in a backward pass, which runs outside the QNode's call."""

    original: Transform


def standing_for(
    original: Transform, transform: Callable[..., Batch], expand: Callable[..., Batch] | None
) -> Transform:
    gradient = _LockedGradient(transform, expand_transform=expand, final_transform=True)
    gradient.original = original
    return gradient


def _in_one(op: Operator, n_copies: int) -> tuple[Operator, Operator]:
    """A vote's copies have equal derivatives, so one of them can stand for all."""
    (weights,) = op.data
    fixed = detached(weights)
    return rebind(op, [fixed + n_copies * (weights - fixed)]), rebind(op, [fixed])


def _is_being_differentiated(value: Tensor) -> bool:
    """PennyLane's arrays are marked as trainable even outside `qml.grad`."""
    return not isinstance(value, np.ndarray) and qml.math.requires_grad(value)


def _check_room(tapes: Sequence[QuantumScript]) -> None:
    """Circuits share their gates until reuse moves them to other wires."""
    ops = tapes[0].operations if tapes else []
    n_gates = sum(len(op.decomposition()) if isinstance(op, Template) else 1 for op in ops)
    _checks.fits_in_memory(
        f"A gradient of {len(tapes):,} circuits with about {n_gates:,} gates each, under `reuse`,",
        len(tapes) * n_gates * _GATE_BYTES,
        "Train it on pqc_embed.tree, or narrow the circuit, as qubits_per_feature=1 does.",
    )


@lru_cache(maxsize=32)
def locked_gradient(method: Transform, first_order: bool, alike: bool, reuse: bool) -> Transform:
    home = getattr(method.tape_transform, "__module__", None) or ""
    foreign = not home.startswith(("pennylane.", "pqc_embed."))

    def transform(tape: QuantumScript, **options: object) -> Batch:
        if method is qml.gradients.param_shift:
            tapes, join = param_shift(tape, first_order, **options)
        elif foreign:
            tapes, join = foreign_gradient(tape, method, options)
        else:
            tapes, join = method.tape_transform(tape, **options)
        if reuse:
            _check_room(tapes)
        if not first_order:
            # JAX would go on to differentiate every parameter, those of the rows included.
            for each in tapes:
                parameters = each.get_parameters(trainable_only=False)
                each.trainable_params = qml.math.get_trainable_indices(parameters)
        return tapes, join

    def expand(tape: QuantumScript, **options: object) -> Batch:
        if Vote in map(type, tape.operations):
            if not any(map(_is_being_differentiated, tape.get_parameters())):
                return alone(tape)
            tape = remade(
                tape,
                operations=spelt_out(tape.operations, _in_one if first_order and alike else None),
            )
        tapes, join = (
            method.expand_transform(tape, **options) if method.expand_transform else alone(tape)
        )
        if foreign:
            scalar, stack = qml.transform(with_scalar_parameters)(tapes, first_order)
            return scalar, lambda results: join(stack(results))
        # PennyLane's own transforms cannot differentiate by a parameter that is a batch.
        first, *others = tapes
        if (
            others
            or not first.batch_size
            or not any(op.batch_size for op in trainable_operations(first))
        ):
            return tapes, join
        return split_rows(first), lambda results: join([stack_rows(results)])

    return standing_for(method, stage(transform), stage(expand))


def in_one_job(gradient: Transform, device: Device) -> Transform:
    """Return `gradient`, which on request runs in the forward pass."""

    def expand(tape: QuantumScript, **options: object) -> Batch:
        return with_gradient(gradient.expand_transform(tape, **options), gradient, device, options)

    return standing_for(gradient.original, gradient.tape_transform, expand)


def as_chosen(config: ExecutionConfig | None) -> ExecutionConfig | None:
    if config and isinstance(config.gradient_method, _LockedGradient):
        return replace(config, gradient_method=config.gradient_method.original)
    return config
