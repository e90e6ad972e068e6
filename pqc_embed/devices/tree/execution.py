"""Values and vector-Jacobian products of tapes."""

from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from itertools import groupby

import numpy as np
from autograd.tracer import isbox
from pennylane.exceptions import DeviceError
from pennylane.tape import QuantumScript
from pennylane.typing import Result, ResultBatch

from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array
from pqc_embed.circuits.ansatz import HierarchicalCircuit
from pqc_embed.circuits.row_preparation import MixedDataset
from pqc_embed.devices.tree import measurements
from pqc_embed.devices.tree.contraction_plan import Request, contraction_for
from pqc_embed.devices.tree.engine import Run
from pqc_embed.devices.tree.gates import NAME, Structure, is_native, takes_batch
from pqc_embed.devices.tree.measurements import Reading
from pqc_embed.gradients.linear_measurements import no_gradient
from pqc_embed.lowering.batches import split_rows, stack_rows
from pqc_embed.lowering.no_derivative import gate_name
from pqc_embed.lowering.tensors import to_numpy

_OPERATIONS_PER_PLAN = 200_000
# When autograd traces a cost, its gradient is wanted next. One pass then gives both.
_ahead: ContextVar[tuple[Run, Array] | None] = ContextVar("ahead", default=None)


def _mixture(tape: QuantumScript) -> MixedDataset | None:
    return next((op for op in tape.operations[:1] if isinstance(op, MixedDataset)), None)


def _own_weights(tape: QuantumScript) -> list[int]:
    """Circuits whose whole ansatz differs share no work. Run alone, they share one small plan."""
    return [id(op) for op in tape.operations[1:2] if isinstance(op, HierarchicalCircuit)]


def _needs_loop(tape: QuantumScript) -> bool:
    """Whether the batch is one that the kernels cannot take as rows."""
    if not tape.batch_size:
        return False
    return _mixture(tape) is not None or not all(map(takes_batch, tape.operations))


def _requests(structure: Structure, ops: tuple[int, ...], readings: list[Reading]) -> list[Request]:
    return [(ops + structure.share(r.gates), ends) for r in readings for ends in r.ends]


def _run(structure: Structure, requests: list[Request], tape: QuantumScript) -> Run:
    mixture = _mixture(tape)
    if not tape.batch_size and len(structure.angles[1]) > (mixture is not None):
        raise DeviceError(
            "A dataset that is not the first operation is not supported on pqc_embed.tree. "
            "Put nothing before it."
        )
    if tape.batch_size and not structure.angles[1]:  # Only a global phase is batched.
        structure.angles[1].append(np.zeros((tape.batch_size, 0)))
    contraction = contraction_for(tuple(structure.pieces), tuple(requests))
    return Run(contraction, *structure.angles, mixture)


def _values(run: Run, traced: bool) -> Array:
    if not traced or run.mixture is None or len(run.contraction.keeping.outputs) > 1:
        return run.values()
    gradient, _, value = run.gradients(np.ones((1, 1)), by_rows=False)
    _ahead.set((run, gradient))
    return np.array([[value]])


def _pull_back(run: Run, seeds: Array, by_rows: bool) -> tuple[Array, Array]:
    if ahead := _ahead.get():
        _ahead.set(None)
        earlier, gradient = ahead
        same = earlier.contraction is run.contraction and earlier.mixture is run.mixture
        if same and np.array_equal(earlier.angles, run.angles):
            return seeds.item() * gradient, np.zeros((0, 0))
    return run.gradients(np.atleast_2d(seeds), by_rows)[:2]


