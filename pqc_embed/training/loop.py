"""Defines `train`, the loop that runs an optimizer until one of its stopping conditions is met."""

import copy
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from os import PathLike
from typing import cast

import numpy as np
import pennylane as qml

from pqc_embed import _checks
from pqc_embed._compat.qnode_internals import as_subclass
from pqc_embed._compat.queue_lock import interruptible, locked
from pqc_embed._display import progress_bar
from pqc_embed._types import Array, CostFunction, Optimizer, Weights
from pqc_embed.frontend.capabilities import lookup
from pqc_embed.frontend.plan import Plan
from pqc_embed.frontend.qnode import LockedQNode
from pqc_embed.frontend.resource_counter import OutOfShotsError
from pqc_embed.frontend.wrapper_device import WrapperDevice
from pqc_embed.training.batch_evaluation import one_number
from pqc_embed.training.batch_stepper import BatchStepper
from pqc_embed.training.cans import CANSStepper
from pqc_embed.training.checkpoint import Checkpoint, Snapshot
from pqc_embed.training.cobyla import COBYLAStepper
from pqc_embed.training.frugal import FrugalStepper
from pqc_embed.training.minibatches import Minibatches
from pqc_embed.training.optimizers import PLANNING, DefaultRate, Stepper
from pqc_embed.training.result import Entry, TrainingResult, attach_result
from pqc_embed.training.schedule import LearningRate, Schedule
from pqc_embed.training.shot_budget import ShotBudget
from pqc_embed.training.spsa import QNSPSAStepper, SPSAStepper

# A first step that moves no weight by this much counts as stalled. The rounding error in a gradient
# that should be zero moves Adam by less than this.
_STALL_TOLERANCE = 1e-10
# A schedule that warms up from a lower rate than this may well begin with a smaller step.
_LEAST_RATE = 1e-6
_DEFAULT_STEPS = 300
_DEFAULT_RATE = DefaultRate(0.01)
_BATCH_STEPPERS: dict[str, type[BatchStepper]] = {
    "frugal": FrugalStepper,
    "icans": CANSStepper,
    "gcans": CANSStepper,
    "spsa": SPSAStepper,
    "qnspsa": QNSPSAStepper,
    "cobyla": COBYLAStepper,
}


def with_counting(cost: CostFunction) -> CostFunction:
    """Return a copy of a QNode whose circuits and shots are counted, or any other cost as it is."""
    if not isinstance(cost, qml.QNode):
        return cost
    # Training uses a copy because a QNode keeps its last tape, and a traced tape would make the
    # user's QNode impossible to pickle.
    qnode: qml.QNode = copy.copy(cost)
    if type(qnode) is qml.QNode:
        qnode = as_subclass(qnode, LockedQNode)
    device = qnode.device
    if not isinstance(device, WrapperDevice):
        device = WrapperDevice(device, Plan(lookup(device)))
    # The plan carries the QNode's shots because `qml.QNSPSAOptimizer` leaves the shots off its
    # overlap circuits, which would otherwise be exact and not counted against the shot budget.
    plan = replace(device.plan, shots=qnode.shots)
    qnode.device = WrapperDevice(device.target, plan, device.stream, device.ours)
    return qnode


def _stalled(history: list[Entry]) -> bool:
    """Return whether the first step of an exact run left the weights where they were."""
    return (
        len(history) == 2
        and not history[1].shots  # A sampled gradient can be zero by chance.
        and not history[1].rate < _LEAST_RATE
        and np.abs(history[1].weights - history[0].weights).max() < _STALL_TOLERANCE
    )


@dataclass(frozen=True, kw_only=True)
class _Settings:
    """The arguments of `train` that say how to train."""

    optimizer: Optimizer
    learning_rate: LearningRate
    steps: int | None
    max_shots: int | None
    target_cost: float | None = None
    callback: Callable[[int, Array, float], bool | None] | None = None
    progress: bool = False
    checkpoint: str | PathLike[str] | None = None
    batch_size: int | None = None
    validation: CostFunction | None = None
    patience: int | None = None

    def __post_init__(self) -> None:
        remedies = {
            "callback": "Pass a function (step, weights, cost).",
            "validation": "Pass a function of the weights, such as pe.cost_qnode(ansatz, other).",
        }
        for name, remedy in remedies.items():
            _checks.instance(name, getattr(self, name), Callable | None, remedy)
        if self.patience is None:
            return
        _checks.integer("patience", self.patience)
        if self.validation is None:
            raise ValueError(
                f"`patience` needs a `validation` cost to watch, got {self.patience} without one. "
                "Pass validation=pe.cost_qnode(ansatz, held_out), or the cost itself."
            )


