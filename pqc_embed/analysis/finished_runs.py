"""Keeps the finished runs of a comparison or a study in its checkpoint.

A run is known by a checksum of all that it depends on. So whatever is asked of the file later, it
gives back only runs that would come out the same, and it loses none.
"""

import inspect
import time
from collections.abc import Callable
from numbers import Integral
from os import PathLike
from typing import Any

import pennylane as qml

from pqc_embed import _checks, _storage
from pqc_embed._types import Seed
from pqc_embed.analysis.comparison_table import KIND, Report, known_seed
from pqc_embed.analysis.entrants import Entrant
from pqc_embed.analysis.qnode_variants import Variants
from pqc_embed.frontend.capabilities import capabilities_of
from pqc_embed.frontend.wrapper_device import plan_of
from pqc_embed.tracing.closure_key import code_description
from pqc_embed.training.checkpoint_fingerprint import details
from pqc_embed.vendors.readers import chip_of

# To limit the time spent on saving, the next save waits this many times as long as the last took.
_SAVE_INTERVAL_FACTOR = 20


def problem_description(variants: Variants) -> list[object]:
    device, noise = variants.device, variants.noise or plan_of(variants.qnode.device).noise
    if isinstance(noise, qml.NoiseModel):
        noise = [(repr(rule), code_description(add)) for rule, add in noise.model_map.items()]
    chip = chip_of(device.backend).as_data() if capabilities_of(device).chip_qubits else None
    circuit = details(variants.qnode, "adam", variants.weights)
    return [circuit, repr(noise), device.name, _storage.encode(chip)]


def entrant_description(entrant: Entrant) -> list[object]:
    """A user's method or optimizer is known by its code and its settings."""
    optimizer, method = entrant.optimizer.given, entrant.method
    parts = [entrant.key, optimizer, getattr(optimizer, "__dict__", None)]
    if not type(optimizer).__module__.startswith(("builtins", "pennylane.")):
        parts += inspect.getmembers(type(optimizer), inspect.isfunction)
    if method:
        code = getattr(method.diff_method, "tape_transform", method.diff_method)
        parts += [code, method.options, method.shifts_weights]
    return code_description(parts)


class FinishedRuns:
    """The outcomes by their keys. Without a path, nothing is kept.

    Attributes:
        seed: The seed to use. If none is given, it is the one that the file has.
    """

    def __init__(self, path: str | PathLike[str] | None, seed: Seed) -> None:
        self.path = None if path is None else _storage.as_path("checkpoint", path)
        self._outcomes: dict[str, Any] = {}
        self._next_save, self.seed = 0.0, known_seed(seed)
        if self.path is None:
            return
        _storage.check_place(self.path, "checkpoint")
        if not isinstance(self.seed, Integral):
            self.seed = int(_checks.generator(seed).integers(2**63))
        if self.path.is_file():
            stored = _storage.read(self.path, KIND)
            if "finished" not in stored:
                raise ValueError(
                    f"`checkpoint` must be a checkpoint, got the saved report {str(self.path)!r}. "
                    "It is left as it is. Use another file."
                )
            self._outcomes = stored["finished"]
            self.seed = stored["seed"] if seed is None else self.seed

    def key(self, description: Callable[[], list[object]]) -> str:
        return _storage.checksum([str(self.seed), *description()]) if self.path else ""

    def get(self, key: str) -> Any:
        return self._outcomes.get(key)

    def keep(self, key: str, outcome: object, report: Callable[[], Report | None]) -> None:
        if self.path:
            self._outcomes[key] = outcome
            if time.monotonic() >= self._next_save:
                self.save(report)

    def save(self, report: Callable[[], Report | None]) -> None:
        """Write the outcomes, beside the report so far, which `load` gives."""
        began = time.monotonic()
        if self.path and self._outcomes:
            content = found._content() if (found := report()) else {}
            content |= {
                "seed": _storage.encode(self.seed),
                "finished": _storage.encode(self._outcomes),
            }
            _storage.write(self.path, KIND, content)
        self._next_save = time.monotonic() + _SAVE_INTERVAL_FACTOR * (time.monotonic() - began)
