"""A compiled program with the numbers that tapes give it, and the readings of its outputs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple

import numpy as np
from pennylane.exceptions import DeviceError
from pennylane.tape import QuantumScript
from pennylane.typing import Result

from pqc_embed._types import Array
from pqc_embed.circuits.row_preparation import MixedDataset
from pqc_embed.frontend.tree.measurements import Readings
from pqc_embed.simulator import executable
from pqc_embed.simulator.engine import Gradient
from pqc_embed.simulator.planner import TooWideError
from pqc_embed.simulator.program import Inputs, Program

# This takes a circuit's number and a gate's position in it. It returns the number of the input that
# holds the gate's parameter, or None if the parameter has no effect.
InputOf = Callable[[int, int], int | None]


def mixture_of(tape: QuantumScript) -> MixedDataset | None:
    """Return the dataset that the tape starts with, if its rows are to be averaged."""
    ops = tape.operations
    return ops[0] if ops and isinstance(ops[0], MixedDataset) else None


def compiled(program: Program, remedy: str) -> executable.Executable:
    try:
        return executable.compile(program)
    except TooWideError as error:
        raise DeviceError(f"{error} {remedy}") from None


class Job:
    """An executable, with the `angles` of each input, for circuits with the rows of `tape`."""

    def __init__(
        self,
        compiled: executable.Executable,
        angles: Sequence[Array],
        tape: QuantumScript,
        input_of: InputOf,
    ) -> None:
        self.executable, self.input_of, self._mixture = compiled, input_of, mixture_of(tape)
        self.gives_one_number = compiled.n_outputs == 1 and not tape.batch_size
        columns = [each for each in angles if each.ndim > 1]
        if not tape.batch_size and len(columns) > (self._mixture is not None):
            raise DeviceError(
                "A dataset that is not the first operation is not supported on pqc_embed.tree. "
                "Put nothing before it."
            )
        # If only a global phase is batched, no angle varies by row. A matrix with no columns still
        # gives the result one row per entry of the batch.
        columns = columns or [np.zeros((tape.batch_size or 1, 0))]
        self.inputs = Inputs(
            np.concatenate([[], *(each for each in angles if each.ndim == 1)], dtype=float),
            columns[0] if len(columns) == 1 else np.hstack(columns),
            None if self._mixture is None else self._mixture.probabilities,
        )

    def slopes(self, inputs: Inputs) -> "Slopes":
        return Slopes(self, self.executable.vjp(inputs, np.ones((1, 1))))

    def repeats(self, other: "Job") -> bool:
        """Whether this job gives the same one number as the other."""
        is_alike = self.executable is other.executable and self._mixture is other._mixture
        is_alike = is_alike and self.gives_one_number
        return is_alike and np.array_equal(self.inputs.weights, other.inputs.weights)


class Slopes(NamedTuple):
    """The one number that a job gives, with its gradient."""

    job: Job
    gradient: Gradient


def _spans(spans: list[tuple[int, int]]) -> Array | slice:
    """Return an index for the ranges with these starts and sizes. A slice is much the quicker."""
    if all(start + size == after for (start, size), (after, _) in pairwise(spans)):
        return slice(spans[0][0], sum(spans[-1])) if spans else slice(0)
    starts, sizes = np.transpose(spans)
    return np.repeat(starts - sizes.cumsum() + sizes, sizes) + np.arange(sizes.sum())


class Link:
    """Says which inputs of a job are entries of a vector of parameters.

    `wanted` has the circuit, the gate's position and the start in the vector of each parameter.
    """

    def __init__(self, job: Job, wanted: Iterable[tuple[int, int, int]]) -> None:
        self._job, program = job, job.executable.program
        found = ((job.input_of(circuit, position), start) for circuit, position, start in wanted)
        self._starts = dict(sorted((k, start) for k, start in found if k is not None))
        shared: list[tuple[int, int, int]] = []
        self._columns: list[tuple[slice, slice]] = []
        for k, start in self._starts.items():
            (slot, per_row), (size, _) = program.slots[k], program.inputs[k]
            if per_row:
                entries = slice(start, start + size * len(job.inputs.rows))
                self._columns.append((slice(slot, slot + size), entries))
            else:
                shared.append((slot, start, size))
        self._slots = _spans([(slot, size) for slot, _, size in shared])
        self._entries = _spans([(start, size) for _, start, size in shared])
        self.has_columns = bool(self._columns)

    def inputs(self, parameters: Array) -> Inputs:
        weights, rows, probabilities = self._job.inputs
        weights, rows = weights.copy(), rows.astype(float) if self._columns else rows
        weights[self._slots] = parameters[self._entries]
        for columns, entries in self._columns:
            rows[:, columns] = parameters[entries].reshape(len(rows), -1)
        return Inputs(weights, rows, probabilities)

    def add_gradient(self, total: Array, d_weights: Array, d_rows: Array) -> None:
        total[self._entries] += d_weights[self._slots]
        for columns, entries in self._columns:
            total[entries] += d_rows[:, columns].ravel()

    @cached_property
    def _by_row(self) -> tuple[executable.Executable, Array]:
        program = self._job.executable.program.by_row(self._starts)
        return compiled(program, "Give one vector at a time."), np.delete(
            self._job.inputs.weights, self._slots
        )

    def values_by_row(self, points: Array) -> Array:
        """Return the outputs for each of many vectors. The job must have no rows of its own."""
        by_row, fixed = self._by_row
        return by_row.values(Inputs(fixed, points[:, self._entries]))


class Group(NamedTuple):
    """Tapes with the same rows. The outputs of the jobs, end to end, are what the tapes read.

    `takes_rows` says whether many vectors of parameters may run as the rows of a batch.
    """

    tapes: Sequence[QuantumScript]
    readings: Sequence[Readings]
    jobs: Sequence[Job]
    takes_rows: bool = False

    def results(self, values_of: Callable[[Job], Array], as_rows: bool) -> Iterator[Result]:
        found = list(map(values_of, self.jobs)) or [np.zeros((1, 0))]
        values, start = found[0] if len(found) == 1 else np.hstack(found), 0
        rows = slice(None) if as_rows or self.tapes[0].batch_size else 0
        for (parts, combine, _), *others in (list(run) for _, run in groupby(self.readings, id)):
            n_tapes, ends = 1 + len(others), [0, *accumulate(each.size for each in parts)]
            block = values[:, start : (start := start + n_tapes * ends[-1])]
            by_tape = block.reshape(len(block), n_tapes, ends[-1]).swapaxes(0, 1)
            prepared = [
                (each.finish, each.prepare(by_tape[..., a:b])[:, rows])
                for each, (a, b) in zip(parts, pairwise(ends), strict=True)
            ]
            for k in range(n_tapes):
                yield combine([finish(own[k]) for finish, own in prepared])

    def cotangents(self, by_tape: Sequence[list[Array]]) -> Iterator[tuple[Job, Array]]:
        """Yield the cotangent of each job's outputs, given those of each tape's measurements."""
        found = [
            reading.transpose(cotangent)
            for (parts, _, share_out), own in zip(self.readings, by_tape, strict=True)
            for reading, cotangent in zip(parts, share_out(own), strict=True)
        ]
        ends = accumulate(job.executable.n_outputs for job in self.jobs)
        d_values = np.atleast_2d(np.concatenate(found or [[]], axis=-1))
        for job, end in zip(self.jobs, ends, strict=True):
            yield job, d_values[:, end - job.executable.n_outputs : end]
