"""Saves a training run to a file, so that the run can resume as if it had never stopped."""

import time
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any, cast

import numpy as np
import pennylane as qml

from pqc_embed import _storage
from pqc_embed._compat.global_random import global_generators
from pqc_embed._types import Array, CostFunction
from pqc_embed.frontend.wrapper_device import WrapperDevice
from pqc_embed.training.batch_evaluation import one_number
from pqc_embed.training.checkpoint_fingerprint import (
    Fingerprint,
    details,
    fingerprint,
    validation_details,
)
from pqc_embed.training.optimizers import Stepper
from pqc_embed.training.result import Entry, TrainingResult

_KIND = "checkpoint"
# To limit the time spent on saving, the next save waits this many times as long as the last took.
_SAVE_INTERVAL_FACTOR = 10
# A function counts as exact if it gives the same values this many more times.
_REPEATS = 3
# Another machine may round a schedule differently.
_RATE_TOLERANCE = 1e-14
# A snapshot holds the state of the optimizer and of the random generators, encoded for JSON.
Snapshot = dict[str, Any]


def _without_rate(known: Fingerprint) -> Fingerprint:
    """The rate may change in the course of a run, so it is compared step by step."""
    settings = dict(cast(dict, known["optimizer settings"]))
    settings.pop("stepsize", None)
    return known | {"optimizer settings": settings}


def _history(stored: dict[str, Any]) -> list[Entry]:
    """A file may lack the validation costs, and the rates if they are all its optimizer's first."""
    settings = (
        stored[key]["optimizer settings"] for key in ("problem", "details") if key in stored
    )
    rate = next((each["stepsize"] for each in settings if "stepsize" in each), np.nan)
    n_entries = len(stored["cost"])
    columns = {"validation": [np.nan] * n_entries, "rate": [rate] * n_entries} | stored
    return list(map(Entry._make, zip(*(columns[key] for key in Entry._fields), strict=True)))


def stored_run(path: Path) -> TrainingResult:
    stored = _storage.read(path, _KIND)
    with _storage.damage_reported(path, _KIND):
        on_minibatches = bool(stored.get("details", {}).get("batch_size"))
        return TrainingResult.from_history(_history(stored), "checkpoint", on_minibatches)


