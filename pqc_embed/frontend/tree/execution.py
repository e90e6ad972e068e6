"""Defines `CompiledTapes`, the one way from tapes to their results and gradients.

A `Lowering` turns the tapes into programs. All that follows is the same with a chip and without.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property, partial
from itertools import chain, groupby, islice
from math import prod
from typing import NamedTuple, Protocol

import numpy as np
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import Result, ResultBatch

from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array
from pqc_embed.frontend.tree.conversion import NAME, identities
from pqc_embed.frontend.tree.jobs import Group, Job, Link, Slopes
from pqc_embed.frontend.tree.measurements import LINEAR
from pqc_embed.gradients.linear_measurements import MARK_FIXED, no_gradient
from pqc_embed.lowering.batches import split_rows, stack_rows
from pqc_embed.lowering.no_derivative import gate_name
from pqc_embed.lowering.tensors import to_numpy
from pqc_embed.simulator.program import Inputs


class Lowering(Protocol):
    """How tapes become programs: as they are, or as a chip would run them."""

    def is_native(self, op: Operator) -> bool:
        """Whether the parameter of `op` is an input of the program."""

    def needs_loop(self, tape: QuantumScript) -> bool:
        """Whether the tape has a batch that can run only row by row."""

    def groups(self, tapes: Sequence[QuantumScript]) -> Iterator[Group]:
        """Yield the tapes in order, in groups that run together."""


def _check_linear(tape: QuantumScript) -> None:
    if others := [m for m in tape.measurements if not isinstance(m, LINEAR)]:
        remedy = "Use diff_method='finite-diff', or default.mixed."
        raise no_gradient(f"of {others[0]}", NAME, remedy)


class _Parameter(NamedTuple):
    """A trainable parameter: its gate's position on the tape, and its start in the vector."""

    position: int
    start: int
    value: Array
    is_batched: bool

    def start_of(self, row: int | None) -> int:
        return self.start + (row * prod(self.value.shape[1:]) if row and self.is_batched else 0)


