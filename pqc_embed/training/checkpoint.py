"""Saves a training run to a file, so that the run can resume as if it had never stopped."""

import time
from os import PathLike
from typing import Any

import numpy as np

from pqc_embed import _storage
from pqc_embed._compat.global_random import global_generators
from pqc_embed._types import Array
from pqc_embed.frontend.wrapper_device import WrapperDevice
from pqc_embed.training.checkpoint_fingerprint import details, fingerprint
from pqc_embed.training.optimizers import Stepper
from pqc_embed.training.result import Entry

_KIND = "checkpoint"
# To limit the time spent on saving, the next save waits this many times as long as the last took.
_SAVE_INTERVAL_FACTOR = 10
# A function counts as exact if it gives the same values this many more times.
_REPEATS = 3
# A snapshot holds the state of the optimizer and of the random generators, encoded for JSON.
Snapshot = dict[str, Any]


class Checkpoint:
    """The file that holds a run's history, with the state of its optimizer and random generators.

    The stored state is from just before the last cost was measured, and resuming measures that cost
    again. For "frugal", the state is from just after the measurement and includes the next move.
    """

    def __init__(self, path: str | PathLike[str], stepper: Stepper, weights: Array) -> None:
        self.path, self.stepper = _storage.as_path("checkpoint", path), stepper
        self.problem = fingerprint(stepper.cost, stepper.optimizer, weights)
        self.details = details(stepper.cost, stepper.optimizer, weights)
        self.settings = {} if isinstance(stepper.optimizer, str) else vars(stepper.optimizer)
        self.generators = {
            key: value.bit_generator
            for key, value in self.settings.items()
            if isinstance(value, np.random.Generator)
        } | global_generators(stepper.optimizer)
        if (
            isinstance(device := getattr(stepper.cost, "device", None), WrapperDevice)
            and device.ours
        ):
            self.generators["device"] = device.plan.rng.bit_generator
        self._unsaved: tuple[list[Entry], int, Snapshot] | None = None
        self._next_save = 0.0

    def resume(self) -> list[Entry]:
        """Return the stored history, if any, and restore the optimizer and the random state."""
        if not self.path.is_file():
            return []
        stored = _storage.read(self.path, _KIND)
        with _storage.damage_reported(self.path, _KIND):
            found = (self.problem, stored["problem"]), (self.details, stored.get("details"))
            differing = [
                key
                for ours, theirs in found
                for key, value in ours.items()
                if theirs is not None and theirs.get(key) != value
            ]
            columns = (stored[key] for key in Entry._fields)
            history = list(map(Entry._make, zip(*columns, strict=True)))
        if differing or self._is_another_function(history):
            names = ", ".join(dict.fromkeys(differing)) or "cost"
            raise ValueError(
                f"`checkpoint` must come from the same problem, but {str(self.path)!r} differs in "
                f"its {names}. It is left as it is. Pass what that run had, or another file."
            )
        with _storage.damage_reported(self.path, _KIND):
            for key in self.generators.keys() & stored["random"].keys():
                self.generators[key].state = stored["random"][key]
            self.settings.update(stored["optimizer"])
        return history

    def _is_another_function(self, history: list[Entry]) -> bool:
        """Return whether a plain function, which has no circuit to compare, has other values.

        A random function always has, so one that does not repeat its own values passes.
        """
        if self.problem["circuit or dataset"] is not None or any(each.shots for each in history):
            return False
        ends = history[0], history[-1]

        def values() -> list[float]:
            return [self.stepper.value(each.weights.copy()) for each in ends]

        now = values()
        return not np.allclose(now, [each.cost for each in ends]) and all(
            values() == now for _ in range(_REPEATS)
        )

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
        try:
            _storage.write(self.path, _KIND, known_by | state | content)
        except Exception:
            # The training loop flushes again as it exits. A second failed write there would hide
            # this error, so nothing is left to write.
            self._unsaved = None
            raise
        self._unsaved, now = None, time.monotonic()
        self._next_save = now + _SAVE_INTERVAL_FACTOR * (now - began)
