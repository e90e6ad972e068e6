"""Makes the single runs of `compare_training`, and works out their shots beforehand."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, NoReturn

import numpy as np
import pennylane as qml
from pennylane.exceptions import DeviceError
from pennylane.tape import QuantumScript

from pqc_embed._compat.global_random import with_global_seed
from pqc_embed._types import Array, CostFunction
from pqc_embed.analysis.entrants import WITH_GRADIENT, Entrant, LabelledOptimizer
from pqc_embed.analysis.methods import Method
from pqc_embed.analysis.qnode_variants import Variants, reason
from pqc_embed.analysis.training_report import Run, shot_counts
from pqc_embed.frontend.resource_counter import counting
from pqc_embed.training.arguments import as_given
from pqc_embed.training.loop import train_quietly
from pqc_embed.training.optimizers import BASELINES, PLANNING, takes_plain_gradient
from pqc_embed.training.result import TrainingResult

# A Rotosolve sweep does not average its shot noise with that of the sweep before, so it gets the
# shots of this many gradient steps.
_STEPS_PER_SWEEP = 10
# These take this many of their cheap steps in place of one gradient step.
_STEPS_PER_GRADIENT = {"spsa": 5, "qnspsa": 3, "cobyla": 2}


class _GradientWantedError(Exception):
    """An optimizer has asked for the QNode's gradient."""


@qml.transform
def _tell_if_wanted(tape: QuantumScript) -> NoReturn:
    raise _GradientWantedError


class Start(NamedTuple):
    """The number of a repeat, its starting weights and the generator of its shots."""

    seed: int
    weights: Array
    rng: np.random.Generator


class Trial(NamedTuple):
    """The final exact cost of a tuning run, which is infinite if it failed, and its shots."""

    cost: float
    shots: int


@dataclass(frozen=True)
class Runner:
    """Trains one entrant on a budget, with `shots` for each circuit."""

    variants: Variants
    entrant: Entrant
    budget: int
    shots: int = 1

    def _train(
        self, rate: float | None, start: Start, steps: int | None, budget: int | None
    ) -> TrainingResult:
        optimizer, method = self.entrant.optimizer.fresh(rate, start.rng), self.entrant.method
        variants = replace(self.variants, weights=start.weights)
        # Any other optimizer may look into the QNode, and only a whole run repays compiling.
        may_compile = takes_plain_gradient(optimizer) and steps is None
        cost: CostFunction = variants.cost(method, self.shots, start.rng, may_compile)

        def train() -> TrainingResult:
            return train_quietly(cost, start.weights, optimizer, steps, rate, budget)

        return train() if self.entrant.is_built_in else with_global_seed(start.rng, train)

    def dry_run(self, rate: float | None, steps: int, budget: int | None = None) -> int:
        """Return the shots that training would spend, without running any circuit."""
        start = Start(0, self.variants.weights, np.random.default_rng(0))
        with counting(dry_run=True, limit=np.inf) as spent, warnings.catch_warnings():
            # The results of a dry run are all zero, which an optimizer may well divide by.
            warnings.simplefilter("ignore", RuntimeWarning)
            try:
                self._train(rate, start, steps, budget)
            except (FloatingPointError, ZeroDivisionError, np.linalg.LinAlgError):
                if not steps:
                    raise
                return spent.shots + self.dry_run(rate, 0)
        return spent.shots

    def spread_over(self, steps: float, rate: float | None) -> "Runner":
        """Return a runner whose shots spread the budget over about this many steps.

        It runs no circuit, and raises an error if the entrant does not apply to the QNode.
        """
        optimizer, method = self.entrant.optimizer.given, self.entrant.method
        # These choose their own shots, so the dry run only checks that they apply.
        if optimizer in PLANNING:
            self.dry_run(rate, 1, self.budget)
            return self
        unit = replace(self, shots=method.dry_run_shots if method else 1)
        start, one_step = (unit.dry_run(rate, count) / unit.shots for count in (0, 1))
        if optimizer in BASELINES:
            # COBYLA first measures a simplex, with a step for each weight.
            steps = steps * _STEPS_PER_GRADIENT[optimizer]
            steps += self.variants.weights.size * (optimizer == "cobyla")
        if one_step > self.budget:
            raise ValueError(
                f"One step takes at least {one_step:,.0f} shots, but `shots` is {self.budget:,}. "
                "Give it a larger budget."
            )
        if optimizer == "rotosolve" or isinstance(optimizer, qml.RotosolveOptimizer):
            steps = max(1, steps // _STEPS_PER_SWEEP)
        spent = start + round(steps) * (one_step - start)
        return replace(self, shots=max(1, int(self.budget // spent)))

    def trial(self, rate: float | None, start: Start) -> Trial:
        # A rate that is too high may end a run with any error. If every rate fails, so will the
        # runs for the report, which say why.
        with counting() as spent, suppress(Exception):
            last = self._train(rate, start, None, self.budget).weight_history[-1:]
            return Trial(float(self.variants.exact_costs(last)[0]), spent.shots)
        return Trial(np.inf, spent.shots)

    def run(self, rate: float | None, start: Start) -> Run | str:
        """Return one run, or why it failed."""
        for variants in self.variants.candidates():
            try:
                return replace(self, variants=variants)._run(rate, start)
            except Exception as error:
                why = f"It failed with seed {start.seed}. {reason(error)}"
                # Only where the tree device refuses may the user's own do better.
                if not isinstance(error, DeviceError):
                    break
        return why

    def _run(self, rate: float | None, start: Start) -> Run:
        result = self._train(rate, start, None, self.budget)
        paid = np.searchsorted(result.shots.cumsum(), shot_counts(self.budget), side="right")
        steps, places = np.unique(np.maximum(0, paid - 1), return_inverse=True)
        optimizer, method = self.entrant.key
        return Run(
            optimizer=optimizer,
            method=method,
            seed=start.seed,
            learning_rate=rate,
            shots=np.append(0, result.shots.cumsum())[paid],
            circuits=np.append(0, result.circuits.cumsum())[paid],
            costs=self.variants.exact_costs(result.weight_history[steps])[places],
            weights=as_given(self.variants.qnode, result.weight_history[-1]),
        )


def takes_gradient(optimizer: LabelledOptimizer, variants: Variants, rate: float | None) -> bool:
    """Whether the optimizer differentiates the QNode, and so should run with each method."""
    if optimizer.is_built_in or takes_plain_gradient(optimizer.given):
        return not optimizer.is_built_in or optimizer.given in WITH_GRADIENT
    try:
        Runner(variants, Entrant(optimizer, Method("", _tell_if_wanted)), 1).dry_run(rate, 1)
    except Exception as error:  # The entrant's own dry run will report any other.
        return isinstance(error, _GradientWantedError)
    return False
