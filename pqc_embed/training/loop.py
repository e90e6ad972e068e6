"""Defines `train`, the loop that runs an optimizer until one of its stopping conditions is met."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from os import PathLike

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
from pqc_embed.training.checkpoint import Checkpoint
from pqc_embed.training.frugal import FrugalStepper
from pqc_embed.training.optimizers import Stepper, make_optimizer
from pqc_embed.training.result import Entry, TrainingResult
from pqc_embed.training.shot_budget import ShotBudget

# A first step that moves no weight by this much counts as stalled. The rounding error in a gradient
# that should be zero moves Adam by less than this.
_STALL_TOLERANCE = 1e-10
_DEFAULT_STEPS = 300


def _with_counting(cost: CostFunction) -> CostFunction:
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
        and np.abs(history[1].weights - history[0].weights).max() < _STALL_TOLERANCE
    )


def train(
    cost: CostFunction,
    weights: Weights,
    optimizer: Optimizer = "adam",
    learning_rate: float = 0.01,
    steps: int | None = None,
    *,
    max_shots: int | None = None,
    target_cost: float | None = None,
    callback: Callable[[int, Array, float], bool | None] | None = None,
    progress: bool = True,
    checkpoint: str | PathLike[str] | None = None,
) -> TrainingResult:
    """Minimise `cost` from `weights`. Ctrl-C returns the run so far, with a warning.

    Any other exception carries the run so far as its attribute `result`.

    Args:
        cost: A QNode, or a function of QNodes, from weights to one number.
        weights: Where to start: a list or an array, which is left as it is.
        optimizer: "adam", "gradient-descent", "rotosolve", "frugal" or a PennyLane optimizer
            object. "frugal" needs `max_shots` and a QNode with shots, whose number it chooses.
        learning_rate: The step size of "adam" and "gradient-descent". An optimizer object has
            its own.
        steps: The most steps to take: by default 300, or for "frugal" as many as `max_shots`
            pays for. A Rotosolve step moves every weight once.
        max_shots: The most shots to spend in all. A step that would exceed it is not taken.
        target_cost: Stop as soon as the cost is at or below this.
        callback: Called as `callback(step, weights, cost)` after each step, counted from 1.
            It stops the run by returning True.
        progress: Whether to show a progress bar.
        checkpoint: A file to keep the run in. If it exists, the run resumes from it.

    >>> import pqc_embed as pe
    >>> ansatz = pe.Hierarchical(1)
    >>> cost = pe.cost_qnode(ansatz, pe.Dataset([[0.1], [1.4]], [1, 0]))
    >>> result = pe.train(cost, ansatz.initial_weights(0), "rotosolve", steps=5, progress=False)
    >>> print(f"{result.costs[-1]:.2f}")
    0.02
    """
    if steps is None and optimizer != "frugal":
        steps = _DEFAULT_STEPS
    options = max_shots, target_cost, callback, progress, checkpoint
    result = _run(cost, weights, optimizer, learning_rate, steps, *options)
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
    rate: float = 0.01,
    max_shots: int | None = None,
) -> TrainingResult:
    """Train as one part of a larger job, with no progress bar and no warnings.

    Ctrl-C raises `KeyboardInterrupt`, so that it ends the whole job and not only this run.
    """
    result = _run(cost, weights, optimizer, rate, steps, max_shots, None, None, False, None)
    if result.stop_reason == "interrupted":
        stop = KeyboardInterrupt()
        # The interrupt carries the run so far, as any other exception from training does.
        vars(stop)["result"] = result
        raise stop
    return result


def _run(
    cost: CostFunction,
    weights: Weights,
    optimizer: Optimizer,
    learning_rate: float,
    steps: int | None,
    max_shots: int | None,
    target_cost: float | None,
    callback: Callable[[int, Array, float], bool | None] | None,
    progress: bool,
    checkpoint: str | PathLike[str] | None,
) -> TrainingResult:
    _checks.instance("cost", cost, Callable, "Pass a QNode, such as pe.cost_qnode(ansatz, data).")
    if callback is not None:
        _checks.instance("callback", callback, Callable, "Pass a function (step, weights, cost).")
    if steps is not None:
        steps = _checks.integer("steps", steps, minimum=0)
    shot_budget = ShotBudget(max_shots)
    target = -np.inf if target_cost is None else _checks.number("target_cost", target_cost)
    weights = np.array(_checks.finite_array("weights", weights))
    if steps and not shot_budget.limited:
        remedy = "Take fewer `steps` at a time."
        _checks.fits_in_memory(f"The history of {steps} steps", 2 * steps * weights.nbytes, remedy)
    cost, optimizer = _with_counting(cost), make_optimizer(optimizer, learning_rate)
    frugal = FrugalStepper(cost, weights, shot_budget) if optimizer == "frugal" else None
    stepper = frugal or Stepper(cost, optimizer, weights)
    file = None if checkpoint is None else Checkpoint(checkpoint, stepper, weights)
    history = file.resume() if file else []
    if steps is not None and len(history) > steps:
        return TrainingResult.from_history(history[: steps + 1], "steps")

    shot_budget.spent = int(sum(entry.shots for entry in history))
    # `reserve` is the number of shots that the latest measurement of the cost took.
    reserve = 0

    def can_afford(n_steps: int) -> bool:
        if not (shot_budget.limited and history):
            return True
        step_shots = stepper.next_shots([entry.shots for entry in (history[0], *history[1:][-2:])])
        # Shots that the latest measurement already spent on the next gradient count as credit.
        return n_steps * step_shots <= shot_budget.left + round(stepper.ahead * reserve)

    def reason_to_stop(step: int) -> str | None:
        answer = callback(step, weights.copy(), history[-1].cost) if callback and step else None
        if history[-1].cost <= target:
            return "target cost"
        if isinstance(answer, bool | np.bool_) and answer:
            return "callback"
        if _stalled(history):
            return "stalled"
        if step == steps:
            return "steps"
        return None if can_afford(1) else "max shots"

    state = file.snapshot() if file else {}

    def advance() -> str:
        """Take steps, and return the reason to stop."""
        nonlocal weights, reserve, state
        reason: str | None = None
        move: Callable[[], Array] = weights.copy
        if file and history:
            if not can_afford(1):
                reason = "max shots"
            elif frugal:
                move = frugal.pending(history[-1].weights)
            elif shot_budget.limited:
                with shot_budget.spending() as spent:
                    move = stepper.begin(history[-1].weights)[1]
                history[-1], reserve = shot_budget.book(history[-1]), spent.shots
                file.record(history, state)
                reason = None if can_afford(1) else "max shots"
            else:
                move = stepper.begin(history[-1].weights)[1]
            reason = "target cost" if history[-1].cost <= target else reason
        with locked(progress_bar)(steps, max(0, len(history) - 1), progress) as bar:
            while reason is None:
                step = len(history)
                last = step == steps or not can_afford(2)
                # The move must leave enough shots to measure the cost at the new weights, since a
                # move is of no use without that cost.
                with shot_budget.spending(reserve):
                    weights = move()
                if not np.isfinite(weights).all():
                    raise FloatingPointError(
                        f"Step {step} made the weights NaN or infinite. Check the cost's "
                        "gradient, or lower `learning_rate`."
                    )
                before = file.snapshot() if file and not frugal else {}
                with shot_budget.spending() as spent:
                    value, move = stepper.begin(weights, last)
                shot_budget.check_counted()
                reserve = spent.shots
                history.append(shot_budget.book(Entry(value, weights, 0, 0)))
                if file:
                    state = before or file.snapshot()
                    file.record(history, state)
                if progress:
                    bar.set_postfix_str(f"cost={value:.6f}", refresh=False)
                    bar.update(step - bar.n)
                reason = reason_to_stop(step)
        return reason

    try:
        try:
            with interruptible():
                reason = advance()
        except OutOfShotsError:
            if not history:
                raise shot_budget.too_small() from None
            history[-1], reason = shot_budget.book(history[-1]), "max shots"
            if file:
                file.record(history, state)
        finally:
            if file:
                file.flush()
    except KeyboardInterrupt:
        if not history:
            raise
        reason = "interrupted"
    except Exception as error:
        if history:
            error.result = TrainingResult.from_history(history, "error")  # type: ignore[attr-defined]
            error.add_note(f"The {len(history) - 1} finished steps are in this error's `result`.")
        raise
    return TrainingResult.from_history(history, reason)
