"""Measures one gradient method at one point, with one total of shots."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
from pennylane.tape import QuantumScript

from pqc_embed._compat.global_random import with_global_seed
from pqc_embed._types import Array
from pqc_embed.analysis.comparison_table import Record
from pqc_embed.analysis.gate_counts import gate_counts
from pqc_embed.analysis.gradient_methods import Sampler, gradient_circuits
from pqc_embed.analysis.methods import (
    Method,
)
from pqc_embed.analysis.qnode_variants import Variants, reason

T = TypeVar("T")
# This is a method's record and its draws, which are None if it has failed.
Outcome = tuple[Record, Array | None]

_NUMERIC_KEYS = (
    *("bias", "bias_error", "variance", "variance_error", "error", "circuits", "shots"),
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


def seeded(method: Method, rng: np.random.Generator, function: Callable[[], T]) -> T:
    """Call a function that runs the method. A user's may draw from NumPy's global generator."""
    return function() if method.is_built_in else with_global_seed(rng, function)


def blank(label: str, why: str) -> Record:
    return {"method": label, **dict.fromkeys(_NUMERIC_KEYS, np.nan), "shifts": None, "reason": why}


@dataclass(frozen=True, eq=False)
class Case:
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
            return seeded(self.method, self.rng, partial(self._measure, drawn))
        except Exception as error:
            return blank(self.method.label, f"It failed. {reason(error)}"), None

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
        qubits, two_qubit_gates, depth = np.max(
            [gate_counts(c, variants.qnode) for c in circuits], axis=0
        ).tolist()
        # A user's method may spend more on one gradient than on another.
        usual = [int(x) if x.is_integer() else x for x in np.mean(spent, axis=0).tolist()]
        record: Record = {
            "method": self.method.label,
            "bias": float(np.linalg.norm(mean - self.exact.ravel())),
            "bias_error": float(np.sqrt(squares.mean() / repeats)),
            "variance": float(squares.mean()),
            "variance_error": float(squares.std(ddof=1) / np.sqrt(repeats)),
            "error": float(np.sqrt(np.sum((gradients - self.exact.ravel()) ** 2) / repeats)),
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


def averaged(outcomes: Sequence[Outcome]) -> Outcome:
    """Return one outcome for a method's outcomes at several points."""
    records = [record for record, _ in outcomes]
    if len(records) == 1 or any(record["reason"] for record in records):
        return next((each for each in outcomes if each[0]["reason"]), outcomes[0])
    columns = {key: np.array([record[key] for record in records]) for key in _NUMERIC_KEYS}
    found: dict[str, float] = {key: column.mean().item() for key, column in columns.items()}
    for key in "bias", "bias_error", "error":
        found[key] = float(np.sqrt(np.mean(columns[key] ** 2)))
    found["variance_error"] = float(np.linalg.norm(columns["variance_error"]) / len(records))
    found |= {key: columns[key].max().item() for key in ("qubits", "two_qubit_gates", "depth")}
    found |= {key: int(found[key]) for key in ("circuits", "shots") if found[key].is_integer()}
    return records[0] | found, np.array([draws for _, draws in outcomes])
