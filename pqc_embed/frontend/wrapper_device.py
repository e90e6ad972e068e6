"""The device that wraps the user's own. It runs the steps, and forwards every other call."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform
from pennylane.typing import Result, ResultBatch

from pqc_embed._compat.default_qubit import keeping_rows_apart
from pqc_embed._compat.device_seeds import for_one_job, split_into_jobs
from pqc_embed._compat.lightning import without_state
from pqc_embed._compat.queue_lock import LockedScript, locked, locked_transform
from pqc_embed._compat.traced_tensor_errors import unless_untraceable
from pqc_embed._types import Batch
from pqc_embed.circuits.row_preparation import WeightedRows, is_shown
from pqc_embed.frontend import hadamard_batch
from pqc_embed.frontend.advice import warn_if_slow
from pqc_embed.frontend.copies.votes import through_all_voters, through_one_voter
from pqc_embed.frontend.job_count import in_one_job, jobs_of, warn_of_jobs
from pqc_embed.frontend.plan import Plan
from pqc_embed.frontend.resource_counter import count_jobs, is_dry_run
from pqc_embed.frontend.result_checks import check_result
from pqc_embed.frontend.steps import STEPS, STEPS_FOR_ANY_QNODE, run_steps
from pqc_embed.gradients.guard import Guard, GuardedGradient, guarded, unguarded
from pqc_embed.lowering.batches import split_rows, stack_rows
from pqc_embed.lowering.own_operations import Template
from pqc_embed.lowering.tapes import single_tape
from pqc_embed.lowering.walker import decompose

Config: TypeAlias = ExecutionConfig | None
Circuit: TypeAlias = QuantumScript | None


def _forward(name: str) -> Callable[..., object]:
    def method(self: "WrapperDevice", *args: object, **kwargs: object) -> object:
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


@qml.transform
@locked_transform
def _enter(
    tape: QuantumScript,
    steps: Sequence[Transform],
    plan: Plan,
    onward: qml.CompilePipeline,
    for_caller: bool,
) -> Batch:
    # QNSPSAOptimizer runs the preprocessing itself, and then has `qml.execute` run it again.
    steps = () if isinstance(tape, _Preprocessed) else steps
    if steps and plan.shots and not tape.shots:
        tape = tape.copy(shots=plan.shots)
    if plan.whole_dataset and is_shown(tape):
        plan, onward = replace(plan, drawing=True), qml.CompilePipeline(_for_drawing) + onward
    rewritten, postprocess = run_steps(steps, tape, plan)
    tapes, finish = onward(rewritten)
    if plan.backprop and plan.capabilities.mixes_rows:
        tapes = list(map(keeping_rows_apart, tapes))
    if for_caller:
        tapes = [_Preprocessed(t.operations, t.measurements, t.shots) for t in tapes]
    if is_dry_run():  # A plugin's own postprocessing may expect results in a shape of its own.
        return tapes, lambda _: postprocess(qml.device("null.qubit").execute(rewritten))

    def checked(results: ResultBatch) -> Result:
        results = finish(results)
        if steps is STEPS:
            for each, result in zip(rewritten, results, strict=True):
                check_result(each, result, plan.capabilities.name)
        return postprocess(results)

    return tapes, checked


@qml.transform
def _for_drawing(tape: QuantumScript) -> Batch:
    """Show the gates inside our own templates, which the tree device would take whole."""
    whole = Template | WeightedRows
    ops = [
        gate
        for op in tape.operations
        for gate in (decompose(op) if isinstance(op, whole) else [op])
    ]
    return single_tape(tape.copy(operations=ops))


@qml.transform
def _row_by_row(tape: QuantumScript) -> Batch:
    """Split a batch into rows. PennyLane would leave the whole batch in each row's MultiRZ."""
    return (split_rows(tape), stack_rows) if tape.batch_size else single_tape(tape)


