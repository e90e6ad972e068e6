"""One entrant's part in a race: its settings, its tuning and its runs."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pqc_embed._types import Array
from pqc_embed.analysis.entrants import (
    Entrant,
)
from pqc_embed.analysis.qnode_variants import Variants, reason
from pqc_embed.analysis.race_runs import Runner, Start, Trial
from pqc_embed.analysis.training_report import Point, Run, shot_counts

# A study tries each of these factors on one setting of every entrant but "frugal".
FACTORS = 1 / 3, 1, 3


class Setting(NamedTuple):
    """A way to run an entrant: with the runner's shots for each circuit, at a learning rate."""

    runner: Runner
    rate: float | None


@dataclass(eq=False)
class Lane:
    """One entrant's part in a comparison. It has either `settings` or the `reason` for none."""

    entrant: Entrant
    settings: list[Setting] = field(default_factory=list)
    reason: str | None = None
    starts: list[Start] = field(default_factory=list)
    tuning_starts: list[Start] = field(default_factory=list)
    trials: list[Trial] = field(default_factory=list)
    # Each outcome is a run, or why it failed.
    outcomes: list[Run | str] = field(default_factory=list)

    @property
    def runs(self) -> list[Run]:
        return [each for each in self.outcomes if not isinstance(each, str)]

    def prepare(self, variants: Variants, budget: int, steps: int, learning_rate: Any) -> None:
        """Find the shots for a circuit. Where the tree device refuses, the user's own may not."""
        for each in variants.candidates():
            try:
                self.settings = self._settings(
                    Runner(each, self.entrant, budget), steps, learning_rate
                )
            except Exception as error:
                self.reason = reason(error)
            else:
                self.reason = None
                return

    def _settings(self, runner: Runner, steps: int, learning_rate: Any) -> list[Setting]:
        """Without a `learning_rate`, tune the optimizer's rate, or if it has none its steps."""
        optimizer, variants = self.entrant.optimizer, runner.variants
        if learning_rate is not None or optimizer.given == "frugal":
            rates = optimizer.rates(learning_rate)
        elif optimizer.takes_rate:
            cost = variants.sampled(None, 1, np.random.default_rng(0))
            rates = [factor * optimizer.usual_rate(cost, variants.weights) for factor in FACTORS]
        else:
            return [Setting(runner.spread_over(f * steps, None), None) for f in FACTORS]
        runner = runner.spread_over(steps, rates[0])
        return [Setting(runner, rate) for rate in rates]

    def draw_seeds(self, rng: np.random.Generator, weights: list[Array], repeats: int) -> None:
        """Take the first `repeats` starts for the report, and any others for the tuning."""
        pairs = zip(weights, rng.spawn(len(weights)), strict=True)
        starts = [Start(seed, *pair) for seed, pair in enumerate(pairs)]
        self.starts = starts[:repeats]
        self.tuning_starts = starts[repeats:] if len(self.settings) > 1 else []

    @property
    def best(self) -> Setting:
        """The setting with the lowest mean final cost in tuning."""
        if not self.trials:
            return self.settings[0]
        costs = np.reshape([trial.cost for trial in self.trials], (len(self.settings), -1))
        return self.settings[int(np.argmin(costs.mean(axis=1)))]

    def records(self, budget: int) -> list[Point]:
        if self.settings and not self.outcomes:
            return []
        why = next((each for each in self.outcomes if isinstance(each, str)), self.reason)
        # The median of only those runs that did not fail would flatter the entrant.
        runs = [] if why else self.runs
        curves = [np.array([run["costs"], run["circuits"]]) for run in runs]
        curves = curves or [np.full((2, 1), np.nan)]
        (low, _), (cost, circuits), (high, _) = np.percentile(curves, [25, 50, 75], axis=0).tolist()
        (optimizer, method), rate = self.entrant.key, self.best.rate if runs else None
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
                rate_at_end=bool(rate and self.trials)
                and rate in (self.settings[0].rate, self.settings[-1].rate),
                tuning_shots=sum(trial.shots for trial in self.trials),
            )
            for k, shots in enumerate(shot_counts(budget) if runs else [budget])
        ]
