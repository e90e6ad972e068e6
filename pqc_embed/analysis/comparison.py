"""Compares gradient methods with the exact gradient, giving each the same total of shots."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby, product
from typing import Any

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike

from pqc_embed import _checks
from pqc_embed._display import progress_bar
from pqc_embed._types import Array, DeviceLike, Seed
from pqc_embed.analysis.comparison_table import Record, known_seed, provenance
from pqc_embed.analysis.gradient_cases import Case, Outcome, averaged, blank, seeded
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
from pqc_embed.analysis.noise import NoiseLike, noise_name, under_noise
from pqc_embed.analysis.parallel import sweep
from pqc_embed.analysis.qnode_variants import Variants, reason, stand_in_note
from pqc_embed.circuits.ansatz import Ansatz, check_weights
from pqc_embed.circuits.dataset import Dataset, check_binary
from pqc_embed.frontend.builders import cost_qnode
from pqc_embed.frontend.capabilities import TREE
from pqc_embed.frontend.resource_counter import counting
from pqc_embed.training.arguments import as_array
from pqc_embed.vendors.readers import is_chip

_SHOTS = 1000
# A function as `weights` is asked for this many points.
_POINTS = 5
# The report points out totals of shots that differ by more than this factor.
_UNEQUAL = 1.2
_HADAMARD_TEST = read_method("hadamard-test")


def _outcomes(cases: Sequence[Case], n_jobs: int | None, progress: bool) -> list[Outcome]:
    """Return the outcome of each case, or after Ctrl-C of each that has finished."""
    found, is_here = list[Outcome](), n_jobs in (None, 1)
    n_gradients = sum(case.repeats for case in cases)
    with progress_bar(n_gradients, 0, progress, "gradient", "comparing gradients") as bar:

        def keep(result: Outcome) -> None:
            found.append(result)
            bar.update(0 if is_here else cases[0].repeats)

        drawn = bar.update if is_here else lambda: None
        try:
            sweep(Case.outcome, [(case, drawn) for case in cases], n_jobs, keep)
        except KeyboardInterrupt:
            if not found:
                raise
            warnings.warn(
                "The comparison was interrupted. The report holds the methods that had finished.",
                stacklevel=3,
            )
    return found


def _notes(variants: Variants, cases: Sequence[Case], found: list[Outcome]) -> list[str]:
    notes, n_gates, n_weights = (
        variants.noise_notes(),
        variants.n_gate_parameters,
        variants.weights.size,
    )
    if any(case.variants.stands_in for case in cases):
        name = variants.device.name
        notes += [stand_in_note(name), f"The seconds are timed on {name}."]
    if n_gates > n_weights:
        notes.append(
            f"{n_gates:,} gates share the {n_weights:,} weights. SPSA and finite differences can "
            "shift the weights instead: pass ('spsa', {'shift': 'weights'})."
        )
    pairs = zip(cases, found, strict=False)
    shares = np.array(
        [record["shots"] / case.total for case, (record, _) in pairs if not record["reason"]]
    )
    if len(shares) and shares.max() > _UNEQUAL * shares.min():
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
        if seeded(method, np.random.default_rng(0), circuits):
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
    second_argument: Dataset | ArrayLike | None, third_argument: ArrayLike | None, shots: object
) -> tuple[object, object]:
    """Return the weights and the shots of a call `compare_gradients(qnode, weights, shots)`.

    Such a call has no dataset, so positional arguments arrive one place early: the weights as
    `data`, and the shots as `weights`.
    """
    if second_argument is None or third_argument is None:
        return third_argument if second_argument is None else second_argument, shots
    if isinstance(second_argument, Dataset) or not np.array_equal(shots, _SHOTS):  # type: ignore[arg-type]
        raise TypeError(
            "A QNode must be followed by `weights` and `shots` alone, got a further argument. "
            "Call compare_gradients(qnode, weights, shots=...)."
        )
    return second_argument, third_argument


def _read_shots(shots: Any) -> list[int]:
    given = shots if np.ndim(shots) == 1 and len(shots) else [shots]
    return [_checks.integer("shots", each) for each in given]


def _variants_for_data(
    ansatz: Ansatz, data: Dataset, weights: object, cost: str, device: DeviceLike, noise: NoiseLike
) -> Variants:
    on_chip = is_chip(noise)
    qnode = cost_qnode(ansatz, data, cost, "mixed", device, None, 1, None if on_chip else noise)
    qnode, _ = under_noise(qnode, noise if on_chip else None)
    point = check_weights(ansatz, _checks.finite_array("weights", weights))
    return Variants(qnode, point, qnode.request, None if on_chip else device).with_stand_in()


def _by_method(
    cases: Sequence[Case], found: list[Outcome], n_points: int, is_sweep: bool
) -> dict[str, tuple[list[Record], Array | None]]:
    """Return each finished method's records and draws. Its cases go by shots, and then by point."""
    by_method = {}
    for label, own in groupby(enumerate(cases), lambda each: each[1].method.label):
        if (places := [k for k, _ in own])[-1] < len(found):
            merged = [averaged(found[k : k + n_points]) for k in places[::n_points]]
            records, draws = zip(*merged, strict=True)
            has_all = all(each is not None for each in draws)
            stacked = np.array(draws) if is_sweep and has_all else draws[0] if has_all else None
            by_method[label] = list(records), stacked
    return by_method


