"""Computes the results and the vector-Jacobian products of tapes on the tree device.

This module groups the tapes that can share one contraction, runs it through `engine.Run`, and maps
the outputs back to the tapes' measurements and trainable parameters.
"""

from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from functools import cached_property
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
from pqc_embed.frontend.tree import measurements
from pqc_embed.frontend.tree.conversion import NAME, Structure, is_native, takes_batch
from pqc_embed.frontend.tree.measurements import Reading
from pqc_embed.gradients.linear_measurements import MARK_FIXED, no_gradient
from pqc_embed.lowering.batches import split_rows, stack_rows
from pqc_embed.lowering.no_derivative import gate_name
from pqc_embed.lowering.tensors import to_numpy
from pqc_embed.simulator.contraction_plan import ContractionPlan
from pqc_embed.simulator.engine import Run
from pqc_embed.simulator.planner import Request, StatePlan, plan_for
from pqc_embed.simulator.state_engine import StateRun, run_of

_OPERATIONS_PER_CONTRACTION = 200_000
# When autograd traces a cost, it asks for the gradient next. `_values` therefore computes both in
# one pass, and leaves the run and its gradient here for `_pull_back`.
_precomputed_gradient: ContextVar[tuple[Run | StateRun, Array] | None] = ContextVar(
    "ahead", default=None
)


def _mixture(tape: QuantumScript) -> MixedDataset | None:
    """Return the dataset that the tape starts with, if its rows are to be averaged."""
    return next((op for op in tape.operations[:1] if isinstance(op, MixedDataset)), None)


def _ansatz_identity(tape: QuantumScript) -> list[int]:
    """Return a key that separates tapes with different ansatz objects.

    Circuits whose whole ansatz differs have no work in common. If they run one at a time, they all
    reuse the same small cached contraction.
    """
    return [id(op) for op in tape.operations[1:2] if isinstance(op, HierarchicalCircuit)]


def _needs_loop(tape: QuantumScript) -> bool:
    """Whether the tape has a batch that the kernels cannot run at once, but only row by row."""
    if not tape.batch_size:
        return False
    return _mixture(tape) is not None or not all(map(takes_batch, tape.operations))


def _requests(structure: Structure, ops: tuple[int, ...], readings: list[Reading]) -> list[Request]:
    return [(ops + structure.share(r.gates), ends) for r in readings for ends in r.ends]


def _make_run(structure: Structure, requests: list[Request], tape: QuantumScript) -> Run | StateRun:
    mixture = _mixture(tape)
    if not tape.batch_size and len(structure.angles[1]) > (mixture is not None):
        raise DeviceError(
            "A dataset that is not the first operation is not supported on pqc_embed.tree. "
            "Put nothing before it."
        )
    # If only a global phase is batched, no angle varies by row. A matrix with no columns still
    # gives the result one row per entry of the batch.
    if tape.batch_size and not structure.angles[1]:
        structure.angles[1].append(np.zeros((tape.batch_size, 0)))
    return run_of(plan_for(tuple(structure.pieces), tuple(requests)), *structure.angles, mixture)


def _values(run: Run | StateRun, traced: bool) -> Array:
    """Return the outputs. For a traced scalar cost over a dataset, also store the gradient."""
    if not traced or run.mixture is None or len(run.plan.outputs) > 1:
        return run.values()
    gradient, _, value = run.gradients(np.ones((1, 1)), by_rows=False)
    _precomputed_gradient.set((run, gradient))
    return np.array([[value]])


def _pull_back(run: Run | StateRun, cotangents: Array, by_rows: bool) -> tuple[Array, Array]:
    """Return the gradients with respect to the shared angles and to the rows.

    The gradient that `_values` stored is used if it is for the same contraction, dataset and
    angles.
    """
    if precomputed := _precomputed_gradient.get():
        _precomputed_gradient.set(None)
        earlier, gradient = precomputed
        same = earlier.plan is run.plan and earlier.mixture is run.mixture
        if same and np.array_equal(earlier.angles, run.angles):
            return cotangents.item() * gradient, np.zeros((0, 0))
    return run.gradients(np.atleast_2d(cotangents), by_rows)[:2]


