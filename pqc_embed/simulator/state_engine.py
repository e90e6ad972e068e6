"""Runs a `StatePlan` over the rows: its state vectors first, and then its tail.

The rows go in chunks, so memory does not grow with their number. Threads share out the chunks of
narrow states, and the blocks of a wide one.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import numba
import numpy as np

from pqc_embed import _checks
from pqc_embed._plain_types import Array
from pqc_embed.simulator import state_kernels
from pqc_embed.simulator.contraction_plan import ContractionPlan
from pqc_embed.simulator.engine import Evaluation, Gradient, Run, aligned, warn_if_slow
from pqc_embed.simulator.planner import Family, StatePlan
from pqc_embed.simulator.program import Inputs
from pqc_embed.simulator.state_kernels import LANES
from pqc_embed.simulator.state_program import BLOCK_QUBITS

# The states of a chunk take about this many bytes, unless one alone is larger.
_CHUNK_BYTES = 2**21
_CHUNK_ROWS = 1024
# From this width on, the threads share one state, and not the rows.
_WIDE_QUBITS = 17
# A wide state is cut into this many parts, however many threads there are, so that the rounding of
# a sum does not depend on them.
_PARTS = 8
# A call needs about this many multiplications to be worth the overhead of threads.
_THREAD_WORK = 2**24

T = TypeVar("T")
Map = Callable[[Callable[[Any], T], Sequence[Any]], Iterator[T]]


@contextmanager
def _threads(n_threads: int) -> Iterator[Map]:
    if n_threads <= 1:
        yield map
        return
    with ThreadPoolExecutor(n_threads) as pool:
        yield pool.map


class _States:
    """The state of some of a family's clusters for each of some rows, cluster by cluster."""

    def __init__(
        self, family: Family, members: slice, shared: Array, rows: Array, both: bool, share: Map
    ) -> None:
        self.family, self._members, self._share, self._n_rows = family, members, share, len(rows)
        program, self._slots = family.program, np.array(family.slots[members], int)
        self._trig = self._half_angles(shared, rows)
        self._steps = program.starts, program.steps, program.fixed, self._trig
        self._quaternions = np.empty((len(self._trig), len(program.starts) - 1, 4))
        state_kernels.fuse(*self._steps, self._quaternions)
        self._states = np.zeros((1 + both, len(self._trig), 2**program.n_qubits), complex)
        for states, given in zip(
            self._by_member(self._states[0]), family.given[members], strict=True
        ):
            start = np.ones((len(rows), 1), complex)
            for (slot, per_row), n_qubits in zip(given, program.given, strict=True):
                numbers = (rows if per_row else shared[None])[:, slot : slot + 2 * 2**n_qubits]
                amplitudes = numbers[:, ::2] + 1j * numbers[:, 1::2]
                start = (start[:, :, None] * amplitudes[:, None]).reshape(len(rows), -1)
            states[:, :: states.shape[1] // start.shape[1]] = start
        self._sweep(self._states[:1], program.sweeps)

    def _by_member(self, array: Array) -> Array:
        return array.reshape(len(self._slots), self._n_rows, array.shape[-1])

    def _half_angles(self, shared: Array, rows: Array) -> Array:
        """Return the cosine and sine of half of each angle, for each state."""
        per_row = self.family.per_row
        trig = np.empty((len(self._slots), len(rows), len(per_row)), complex)
        trig[:, :, ~per_row] = np.exp(0.5j * shared[self._slots[:, ~per_row]])[:, None]
        trig[:, :, per_row] = np.exp(0.5j * rows[:, self._slots[:, per_row]]).swapaxes(0, 1)
        return trig.view(float).reshape(len(self._slots) * len(rows), len(per_row), 2)

    def _sweep(self, states: Array, sweeps: Sequence[state_kernels.Sweep]) -> Array:
        """Run the sweeps. Backwards, return the derivatives at each fused gate."""
        n_qubits = self.family.program.n_qubits
        n_parts = _PARTS if n_qubits >= _WIDE_QUBITS else 1
        size = max(16, 2 << min(n_qubits, BLOCK_QUBITS)) * LANES
        work = aligned(3 * n_parts, size).reshape(n_parts, 3, size)
        slopes = np.zeros((n_parts, *self._quaternions.shape[:2], 3))

        def run(tables: state_kernels.Sweep, part: int) -> None:
            span = np.array([part, part + 1]) * (states.shape[1] * len(tables[0])) // n_parts
            state_kernels.sweep(tables, self._quaternions, states, span, work[part], slopes[part])

        for tables in sweeps:
            list((self._share if n_parts > 1 else map)(partial(run, tables), range(n_parts)))
        return slopes.sum(axis=0)

    def _columns(self) -> Array:
        return np.add.outer(self.family.columns[self._members], np.arange(self.family.size))

    def read(self, values: Array) -> None:
        """Write the clusters' values to their columns of `values`."""
        found = np.hstack([each.values(self._states[:1]) for each in self.family.readings])
        values[:, self._columns()] = self._by_member(found).swapaxes(0, 1)

    def pull_back(self, d_values: Array, d_shared: Array, d_rows: Array) -> None:
        """Add the gradient by the angles, given that by the values. This uses the states up."""
        factors = d_values[:, self._columns()].swapaxes(0, 1).reshape(len(self._trig), -1)
        start = 0
        for reading in self.family.readings:
            reading.apply(factors[:, start : (start := start + reading.size)], self._states)
        slopes = self._sweep(self._states, self.family.program.sweeps[::-1])
        d_angles = np.zeros(self._trig.shape[:2])
        state_kernels.unfuse(*self._steps, slopes, d_angles)
        per_row = self.family.per_row
        for slots, own in zip(self._slots, self._by_member(d_angles), strict=True):
            np.add.at(d_shared, slots[~per_row], own[:, ~per_row].sum(axis=0))
            np.add.at(d_rows.T, slots[per_row], own[:, per_row].T)


class StateRun(Evaluation):
    """A `StatePlan` together with the angles to evaluate it at. It is used as a `Run` is."""

    plan: StatePlan

    def _batches(self, n_rows: int) -> Iterator[tuple[Family, slice]]:
        """Yield as many clusters at a time as make a chunk with these rows."""
        for family in self.plan.families:
            count = max(LANES // n_rows if family.program.n_qubits < _WIDE_QUBITS else 1, 1)
            count = max(count, _CHUNK_BYTES // (16 * n_rows << family.program.n_qubits))
            yield from ((family, slice(k, k + count)) for k in range(0, len(family.slots), count))

    def _check_memory(self, n_rows: int, both: bool) -> None:
        families = self.plan.families
        widest = max(family.program.n_qubits for family in families)
        # A gradient holds all states of a chunk until its tail has run.
        held = sum(32 * len(f.slots) << f.program.n_qubits for f in families)
        _checks.fits_in_memory(
            f"A state vector of {widest} qubits{' and its gradient' * both} on pqc_embed.tree",
            ((held if both else 16 * 2**widest) + 16 * self.plan.n_values) * n_rows,
            "Use fewer qubits" + ", or diff_method='parameter-shift', which needs half." * both,
        )

    def check_gradient(self) -> None:
        """Refuse a gradient of which memory cannot hold even one row."""
        self._check_memory(1, both=True)

    def _map(self, job: Callable[[slice, Map], T], both: bool) -> Iterator[T]:
        """Yield `job` of each chunk of rows, in order."""
        plan, n_rows = self.plan, len(self.rows)
        widest = max(family.program.n_qubits for family in plan.families)
        row_bytes = 16 * 2**widest + 16 * plan.n_values
        size = int(np.clip(_CHUNK_BYTES // row_bytes // LANES * LANES, LANES, _CHUNK_ROWS))
        size = 1 if widest >= _WIDE_QUBITS else size
        chunks = [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]
        is_worth_it = n_rows * plan.work_per_row >= _THREAD_WORK
        n_threads = numba.config.NUMBA_NUM_THREADS if is_worth_it else 1
        self._check_memory(1 if widest >= _WIDE_QUBITS else min(n_rows, size * n_threads), both)
        warn_if_slow(n_rows * plan.work_per_row * (4 if both else 1) / n_threads)
        with _threads(n_threads) as share:
            if widest >= _WIDE_QUBITS:
                yield from (job(chunk, share) for chunk in chunks)
                return
            # Only a few chunks are handed out at a time, so that their results do not pile up.
            for start in range(0, len(chunks), 16 * n_threads):
                yield from share(lambda c: job(c, map), chunks[start : start + 16 * n_threads])

    def _tail(self, tail: ContractionPlan, rows: Array, values: Array) -> Run:
        return Run(tail, Inputs(self.angles[:-1], np.hstack([rows, values])))

    def _outputs(self, rows: Array, values: Array) -> Array:
        if self.plan.tail is not None:
            values = np.hstack([values, self._tail(self.plan.tail, rows, values).values()])
        return values[:, self.plan.outputs]

    def values(self) -> Array:
        """Return the outputs of all requests for each row, or their mean by the probabilities."""
        plan, probabilities = self.plan, self.probabilities
        n_results = len(plan.outputs) * (len(self.rows) if probabilities is None else 1)
        _checks.fits_in_memory("The result", 32 * n_results, "Use a smaller batch.")

        def job(chunk: slice, share: Map) -> Array:
            rows = self.rows[chunk]
            values = np.empty((len(rows), plan.n_values))
            for batch in self._batches(len(rows)):
                _States(*batch, self.angles, rows, False, share).read(values)
            found = self._outputs(rows, values)
            return found if probabilities is None else probabilities[None, chunk] @ found

        parts = self._map(job, both=False)
        return np.concatenate(list(parts)) if probabilities is None else sum(parts, np.zeros(1))

    def gradients(self, cotangents: Array, by_rows: bool) -> Gradient:
        """Differentiate sum(cotangents * values), and return what `Run.gradients` does."""
        plan, probabilities = self.plan, self.probabilities
        d_all_rows = np.zeros(self.rows.shape if by_rows else (0, 0))

        def job(chunk: slice, share: Map) -> tuple[Array, float]:
            rows = self.rows[chunk]
            values = np.empty((len(rows), plan.n_values))
            batches = [
                _States(*b, self.angles, rows, True, share) for b in self._batches(len(rows))
            ]
            for batch in batches:
                batch.read(values)
            d_outputs = (
                cotangents[chunk]
                if probabilities is None
                else probabilities[chunk, None] * cotangents
            )
            d_both = np.zeros((len(rows), plan.n_values + (plan.outputs >= plan.n_values).sum()))
            np.add.at(d_both.T, plan.outputs, d_outputs.T)
            d_values, d_tail = d_both[:, : plan.n_values], d_both[:, plan.n_values :]
            d_shared, d_rows = np.zeros(len(self.angles)), np.zeros(rows.shape)
            total = float(np.vdot(d_values, values))
            if plan.tail is not None:
                d_shared, d_inputs, more = self._tail(plan.tail, rows, values).gradients(
                    d_tail, True
                )
                d_rows, total = d_inputs[:, : plan.n_columns], total + more
                d_values += d_inputs[:, plan.n_columns :]
            for batch in batches:
                batch.pull_back(d_values, d_shared, d_rows)
            if by_rows:
                d_all_rows[chunk] = d_rows
            return d_shared, total

        d_angles, value = np.zeros(len(self.angles)), 0.0
        for d_shared, total in self._map(job, both=True):
            d_angles, value = d_angles + d_shared, value + total
        return Gradient(d_angles, d_all_rows, value)