class Checkpoint:
    """The file that holds a run's history, with the state of its optimizer and random generators.

    The stored state is from just before the last cost was measured, and resuming measures that cost
    again. For "frugal", the state is from just after the measurement and includes the next move.

    Attributes:
        changes: The first step at each lower rate that a user went on with.
    """

    def __init__(
        self,
        path: str | PathLike[str],
        stepper: Stepper,
        weights: Array,
        validation: CostFunction | None,
        batch_size: int | None,
    ) -> None:
        self.path, self.stepper = _storage.as_path("checkpoint", path), stepper
        self.validation, self.changes = validation, list[int]()
        self.problem = fingerprint(stepper.cost, stepper.optimizer, weights)
        self.details = details(stepper.cost, stepper.optimizer, weights)
        self.details |= {"batch_size": batch_size}
        self.details |= {"validation": validation_details(validation, weights)}
        self.settings = {} if isinstance(stepper.optimizer, str) else vars(stepper.optimizer)
        self.generators = {
            key: value.bit_generator
            for key, value in self.settings.items()
            if isinstance(value, np.random.Generator)
        } | global_generators(stepper.optimizer)
        for key, qnode in ("device", stepper.cost), ("validation", validation):
            if isinstance(device := getattr(qnode, "device", None), WrapperDevice) and device.ours:
                self.generators[key] = device.plan.rng.bit_generator
        self._unsaved: tuple[list[Entry], int, Snapshot] | None = None
        self._next_save = 0.0

    def resume(self, rate: Callable[[int], float], steps: int | None) -> list[Entry]:
        """Return the stored history, if any, and restore the optimizer and the random state."""
        if not self.path.is_file():
            return []
        stored = _storage.read(self.path, _KIND)
        with _storage.damage_reported(self.path, _KIND):
            # A file without details is from a run with no minibatches and no validation.
            plain = self.details | {"batch_size": None, "validation": None}
            found = (self.problem, stored["problem"]), (self.details, stored.get("details", plain))
            differing = [
                key
                for ours, theirs in (map(_without_rate, pair) for pair in found)
                for key, value in ours.items()
                if theirs.get(key) != value
            ]
            history = _history(stored)
            self.changes = [step for step in stored.get("changes", ()) if step < len(history)]
        if differing := differing or self._other_functions(history):
            raise self.refusal(", ".join(dict.fromkeys(differing)))
        is_lowered = self._lowers_rate(history, rate, steps)
        with _storage.damage_reported(self.path, _KIND):
            for key in self.generators.keys() & stored["random"].keys():
                self.generators[key].state = stored["random"][key]
            self.settings.update(stored["optimizer"])
        if is_lowered:
            self.changes.append(len(history))
            self.settings["stepsize"] = rate(len(history))
        return history

    def refusal(self, names: str = "optimizer settings") -> ValueError:
        remedy = "Pass what that run had, or another file."
        if "optimizer settings" in names:
            remedy += " A run can go on at a lower `learning_rate`, if it has steps left to take."
        return ValueError(
            f"`checkpoint` must come from the same problem, but {str(self.path)!r} differs in "
            f"its {names}. It is left as it is. {remedy}"
        )

    def _lowers_rate(
        self, history: list[Entry], rate: Callable[[int], float], steps: int | None
    ) -> bool:
        """Return whether the run goes on at a lower rate, and refuse any other change of it."""
        last = len(history) - 1 if steps is None else min(steps, len(history) - 1)
        first = max(step for step in (0, *self.changes) if step <= last)
        errors = (abs(rate(max(k, 1)) - history[k].rate) for k in range(first, last + 1))
        if not any(error > _RATE_TOLERANCE for error in errors):
            return False
        if last == steps or not rate(len(history)) < history[-1].rate:
            raise self.refusal()
        return True

    def _other_functions(self, history: list[Entry]) -> list[str]:
        """Name the plain functions, which have no circuit to compare, that have other values.

        A random function always has, so one that does not repeat its own values passes.
        """

        def differs(name: str, function: CostFunction) -> bool:
            def values() -> list[float]:
                return [one_number(function(each.weights.copy()), name) for each in ends]

            now = values()
            return not np.allclose(now, [getattr(each, name) for each in ends]) and all(
                values() == now for _ in range(_REPEATS)
            )

        ends, is_exact = (history[0], history[-1]), not any(each.shots for each in history)
        functions = {"cost": self.stepper.cost, "validation": self.validation}
        return [
            name
            for name, each in functions.items()
            if is_exact and each and not isinstance(each, qml.QNode) and differs(name, each)
        ]

    def snapshot(self) -> Snapshot:
        plain = {
            k: v for k, v in self.settings.items() if not callable(v) and k not in self.generators
        }
        try:
            optimizer = _storage.encode(plain)
        except TypeError as error:
            raise TypeError(
                f"`optimizer` must hold only numbers and arrays to be checkpointed, but {error}. "
                "Use another optimizer, or no `checkpoint`."
            ) from None
        random = {key: generator.state for key, generator in self.generators.items()}
        return {"optimizer": optimizer, "random": _storage.encode(random)}

    def record(self, history: list[Entry], state: Snapshot) -> None:
        """Note the run's latest state, and save it unless the previous save was too recent."""
        self._unsaved = history, len(history), state
        if time.monotonic() >= self._next_save:
            self.flush()

    def flush(self) -> None:
        """Write the latest recorded state to the file, if it has not been written yet."""
        if self._unsaved is None:
            return
        (history, length, state), began = self._unsaved, time.monotonic()
        columns = zip(Entry._fields, zip(*history[:length], strict=True), strict=True)
        content = {key: _storage.encode(np.array(column)) for key, column in columns}
        known_by = {"problem": _storage.encode(self.problem)}
        known_by["details"] = _storage.encode(self.details)
        content["changes"] = self.changes
        try:
            _storage.write(self.path, _KIND, known_by | state | content)
        except Exception:
            # The training loop flushes again as it exits. A second failed write there would hide
            # this error, so nothing is left to write.
            self._unsaved = None
            raise
        self._unsaved, now = None, time.monotonic()
        self._next_save = now + _SAVE_INTERVAL_FACTOR * (now - began)
