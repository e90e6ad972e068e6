"""Compares gradient methods and optimizers by training with each on the same shot budget."""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike
from tqdm import tqdm

from pqc_embed import _checks
from pqc_embed._display import progress_bar
from pqc_embed._types import Array, Seed
from pqc_embed.analysis.arguments import as_array
from pqc_embed.analysis.entrants import (
    WITH_GRADIENT,
    Entrant,
    OptimizersLike,
    read_optimizers,
    read_rates,
)
from pqc_embed.analysis.gradient_methods import check_has_shots
from pqc_embed.analysis.methods import (
    QNODE_METHODS,
    MethodsLike,
    Streams,
    display_names,
    read_methods,
)
from pqc_embed.analysis.parallel import sweep
from pqc_embed.analysis.qnode_variants import Variants, reason, stand_in_note
from pqc_embed.analysis.race_runs import Runner, Start, Trial, takes_gradient
from pqc_embed.analysis.training_report import Point, Run, TrainingReport, shot_counts
from pqc_embed.training.result import attach_result

T = TypeVar("T")

_TUNING_SEEDS = 3
# An entrant's position in this tuple selects its random stream, so the order must not change.
_DEFAULT_ENTRANTS = (
    ("rotosolve", None),
    ("frugal", None),
    *((optimizer, method) for method in QNODE_METHODS for optimizer in WITH_GRADIENT),
)


@dataclass(eq=False)
class _Lane:
    """One entrant's part in a comparison. It has either a `runner` or the `reason` for none."""

    entrant: Entrant
    rates: Sequence[float | None]
    runner: Runner | None = None
    reason: str | None = None
    starts: list[Start] = field(default_factory=list)
    tuning_starts: list[Start] = field(default_factory=list)
    trials: list[Trial] = field(default_factory=list)
    # Each outcome is a run, or why it failed.
    outcomes: list[Run | str] = field(default_factory=list)

    @property
    def runs(self) -> list[Run]:
        return [each for each in self.outcomes if not isinstance(each, str)]

    def prepare(self, variants: Variants, budget: int, steps: int) -> None:
        """Find the shots for a circuit. Where the tree device refuses, the user's own may not."""
        for each in variants.candidates():
            try:
                self.runner = Runner(each, self.entrant, budget).spread_over(steps, self.rates[0])
            except Exception as error:
                self.reason = reason(error)
            else:
                self.reason = None
                return

    def draw_seeds(self, rng: np.random.Generator, weights: list[Array], repeats: int) -> None:
        """Take the first `repeats` starts for the report, and any others for the tuning."""
        pairs = zip(weights, rng.spawn(len(weights)), strict=True)
        starts = [Start(seed, *pair) for seed, pair in enumerate(pairs)]
        self.starts = starts[:repeats]
        self.tuning_starts = starts[repeats:] if len(self.rates) > 1 else []

    @property
    def rate(self) -> float | None:
        """The rate with the lowest mean final cost in tuning."""
        if not self.trials:
            return self.rates[0]
        costs = np.reshape([trial.cost for trial in self.trials], (len(self.rates), -1))
        return self.rates[int(np.argmin(costs.mean(axis=1)))]

    def records(self, budget: int) -> list[Point]:
        why = next((each for each in self.outcomes if isinstance(each, str)), self.reason)
        # The median of only those runs that did not fail would flatter the entrant.
        runs = [] if why else self.runs
        if not (runs or why):
            return []
        curves = [np.array([run["costs"], run["circuits"]]) for run in runs]
        curves = curves or [np.full((2, 1), np.nan)]
        (low, _), (cost, circuits), (high, _) = np.percentile(curves, [25, 50, 75], axis=0).tolist()
        (optimizer, method), rate = self.entrant.key, self.rate if runs else None
        return [
            Point(
                optimizer=optimizer,
                method=method,
                shots=shots,
                cost=cost[k],
                cost_low=low[k],
                cost_high=high[k],
                circuits=circuits[k],
                reason=why,
                learning_rate=rate,
                rate_at_end=bool(self.trials) and rate in (self.rates[0], self.rates[-1]),
                tuning_shots=sum(trial.shots for trial in self.trials),
            )
            for k, shots in enumerate(shot_counts(budget) if runs else [budget])
        ]


def _collect(
    function: Callable[..., T], cases: list[tuple[list[T], tuple]], n_jobs: int | None, bar: tqdm
) -> None:
    """Run each case, and append its result to the list beside it as soon as it arrives."""
    places = (place for place, _ in cases)

    def keep(result: T) -> None:
        next(places).append(result)
        bar.update()

    sweep(function, [case for _, case in cases], n_jobs, keep)


def _race(lanes: list[_Lane], repeats: int, n_jobs: int | None, bar: tqdm) -> None:
    # Each rate meets the same shot noise, so that less of the choice is chance.
    trials = [
        (lane.trials, (lane.runner, rate, copy.deepcopy(start)))
        for lane in lanes
        for rate in lane.rates
        for start in lane.tuning_starts
    ]
    _collect(Runner.trial, trials, n_jobs, bar)
    # Every entrant has its first seed before any has its second, which suits an early Ctrl-C.
    runs = [
        (lane.outcomes, (lane.runner, lane.rate, lane.starts[seed]))
        for seed in range(repeats)
        for lane in lanes
    ]
    _collect(Runner.run, runs, n_jobs, bar)


