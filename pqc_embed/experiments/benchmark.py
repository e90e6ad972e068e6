"""Defines `benchmark`, which races the same entrants on many problems."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any, cast

import numpy as np
import pennylane as qml

from pqc_embed import _checks
from pqc_embed._compat.queue_lock import locked
from pqc_embed._types import Array, Seed
from pqc_embed.analysis.comparison_table import provenance
from pqc_embed.analysis.entrants import OptimizersLike, read_optimizers
from pqc_embed.analysis.finished_runs import FinishedRuns
from pqc_embed.analysis.methods import (
    QNODE_METHODS,
    MethodsLike,
    check_labels,
    display_names,
    labelled,
    read_methods,
)
from pqc_embed.analysis.noise import NoiseLike, noise_name
from pqc_embed.analysis.race import Race, Rules, keeping_work
from pqc_embed.analysis.training_report import Key, entrant_name, shot_counts
from pqc_embed.experiments import verdicts
from pqc_embed.experiments.standard_problems import PROBLEMS
from pqc_embed.experiments.study import TOLERANCE, Study
from pqc_embed.training.optimizers import BASELINES

SHOTS, REPEATS, _STEPS = 100_000, 10, 50
_METHODS = "hadamard-test", "parameter-shift"
_OPTIMIZERS = "adam", "rotosolve", "frugal", *BASELINES


@dataclass(frozen=True)
class _Block:
    """The race on one problem under one noise. A user's problem has no `best` known cost."""

    problem: str
    noise: str | None
    race: Race
    best: float

    @property
    def is_over(self) -> bool:
        lanes, repeats = self.race.lanes, self.race.rules.repeats
        return self.race.has_all_lanes and all(
            e.reason or len(e.outcomes) == repeats for e in lanes
        )

    def curves(self, key: Key) -> Array:
        """Return an entrant's costs by seed and budget, which are NaN if it has failed at all."""
        rules = self.race.rules
        runs = [run for lane in self.race.lanes if lane.entrant.key == key for run in lane.runs]
        if len(runs) < rules.repeats:
            return np.full((rules.repeats, len(shot_counts(rules.shots))), np.nan)
        return np.array([run["costs"] for run in runs])

    def records(self) -> list[dict[str, Any]]:
        marks, names = (
            shot_counts(self.race.rules.shots),
            {"problem": self.problem, "noise": self.noise},
        )
        return [
            names
            | {"optimizer": run["optimizer"], "method": run["method"], "seed": run["seed"]}
            | {"shots": shots, "circuits": int(circuits), "cost": float(cost)}
            for lane in self.race.lanes
            for run in lane.runs
            for shots, circuits, cost in zip(marks, run["circuits"], run["costs"], strict=True)
        ]


def _judged(
    block: _Block, keys: list[Key], best: float
) -> tuple[list[dict[str, Any]], Array, Array]:
    """Return a block's verdicts, and by seed and entrant its ranks and the shots to solve it."""
    excess = np.stack([block.curves(key) for key in keys], axis=1) - best
    is_solved = excess <= TOLERANCE * (np.median(block.race.first_costs) - best)
    marks = np.array(shot_counts(block.race.rules.shots), float)
    shots = np.where(is_solved.any(axis=-1), marks[is_solved.argmax(axis=-1)], np.inf)
    ranks, rows = verdicts.ranks(excess[..., -1]), []
    for lane in block.race.lanes:
        k, last = keys.index(lane.entrant.key), lane.records(block.race.rules.shots)[-1]
        rows.append(
            {"problem": block.problem, "noise": block.noise}
            | {"optimizer": last["optimizer"], "method": last["method"], "best": best}
            | {"excess": float(np.median(excess[:, k, -1])), "shots": float(np.median(shots[:, k]))}
            | {"mean_rank": float(ranks[:, k].mean()), "learning_rate": last["learning_rate"]}
            | {"reason": last["reason"]}
        )
    return rows, ranks, shots


def _notes(blocks: list[_Block], rows: list[dict[str, Any]], names: dict[str, str]) -> list[str]:
    """Each note names the problems that it is about, unless those are all."""
    about: dict[str, list[str]] = {}
    for block in blocks:
        for note in block.race.noise_notes:
            about.setdefault(note, []).append(f"{block.problem}, {block.noise or 'no noise'}")
    for row in (row for row in rows if row["reason"]):
        name = entrant_name((row["optimizer"], row["method"]), names)
        about.setdefault(f"{name} is ranked last. {row['reason']}", []).append(row["problem"])
    return [
        note if len(own) == len(blocks) else f"{note} ({'; '.join(dict.fromkeys(own))})"
        for note, own in about.items()
    ]


