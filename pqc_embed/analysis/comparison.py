"""Compares gradient methods with the exact gradient, giving each the same total of shots."""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike
from pennylane.exceptions import DeviceError
from pennylane.tape import QuantumScript

from pqc_embed import _checks
from pqc_embed._compat.global_random import with_global_seed
from pqc_embed._compat.queue_lock import locked
from pqc_embed._display import progress_bar
from pqc_embed._types import Array, DeviceLike, Seed, Weights
from pqc_embed.analysis.comparison_table import Record
from pqc_embed.analysis.gradient_methods import Problem, QNodeProblem, check_has_shots
from pqc_embed.analysis.gradient_report import GradientReport
from pqc_embed.analysis.methods import (
    METHODS,
    QNODE_METHODS,
    Method,
    MethodsLike,
    Streams,
    display_names,
    read_method,
    read_methods,
)
from pqc_embed.analysis.parallel import sweep
from pqc_embed.analysis.qnode_variants import (
    Variants,
    may_be_replaced,
    reason,
    stand_in_note,
)
from pqc_embed.circuits.ansatz import Ansatz, check_weights
from pqc_embed.circuits.dataset import Dataset, check_binary
from pqc_embed.circuits.noise import Noise
from pqc_embed.circuits.row_preparation import split_preparation
from pqc_embed.frontend.builders import cost_qnode
from pqc_embed.frontend.capabilities import TREE, lookup
from pqc_embed.frontend.resource_counter import counting
from pqc_embed.lowering.plain_gates import two_qubit_gates
from pqc_embed.training.optimizers import trainable

T = TypeVar("T")
AnyProblem = Problem | QNodeProblem
# This is a method's record and its draws, which are None if it has failed.
Outcome = tuple[Record, Array | None]

_SHOTS = 1000
_NUMERIC_KEYS = (
    *("bias", "bias_error", "variance", "variance_error", "circuits", "shots"),
    *("qubits", "two_qubit_gates", "depth", "seconds"),
)
# Where the tree device draws the gradients, the user's own is timed on this many. It is timed on
# one alone if that takes more than `_LONG_SECONDS`.
_TIMED_DRAWS = 3
_LONG_SECONDS = 1
# Other simulators draw each shot apart. Beyond the first number of shots, which could fill the
# memory, their time is extrapolated from that at the second.
_MOST_TIMED_SHOTS, _SAMPLE_SHOTS = 10**6, 10**4
# Making a replay takes about as long as this many gradients do without one.
_WORTH_A_REPLAY = 10
# A user's method gets the first number of dry runs, or the second if their circuits differ.
_FEWEST_DRY_RUNS, _MOST_DRY_RUNS = 4, 100
# The report points out totals of shots that differ by more than this factor.
_UNEQUAL = 1.2
_HADAMARD_TEST = read_method("hadamard-test")


@locked
def _resources(tape: QuantumScript) -> tuple[int, int, int]:
    """Return a circuit's qubits, two-qubit gates and depth, without the preparation of the rows."""
    gates = list(two_qubit_gates(split_preparation(tape.operations)[1]))
    depth = dict.fromkeys(tape.wires, 0)
    for gate in gates:
        depth |= dict.fromkeys(gate.wires, 1 + max(depth[wire] for wire in gate.wires))
    return len(depth), sum(len(gate.wires) > 1 for gate in gates), max(depth.values())


def _seconds(problem: AnyProblem, method: Method, shots: int, rng: np.random.Generator) -> float:
    """Return the time of one gradient."""
    if shots > _MOST_TIMED_SHOTS:
        few, many = (_seconds(problem, method, n * _SAMPLE_SHOTS, rng) for n in (1, 10))
        return many + max(0, many - few) * (shots / _SAMPLE_SHOTS - 10) / 9
    draw, seconds = problem.sampler(method, shots, rng), list[float]()
    while len(seconds) < _TIMED_DRAWS and sum(seconds) < _LONG_SECONDS:
        began = time.perf_counter()
        draw()
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds))


def _usual_circuits(problem: AnyProblem, method: Method) -> tuple[list[QuantumScript], float]:
    """Return one gradient's circuits, and the mean number of times that it spends its `shots`."""
    circuits = problem.circuits(method)
    if method.is_built_in:
        # On a chip, the shots of a tape may be those of one row. Each circuit still counts once.
        return circuits, len(circuits)
    # A user's method may choose its circuits at random.
    counts = [sum(circuit.shots.total_shots for circuit in circuits)]
    while len(counts) < (_FEWEST_DRY_RUNS if len(set(counts)) == 1 else _MOST_DRY_RUNS):
        again = problem.circuits(method)
        counts.append(sum(circuit.shots.total_shots for circuit in again))
        circuits = circuits or again
    return circuits, float(np.mean(counts)) / method.dry_run_shots


