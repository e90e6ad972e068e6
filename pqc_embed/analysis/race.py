"""Compares gradient methods and optimizers by training with each on the same shot budget."""

import copy
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from os import PathLike
from typing import Any, cast

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike
from tqdm import tqdm

from pqc_embed import _checks
from pqc_embed._display import progress_bar
from pqc_embed._hashing import digest
from pqc_embed._types import Array, Seed
from pqc_embed.analysis.comparison_table import Report, provenance
from pqc_embed.analysis.entrants import (
    WITH_GRADIENT,
    Entrant,
    LabelledOptimizer,
    OptimizersLike,
    read_optimizers,
    read_rates,
)
from pqc_embed.analysis.finished_runs import FinishedRuns, entrant_description, problem_description
from pqc_embed.analysis.gradient_methods import check_has_shots
from pqc_embed.analysis.lanes import Lane, Setting
from pqc_embed.analysis.methods import (
    QNODE_METHODS,
    Method,
    MethodsLike,
    Streams,
    display_names,
    read_methods,
)
from pqc_embed.analysis.noise import NoiseLike, noise_name
from pqc_embed.analysis.parallel import sweep
from pqc_embed.analysis.qnode_variants import Variants, stand_in_note
from pqc_embed.analysis.race_runs import Runner, Start, Trial, takes_gradient
from pqc_embed.analysis.training_report import TrainingReport
from pqc_embed.training.arguments import as_array
from pqc_embed.training.optimizers import DefaultRate
from pqc_embed.training.result import attach_result

_TUNING_SEEDS = 3
# An entrant's position in this tuple selects its random stream, so the order must not change.
_DEFAULT_ENTRANTS = (
    ("rotosolve", None),
    ("frugal", None),
    *((optimizer, method) for method in QNODE_METHODS for optimizer in WITH_GRADIENT),
)


_DEFAULT_RATE = DefaultRate(0.05)
ReportSoFar = Callable[[], Report | None]


@dataclass(frozen=True, kw_only=True)
class Rules:
    """What holds for every entrant. Without a `learning_rate`, each is tuned around its own."""

    methods: Sequence[Method]
    optimizers: Sequence[LabelledOptimizer]
    shots: int
    steps: int
    repeats: int
    learning_rate: Any
    n_jobs: int | None
    finished: FinishedRuns


class Race:
    """All the entrants on one QNode. Making it runs no circuit with shots."""

    def __init__(
        self, qnode: qml.QNode, weights: object, noise: NoiseLike, rules: Rules, seed: Seed
    ) -> None:
        """`seed` is the user's, and only says whether the race is meant to repeat."""
        self.rules, self.noise, self.lanes, self.has_all_lanes = rules, noise, list[Lane](), False
        self._streams = Streams(rules.finished.seed, list(map(str, _DEFAULT_ENTRANTS)))
        generators = self._streams["starts"].spawn(rules.repeats + _TUNING_SEEDS)
        is_tuned = rules.learning_rate is None or len(read_rates(rules.learning_rate)) > 1
        generators = generators if is_tuned else generators[: rules.repeats]
        given = [weights(rng) if callable(weights) else weights for rng in generators]
        self.variants = variants = Variants.checked(qnode, given[0], seed, noise)
        self.starts = [variants.same_shape(as_array(variants.qnode, each)) for each in given]
        for method in rules.methods:
            check_has_shots(variants, method)
        self._problem = rules.finished.key(partial(problem_description, variants))

    def _enter(self) -> None:
        rules = self.rules
        for optimizer in rules.optimizers:
            rate = None if rules.learning_rate is None else optimizer.rates(rules.learning_rate)[0]
            with_method = takes_gradient(optimizer, self.variants, rate)
            for method in rules.methods if with_method else [None]:
                lane = Lane(Entrant(optimizer, method))
                lane.prepare(self.variants, rules.shots, rules.steps, rules.learning_rate)
                lane.draw_seeds(self._streams[str(lane.entrant.key)], self.starts, rules.repeats)
                self.lanes.append(lane)
        self.has_all_lanes = True

    @cached_property
    def first_costs(self) -> Array:
        return self.variants.exact_costs(np.array(self.starts[: self.rules.repeats]))

    @cached_property
    def noise_notes(self) -> list[str]:
        return self.variants.noise_notes()

    def _collect(
        self, jobs: list[tuple[Lane, Setting, Start]], tunes: bool, bar: tqdm, report: ReportSoFar
    ) -> None:
        """Give each lane its outcomes in order: from the checkpoint, or as soon as they arrive."""
        finished = self.rules.finished

        def description(lane: Lane, setting: Setting, start: Start) -> list[object]:
            numbers = tunes, setting.runner.budget, setting.runner.shots, setting.rate, start.seed
            return [
                self._problem,
                entrant_description(lane.entrant),
                numbers,
                digest(start.weights),
            ]

        keys = [finished.key(partial(description, *job)) for job in jobs]
        waiting = deque(
            (lane, key, finished.get(key)) for (lane, *_), key in zip(jobs, keys, strict=True)
        )
        # Each setting meets the same shot noise, so that less of the choice is chance.
        new = [
            (*setting, copy.deepcopy(start))
            for (_, setting, start), (_, _, stored) in zip(jobs, waiting, strict=True)
            if stored is None
        ]

        def hand_out(outcome: Any = None) -> None:
            while waiting and (outcome is not None or waiting[0][2] is not None):
                lane, key, stored = waiting.popleft()
                found = outcome if stored is None else stored
                if tunes:
                    lane.trials.append(Trial(*found))
                else:
                    lane.outcomes.append(found)
                bar.update()
                if stored is None:
                    outcome = None
                    if not isinstance(found, str):  # A run that has failed is tried again.
                        finished.keep(key, found, report)

        hand_out()
        sweep(Runner.trial if tunes else Runner.run, new, self.rules.n_jobs, hand_out)

    def run(self, progress: bool, purpose: str, report: ReportSoFar) -> None:
        """Tune and run every entrant that applies. A checkpoint is written with `report`."""
        self._enter()
        running, repeats = [lane for lane in self.lanes if lane.settings], self.rules.repeats
        total = sum(repeats + len(lane.settings) * len(lane.tuning_starts) for lane in running)
        # On one core, an entrant finishes before the next is tuned, so that Ctrl-C finds results.
        one_by_one = total > repeats * len(running) and self.rules.n_jobs in (None, 1)
        with progress_bar(total, 0, progress, "run", purpose) as bar:
            for lanes in [[lane] for lane in running] if one_by_one else [running]:
                trials = [
                    (lane, setting, start)
                    for lane in lanes
                    for setting in lane.settings
                    for start in lane.tuning_starts
                ]
                self._collect(trials, True, bar, report)
                # Every entrant has its first seed before any has its second.
                runs = [(lane, lane.best, lane.starts[k]) for k in range(repeats) for lane in lanes]
                self._collect(runs, False, bar, report)

    def report(self) -> TrainingReport | None:
        """Return the report of the runs so far, or None if it would have no record."""
        lanes, rules = self.lanes, self.rules
        records = [record for lane in lanes for record in lane.records(rules.shots)]
        runners = [lane.settings[0].runner for lane in lanes if lane.settings]
        runs, notes = [run for lane in lanes for run in lane.runs], [*self.noise_notes]
        if any(runner.variants.stands_in for runner in runners):
            notes.append(stand_in_note(self.variants.device.name))
        if any(record["tuning_shots"] for record in records):
            notes.append(
                f"Each learning rate is the best of the list on {_TUNING_SEEDS} other seeds."
            )
        if any(record["rate_at_end"] for record in records):
            notes.append("A rate at the end of the list may not be the best. Widen the list.")
        if len(runs) < rules.repeats * len(runners):
            notes.append(
                f"Only {len(runs)} of the {rules.repeats * len(runners)} runs have finished."
            )
        settings = {"shots": rules.shots, "steps": rules.steps, "noise": noise_name(self.noise)}
        made_by, names = provenance(rules.finished.seed, **settings), display_names(rules.methods)
        found = TrainingReport(rules.repeats, records, runs, tuple(notes), names, made_by)
        return found if records else None


