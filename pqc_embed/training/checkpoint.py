"""Keeps a run in a file, so that it can resume as if it had never stopped."""

import time
from collections.abc import Callable
from os import PathLike
from typing import Any

import numpy as np

from pqc_embed import _storage
from pqc_embed._types import Array
from pqc_embed.execution.wrapper_device import WrapperDevice
from pqc_embed.training.checkpoint_fingerprint import fingerprint
from pqc_embed.training.optimizers import Stepper
from pqc_embed.training.result import Entry

_KIND = "checkpoint"
_PAUSE = 10  # A save waits for this many times as long as the last one took.
Snapshot = dict[str, Any]  # The optimizer and the random state, as JSON.


class Checkpoint:
    """The state is from just before the last cost was measured. Resuming measures it again.

    The state of "frugal" is from just after, and holds its next move.
    """

    def __init__(self, path: str | PathLike[str], stepper: Stepper, weights: Array) -> None:
        self.path, self.stepper = _storage.as_path("checkpoint", path), stepper
        self.problem = fingerprint(stepper.cost, stepper.optimizer, weights)
        self.settings = {} if isinstance(stepper.optimizer, str) else vars(stepper.optimizer)
        self.generators = {
            key: value.bit_generator
            for key, value in self.settings.items()
            if isinstance(value, np.random.Generator)
        }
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
            differing = [
                key for key, value in self.problem.items() if stored["problem"].get(key) != value
            ]
            if not differing:
                for key, generator in self.generators.items():
                    generator.state = stored["random"][key]
                self.settings.update(stored["optimizer"])
                return list(
                    map(Entry._make, zip(*(stored[key] for key in Entry._fields), strict=True))
                )
        raise self._other_problem(differing)

    def _other_problem(self, differing: list[str]) -> ValueError:
        return ValueError(
            f"`checkpoint` must come from the same problem, but {str(self.path)!r} differs in its "
            f"{', '.join(differing)}. It is left as it is. Pass what that run had, or another file."
        )

    def replay(self, last: Entry) -> Callable[[], Array]:
        """Return the move that follows the last stored entry."""
        value, move = self.stepper.begin(last.weights)
        # A plain function shows no circuit. Unless it is random, its value tells it apart.
        unseen = self.problem["circuit or dataset"] is None and not last.shots
        if (
            unseen
            and not np.isclose(value, last.cost)
            and value == self.stepper.value(last.weights)
        ):
            raise self._other_problem(["cost"])
        return move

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
        self._unsaved = history, len(history), state
        if time.monotonic() >= self._next_save:
            self.flush()

    def flush(self) -> None:
        if self._unsaved is None:
            return
        (history, length, state), began = self._unsaved, time.monotonic()
        columns = zip(Entry._fields, zip(*history[:length], strict=True), strict=True)
        content = {key: _storage.encode(np.array(column)) for key, column in columns}
        try:
            _storage.write(
                self.path, _KIND, {"problem": _storage.encode(self.problem), **state, **content}
            )
        except Exception:
            self._unsaved = None  # Trying again on the way out would hide this error.
            raise
        self._unsaved, now = None, time.monotonic()
        self._next_save = now + _PAUSE * (now - began)
