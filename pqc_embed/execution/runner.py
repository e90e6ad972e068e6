"""The one wrapper device. It runs the steps, and passes all else to the user's device."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform
from pennylane.typing import Result, ResultBatch

from pqc_embed._calls import execute_arguments
from pqc_embed._compat.default_qubit import FIRST_WRONG_WIDTH, with_safe_rotations
from pqc_embed._compat.lightning import without_state
from pqc_embed._threads import LockedScript, locked
from pqc_embed._types import Batch
from pqc_embed.circuits.gates import UNTRACEABLE
from pqc_embed.circuits.rows import WeightedRows
from pqc_embed.circuits.template import Template
from pqc_embed.execution import probing
from pqc_embed.execution.backward import as_chosen, in_one_job, locked_gradient, stage
from pqc_embed.execution.jobs import n_jobs, warn_of_jobs
from pqc_embed.execution.results import check_result
from pqc_embed.execution.seeding import jobs, seeded_copy
from pqc_embed.execution.setup import Setup, alone
from pqc_embed.execution.steps import BARE, STEPS, run_steps
from pqc_embed.execution.steps.count import count_jobs, rehearsing
from pqc_embed.rewriting.batches import split_rows, stack_rows

Config: TypeAlias = ExecutionConfig | None
Circuit: TypeAlias = QuantumScript | None


def _forward(name: str) -> Callable[..., object]:
    def method(self: "Runner", *args: object, **kwargs: object) -> object:
        return getattr(self.target, name)(*args, **kwargs)

    return locked(method)


def _preview(circuit: Circuit) -> Circuit:
    """Return a circuit by which the target can judge how to differentiate `circuit`."""
    if circuit is None:
        return None
    ops = [op for op in circuit.operations if not isinstance(op, WeightedRows)]
    return QuantumScript(ops, circuit.measurements, circuit.shots)


class _Preprocessed(LockedScript):
    """A tape that has been through the steps. A second pass would count it and add noise again."""


def _keeping_rows_apart(tape: QuantumScript) -> QuantumScript:
    if not tape.batch_size or len(tape.wires) < FIRST_WRONG_WIDTH:
        return tape
    return tape.copy(operations=with_safe_rotations(tape.operations))


@qml.transform
@stage
def _enter(
    tape: QuantumScript,
    steps: Sequence[Transform],
    setup: Setup,
    onward: qml.CompilePipeline,
    for_caller: bool,
) -> Batch:
    # QNSPSAOptimizer runs the preprocessing itself, and then has `qml.execute` run it again.
    steps = () if isinstance(tape, _Preprocessed) else steps
    if steps and setup.shots and not tape.shots:
        tape = tape.copy(shots=setup.shots)
    rewritten, join = run_steps(steps, tape, setup)
    tapes, finish = onward(rewritten)
    if setup.backprop and setup.can.mixes_rows:
        tapes = list(map(_keeping_rows_apart, tapes))
    if for_caller:
        tapes = [_Preprocessed(t.operations, t.measurements, t.shots) for t in tapes]
    if rehearsing():  # A plugin's own postprocessing may expect results in a shape of its own.
        return tapes, lambda _: join(qml.device("null.qubit").execute(rewritten))

    def postprocess(results: ResultBatch) -> Result:
        results = finish(results)
        if steps is STEPS:
            for each, result in zip(rewritten, results, strict=True):
                check_result(each, result, setup.can.name)
        return join(results)

    return tapes, postprocess


@qml.transform
def _in_plain_gates(tape: QuantumScript) -> Batch:
    def opened(op: Operator) -> list[Operator]:
        return op.decomposition() if isinstance(op, Template | WeightedRows) else [op]

    return alone(tape.copy(operations=[gate for op in tape.operations for gate in opened(op)]))


@qml.transform
def _row_by_row(tape: QuantumScript) -> Batch:
    """PennyLane's own splitting leaves the whole batch in every row's MultiRZ."""
    return (split_rows(tape), stack_rows) if tape.batch_size else alone(tape)


class Runner(Device):
    """Stands in front of `target`. With a `stream`, each job gets a new seed from it.

    The circuits of our QNodes, `ours`, take all the steps. Others' are only counted.
    """

    def __init__(
        self,
        target: Device,
        setup: Setup,
        stream: np.random.Generator | None = None,
        ours: bool = False,
    ) -> None:
        # Device.__init__ would replace the target's tracker; all its state is forwarded instead.
        self.target, self.setup, self.stream, self.ours = target, setup, stream, ours

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"target": without_state(self.target)}

    name = property(lambda self: self.target.name)
    wires = property(lambda self: self.target.wires)
    shots = property(lambda self: self.target.shots)
    job_ids = property(lambda self: self.target.job_ids)
    tracker = property(
        lambda self: self.target.tracker, lambda self, new: setattr(self.target, "tracker", new)
    )

    compute_derivatives = _forward("compute_derivatives")
    compute_jvp = _forward("compute_jvp")
    execute_and_compute_derivatives = _forward("execute_and_compute_derivatives")
    execute_and_compute_jvp = _forward("execute_and_compute_jvp")
    execute_and_compute_vjp = _forward("execute_and_compute_vjp")

    @locked
    def execute(
        self, circuits: Sequence[QuantumScript], execution_config: Config = None
    ) -> ResultBatch:
        can = self.setup.can
        count_jobs(lambda: n_jobs(self.target, can, circuits))
        if rehearsing():
            return qml.device("null.qubit").execute(circuits)
        warn_of_jobs(self.target, can, circuits)
        if can.jobs == "batch":
            with self.setup.draws.undone_on_failure(self.setup.rng):
                return self.target.execute(circuits, execution_config)
        if self.stream is None or not any(circuit.shots for circuit in circuits):
            return self.target.execute(circuits, execution_config)
        results = (
            seeded_copy(self.target, can, self.stream).execute(job, execution_config)
            for job in jobs(self.target, circuits)
        )
        return tuple(result for job in results for result in job)

    @locked
    def compute_vjp(
        self,
        circuits: Sequence[QuantumScript],
        cotangents: ResultBatch,
        execution_config: Config = None,
    ) -> ResultBatch:
        if execution_config and isinstance(execution_config.gradient_method, Transform):
            return probing.vjp(self, circuits, cotangents, execution_config)
        return self.target.compute_vjp(circuits, cotangents, execution_config)

    @locked
    def preprocess_transforms(self, execution_config: Config = None) -> qml.CompilePipeline:
        config, setup = as_chosen(execution_config), self.setup
        if config and config.gradient_method == "backprop":
            setup = replace(setup, backprop=True)
        onward = self.target.preprocess_transforms(config)
        if setup.can.takes_dataset and execute_arguments() is None:  # It is being drawn.
            setup = replace(setup, can=replace(setup.can, takes_dataset=False))
            onward = qml.CompilePipeline(_in_plain_gates) + onward
        if unbatches := qml.transforms.broadcast_expand in onward:
            onward = qml.CompilePipeline(_row_by_row) + onward
        # `qml.execute` always passes a configuration. Without one, the caller gets the tapes.
        steps, for_caller = STEPS if self.ours else BARE, execution_config is None
        pipeline = qml.CompilePipeline(
            _enter(steps=steps, setup=setup, onward=onward, for_caller=for_caller)
        )
        if unbatches:
            # By then it has nothing to do, but it tells `jax.vmap` not to send a batch.
            pipeline.add_transform(qml.transforms.broadcast_expand)
        return pipeline

    @locked
    def setup_execution_config(
        self, config: Config = None, circuit: Circuit = None
    ) -> ExecutionConfig:
        found = self.target.setup_execution_config(as_chosen(config), _preview(circuit))
        if not isinstance(found.gradient_method, Transform):
            return found
        if self.ours and (probing_config := probing.by_probes(found, self.setup)):
            return probing_config
        if self.setup.keeps_gates and (chosen := as_chosen(config)):
            found = replace(found, gradient_method=chosen.gradient_method)
        alike = not isinstance(self.setup.noise, qml.NoiseModel)
        first_order = found.derivative_order == 1
        method = locked_gradient(found.gradient_method, first_order, alike, bool(self.setup.reuse))
        if self.setup.can.jobs == "batch" and first_order:
            method = in_one_job(method, self)
        return replace(found, gradient_method=method)

    @locked
    def supports_derivatives(
        self, execution_config: Config = None, circuit: Circuit = None
    ) -> bool:
        config = execution_config
        if config and config.derivative_order > 1:
            # The derivative of a device's own gradient, such as "adjoint", would read zero.
            if config.gradient_method not in ("best", "backprop"):
                return False
            config = replace(config, gradient_method="backprop")
        try:
            return self.target.supports_derivatives(config, _preview(circuit))
        except (*UNTRACEABLE, ValueError):  # It has tried to decompose a traced gate.
            return False

    @locked
    def supports_jvp(self, execution_config: Config = None, circuit: Circuit = None) -> bool:
        return self.target.supports_jvp(execution_config, _preview(circuit))

    @locked
    def supports_vjp(self, execution_config: Config = None, circuit: Circuit = None) -> bool:
        return self.target.supports_vjp(execution_config, _preview(circuit))