class CompiledTapes:
    """Tapes that can run again with other values of their trainable parameters.

    `parameters` is one vector with all of those, and `places[k]` says where in it the trainable
    parameters of tape k lie, in their order and flattened. A gate object that several tapes share
    has its parameter there only once, so the circuits of a gradient still share their work.

    Each trainable parameter must belong to a gate that the device takes whole, as is so after the
    preprocessing for a device gradient. Otherwise only `results()` without an argument works, and
    all else raises a `DeviceError`.
    """

    def __init__(self, tapes: Sequence[QuantumScript], lowering: Lowering) -> None:
        self._tapes, self.lowering = tapes, lowering
        self._groups: list[Group] = []
        # A tape that runs row by row has its number of rows here, and any other has 0.
        self._n_rows: list[int] = []
        for needs_loop, alike in groupby(tapes, lowering.needs_loop):
            for circuits in map(split_rows, alike) if needs_loop else [list(alike)]:
                self._groups += lowering.groups(circuits)
                self._n_rows += [len(circuits)] if needs_loop else [0] * len(circuits)

    @cached_property
    def _trainable(self) -> list[list[_Parameter]]:
        found: list[list[_Parameter]] = []
        starts, size = dict[Hashable, int](), 0
        for tape in self._tapes:
            keys = identities(tape.operations)
            found.append([])
            for info in (tape.par_info[index] for index in tape.trainable_params):
                op, position = info["op"], info["op_idx"]
                if position >= len(keys) or not self.lowering.is_native(op):
                    raise no_gradient(f"by a parameter of {gate_name(op)}", NAME, MARK_FIXED)
                value = to_numpy(op.data[0])
                if keys[position] not in starts:
                    starts[keys[position]], size = size, size + value.size
                is_batched = bool(tape.batch_size and op.batch_size)
                found[-1].append(_Parameter(position, starts[keys[position]], value, is_batched))
        return found

    @cached_property
    def _size(self) -> int:
        return max((each.start + each.value.size for each in chain(*self._trainable)), default=0)

    @cached_property
    def parameters(self) -> Array:
        """The values that the tapes came with."""
        values = {each.start: each.value.ravel().real for each in chain(*self._trainable)}
        return np.concatenate([[], *values.values()])

    @cached_property
    def places(self) -> list[Array]:
        return [
            np.array([each.start + k for each in own for k in range(each.value.size)], int)
            for own in self._trainable
        ]

    def _circuits(self) -> Iterator[tuple[int, int | None]]:
        """Yield the number of the tape that each circuit of the groups is, or is a row of."""
        for tape, n_rows in enumerate(self._n_rows):
            yield from ((tape, row) for row in range(n_rows)) if n_rows else [(tape, None)]

    @cached_property
    def _links(self) -> dict[Job, Link]:
        found, circuits = dict[Job, Link](), self._circuits()
        for group in self._groups:
            wanted = [
                (k, place, each.start_of(row))
                for k, (tape, row) in enumerate(islice(circuits, len(group.tapes)))
                for place, each in self._placed(tape, row, group.tapes[k])
            ]
            found |= {job: Link(job, wanted) for job in group.jobs}
        return found

    def _placed(
        self, tape: int, row: int | None, circuit: QuantumScript
    ) -> Iterator[tuple[int, _Parameter]]:
        """Yield each parameter with its gate's position. A row's gates may have been decomposed."""
        own = self._trainable[tape]
        if row is None:
            return ((each.position, each) for each in own)
        return zip(
            (circuit.par_info[k]["op_idx"] for k in circuit.trainable_params), own, strict=True
        )

    def _results(self, values_of: Callable[[Job], Array], as_rows: bool = False) -> ResultBatch:
        found = chain.from_iterable(group.results(values_of, as_rows) for group in self._groups)
        return tuple([stack_rows([*islice(found, n)]) if n else next(found) for n in self._n_rows])

    def _inputs(self, job: Job, parameters: Array | None) -> Inputs:
        return job.inputs if parameters is None else self._links[job].inputs(parameters)

    @locked
    def results(self, parameters: Array | None = None) -> ResultBatch:
        """Return each tape's result, with its shots drawn from the device's generator.

        A matrix has one vector of parameters in each row, and gives each result a leading axis.
        Its shots are drawn as those of broadcast tapes are. On a chip, or if a tape has rows of its
        own, they are drawn for one vector after another.
        """
        if parameters is None or parameters.ndim == 1:
            return self._results(lambda job: job.executable.values(self._inputs(job, parameters)))
        if any(self._n_rows) or not all(group.takes_rows for group in self._groups):
            return stack_rows([self.results(each) for each in parameters])
        return self._results(lambda job: self._links[job].values_by_row(parameters), as_rows=True)

    @locked
    def forward(self, parameters: Array | None = None) -> tuple[ResultBatch, Slopes | None]:
        """Return the results, for a `vjp` that is sure to follow, and what that can reuse.

        If all that the tapes need is one number, then one pass finds it and its gradient. Otherwise
        a gradient that memory cannot hold is refused before any value is computed.
        """
        jobs = [job for group in self._groups if len(group.tapes) == 1 for job in group.jobs]
        if len(self._groups) == len(jobs) == 1 and jobs[0].gives_one_number:
            slopes = jobs[0].slopes(self._inputs(jobs[0], parameters))
            return self._results(lambda _: np.array([[slopes.gradient.value]])), slopes
        for job in jobs:  # The device takes the gradient of one tape at a time.
            job.executable.check_gradient(job.inputs)
        return self.results(parameters), None

    def _vjp(
        self, cotangents: ResultBatch, parameters: Array | None, slopes: Slopes | None
    ) -> Array:
        by_tape = [
            [np.asarray(part, float) for part in (own if len(tape.measurements) > 1 else [own])]
            for tape, own in zip(self._tapes, cotangents, strict=True)
        ]
        by_circuit = (
            by_tape[tape] if row is None else [part[row] for part in by_tape[tape]]
            for tape, row in self._circuits()
        )
        total = np.zeros(self._size)
        for group in self._groups:
            for job, d_outputs in group.cotangents(list(islice(by_circuit, len(group.tapes)))):
                link = self._links[job]
                if slopes is None:
                    inputs = self._inputs(job, parameters)
                    weights, rows, _ = job.executable.vjp(inputs, d_outputs, link.has_columns)
                else:
                    weights, rows = d_outputs.item() * slopes.gradient.weights, slopes.gradient.rows
                link.add_gradient(total, weights, rows)
        return total

    def value_and_vjp(
        self, parameters: Array | None = None
    ) -> tuple[ResultBatch, Callable[[ResultBatch], Array]]:
        """Return the results of tapes without shots, and the map from cotangents to a gradient."""
        for tape in self._tapes:
            _check_linear(tape)
        parameters = None if parameters is None else np.array(parameters, float)
        results, slopes = self.forward(parameters)
        return results, partial(self._vjp, parameters=parameters, slopes=slopes)

    @classmethod
    @locked
    def vjp_of(
        cls, tape: QuantumScript, cotangent: Result, lowering: Lowering, earlier: Slopes | None
    ) -> tuple[Array, ...]:
        """Return the exact gradient for each trainable parameter, with its shape and type.

        PennyLane asks for it with a copy of the tape that gave the value. So what an `earlier`
        pass has found is recognised by its executable and its inputs.
        """
        if not tape.trainable_params:
            return ()
        _check_linear(tape)
        if tape.shots:
            tape = tape.copy(shots=None, trainable_params=tape.trainable_params)
        compiled = cls([tape], lowering)
        jobs = [job for group in compiled._groups for job in group.jobs]
        is_known = earlier is not None and len(jobs) == 1 and jobs[0].repeats(earlier.job)
        found = compiled._vjp([cotangent], None, earlier if is_known else None)
        return tuple(
            found[start : start + value.size]
            .reshape(value.shape)
            .astype(np.result_type(value.dtype, np.float32), copy=False)
            for _, start, value, _ in compiled._trainable[0]
        )