class _Together:
    """Tapes that have the same rows, as one contraction."""

    def __init__(self, tapes: Sequence[QuantumScript], rng: np.random.Generator) -> None:
        self._first, self._structure = tapes[0], Structure()
        self._readings = [measurements.readings_of(tape, rng) for tape in tapes]
        self._requests: list[Request] = []
        for tape, (readings, _) in zip(tapes, self._readings, strict=True):
            ops = self._structure.share(tape.operations)
            self._requests += _requests(self._structure, ops, readings)

    def _results(self, values: Array) -> Iterator[Result]:
        values, start = values if self._first.batch_size else values[0], 0
        for readings, combine in self._readings:
            results = []
            for reading in readings:
                results.append(reading.finish(values[..., start : start + reading.size]))
                start += reading.size
            yield combine(results)

    def execute(self, for_vjp: bool) -> Iterator[Result]:
        if not self._requests:
            return self._results(np.zeros((1, 0)))
        run = _make_run(self._structure, self._requests, self._first)
        if for_vjp and len(self._readings) == 1:  # A gradient takes one tape at a time.
            run.check_gradient()
        return self._results(_values(run, for_vjp and any(map(isbox, self._first.data))))


class PreparedBatch(_Together):
    """Tapes without rows, to be run many times with other angles in place of their own `angles`.

    Two batches with equal `key` differ in nothing but their angles.
    """

    def __init__(self, tapes: Sequence[QuantumScript], rng: np.random.Generator) -> None:
        super().__init__(tapes, rng)
        self.key = tuple(self._structure.pieces), tuple(self._requests)
        self.angles = np.concatenate([[], *self._structure.angles[0]])

    @cached_property
    def _plan(self) -> ContractionPlan | StatePlan:
        return plan_for(*self.key)

    def __call__(self, angles: Array) -> ResultBatch:
        return tuple(self._results(run_of(self._plan, [angles], [], None).values()))


class PreparedCost(_Together):
    """A mean over a dataset, to be run many times with other weights in its second operation."""

    def __init__(self, tape: QuantumScript, rng: np.random.Generator) -> None:
        super().__init__([tape], rng)
        self._plan = plan_for(tuple(self._structure.pieces), tuple(self._requests))

    @property
    def is_one_pass(self) -> bool:
        """Whether one pass gives the value and the gradient, with the weights as first angles."""
        first, ansatz, *_ = self._structure.pieces
        is_first = all(piece.per_row for piece in first) and len(ansatz) == 1
        return is_first and len(self._plan.outputs) == 1 and _mixture(self._first) is not None

    def __call__(self, weights: Array) -> tuple[Result, Callable[[Array], Array]]:
        """Return the value, and the function from its cotangent to the gradient."""
        (_, *fixed), rows = self._structure.angles
        run = run_of(self._plan, [weights, *fixed], rows, _mixture(self._first))
        gradient, _, value = run.gradients(np.ones((1, 1)), by_rows=False)
        (((reading,), _),) = self._readings

        def vjp(cotangent: Array) -> Array:
            return reading.transpose(np.asarray(cotangent, float)).item() * gradient[: len(weights)]

        return next(self._results(np.array([[value]]))), vjp


def prepare(tapes: Sequence[QuantumScript], rng: np.random.Generator) -> PreparedBatch | None:
    is_small = sum(len(tape.operations) for tape in tapes) <= _OPERATIONS_PER_CONTRACTION
    has_rows = any(tape.batch_size or _mixture(tape) is not None for tape in tapes)
    return PreparedBatch(tapes, rng) if is_small and not has_rows else None


