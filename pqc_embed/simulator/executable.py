"""Compiles a `Program` to an `Executable`, which gives its values and their gradients."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from pqc_embed._plain_types import Array
from pqc_embed.simulator.contraction_plan import ContractionPlan
from pqc_embed.simulator.engine import Gradient, Run
from pqc_embed.simulator.planner import StatePlan, plan_of
from pqc_embed.simulator.program import Gate, Inputs, Program
from pqc_embed.simulator.state_engine import StateRun

# An estimator makes a new device for each minibatch, so no device could own these. The latest few
# always stay. Older ones stay while memory allows, as a chip has a program for each Hadamard test.
_COMPILED: dict[Program, "Executable"] = {}
_ALWAYS_KEPT, _BYTES_KEPT = 32, 2**28
_BYTES_PER_GATE, _BYTES_PER_OUTPUT, _LEAST_BYTES = 2000, 112, 2**15


class _Multiples(NamedTuple):
    """Further slots after the first `size`. Each holds a multiple of one of those."""

    size: int
    sources: Array
    factors: Array

    def append_to(self, numbers: Array) -> Array:
        if not len(self.sources):
            return numbers
        return np.concatenate([numbers, numbers[..., self.sources] * self.factors], axis=-1)

    def pull_back(self, gradient: Array) -> Array:
        own = gradient[..., : self.size]
        if len(self.sources) and gradient.size:
            np.add.at(own.T, self.sources, (gradient[..., self.size :] * self.factors).T)
        return own


def _without_factors(operations: list[list[Gate]], size: int, per_row: bool) -> _Multiples:
    """Give each multiple of a number a slot of its own, in place. The kernels know no factors."""
    places: dict[tuple[int, float], int] = {}
    for gates in operations:
        for k in [k for k, g in enumerate(gates) if g.factor != 1 and g.per_row == per_row]:
            slot = size + places.setdefault((gates[k].slot, gates[k].factor), len(places))
            gates[k] = gates[k]._replace(slot=slot, factor=1.0)
    sources, factors = np.reshape(list(places), (-1, 2)).T
    return _Multiples(size, sources.astype(int), factors)


class Executable:
    """A compiled program. It never changes, so threads and devices may share it."""

    def __init__(self, program: Program) -> None:
        self.program = program
        operations = [
            [g for p in pieces for g in program.gates(p)] for pieces in program.operations
        ]
        self._weights = _without_factors(operations, program.size(False), False)
        self._columns = _without_factors(operations, program.size(True), True)
        n_columns = self._columns.size + len(self._columns.sources)
        self._plan = plan_of(operations, program.requests, n_columns)
        self.n_outputs = len(self._plan.outputs)
        n_gates = sum(len(operations[k]) for numbers, _ in program.requests for k in numbers)
        self.n_bytes = _LEAST_BYTES + _BYTES_PER_GATE * n_gates + _BYTES_PER_OUTPUT * self.n_outputs
        contraction = self._plan.tail if isinstance(self._plan, StatePlan) else self._plan
        self.n_bytes += contraction.tables.nbytes if contraction else 0

    @property
    def has_state_vectors(self) -> bool:
        return isinstance(self._plan, StatePlan)

    def _run(self, inputs: Inputs) -> Run | StateRun:
        weights, rows = (
            self._weights.append_to(inputs.weights),
            self._columns.append_to(inputs.rows),
        )
        kind = Run if isinstance(self._plan, ContractionPlan) else StateRun
        return kind(self._plan, Inputs(weights, rows, inputs.probabilities))

    def values(self, inputs: Inputs) -> Array:
        """Return the outputs for each row, or one row with their mean."""
        return self._run(inputs).values()

    def check_gradient(self, inputs: Inputs) -> None:
        """Refuse a gradient of which memory cannot hold even one row."""
        self._run(inputs).check_gradient()

    def vjp(self, inputs: Inputs, cotangents: Array, by_rows: bool = False) -> Gradient:
        """Return sum(cotangents * values) with its gradient, from one pass forward and one back.

        The gradient by the rows is empty, unless `by_rows` is set.
        """
        weights, rows, value = self._run(inputs).gradients(cotangents, by_rows)
        return Gradient(self._weights.pull_back(weights[:-1]), self._columns.pull_back(rows), value)


@contextmanager
def without_collecting() -> Iterator[None]:
    """Compiling creates many small objects, which would trigger collections that free nothing."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@without_collecting()
def _compile_anew(program: Program) -> Executable:
    found = Executable(program)
    known = list(_COMPILED.values())
    excess = sum(each.n_bytes for each in known) - _BYTES_KEPT
    for oldest in known[: 1 - _ALWAYS_KEPT]:
        if excess <= 0:
            break
        _COMPILED.pop(oldest.program, None)
        excess -= oldest.n_bytes
    return found


def compile(program: Program) -> Executable:
    """Return the executable of a program, which is made only if no equal program has one."""
    found = _COMPILED.pop(program, None) or _compile_anew(program)
    _COMPILED[found.program] = found
    return found
