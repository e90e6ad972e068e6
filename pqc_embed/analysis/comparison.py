"""Compares gradient methods with the exact gradient, giving each the same total of shots."""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike
from pennylane.tape import QuantumScript

from pqc_embed import _checks
from pqc_embed._compat.global_random import with_global_seed
from pqc_embed._compat.queue_lock import locked
from pqc_embed._display import progress_bar
from pqc_embed._types import Array, DeviceLike, Seed
from pqc_embed.analysis.comparison_table import Record
from pqc_embed.analysis.gradient_methods import Sampler, check_has_shots, gradient_circuits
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
from pqc_embed.analysis.qnode_variants import Variants, reason, stand_in_note
from pqc_embed.circuits.ansatz import Ansatz, check_weights
from pqc_embed.circuits.dataset import Dataset, check_binary
from pqc_embed.circuits.noise import Noise
from pqc_embed.circuits.row_preparation import split_preparation
from pqc_embed.frontend.builders import cost_qnode
from pqc_embed.frontend.capabilities import TREE
from pqc_embed.frontend.resource_counter import counting
from pqc_embed.lowering.plain_gates import two_qubit_gates

T = TypeVar("T")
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
# Compiling a gradient takes about as long as this many gradients do without that.
_WORTH_COMPILING = 10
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


def _seeded(method: Method, rng: np.random.Generator, function: Callable[[], T]) -> T:
    """Call a function that runs the method. A user's may draw from NumPy's global generator."""
    return function() if method.is_built_in else with_global_seed(rng, function)


def _blank(label: str, why: str) -> Record:
    return {"method": label, **dict.fromkeys(_NUMERIC_KEYS, np.nan), "shifts": None, "reason": why}