def _measure(
    problem: AnyProblem,
    method: Method,
    rng: np.random.Generator,
    total: int,
    repeats: int,
    exact: Array,
    drawn: Callable[[], object],
) -> Outcome:
    """Draw `repeats` gradients with about `total` shots each. Return their record, and them."""
    circuits, n_circuits = _usual_circuits(problem, method)
    shots = max(1, int(total // n_circuits))
    # A replay is faster than the device itself, so it is not used where it would be timed.
    draw = problem.sampler(method, shots, rng, problem.stands_in and repeats > _WORTH_A_REPLAY)
    gradients, seconds, spent = [], [], []
    for _ in range(repeats):
        began = time.perf_counter()
        gradient, counter = draw()
        seconds.append(time.perf_counter() - began)
        gradients.append(gradient.ravel())
        spent.append((counter.circuits, counter.shots))
        drawn()
    if problem.stands_in:
        seconds = [_seconds(problem.on_own_device(), method, shots, rng)]
    mean = np.mean(gradients, axis=0)
    squares = np.sum((gradients - mean) ** 2, axis=1) * repeats / (repeats - 1)
    qubits, two_qubit_gates, depth = np.max([_resources(c) for c in circuits], axis=0).tolist()
    # A user's method may spend more on one gradient than on another.
    usual = [int(x) if x.is_integer() else x for x in np.mean(spent, axis=0).tolist()]
    record: Record = {
        "method": method.label,
        "bias": float(np.linalg.norm(mean - exact.ravel())),
        "bias_error": float(np.sqrt(squares.mean() / repeats)),
        "variance": float(squares.mean()),
        "variance_error": float(squares.std(ddof=1) / np.sqrt(repeats)),
        "circuits": usual[0],
        "shots": usual[1],
        "qubits": qubits,
        "two_qubit_gates": two_qubit_gates,
        "depth": depth,
        "seconds": float(np.median(seconds)),
        "shifts": "weights" if method.shifts_weights else "gates",
        "reason": None,
    }
    return record, np.reshape(gradients, (repeats, *exact.shape))


def _seeded(method: Method, rng: np.random.Generator, function: Callable[[], T]) -> T:
    """Call a function that runs the method. A user's may draw from NumPy's global generator."""
    return function() if method.is_built_in else with_global_seed(rng, function)


def _blank(label: str, why: str) -> Record:
    return {"method": label, **dict.fromkeys(_NUMERIC_KEYS, np.nan), "shifts": None, "reason": why}


def _outcome(method: Method, rng: np.random.Generator, measure: Callable[[], Outcome]) -> Outcome:
    try:
        return _seeded(method, rng, measure)
    except Exception as error:
        return _blank(method.label, f"It failed. {reason(error)}"), None


def _measure_all(
    cases: Sequence[tuple[AnyProblem, Method]],
    total: int,
    repeats: int,
    exact: Array,
    seed: Seed,
    n_jobs: int | None,
    progress: bool,
) -> dict[str, Outcome]:
    """Return the record and the draws of each method, or after Ctrl-C of each that has finished."""
    streams, found = Streams(seed, METHODS), {}
    is_here = n_jobs in (None, 1)
    with progress_bar(len(cases) * repeats, 0, progress, "gradient", "comparing gradients") as bar:
        settings = total, repeats, exact, bar.update if is_here else lambda: None

        def keep(result: Outcome) -> None:
            found[str(result[0]["method"])] = result
            bar.update(0 if is_here else repeats)

        calls = []
        for problem, method in cases:
            rng = streams[method.label]
            calls.append((method, rng, partial(_measure, problem, method, rng, *settings)))
        try:
            sweep(_outcome, calls, n_jobs, keep)
        except KeyboardInterrupt:
            if not found:
                raise
            warnings.warn(
                "The comparison was interrupted. The report holds the methods that had finished.",
                stacklevel=4,
            )
    return found


def _report(
    exact: Array,
    methods: Sequence[Method],
    refusals: dict[str, str],
    found: dict[str, Outcome],
    cases: Sequence[tuple[AnyProblem, Method]],
    variants: Variants,
) -> GradientReport:
    notes, n_gates = [], variants.n_gate_parameters()
    if any(problem.stands_in for problem, _ in cases):
        name = lookup(variants.device).name
        notes += [stand_in_note(name), f"The seconds are timed on {name}."]
    if n_gates > exact.size:
        notes.append(
            f"{n_gates:,} gates share the {exact.size:,} weights. SPSA and finite differences can "
            "shift the weights instead: pass ('spsa', {'shift': 'weights'})."
        )
    totals = np.array([record["shots"] for record, _ in found.values() if not record["reason"]])
    if len(totals) and totals.max() > _UNEQUAL * totals.min():
        notes.append("The methods could not be given equal shots. Compare variance times shots.")
    if len(found) < len(cases):
        notes.append(f"Only {len(found)} of the {len(cases)} methods have finished.")
    records = [
        _blank(label, refusals[label]) if label in refusals else found[label][0]
        for label in (method.label for method in methods)
        if label in refusals or label in found
    ]
    draws = {label: each for label, (_, each) in found.items() if each is not None}
    shares_weights, names = n_gates > exact.size, display_names(methods)
    return GradientReport(exact, records, draws, tuple(notes), shares_weights, names)


def _exact_gradient(
    ansatz: Ansatz, data: Dataset, cost: str, weights: Weights
) -> tuple[Array, bool]:
    """Return the gradient, and whether the tree device could give it."""

    def on(device: str, method: str) -> Array:
        return np.array(qml.grad(cost_qnode(ansatz, data, cost, "mixed", device, method))(weights))

    try:
        return on(TREE, "best"), True
    except DeviceError:
        return on("lightning.qubit", "adjoint"), False


def _why_not_applicable(problem: AnyProblem, method: Method) -> str | None:
    """Return why the method does not apply, or None. It uses a dry run, which spends no shots."""

    def circuits() -> list[QuantumScript]:
        with counting(dry_run=True):
            problem.sampler(method, method.dry_run_shots, 0)()
        return problem.circuits(method)

    try:
        if _seeded(method, np.random.default_rng(0), circuits):
            return None
    except Exception as error:
        return reason(error)
    return "No weight can affect the measurement." if method.is_built_in else "It runs no circuit."


def _compare_on_qnode(
    variants: Variants,
    shots: int,
    methods: Sequence[Method],
    repeats: int,
    *how: *tuple[Seed, int | None, bool],
) -> GradientReport:
    problem, exact = QNodeProblem(variants), variants.exact_gradient()
    try:
        total = shots * len(problem.circuits(_HADAMARD_TEST))
    except Exception:
        total = shots * variants.weights.size
    cases, refusals = [], {}
    for method in methods:
        check_has_shots(problem, method)
        if why := _why_not_applicable(problem.on_own_device(), method):
            refusals[method.label] = why
        else:
            only_own = problem.stands_in and _why_not_applicable(problem, method)
            cases.append((problem.on_own_device() if only_own else problem, method))
    found = _measure_all(cases, total, repeats, exact, *how)
    return _report(exact, methods, refusals, found, cases, variants)


def _compare_on_data(
    problem: Problem,
    shots: int,
    methods: Sequence[Method],
    repeats: int,
    *how: *tuple[Seed, int | None, bool],
) -> GradientReport:
    ansatz, data, weights, cost = problem.ansatz, problem.data, problem.weights, problem.cost
    # Each sampler is built once here, so that a device with no wire for an ancilla is refused
    # before any shots are spent.
    for method in methods:
        if method.diff_method == "per-row":
            check_binary(data, "The 'per-row' method")
        problem.sampler(method, shots, None)
        check_has_shots(problem, method)
    total = shots * len(problem.circuits(_HADAMARD_TEST))
    exact, tree_holds = _exact_gradient(ansatz, data, cost, trainable(weights))
    problem = replace(problem, stands_in=tree_holds and may_be_replaced(problem.device))
    cases = [(problem, method) for method in methods]
    found = _measure_all(cases, total, repeats, exact, *how)
    variants = Variants(cost_qnode(ansatz, data, cost, "mixed", problem.device, None, 1), weights)
    return _report(exact, methods, {}, found, cases, variants)


def _qnode_arguments(
    second_argument: Dataset | ArrayLike | None, third_argument: ArrayLike | None, shots: int
) -> tuple[object, object]:
    """Return the weights and the shots of a call `compare_gradients(qnode, weights, shots)`.

    Such a call has no dataset, so positional arguments arrive one place early: the weights as
    `data`, and the shots as `weights`.
    """
    if second_argument is None or third_argument is None:
        return third_argument if second_argument is None else second_argument, shots
    if isinstance(second_argument, Dataset) or shots != _SHOTS:
        raise TypeError(
            "A QNode must be followed by `weights` and `shots` alone, got a further argument. "
            "Call compare_gradients(qnode, weights, shots=...)."
        )
    return second_argument, third_argument


def compare_gradients(
    ansatz: Ansatz | qml.QNode,
    data: Dataset | ArrayLike | None = None,
    weights: ArrayLike | None = None,
    shots: int = _SHOTS,
    *,
    cost: str = "cnot",
    device: DeviceLike = TREE,
    noise: Noise = None,
    methods: MethodsLike = None,
    repeats: int = 50,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> GradientReport:
    """Draw the gradient at `weights` many times with each method, at equal total shots.

    Call it as `compare_gradients(ansatz, data, weights)` for an embedded cost, or as
    `compare_gradients(qnode, weights)` for any QNode from weights to one number. A QNode's shots
    and gradient method are replaced. A method that does not apply to it, or that fails, gets a
    record that says why. Ctrl-C returns the methods that have finished, with a warning.

    Args:
        weights: An array, or a tuple for a QNode of several arguments.
        shots: The shots for each circuit of the Hadamard test. Every method spreads the same total
            over its own circuits, rounded down, with at least one shot each.
        cost, device, noise: As for `cost_qnode`. A QNode has its own.
        methods: One, a list, or a dictionary by label. Each is a `diff_method` that works with
            shots, by name or as a transform, or a pair of that and its options. By default:
            "hadamard-test" (ours), "parameter-shift", "hadamard" (PennyLane's), "finite-diff",
            "spsa", "per-row" and "hadamard-joint" (ours, with the joint readout). "per-row"
            computes the loss classically from each row's output, and needs a dataset with labels
            of 0 or 1. "spsa" and "finite-diff" also take the option {"shift": "weights"}.
        repeats: How many gradients to draw with each method.
        seed: Seeds every draw, the shots of a QNode's simulator included.
        n_jobs: How many methods to run at once, as in joblib. Any value but 1 or None uses a Dask
            client if there is one.
        progress: Whether to show a progress bar.

    >>> import pqc_embed as pe
    >>> data = pe.Dataset([[0.1], [1.4]], [1, 0])
    >>> report = pe.compare_gradients(pe.Hierarchical(1), data, [1, 2, 3], repeats=5, seed=0)
    >>> [(r["method"], r["circuits"], r["shots"]) for r in report.records[:2]]
    [('hadamard-test', 3, 3000), ('parameter-shift', 6, 3000)]
    """
    repeats = _checks.integer("repeats", repeats, 3)
    if isinstance(ansatz, qml.QNode):
        if (cost, device, noise) != ("cnot", TREE, None):
            raise ValueError(
                "`cost`, `device` and `noise` must be left out for a QNode, got "
                f"{cost!r}, {device!r} and {noise!r}. Build the QNode with them instead."
            )
        start, each = _qnode_arguments(data, weights, shots)
        shots, chosen = _checks.integer("shots", each), read_methods(methods, QNODE_METHODS)
        variants = Variants.checked(ansatz, start, seed)
        return _compare_on_qnode(variants, shots, chosen, repeats, seed, n_jobs, progress)
    if not isinstance(data, Dataset) or weights is None:
        raise TypeError(
            "The arguments must be (ansatz, data, weights) with a Dataset, or (qnode, weights), "
            f"got {', '.join(type(each).__name__ for each in (ansatz, data, weights))}. "
            "Pass a pe.Dataset, or the QNode itself and not a function of it."
        )
    shots = _checks.integer("shots", shots)
    cost_qnode(ansatz, data, cost, device=device, diff_method=None, shots=shots, noise=noise)
    weights = check_weights(ansatz, _checks.finite_array("weights", weights))
    if methods is None and (data.labels.ndim > 1 or not np.isin(data.labels, (0, 1)).all()):
        methods = QNODE_METHODS
    problem = Problem(ansatz, data, weights, cost, device, noise)
    chosen = read_methods(methods, METHODS)
    return _compare_on_data(problem, shots, chosen, repeats, seed, n_jobs, progress)