@contextmanager
def keeping_work(
    finished: FinishedRuns, report: ReportSoFar, has_runs: Callable[[], bool]
) -> Iterator[None]:
    """Save at the end. After Ctrl-C the caller goes on, and any other error carries the report."""
    try:
        try:
            yield
        finally:
            finished.save(report)
    except (KeyboardInterrupt, Exception) as error:
        if not has_runs():
            raise
        if isinstance(error, Exception):
            attach_result(
                error, report(), "The report of the finished runs is this error's `result`."
            )
            raise
        warnings.warn(
            "The comparison was interrupted. The report holds the runs that had finished.",
            stacklevel=4,
        )


def compare_training(
    qnode: qml.QNode,
    weights: ArrayLike | Callable[[np.random.Generator], ArrayLike],
    shots: int = 1_000_000,
    *,
    methods: MethodsLike = None,
    optimizers: OptimizersLike = None,
    learning_rate: float | Sequence[float] = _DEFAULT_RATE,
    steps: int = 100,
    repeats: int = 5,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
    noise: NoiseLike = None,
    checkpoint: str | PathLike[str] | None = None,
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
        learning_rate: The step size of "adam" and "gradient-descent", and if it is given of the
            baselines. From a list, each entrant
            gets the rate that does best on three other seeds. A list also sets an optimizer
            object's attribute `stepsize`, `learning_rate` or `lr`.
        steps: How many steps the budget is spread over. Rotosolve takes a tenth as many, and an
            optimizer that chooses its own shots takes as many as it can pay for.
        repeats: How many runs each optimizer and method gets, with independent shot noise.
        seed: Seeds every draw, the shots of a simulator included.
        n_jobs: How many runs to do at once, as in joblib. Any value but 1 or None uses a Dask
            client if there is one.
        progress: Whether to show a progress bar.
        noise: As for `cost_qnode`, or a chip. It reaches every circuit that an entrant runs.
        checkpoint: A file that keeps each finished run. A later call does only the runs that the
            file lacks, such as those of a new entrant.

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
    read_rates(learning_rate)
    rules = Rules(
        shots=_checks.integer("shots", shots),
        steps=_checks.integer("steps", steps),
        repeats=_checks.integer("repeats", repeats),
        methods=read_methods(methods, QNODE_METHODS),
        optimizers=read_optimizers(optimizers),
        learning_rate=learning_rate,
        n_jobs=n_jobs,
        finished=FinishedRuns(checkpoint, seed),
    )
    race = Race(qnode, weights, noise, rules, seed)
    with keeping_work(rules.finished, race.report, lambda: any(lane.runs for lane in race.lanes)):
        race.run(progress, "comparing methods in training", race.report)
    return cast(TrainingReport, race.report())