@dataclass(frozen=True, eq=False)
class _Case:
    """One method's part in a comparison: `repeats` gradients, with about `total` shots each."""

    variants: Variants
    method: Method
    rng: np.random.Generator
    total: int
    repeats: int
    exact: Array

    def outcome(self, drawn: Callable[[], object]) -> Outcome:
        """Draw the gradients, and call `drawn` after each."""
        try:
            return _seeded(self.method, self.rng, partial(self._measure, drawn))
        except Exception as error:
            return _blank(self.method.label, f"It failed. {reason(error)}"), None

    def _usual_circuits(self) -> tuple[list[QuantumScript], float]:
        """Return one gradient's circuits, and the mean number of times that it spends `shots`."""
        circuits = gradient_circuits(self.variants, self.method)
        if self.method.is_built_in:
            # On a chip, a tape's shots may be those of one row. Each circuit still counts once.
            return circuits, len(circuits)
        # A user's method may choose its circuits at random.
        counts = [sum(circuit.shots.total_shots for circuit in circuits)]
        while len(counts) < (_FEWEST_DRY_RUNS if len(set(counts)) == 1 else _MOST_DRY_RUNS):
            again = gradient_circuits(self.variants, self.method)
            counts.append(sum(circuit.shots.total_shots for circuit in again))
            circuits = circuits or again
        return circuits, float(np.mean(counts)) / self.method.dry_run_shots

    def _seconds(self, shots: int) -> float:
        """Return the time of one gradient on the user's own device."""
        if shots > _MOST_TIMED_SHOTS:
            few, many = (self._seconds(n * _SAMPLE_SHOTS) for n in (1, 10))
            return many + max(0, many - few) * (shots / _SAMPLE_SHOTS - 10) / 9
        draw = Sampler.of(self.variants.on_own_device(), self.method, shots, self.rng)
        seconds: list[float] = []
        while len(seconds) < _TIMED_DRAWS and sum(seconds) < _LONG_SECONDS:
            began = time.perf_counter()
            draw()
            seconds.append(time.perf_counter() - began)
        return float(np.median(seconds))

    def _measure(self, drawn: Callable[[], object]) -> Outcome:
        variants, repeats = self.variants, self.repeats
        circuits, n_circuits = self._usual_circuits()
        shots = max(1, int(self.total // n_circuits))
        # A compiled call is faster than the device itself, so it is not used where that is timed.
        may_compile = variants.stands_in and repeats > _WORTH_COMPILING
        draw = Sampler(variants, variants.cost(self.method, shots, self.rng, may_compile))
        gradients, seconds, spent = [], [], []
        for _ in range(repeats):
            began = time.perf_counter()
            gradient, counter = draw()
            seconds.append(time.perf_counter() - began)
            gradients.append(gradient.ravel())
            spent.append((counter.circuits, counter.shots))
            drawn()
        mean = np.mean(gradients, axis=0)
        squares = np.sum((gradients - mean) ** 2, axis=1) * repeats / (repeats - 1)
        qubits, two_qubit_gates, depth = np.max([_resources(c) for c in circuits], axis=0).tolist()
        # A user's method may spend more on one gradient than on another.
        usual = [int(x) if x.is_integer() else x for x in np.mean(spent, axis=0).tolist()]
        record: Record = {
            "method": self.method.label,
            "bias": float(np.linalg.norm(mean - self.exact.ravel())),
            "bias_error": float(np.sqrt(squares.mean() / repeats)),
            "variance": float(squares.mean()),
            "variance_error": float(squares.std(ddof=1) / np.sqrt(repeats)),
            "circuits": usual[0],
            "shots": usual[1],
            "qubits": qubits,
            "two_qubit_gates": two_qubit_gates,
            "depth": depth,
            "seconds": self._seconds(shots) if variants.stands_in else float(np.median(seconds)),
            "shifts": "weights" if self.method.shifts_weights else "gates",
            "reason": None,
        }
        return record, np.reshape(gradients, (repeats, *self.exact.shape))


def _outcomes(cases: Sequence[_Case], n_jobs: int | None, progress: bool) -> dict[str, Outcome]:
    """Return the record and the draws of each method, or after Ctrl-C of each that has finished."""
    found, is_here = {}, n_jobs in (None, 1)
    n_gradients = sum(case.repeats for case in cases)
    with progress_bar(n_gradients, 0, progress, "gradient", "comparing gradients") as bar:

        def keep(result: Outcome) -> None:
            found[str(result[0]["method"])] = result
            bar.update(0 if is_here else cases[0].repeats)

        drawn = bar.update if is_here else lambda: None
        try:
            sweep(_Case.outcome, [(case, drawn) for case in cases], n_jobs, keep)
        except KeyboardInterrupt:
            if not found:
                raise
            warnings.warn(
                "The comparison was interrupted. The report holds the methods that had finished.",
                stacklevel=3,
            )
    return found


def _notes(variants: Variants, cases: Sequence[_Case], found: dict[str, Outcome]) -> list[str]:
    notes, n_gates, n_weights = [], variants.n_gate_parameters, variants.weights.size
    if any(case.variants.stands_in for case in cases):
        name = variants.device.name
        notes += [stand_in_note(name), f"The seconds are timed on {name}."]
    if n_gates > n_weights:
        notes.append(
            f"{n_gates:,} gates share the {n_weights:,} weights. SPSA and finite differences can "
            "shift the weights instead: pass ('spsa', {'shift': 'weights'})."
        )
    totals = np.array([record["shots"] for record, _ in found.values() if not record["reason"]])
    if len(totals) and totals.max() > _UNEQUAL * totals.min():
        notes.append("The methods could not be given equal shots. Compare variance times shots.")
    if len(found) < len(cases):
        notes.append(f"Only {len(found)} of the {len(cases)} methods have finished.")
    return notes


def _why_not_applicable(variants: Variants, method: Method) -> str | None:
    """Return why the method does not apply, or None. It uses a dry run, which spends no shots."""

    def circuits() -> int:
        with counting(dry_run=True):
            return Sampler.of(variants, method, method.dry_run_shots, 0)()[1].circuits

    try:
        if _seeded(method, np.random.default_rng(0), circuits):
            return None
    except Exception as error:
        return reason(error)
    return "No weight can affect the measurement." if method.is_built_in else "It runs no circuit."


def _where_to_draw(variants: Variants, method: Method) -> Variants | str:
    """Return the variants that can take the method, or why the QNode's own device cannot."""
    own = variants.on_own_device()
    if why := _why_not_applicable(own, method):
        return why
    return own if variants.stands_in and _why_not_applicable(variants, method) else variants


def _circuits_of_hadamard_test(variants: Variants) -> int:
    try:
        return len(gradient_circuits(variants, _HADAMARD_TEST))
    except Exception:
        return variants.weights.size


def _methods_for_data(variants: Variants, data: Dataset, given: MethodsLike) -> list[Method]:
    """Read the methods for an ansatz, and refuse one that its labels or its device cannot take."""
    if given is None and (data.labels.ndim > 1 or not np.isin(data.labels, (0, 1)).all()):
        given = QNODE_METHODS
    methods = read_methods(given, METHODS)
    for method in methods:
        if method.is_per_row:
            check_binary(data, "The 'per-row' method")
        Sampler.of(variants.on_own_device(), method, 1, None)
    return methods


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
    elif isinstance(data, Dataset) and weights is not None:
        shots = _checks.integer("shots", shots)
        qnode = cost_qnode(ansatz, data, cost, "mixed", device, None, shots, noise)
        point = check_weights(ansatz, _checks.finite_array("weights", weights))
        variants = Variants(qnode, point, qnode.request, device).with_stand_in()
        chosen = _methods_for_data(variants, data, methods)
    else:
        raise TypeError(
            "The arguments must be (ansatz, data, weights) with a Dataset, or (qnode, weights), "
            f"got {', '.join(type(each).__name__ for each in (ansatz, data, weights))}. "
            "Pass a pe.Dataset, or the QNode itself and not a function of it."
        )

    exact, total = variants.exact_gradient(), shots * _circuits_of_hadamard_test(variants)
    streams, cases, refused = Streams(seed, METHODS), [], dict[str, Outcome]()
    for method in chosen:
        check_has_shots(variants, method)
        # The methods for an ansatz have been checked already.
        drawn_on = _where_to_draw(variants, method) if isinstance(ansatz, qml.QNode) else variants
        if isinstance(drawn_on, str):
            refused[method.label] = _blank(method.label, drawn_on), None
        else:
            cases.append(_Case(drawn_on, method, streams[method.label], total, repeats, exact))

    found = _outcomes(cases, n_jobs, progress)
    outcomes = refused | found
    records = [outcomes[method.label][0] for method in chosen if method.label in outcomes]
    draws = {label: each for label, (_, each) in found.items() if each is not None}
    notes, shares_weights = _notes(variants, cases, found), variants.n_gate_parameters > exact.size
    return GradientReport(
        exact, records, draws, tuple(notes), shares_weights, display_names(chosen)
    )
