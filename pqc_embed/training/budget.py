"""Finds the wires, circuits, shots and jobs that training or prediction will need.

The counts come from a dry run, in which circuits are counted but none is sent to the device.
"""

import copy
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import inf, isnan, prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pennylane import QNode
from pennylane.workflow import construct_batch

from pqc_embed import _checks
from pqc_embed._compat.queue_lock import locked
from pqc_embed._display import Tabular
from pqc_embed._types import Array, DeviceLike, GradientMethod, Optimizer, Reuse
from pqc_embed.circuits.ansatz import Ansatz
from pqc_embed.circuits.cost_and_model_circuits import CostCircuit, ModelCircuit
from pqc_embed.frontend.builders import cost_qnode
from pqc_embed.frontend.capabilities import capabilities_of
from pqc_embed.frontend.resource_counter import ResourceCounter, counting
from pqc_embed.frontend.wrapper_device import WrapperDevice
from pqc_embed.gradients.hadamard import hadamard_test
from pqc_embed.gradients.methods import needs_ancilla
from pqc_embed.training.arguments import as_array, with_one_argument
from pqc_embed.training.loop import train_quietly, with_counting
from pqc_embed.training.optimizers import BASELINES


@dataclass(frozen=True, repr=False)
class Budget(Tabular):
    """What a training run needs and spends.

    Attributes:
        wires: The wires that the device must have, after any reuse.
        circuits: The number of distinct circuits. A circuit over the whole dataset counts once.
        shots: The total number of shots.
        jobs: The jobs that the device is sent. On Braket, these are its tasks.
        price: That of the shots, in US dollars, or None if the chip lists none. It leaves out the
            fee for each task, which no chip lists.
        seconds: About how long the jobs use the chip, or None if it does not say. IBM bills these.
    """

    wires: int
    circuits: int
    shots: int
    jobs: int
    price: float | None = None
    seconds: float | None = None

    def _table(self) -> tuple[str, list[list[str]]]:
        forms = {"price": "${:,.2f}, and a fee a job", "seconds": "{:,.1f}"}
        known = ((name, value) for name, value in vars(self).items() if value is not None)
        return "Budget", [[name, forms.get(name, "{:,}").format(value)] for name, value in known]


def _counts(counter: ResourceCounter) -> Array:
    return np.array([counter.circuits, counter.shots, counter.jobs, counter.seconds], float)


def _priced(qnode: QNode, wires: int, counts: Array) -> Budget:
    *whole, seconds = counts.tolist()
    (circuits, shots, jobs), price = map(round, whole), capabilities_of(qnode.device.target).price
    total = None if price is None else price * shots
    return Budget(wires, circuits, shots, jobs, total, None if isnan(seconds) else seconds)


@contextmanager
def _dry_run(qnode: QNode) -> Iterator[ResourceCounter]:
    """Count what the QNode would send, and then restore the state of its random generator."""
    bit_generator = qnode.device.plan.rng.bit_generator
    state = bit_generator.state
    try:
        # Under a limit, each basis of a sum counts as the circuit that it is.
        with counting(dry_run=True, limit=None if qnode.device.ours else inf) as counter:
            yield counter
    finally:
        bit_generator.state = state


def _training_counts(
    qnode: QNode, optimizer: Optimizer, steps: int, weights: Array | None = None
) -> Array:
    """Return what a run spends, extrapolated from dry runs of 0 and 1 steps."""
    weights = qnode.func.ansatz.initial_weights(0) if weights is None else weights

    def spent(n_steps: int) -> Array:
        with _dry_run(qnode) as counter:
            train_quietly(qnode, weights, copy.deepcopy(optimizer), n_steps)
        return _counts(counter)

    start = spent(0)
    return start + steps * (spent(1) - start) if steps else start


def _wires_needed(qnode: QNode) -> int:
    ancillas = qnode.execute_kwargs["max_diff"] * needs_ancilla(qnode.diff_method)
    plan, circuit = qnode.device.plan, qnode.func
    return (
        plan.reuse
        or plan.cut
        or (len(circuit.model_wires) if plan.one_copy else circuit.width) + ancillas
    )


def _prediction_budget(qnode: QNode, rows: int | ArrayLike | None) -> Budget:
    quantum_function: ModelCircuit = qnode.func
    if rows is None:
        raise TypeError(
            "`rows` must be given with a model's QNode, got None. Pass, say, rows=100. For a "
            "training run, pass a QNode from `cost_qnode`."
        )
    if not np.ndim(rows):
        shape = _checks.integer("rows", rows), quantum_function.ansatz.n_qubits
        _checks.fits_in_memory(
            f"A budget for {rows:,} rows", 64 * prod(shape), "Scale a smaller one."
        )
        rows = np.full(shape, 0.5)
    with _dry_run(qnode) as counter:
        qnode(np.array(quantum_function.ansatz.initial_weights(0)), rows)
    plan = qnode.device.plan
    wires = (
        plan.reuse
        or plan.cut
        or len(quantum_function.model_wires if plan.one_copy else quantum_function.wires)
    )
    return _priced(qnode, wires, _counts(counter))