class WrapperDevice(Device):
    """Wraps the device `target`. With a `stream`, each job gets a new seed from that generator.

    If the QNode is `ours`, its circuits take all the steps. Otherwise they are counted and checked.
    """

    def __init__(
        self,
        target: Device,
        plan: Plan,
        stream: np.random.Generator | None = None,
        ours: bool = False,
    ) -> None:
        # Device.__init__ would replace the target's tracker; all its state is forwarded instead.
        self.target, self.plan, self.stream, self.ours = target, plan, stream, ours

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
    execute_and_compute_jvp = _forward("execute_and_compute_jvp")
    execute_and_compute_vjp = _forward("execute_and_compute_vjp")

    @locked
    def execute(
        self, circuits: Sequence[QuantumScript], execution_config: Config = None
    ) -> ResultBatch:
        capabilities = self.plan.capabilities
        count_jobs(lambda: jobs_of(self.target, capabilities, circuits))
        if is_dry_run():
            return qml.device("null.qubit").execute(circuits)
        warn_of_jobs(self.target, capabilities, circuits)
        by_device = bool(
            execution_config and execution_config.gradient_method in ("backprop", "adjoint")
        )
        with_gradient = by_device and any(t.trainable_params for t in circuits)
        warn_if_slow(self.target, capabilities, circuits, with_gradient)
        if self.plan.one_job:
            with self.plan.draws.undone_on_failure(self.plan.rng):
                return self.target.execute(circuits, execution_config)
        if self.stream is None or not any(circuit.shots for circuit in circuits):
            return self.target.execute(circuits, execution_config)
        results = (
            for_one_job(self.target, capabilities.seeding, self.stream).execute(
                job, execution_config
            )
            for job in split_into_jobs(self.target, circuits)
        )
        return tuple(result for job in results for result in job)

    @locked
    def execute_and_compute_derivatives(
        self, circuits: Sequence[QuantumScript], execution_config: Config = None
    ) -> tuple[ResultBatch, ResultBatch]:
        warn_if_slow(self.target, self.plan.capabilities, circuits, with_gradient=True)
        return self.target.execute_and_compute_derivatives(circuits, execution_config)

    @locked
    def compute_vjp(
        self,
        circuits: Sequence[QuantumScript],
        cotangents: ResultBatch,
        execution_config: Config = None,
    ) -> ResultBatch:
        if execution_config and isinstance(execution_config.gradient_method, Transform):
            return hadamard_batch.vjp(self, circuits, cotangents, execution_config)
        return self.target.compute_vjp(circuits, cotangents, execution_config)

    @locked
    def preprocess_transforms(self, execution_config: Config = None) -> qml.CompilePipeline:
        config, plan = unguarded(execution_config), self.plan
        if config and config.gradient_method == "backprop":
            plan = replace(plan, backprop=True)
        onward = self.target.preprocess_transforms(config)
        if unbatches := qml.transforms.broadcast_expand in onward:
            onward = qml.CompilePipeline(_row_by_row) + onward
        # `qml.execute` always passes a configuration. Without one, the caller gets the tapes.
        steps, for_caller = STEPS if self.ours else STEPS_FOR_ANY_QNODE, execution_config is None
        pipeline = qml.CompilePipeline(
            _enter(steps=steps, plan=plan, onward=onward, for_caller=for_caller)
        )
        if unbatches:
            # This transform finds no batch left, but its presence tells `jax.vmap` to send none.
            pipeline.add_transform(qml.transforms.broadcast_expand)
        return pipeline

    @locked
    def setup_execution_config(
        self, config: Config = None, circuit: Circuit = None
    ) -> ExecutionConfig:
        found = self.target.setup_execution_config(unguarded(config), _preview(circuit))
        if not isinstance(found.gradient_method, Transform):
            return found
        if self.ours and (batched := hadamard_batch.batch_config(found, self.plan, circuit)):
            return batched
        guard = self._guard(found)
        method = guarded(guard)
        if self.plan.one_job and guard.first_order:
            method = in_one_job(method, self)
        return replace(found, gradient_method=method)

    def _guard(self, config: ExecutionConfig) -> Guard:
        """Return the guard for the transform in `config`, with what the target has asked of it."""
        method, plan = config.gradient_method, self.plan
        if isinstance(method, GuardedGradient):
            guard = replace(method.guard, device=None) if plan.keeps_user_gates else method.guard
        else:
            guard = Guard(method, first_order=config.derivative_order == 1)
        # The voters of a first derivative have equal slopes, unless the noise tells them apart.
        are_alike = guard.first_order and plan.copies_alike
        voters = through_one_voter if are_alike else through_all_voters
        return replace(guard, open_votes=voters, reuses_qubits=bool(plan.reuse))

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
        # To answer, a device may try to decompose a traced gate.
        supports = self.target.supports_derivatives
        return bool(unless_untraceable(supports, config, _preview(circuit), also=(ValueError,)))

    @locked
    def supports_jvp(self, execution_config: Config = None, circuit: Circuit = None) -> bool:
        return self.target.supports_jvp(execution_config, _preview(circuit))

    @locked
    def supports_vjp(self, execution_config: Config = None, circuit: Circuit = None) -> bool:
        return self.target.supports_vjp(execution_config, _preview(circuit))


def plan_of(device: Device) -> Plan:
    """Return the plan of one of our QNodes' devices, and for any other the plan with no noise."""
    return device.plan if isinstance(device, WrapperDevice) else Plan()