def compare_gradients(
    ansatz: Ansatz | qml.QNode,
    data: Dataset | ArrayLike | None = None,
    weights: ArrayLike | None = None,
    shots: int | Sequence[int] = _SHOTS,
    *,
    cost: str = "cnot",
    device: DeviceLike = TREE,
    noise: NoiseLike = None,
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
        weights: An array, or a tuple for a QNode of several arguments. Or a function from a NumPy
            generator to that: the records then average over five points.
        shots: The shots for each circuit of the Hadamard test. Every method spreads the same total
            over its own circuits, rounded down, with at least one shot each. A list gives each
            method a record for each number.
        cost, device: As for `cost_qnode`. A QNode has its own.
        noise: As for `cost_qnode`, or a chip. It reaches every circuit that a method runs.
        methods: One, a list, or a dictionary by label. Each is a `diff_method` that works with
            shots, by name or as a transform, or a pair of that and its options. By default:
            "hadamard-test" (ours), "parameter-shift", "hadamard" (PennyLane's), "finite-diff",
            "spsa", "per-row" and "hadamard-joint" (ours, with the joint readout). "per-row"
            computes the loss classically from each row's output, and needs a dataset with labels
            of 0 or 1. "spsa" and "finite-diff" also take the option {"shift": "weights"}.
        repeats: How many gradients to draw with each method, at each point.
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
    if is_qnode := isinstance(ansatz, qml.QNode):
        if (cost, device) != ("cnot", TREE):
            raise ValueError(
                f"`cost` and `device` must be left out for a QNode, got {cost!r} and {device!r}. "
                "Build the QNode with them instead."
            )
    elif not isinstance(data, Dataset) or weights is None:
        raise TypeError(
            "The arguments must be (ansatz, data, weights) with a Dataset, or (qnode, weights), "
            f"got {', '.join(type(each).__name__ for each in (ansatz, data, weights))}. "
            "Pass a pe.Dataset, or the QNode itself and not a function of it."
        )
    start, asked = _qnode_arguments(data, weights, shots) if is_qnode else (weights, shots)
    counts, is_sweep = _read_shots(asked), isinstance(asked, Sequence | np.ndarray)
    streams = Streams(used_seed := known_seed(seed), METHODS)
    given = list(map(start, streams["points"].spawn(_POINTS))) if callable(start) else [start]
    if isinstance(data, Dataset) and not is_qnode:
        variants = _variants_for_data(ansatz, data, given[0], cost, device, noise)
        chosen = _methods_for_data(variants, data, methods)
    else:
        chosen = read_methods(methods, QNODE_METHODS)
        variants = Variants.checked(ansatz, given[0], seed, noise)
    points = [variants.same_shape(as_array(variants.qnode, each)) for each in given]
    exact = [replace(variants, weights=point).exact_gradient() for point in points]
    n_circuits, cases = _circuits_of_hadamard_test(variants), []
    results: dict[str, tuple[list[Record], Array | None]] = {}
    for method in chosen:
        check_has_shots(variants, method)
        # The methods for an ansatz have been checked already.
        drawn_on = _where_to_draw(variants, method) if is_qnode else variants
        if isinstance(drawn_on, str):
            results[method.label] = [blank(method.label, drawn_on)], None
            continue
        first = streams[method.label]
        for k, (count, j) in enumerate(product(counts, range(len(points)))):
            rng, at_point = first.spawn(1)[0] if k else first, replace(drawn_on, weights=points[j])
            cases.append(Case(at_point, method, rng, count * n_circuits, repeats, exact[j]))
    found = _outcomes(cases, n_jobs, progress)
    results |= _by_method(cases, found, len(points), is_sweep)
    return GradientReport(
        np.array(exact) if callable(start) else exact[0],
        [record for method in chosen for record in results.get(method.label, [[]])[0]],
        {label: draws for label, (_, draws) in results.items() if draws is not None},
        tuple(_notes(variants, cases, found)),
        variants.n_gate_parameters > exact[0].size,
        display_names(chosen),
        provenance(
            used_seed, shots=counts, repeats=repeats, points=len(points), noise=noise_name(noise)
        ),
    )