def _study(all_blocks: list[_Block], rules: Rules) -> Study | None:
    """Return the study of the blocks that are over, or None if none is."""
    if not (blocks := [block for block in all_blocks if block.is_over]):
        return None
    keys = list(dict.fromkeys(lane.entrant.key for each in blocks for lane in each.race.lanes))
    records = [record for block in blocks for record in block.records()]
    lowest = {block.problem: min(block.best, *block.race.first_costs) for block in blocks}
    for record in records:
        lowest[record["problem"]] = min(lowest[record["problem"]], record["cost"])
    judged = [_judged(block, keys, float(lowest[block.problem])) for block in blocks]
    rows, ranks = [row for own, _, _ in judged for row in own], np.array([j[1] for j in judged])
    means, samples = ranks.mean(axis=(0, 1)), verdicts.resampled_means(ranks)
    order, (low, high) = np.argsort(means, kind="stable"), np.percentile(samples, [2.5, 97.5], 0)
    # A single run has no spread to tell anything from a tie.
    ties = (np.percentile(samples - samples[:, order[:1]], 2.5, 0) <= 0) | (ranks[..., 0].size < 2)
    ranking = [
        {"optimizer": keys[k][0], "method": keys[k][1], "mean_rank": float(means[k])}
        | {"low": float(low[k]), "high": float(high[k]), "ties": bool(ties[k])}
        for k in order
    ]
    names = display_names(rules.methods)
    notes = _notes(blocks, rows, names)
    if len(blocks) < len(all_blocks):
        notes.append(f"Only {len(blocks)} of the {len(all_blocks)} races have finished.")
    made_by = provenance(rules.finished.seed, shots=rules.shots, repeats=rules.repeats)
    shots = np.array([each[2] for each in judged])[..., order]
    return Study(records, rows, ranking, made_by, shots, tuple(notes), names)


@locked
def _read_problems(given: object) -> list[tuple[str, qml.QNode, object, float]]:
    found = []
    for label, each in labelled("problems", list(PROBLEMS) if given is None else given, False):
        if isinstance(each, str):
            make, best = PROBLEMS[_checks.choice("problems", each, PROBLEMS)]
            found.append((label or each, *make(), best))
        elif label is not None and isinstance(each, tuple | list) and len(each) == 2:
            found.append((label, each[0], each[1], np.inf))
        else:
            raise TypeError(
                f"`problems` must hold names, or be a dictionary of names and pairs, got {each!r}. "
                "Pass ['ising'] or {'mine': (qnode, weights)}, say."
            )
    check_labels("problems", [label for label, *_ in found])
    return cast(list, found)


def benchmark(
    problems: Sequence[str] | Mapping[str, object] | None = None,
    *,
    methods: MethodsLike = None,
    optimizers: OptimizersLike = None,
    shots: int = SHOTS,
    noise: "NoiseLike | Sequence[NoiseLike] | Mapping[str, NoiseLike]" = None,
    repeats: int = REPEATS,
    seed: Seed = None,
    n_jobs: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    progress: bool = True,
) -> Study:
    """Race gradient methods and optimizers on many problems, as `compare_training` does on one.

    Every entrant but "frugal" is tuned on three seeds that are not reported. It tries a third of,
    once and three times its usual learning rate, or if it has none its usual number of steps.
    Ctrl-C returns the problems that have finished, with a warning.

    Args:
        problems: Names, or a dictionary from a label to a name or to a pair (qnode, weights), as
            for `compare_training`. By default, all of "iris", "tree16", "tree64", "qcnn",
            "reuploading", "ising", "heisenberg", "hubbard", "h2", "h3+", "maxcut5" and "maxcut8".
        methods: As for `compare_training`. By default "hadamard-test" and "parameter-shift".
        optimizers: As for `compare_training`. By default "adam", "rotosolve", "frugal", "icans",
            "gcans", "spsa", "qnspsa" and "cobyla".
        shots: The budget of one run.
        noise: As for `compare_training`. With a list, or a dictionary by label, every problem is
            run under each, and None in it is no noise.
        repeats, seed, n_jobs, checkpoint, progress: As for `compare_training`.

    >>> import pqc_embed as pe
    >>> options = dict(shots=5000, repeats=3, seed=0, progress=False)
    >>> study = pe.benchmark(["h2"], optimizers=["spsa", "frugal"], **options)
    >>> len(study.ranking), len(study.records)
    (2, 126)
    """
    rules = Rules(
        shots=_checks.integer("shots", shots),
        steps=_STEPS,
        repeats=_checks.integer("repeats", repeats),
        methods=read_methods(_METHODS if methods is None else methods, QNODE_METHODS),
        optimizers=read_optimizers(_OPTIMIZERS if optimizers is None else optimizers),
        learning_rate=None,
        n_jobs=n_jobs,
        finished=FinishedRuns(checkpoint, seed),
    )
    is_one = not isinstance(noise, list | tuple | Mapping)
    noises = [(label or noise_name(each), each) for label, each in labelled("noise", noise, is_one)]
    check_labels("noise", [str(label) for label, _ in noises])
    chosen = _read_problems(problems)
    # Every race is set up before the first runs, so that a bad argument is found at once.
    blocks = [
        _Block(label, name, Race(qnode, weights, each, rules, seed), best)
        for name, each in noises
        for label, qnode, weights, best in chosen
    ]

    def study() -> Study | None:
        return _study(blocks, rules)

    with keeping_work(rules.finished, study, lambda: any(block.is_over for block in blocks)):
        for k, block in enumerate(blocks, start=1):
            block.race.run(progress, f"{block.problem}, {k} of {len(blocks)}", study)
    return cast(Study, study())