class _Run:
    """One run of training. Each step moves the weights, and then measures the cost there.

    Attributes:
        history: An entry for the start, and one for each finished step.
        move: Returns the next weights. The first move leads to the start.
        reserve: The shots that the latest measurement of the cost and its validation took.
        best: The step with the lowest validation cost.
        state: What a checkpoint must hold, beside the history, to go on from the latest entry.
    """

    def __init__(self, cost: CostFunction, weights: Weights, settings: _Settings) -> None:
        remedy = "Pass a QNode, such as pe.cost_qnode(ansatz, data)."
        _checks.instance("cost", cost, Callable, remedy)
        steps, target = settings.steps, settings.target_cost
        self.settings = settings
        self.steps = None if steps is None else _checks.integer("steps", steps, minimum=0)
        self.budget = ShotBudget(settings.max_shots)
        self.target = -np.inf if target is None else _checks.number("target_cost", target)
        start = np.array(_checks.finite_array("weights", weights))
        if self.steps and not self.budget.limited:
            n_bytes, remedy = 2 * self.steps * start.nbytes, "Take fewer `steps` at a time."
            _checks.fits_in_memory(f"The history of {self.steps} steps", n_bytes, remedy)

        cost, size = with_counting(cost), settings.batch_size
        self.validation = settings.validation and with_counting(settings.validation)
        self.batches = None if size is None else Minibatches(cost, size, start)
        if target is not None and self.batches and self.batches.are_parts:
            raise ValueError(
                f"`target_cost` must be None with `batch_size`, since one lucky minibatch would "
                f"reach it, got {target}. Stop by `patience`, or by a `callback`."
            )
        self.schedule = Schedule(settings.optimizer, settings.learning_rate)
        optimizer = self.schedule.optimizer
        rate = None if isinstance(settings.learning_rate, DefaultRate) else settings.learning_rate
        self.stepper = (
            _BATCH_STEPPERS[optimizer](optimizer, cost, start, self.budget, cast(float, rate))
            if isinstance(optimizer, str) and optimizer in _BATCH_STEPPERS
            else Stepper(cost, optimizer, start)
        )
        self.file, self.history = None, list[Entry]()
        if (path := settings.checkpoint) is not None:
            size = self.batches.size if self.batches else None
            self.file = Checkpoint(path, self.stepper, start, self.validation, size)
            self.history = self.file.resume(self.schedule.rate, self.steps)
        self.best = int(np.argmin([entry.validation for entry in self.history] or [0]))
        self.budget.spent = int(sum(entry.shots for entry in self.history))
        self.move: Callable[[], Array] = start.copy
        self.reserve = 0
        self.state = self._snapshot()

    def finish(self) -> TrainingResult:
        """Train to the end. Ctrl-C returns the run so far, and any other error carries it."""
        history = self.history
        if self.steps is not None and len(history) > self.steps:
            return self._result(history[: self.steps + 1], "steps")
        try:
            reason = self._take_steps()
        except KeyboardInterrupt:
            if not history:
                raise
            reason = "interrupted"
        except Exception as error:
            if history:
                note = f"The {len(history) - 1} finished steps are in this error's `result`."
                attach_result(error, self._result(history, "error"), note)
            raise
        return self._result(history, reason)

    def _result(self, history: list[Entry], reason: str) -> TrainingResult:
        return TrainingResult.from_history(
            history, reason, bool(self.batches and self.batches.are_parts)
        )

    def _take_steps(self) -> str:
        """Take steps, and return the reason to stop."""
        history, progress = self.history, self.settings.progress
        try:
            with interruptible():
                reason = self._resume() if history else None
                with locked(progress_bar)(self.steps, max(0, len(history) - 1), progress) as bar:
                    while reason is None:
                        self._step()
                        if progress:
                            bar.set_postfix_str(f"cost={history[-1].cost:.6f}", refresh=False)
                            bar.update(len(history) - 1 - bar.n)
                        reason = self._reason_to_stop()
            return reason
        except OutOfShotsError:
            if not history:
                raise self.budget.too_small() from None
            self._book_to_latest_entry()
            return "max shots"
        finally:
            self.stepper.close()
            if self.file:
                self.file.flush()

    def _resume(self) -> str | None:
        """Find the move that follows a checkpoint's history, and return any reason to stop."""
        latest, can_go_on = self.history[-1], self._can_afford(1)
        if can_go_on:
            self._choose_rows(len(self.history) - 1, latest.weights)
            with self.budget.spending() if self.budget.limited else nullcontext() as spent:
                self.move = self.stepper.resume(latest.weights)
            # Under a limit, the run pays for measuring the cost again.
            if spent and spent.circuits:
                self.reserve = spent.shots
                self._book_to_latest_entry()
                can_go_on = self._can_afford(1)
        if latest.cost > self.target and can_go_on:
            return "patience" if self._is_out_of_patience() else None
        if self.file and len(self.history) in self.file.changes:
            raise self.file.refusal()
        return "target cost" if latest.cost <= self.target else "max shots"

    @staticmethod
    def _validate(validation: CostFunction, weights: Array) -> float:
        try:
            value = validation(weights.copy())
        except Exception as error:
            error.add_note("This error is from `validation`.")
            raise
        return one_number(value, "validation")

    def _choose_rows(self, step: int, weights: Array) -> None:
        if self.batches:
            self.stepper.use(self.batches(step), weights)

    def _is_out_of_patience(self) -> bool:
        """A lower rate gets the whole `patience` anew."""
        changes, patience = self.file.changes if self.file else [], self.settings.patience
        since = max([self.best, *(step - 1 for step in changes)])
        return patience is not None and len(self.history) - 1 - since >= patience

    def _step(self) -> None:
        step = len(self.history)
        is_last = step == self.steps or not self._can_afford(2)
        self.schedule.prepare(max(step, 1))
        # The move must leave enough shots to measure the cost at the new weights, since a move is
        # of no use without that cost.
        with self.budget.spending(self.reserve):
            weights = self.move()
        if not np.isfinite(weights).all():
            raise FloatingPointError(
                f"Step {step} made the weights NaN or infinite. Check the cost's gradient, or "
                "lower `learning_rate`."
            )
        held_out = np.nan
        with self.budget.spending() as on_validation:
            if self.validation:
                held_out = self._validate(self.validation, weights)
        self._choose_rows(step, weights)
        before = self._snapshot() if self.stepper.measures_again else None
        with self.budget.spending() as spent:
            value, self.move = self.stepper.begin(weights, is_last)
        self.budget.check_counted()
        self.reserve = spent.shots + on_validation.shots
        entry = Entry(value, weights, 0, 0, held_out, self.schedule.rate(max(step, 1)))
        self.history.append(self.budget.book(entry))
        self.best = step if held_out < self.history[self.best].validation else self.best
        if self.file:
            self.state = before or self._snapshot()
            self.file.record(self.history, self.state)

    def _reason_to_stop(self) -> str | None:
        step, latest, callback = len(self.history) - 1, self.history[-1], self.settings.callback
        answer = callback(step, latest.weights.copy(), latest.cost) if callback and step else None
        if latest.cost <= self.target:
            return "target cost"
        if isinstance(answer, bool | np.bool_) and answer:
            return "callback"
        if self.stepper.has_converged:
            return "converged"
        if self.stepper.measures_again and not self.batches and _stalled(self.history):
            return "stalled"
        if step == self.steps:
            return "steps"
        if self._is_out_of_patience():
            return "patience"
        return None if self._can_afford(1) else "max shots"

    def _can_afford(self, n_steps: int) -> bool:
        if not (self.budget.limited and self.history):
            return True
        entries = self.history[:1] + self.history[max(1, len(self.history) - 2) :]
        step_shots = self.stepper.next_shots([entry.shots for entry in entries])
        # Shots that the latest measurement already spent on the next gradient count as credit.
        return n_steps * step_shots <= self.budget.left + round(self.stepper.ahead * self.reserve)

    def _book_to_latest_entry(self) -> None:
        self.history[-1] = self.budget.book(self.history[-1])
        if self.file:
            self.file.record(self.history, self.state)

    def _snapshot(self) -> Snapshot:
        return self.file.snapshot() if self.file else {}