@locked
def execute(
    tapes: Sequence[QuantumScript], rng: np.random.Generator, for_vjp: bool = False
) -> ResultBatch:
    """Return the result of each tape.

    Consecutive tapes over the same rows run as one contraction, so that their common work is done
    once. `for_vjp` says that a call to `vjp` will follow.
    """
    results: list[Result] = []
    groups = groupby(
        tapes, lambda t: (_needs_loop(t), t.batch_size, id(_mixture(t)), _ansatz_identity(t))
    )
    for (loop, *_), group in groups:
        alike = list(group)
        if loop:
            results += [stack_rows(execute(split_rows(tape), rng)) for tape in alike]
            continue
        count = max(1, _OPERATIONS_PER_CONTRACTION // (1 + len(alike[0].operations)))
        for start in range(0, len(alike), count):
            results += _Together(alike[start : start + count], rng).execute(for_vjp)
    return tuple(results)


def _gradients(tape: QuantumScript, cotangents: list[Array]) -> list[Array]:
    """Return the gradient for each trainable parameter, given one cotangent per measurement."""
    trainable = [tape.par_info[index] for index in tape.trainable_params]
    if _needs_loop(tape):
        rows = split_rows(tape)
        row_gradients = [_gradients(row, [c[k] for c in cotangents]) for k, row in enumerate(rows)]
        return [
            np.array(parts) if info["op"].batch_size else np.sum(parts, axis=0)
            for info, parts in zip(trainable, zip(*row_gradients, strict=True), strict=True)
        ]
    structure = Structure()
    # Use `add` and not `share`: the same operator object may appear twice on the tape, and each
    # appearance has its own gradient.
    added = tuple(map(structure.add, tape.operations))
    readings = [measurements.exact(m, tape) for m in tape.measurements]
    run = _make_run(structure, _requests(structure, added, readings), tape)
    d_outputs = np.concatenate(
        [r.transpose(c) for r, c in zip(readings, cotangents, strict=True)], -1
    )
    by_rows = any(info["op"].batch_size for info in trainable)
    gradients = _pull_back(run, d_outputs, by_rows)

    offsets, by_position = [0, 0], {}
    for position, pieces in enumerate(structure.pieces):
        for _, _, size, per_row in pieces:
            by_position[position] = gradients[per_row][..., offsets[per_row] :][..., :size]
            offsets[per_row] += size
    results = []
    for info in trainable:
        op = info["op"]
        if info["op_idx"] >= len(added) or not is_native(op):
            raise no_gradient(f"by a parameter of {gate_name(op)}", NAME, MARK_FIXED)
        shape = np.shape(op.data[0])
        results.append(by_position.get(info["op_idx"], np.zeros(shape)).reshape(shape))
    return results


def vjp_from(
    gradients_of: Callable[[QuantumScript, list[Array]], list[Array]],
    tape: QuantumScript,
    cotangent: Result,
) -> tuple[Array, ...]:
    """Check a request for a gradient, and give what `gradients_of` returns the right types."""
    if not tape.trainable_params:
        return ()
    if others := [m for m in tape.measurements if not isinstance(m, measurements.LINEAR)]:
        raise no_gradient(
            f"of {others[0]}", NAME, "Use diff_method='finite-diff', or default.mixed."
        )
    parts = cotangent if len(tape.measurements) > 1 else [cotangent]
    gradients = gradients_of(tape, [np.asarray(part, float) for part in parts])
    return tuple(
        np.asarray(gradient, np.result_type(to_numpy(parameter).dtype, np.float32))
        for gradient, parameter in zip(gradients, tape.get_parameters(), strict=True)
    )


@locked
def vjp(tape: QuantumScript, cotangent: Result) -> tuple[Array, ...]:
    """Return the vector-Jacobian product, as one array per trainable parameter of the tape."""
    return vjp_from(_gradients, tape, cotangent)


@locked
def holds(tape: QuantumScript) -> bool:
    """Whether memory can hold one row of this tape. This makes its plan, and runs nothing."""
    structure = Structure()
    try:
        ops = split_rows(tape)[0].operations if _needs_loop(tape) else tape.operations
        readings = [measurements.exact(m, tape) for m in tape.measurements]
        requests = _requests(structure, structure.share(ops), readings)
        plan_for(tuple(structure.pieces), tuple(requests))
    except (DeviceError, MemoryError):
        return False
    return True