def _report(lanes: list[_Lane], variants: Variants, budget: int, repeats: int) -> TrainingReport:
    records = [record for lane in lanes for record in lane.records(budget)]
    runners = [lane.runner for lane in lanes if lane.runner]
    runs, notes = [run for lane in lanes for run in lane.runs], []
    if any(runner.variants.stands_in for runner in runners):
        notes.append(stand_in_note(variants.device.name))
    if any(record["tuning_shots"] for record in records):
        notes.append(f"Each learning rate is the best of the list on {_TUNING_SEEDS} other seeds.")
    if any(record["rate_at_end"] for record in records):
        notes.append("A rate at the end of the list may not be the best. Widen the list.")
    if len(runs) < repeats * len(runners):
        notes.append(f"Only {len(runs)} of the {repeats * len(runners)} runs have finished.")
    names = display_names(lane.entrant.method for lane in lanes if lane.entrant.method)
    return TrainingReport(repeats, records, runs, tuple(notes), names)


def compare_training(
    qnode: qml.QNode,
    weights: ArrayLike | Callable[[np.random.Generator], ArrayLike],
    shots: int = 1_000_000,
    *,
    methods: MethodsLike = None,
    optimizers: OptimizersLike = None,
    learning_rate: float | Sequence[float] = 0.05,
    steps: int = 100,
    repeats: int = 5,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> TrainingReport:
    """Train from `weights` with each method and optimizer, on the same total of shots.

    An entrant that does not apply, or that fails, gets a record that says why. Ctrl-C returns the
    runs that have finished, with a warning. Any other exception, such as the loss of a worker,
    carries them as its attribute `result`.

    Args:
        qnode: Any QNode from weights to one number. Its shots and gradient method are replaced.
            The exact cost comes from a noiseless simulator.
        weights: Where to start: an array, or a tuple for a QNode of several arguments. Or a
            function from a NumPy generator to that, which gives each repeat a start of its own,
            the same for all entrants.
        shots: The budget of one run, which is never exceeded.
        methods: As for `compare_gradients`, except "per-row".
        optimizers: One, a list, or a dictionary by label. Each is a name that `train` takes, one of
            PennyLane's optimizer objects, or any object with a method `step(cost, weights)`. Each
            run gets a fresh copy. One that takes the QNode's gradient runs with each method. By
            default, "adam", "gradient-descent", "rotosolve" and "frugal".
        learning_rate: The step size of "adam" and "gradient-descent". From a list, each entrant
            gets the rate that does best on three other seeds. A list also sets an optimizer
            object's attribute `stepsize`, `learning_rate` or `lr`.
        steps: How many steps the budget is spread over. Rotosolve takes a tenth as many, and an
            optimizer that chooses its own shots takes as many as it can pay for.
        repeats: How many runs each optimizer and method gets, with independent shot noise.
        seed: Seeds every draw, the shots of a simulator included.
        n_jobs: How many runs to do at once, as in joblib. Any value but 1 or None uses a Dask
            client if there is one.
        progress: Whether to show a progress bar.

    >>> import pqc_embed as pe
    >>> @qml.qnode(qml.device("default.qubit"))
    ... def energy(weights):
    ...     qml.RY(weights[0], 0)
    ...     return qml.expval(qml.Z(0))
    >>> report = pe.compare_training(
    ...     energy, [1.0], 30_000, optimizers="rotosolve", seed=0, progress=False
    ... )
    >>> print(f"{report.records[-1]['cost']:.2f}")
    -1.00
    """
    shots, steps = _checks.integer("shots", shots), _checks.integer("steps", steps)
    repeats, rates = _checks.integer("repeats", repeats), read_rates(learning_rate)
    chosen_methods, chosen = read_methods(methods, QNODE_METHODS), read_optimizers(optimizers)
    streams = Streams(seed, list(map(str, _DEFAULT_ENTRANTS)))
    generators = streams["starts"].spawn(repeats + _TUNING_SEEDS * (len(rates) > 1))
    given = [weights(rng) if callable(weights) else weights for rng in generators]
    variants = Variants.checked(qnode, given[0], seed)
    starts = [variants.same_shape(as_array(variants.qnode, each)) for each in given]
    for method in chosen_methods:
        check_has_shots(variants, method)
    lanes = []
    for optimizer in chosen:
        own_rates = optimizer.rates(rates, is_list=np.ndim(learning_rate) == 1)
        with_method = takes_gradient(optimizer, variants, own_rates[0])
        lanes += [
            _Lane(Entrant(optimizer, method), own_rates)
            for method in (chosen_methods if with_method else [None])
        ]
    for lane in lanes:
        lane.prepare(variants, shots, steps)
        lane.draw_seeds(streams[str(lane.entrant.key)], starts, repeats)
    running = [lane for lane in lanes if lane.runner]
    total = sum(repeats + len(lane.rates) * len(lane.tuning_starts) for lane in running)
    # On one core, an entrant finishes before the next is tuned, so that Ctrl-C finds some results.
    one_by_one = len(rates) > 1 and n_jobs in (None, 1)
    try:
        with progress_bar(total, 0, progress, "run", "comparing methods in training") as bar:
            for group in [[lane] for lane in running] if one_by_one else [running]:
                _race(group, repeats, n_jobs, bar)
    except (KeyboardInterrupt, Exception) as error:
        if not any(lane.runs for lane in lanes):
            raise
        if isinstance(error, Exception):
            note = "The report of the finished runs is this error's `result`."
            attach_result(error, _report(lanes, variants, shots, repeats), note)
            raise
        warnings.warn(
            "The comparison was interrupted. The report holds the runs that had finished.",
            stacklevel=2,
        )
    return _report(lanes, variants, shots, repeats)