def _budget_of_any(qnode: QNode, weights: object, optimizer: Optimizer, steps: int) -> Budget:
    if weights is None:
        raise TypeError(
            "`weights` must be given with a QNode that is not from `cost_qnode` or `model_qnode`, "
            "got None. Pass its arguments, as in pe.budget(qnode, weights, steps=100)."
        )
    qnode = with_counting(with_one_argument(qnode, weights))
    start = as_array(qnode, weights)
    tapes, _ = locked(construct_batch)(qnode, level="user")(start)
    ancillas = qnode.execute_kwargs["max_diff"] * needs_ancilla(qnode.diff_method)
    wires = max(len(tape.wires) for tape in tapes) + ancillas * bool(steps)
    return _priced(qnode, wires, _training_counts(qnode, optimizer, steps, start))


def _check_qnode_arguments(allowed: str, **others: object) -> None:
    """Raise unless the `others` are all at their defaults."""
    for name, value in others.items():
        default = inspect.signature(budget).parameters[name].default
        if value is not default and not (isinstance(value, str | int) and value == default):
            raise ValueError(
                f"`{name}` must be left out with a QNode, which has its own, got {value!r}. "
                f"Pass only {allowed}."
            )


def budget(
    ansatz: Ansatz | QNode,
    data: Any = None,
    cost: str = "cnot",
    encoding: str = "mixed",
    *,
    diff_method: GradientMethod = hadamard_test,
    shots: int | None = None,
    optimizer: Optimizer = "adam",
    steps: int = 300,
    gradient_kwargs: dict[str, Any] | None = None,
    device: DeviceLike | None = None,
    reuse: Reuse = "auto",
    rows: int | ArrayLike | None = None,
    weights: Any = None,
) -> Budget:
    """Return the wires, circuits, shots and jobs that `train` would take, running no circuit.

    The arguments are those of `cost_qnode` and `train`. Without a `device`, the budget is for an
    ideal device of any size. On a simulator, a job is a batch of circuits. In place of the ansatz
    and its settings, you can pass a QNode from any `cost_qnode`, with only `optimizer` and `steps`.

    For the budget of predictions, pass a QNode from any `model_qnode`, with only `rows`: their
    number, or the rows themselves. If the model votes, the budget's `shots` counts each run of it.

    Any other QNode, such as a VQE's, needs its `weights`, which may come second in place of `data`.
    With steps=0, the budget is that of one call.

    >>> import pqc_embed as pe
    >>> pe.budget(pe.Hierarchical(2), pe.Dataset([[0, 1]], [1]), shots=100, steps=50)
    Budget
      wires     4
      circuits  501
      shots     50,100
      jobs      101
    """
    if optimizer == "frugal":
        raise ValueError(
            "`optimizer` cannot be 'frugal' in a budget: it chooses its circuits as it goes. It "
            "spends the `max_shots` that `train` is given, in one batch a step."
        )
    if optimizer in BASELINES:
        raise ValueError(
            f"`optimizer` cannot be {optimizer!r} in a budget, since its steps differ. Limit its "
            "run with `max_shots`."
        )
    steps = _checks.integer("steps", steps, minimum=0)
    options: dict[str, Any] = {
        "cost": cost,
        "diff_method": diff_method,
        "shots": shots,
        "gradient_kwargs": gradient_kwargs,
        "reuse": reuse,
    }
    is_ours = isinstance(getattr(ansatz, "device", None), WrapperDevice) and isinstance(
        getattr(ansatz, "func", None), CostCircuit | ModelCircuit
    )
    if isinstance(ansatz, QNode) and not is_ours:
        weights, data = (data, None) if weights is None else (weights, data)
        unused: dict[str, object] = {
            "data": data,
            "encoding": encoding,
            "device": device,
            "rows": rows,
        }
        _check_qnode_arguments("`weights`, `optimizer` and `steps`", **unused, **options)
        return _budget_of_any(ansatz, weights, optimizer, steps)
    if weights is not None:
        raise ValueError(
            "`weights` must be left out with an ansatz or one of our QNodes, whose budget does not "
            f"depend on them, got {np.shape(weights)} of them. Remove the argument."
        )
    if isinstance(ansatz, QNode) and isinstance(ansatz.func, ModelCircuit):
        unused = {"optimizer": optimizer, "steps": steps, "encoding": encoding, "device": device}
        _check_qnode_arguments("`rows`", data=data, **unused, **options)
        return _prediction_budget(ansatz, rows)
    if rows is not None:
        raise ValueError(
            f"`rows` must be left out for a cost, which has its dataset, got {rows!r}. For "
            "predictions, pass a QNode from `model_qnode`."
        )
    if isinstance(ansatz, QNode):
        allowed = "`optimizer` and `steps`"
        _check_qnode_arguments(allowed, data=data, encoding=encoding, device=device, **options)
        return _priced(ansatz, _wires_needed(ansatz), _training_counts(ansatz, optimizer, steps))
    if not isinstance(ansatz, Ansatz):
        raise TypeError(
            f"`ansatz` must be an ansatz or a QNode, got {type(ansatz).__name__}. For a fitted "
            "estimator, pass `model.cost_qnode(X, y)`."
        )
    if data is None:
        raise TypeError("`data` must be given with an ansatz, got None. Pass a pe.Dataset.")
    options["device"] = "null.qubit" if device is None else device
    qnode = cost_qnode(ansatz, data, encoding=encoding, **options)
    wires = _wires_needed(qnode)
    if not (qnode.device.plan.capabilities.jobs or qnode.device.plan.one_copy or ansatz.reupload):
        # Without paid jobs or re-uploading, the counts do not depend on the rows, so a dry run on
        # one row gives the same answer sooner.
        qnode = cost_qnode(ansatz, data.with_equal_weights([0]), **options)
    return _priced(qnode, wires, _training_counts(qnode, optimizer, steps))
