"""The interface that `replay` and `prepared_call` use, on top of `CompiledTapes`."""

from collections.abc import Callable, Sequence

import numpy as np
from pennylane.tape import QuantumScript
from pennylane.typing import Result, ResultBatch

from pqc_embed._types import Array
from pqc_embed.frontend.tree.execution import CompiledTapes
from pqc_embed.frontend.tree.jobs import Group
from pqc_embed.frontend.tree.plain_lowering import PlainLowering

PreparedCost = Callable[[Array], tuple[Result, Callable[[Array], Array]]]


class PreparedBatch:
    def __init__(self, group: Group) -> None:
        self._group, (job,) = group, group.jobs
        self.key, self.angles = job.executable.program, job.inputs.weights

    def __call__(self, angles: Array) -> ResultBatch:
        (job,) = self._group.jobs
        values = job.executable.values(job.inputs._replace(weights=angles))
        return tuple(self._group.results(lambda _: values, False))


def prepare(tapes: Sequence[QuantumScript], rng: np.random.Generator) -> PreparedBatch | None:
    if any(tape.batch_size for tape in tapes):
        return None
    group, *others = PlainLowering(rng).groups(tapes)
    return PreparedBatch(group) if group.takes_rows and not others else None


def prepare_cost(tape: QuantumScript, rng: np.random.Generator) -> PreparedCost | None:
    if tape.batch_size or not tape.operations[1].data or tape.operations[0].data:
        return None
    compiled = CompiledTapes([tape.copy(trainable_params=[0])], PlainLowering(rng))

    def run(weights: Array) -> tuple[Result, Callable[[Array], Array]]:
        (value,), vjp = compiled.value_and_vjp(weights)
        return value, lambda cotangent: vjp([cotangent])

    return run