def _together(
    tapes: list[QuantumScript], rng: np.random.Generator, for_vjp: bool
) -> Iterator[Result]:
    structure = Structure()
    requests: list[Request] = []
    readings = [
        [measurements.sampled(tape, rng)]
        if tape.shots and tape.measurements
        else [measurements.exact(m, tape) for m in tape.measurements]
        for tape in tapes
    ]
    for tape, own in zip(tapes, readings, strict=True):
        requests += _requests(structure, structure.share(tape.operations), own)
    traced = for_vjp and any(map(isbox, tapes[0].data))
    values = _values(_run(structure, requests, tapes[0]), traced) if requests else np.zeros((1, 0))
    values, start = values if tapes[0].batch_size else values[0], 0
    for own in readings:
        results = []
        for reading in own:
            results.append(reading.finish(values[..., start : start + reading.size]))
            start += reading.size
        yield results[0] if len(results) == 1 else tuple(results)


@locked
def execute(
    tapes: Sequence[QuantumScript], rng: np.random.Generator, for_vjp: bool = False
) -> ResultBatch:
    """Run neighbouring tapes over the same rows as one plan, so that they share their work."""
    results: list[Result] = []
    groups = groupby(
        tapes, lambda t: (_needs_loop(t), t.batch_size, id(_mixture(t)), _own_weights(t))
    )
    for (loop, *_), group in groups:
        alike = list(group)
        if loop:
            results += [stack_rows(execute(split_rows(tape), rng)) for tape in alike]
            continue
        count = max(1, _OPERATIONS_PER_PLAN // (1 + len(alike[0].operations)))
        for start in range(0, len(alike), count):
            results += _together(alike[start : start + count], rng, for_vjp)
    return tuple(results)


def _gradients(tape: QuantumScript, cotangents: list[Array]) -> list[Array]:
    """Return the gradient by each trainable parameter, given a cotangent per measurement."""
    trainable = [tape.par_info[index] for index in tape.trainable_params]
    if _needs_loop(tape):
        rows = split_rows(tape)
        found = [_gradients(row, [c[k] for c in cotangents]) for k, row in enumerate(rows)]
        return [
            np.array(parts) if info["op"].batch_size else np.sum(parts, axis=0)
            for info, parts in zip(trainable, zip(*found, strict=True), strict=True)
        ]
    structure = Structure()
    # One object may stand in two places, and each place has a gradient of its own.
    added = tuple(map(structure.add, tape.operations))
    readings = [measurements.exact(m, tape) for m in tape.measurements]
    run = _run(structure, _requests(structure, added, readings), tape)
    seeds = np.concatenate([r.transpose(c) for r, c in zip(readings, cotangents, strict=True)], -1)
    by_rows = any(info["op"].batch_size for info in trainable)
    gradients = _pull_back(run, seeds, by_rows)

    offsets, by_position = [0, 0], {}
    for position, pieces in enumerate(structure.pieces):
        for _, _, size, per_row in pieces:
            by_position[position] = gradients[per_row][..., offsets[per_row] :][..., :size]
            offsets[per_row] += size
    results = []
    for info in trainable:
        op = info["op"]
        if info["op_idx"] >= len(added) or not is_native(op):
            raise no_gradient(
                f"by a parameter of {gate_name(op)}", NAME, "Mark it with requires_grad=False."
            )
        shape = np.shape(op.data[0])
        results.append(by_position.get(info["op_idx"], np.zeros(shape)).reshape(shape))
    return results


@locked
def vjp(tape: QuantumScript, cotangent: Result) -> tuple[Array, ...]:
    if not tape.trainable_params:
        return ()
    if others := [m for m in tape.measurements if not isinstance(m, measurements.LINEAR)]:
        raise no_gradient(
            f"of {others[0]}", NAME, "Use diff_method='finite-diff', or default.mixed."
        )
    parts = cotangent if len(tape.measurements) > 1 else [cotangent]
    gradients = _gradients(tape, [np.asarray(part, float) for part in parts])
    return tuple(
        np.asarray(gradient, np.result_type(to_numpy(parameter).dtype, np.float32))
        for gradient, parameter in zip(gradients, tape.get_parameters(), strict=True)
    )