def train(
    cost: CostFunction,
    weights: Weights,
    optimizer: Optimizer = "adam",
    learning_rate: LearningRate = _DEFAULT_RATE,
    steps: int | None = None,
    *,
    max_shots: int | None = None,
    target_cost: float | None = None,
    callback: Callable[[int, Array, float], bool | None] | None = None,
    progress: bool = True,
    checkpoint: str | PathLike[str] | None = None,
    batch_size: int | None = None,
    validation: CostFunction | None = None,
    patience: int | None = None,
) -> TrainingResult:
    """Minimise `cost` from `weights`. Ctrl-C returns the run so far, with a warning.

    Any other exception carries the run so far as its attribute `result`.

    Args:
        cost: A QNode, or a function of QNodes, from weights to one number.
        weights: Where to start: a list or an array, which is left as it is.
        optimizer: "adam", "gradient-descent", "rotosolve", "frugal", one of the baselines "icans",
            "gcans", "spsa", "qnspsa" and "cobyla", or a PennyLane optimizer object. "frugal",
            "icans" and "gcans" need `max_shots` and a QNode with shots, whose number they choose.
        learning_rate: The step size of "adam" and "gradient-descent", or a schedule: a function of
            the step, counted from 1, which also sets an optimizer object's `stepsize`. The
            baselines but "cobyla" take a number, and by default choose one that suits the cost.
        steps: The most steps to take: by default 300, or as many as `max_shots` pays for if the
            optimizer needs that. A Rotosolve step moves every weight once.
        max_shots: The most shots to spend in all. A step that would exceed it is not taken.
        target_cost: Stop as soon as the cost is at or below this.
        callback: Called as `callback(step, weights, cost)` after each step, counted from 1.
            It stops the run by returning True.
        progress: Whether to show a progress bar.
        checkpoint: A file to keep the run in. If it exists, the run resumes from it, at the same
            `learning_rate` or a lower one.
        batch_size: The rows in each step, for a QNode from `cost_qnode`. By default, all.
        validation: A function from weights to one number, such as the cost of other rows. It is
            measured after each step, and its circuits and shots count as the run's.
        patience: Stop once this many steps have brought no lower validation cost.

    >>> import pqc_embed as pe
    >>> ansatz = pe.Hierarchical(1)
    >>> cost = pe.cost_qnode(ansatz, pe.Dataset([[0.1], [1.4]], [1, 0]))
    >>> result = pe.train(cost, ansatz.initial_weights(0), "rotosolve", steps=5, progress=False)
    >>> print(f"{result.costs[-1]:.2f}")
    0.02
    """
    if steps is None and optimizer not in PLANNING:
        steps = _DEFAULT_STEPS
    settings = _Settings(
        optimizer=optimizer,
        learning_rate=learning_rate,
        steps=steps,
        max_shots=max_shots,
        target_cost=target_cost,
        callback=callback,
        progress=progress,
        checkpoint=checkpoint,
        batch_size=batch_size,
        validation=validation,
        patience=patience,
    )
    result = _Run(cost, weights, settings).finish()
    if result.stop_reason == "stalled":
        warnings.warn(
            "Training cannot move: the gradient is zero at the starting weights. Unless they "
            "are a minimum already, start from ansatz.initial_weights(seed).",
            stacklevel=2,
        )
    elif result.stop_reason == "interrupted":
        done = result.steps if steps is None else f"{result.steps} of {steps}"
        remedy = "pass its `weights` to `train`"
        if checkpoint is not None:
            remedy = "repeat the call, with the same starting `weights` and `checkpoint`,"
        warnings.warn(
            f"Training was interrupted after {done} steps. The result holds the "
            f"run so far; {remedy} to go on.",
            stacklevel=2,
        )
    return result


def train_quietly(
    cost: CostFunction,
    weights: Weights,
    optimizer: Optimizer,
    steps: int | None,
    rate: float | None = None,
    max_shots: int | None = None,
) -> TrainingResult:
    """Train as one part of a larger job, with no progress bar and no warnings.

    Ctrl-C raises `KeyboardInterrupt`, so that it ends the whole job and not only this run.
    """
    settings = _Settings(
        optimizer=optimizer, learning_rate=rate or _DEFAULT_RATE, steps=steps, max_shots=max_shots
    )
    result = _Run(cost, weights, settings).finish()
    if result.stop_reason == "interrupted":
        stop = KeyboardInterrupt()
        attach_result(stop, result)
        raise stop
    return result
