"""Reads the gradient methods that a comparison is given: by name, as transforms, or by label."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias
from zlib import crc32

import numpy as np
import pennylane as qml
from pennylane.transforms.core import Transform

from pqc_embed import _checks
from pqc_embed._types import Seed
from pqc_embed.gradients.hadamard import hadamard_test
from pqc_embed.gradients.methods import needs_ancilla

MethodLike: TypeAlias = str | Transform | tuple[str | Transform, Mapping[str, Any]]
MethodsLike: TypeAlias = MethodLike | Sequence[MethodLike] | Mapping[str, MethodLike] | None

QNODE_METHODS = (
    "hadamard-test",
    "parameter-shift",
    "hadamard",
    "finite-diff",
    "spsa",
    "hadamard-joint",
)
# A method's position in this tuple selects its random stream, so the order must not change.
METHODS = (*QNODE_METHODS[:5], "per-row", *QNODE_METHODS[5:])
HADAMARD_MODES = ("reversed-hadamard", "direct-hadamard", "reversed-direct-hadamard")
_MAKERS: dict[str | Transform, str] = {
    **dict.fromkeys(("hadamard-test", "hadamard-joint"), "pqc_embed"),
    **dict.fromkeys(("hadamard", *HADAMARD_MODES), "PennyLane"),
}
DIFFERENCES = {"finite-diff": qml.gradients.finite_diff, "spsa": qml.gradients.spsa_grad}
_ALIASES: dict[str | Transform, str] = {
    "best": "parameter-shift",
    hadamard_test: "hadamard-test",
    qml.gradients.param_shift: "parameter-shift",
    qml.gradients.hadamard_grad: "hadamard",
    **{transform: name for name, transform in DIFFERENCES.items()},
}
_WITHOUT_SHOTS = ("backprop", "adjoint", "device")
# These methods get large steps. At PennyLane's defaults of 1e-7 and 1e-5, shot noise would swamp
# any finite difference.
_DEFAULT_OPTIONS: dict[str | Transform, dict[str, float | str]] = {
    "finite-diff": {"h": 0.5, "approx_order": 2, "strategy": "center"},
    "spsa": {"h": 0.1},
}
# A user's transform may divide the shots among its circuits, so a dry run gives it this many.
_SHOTS_TO_DIVIDE = 1000


@dataclass(frozen=True, eq=False)
class Method:
    """A gradient method under the label that a report gives it.

    Attributes:
        label: Its name in the report.
        diff_method: The name of a built-in method, or any other transform.
        options: Its `gradient_kwargs`.
        shifts_weights: Whether it shifts each weight, and so all gates that share it at once.
    """

    label: str
    diff_method: str | Transform
    options: dict[str, Any] = field(default_factory=dict)
    shifts_weights: bool = False

    @property
    def is_built_in(self) -> bool:
        return isinstance(self.diff_method, str)

    @property
    def has_fixed_circuits(self) -> bool:
        """Whether every gradient is known to take the same circuits, but for their angles."""
        return self.is_built_in and self.diff_method != "spsa"

    @property
    def is_per_row(self) -> bool:
        return self.diff_method == "per-row"

    @property
    def dry_run_shots(self) -> int:
        return 1 if self.is_built_in else _SHOTS_TO_DIVIDE

    @property
    def needs_free_wire(self) -> bool:
        is_direct = "direct" in self.options.get("mode", "")
        return needs_ancilla(self.diff_method) and not is_direct and "aux_wire" not in self.options


def display_names(methods: Iterable[Method]) -> dict[str, str]:
    """Return, by label, the names that say whose Hadamard test a built-in method is."""
    return {
        method.label: f"{method.label} ({_MAKERS[method.diff_method]})"
        for method in methods
        if method.label in _MAKERS and method.diff_method in _MAKERS
    }


def _has_options(given: object) -> bool:
    return isinstance(given, tuple | list) and len(given) == 2 and isinstance(given[1], Mapping)


def read_method(given: Any, label: str | None = None, names: Collection[str] = METHODS) -> Method:
    """Return one method. Its label is by default its name, followed by any options."""
    method, options = (given[0], dict(given[1])) if _has_options(given) else (given, {})
    if isinstance(method, str) and method in _WITHOUT_SHOTS:
        raise ValueError(
            f"`methods` must run circuits with shots, got {method!r}, which is exact. Leave it "
            "out: the reports have the exact gradient and the exact cost."
        )
    if isinstance(method, str):
        _checks.choice("methods", method, (*names, *HADAMARD_MODES, "best"))
    elif not isinstance(method, Transform):
        raise ValueError(
            f"`methods` must hold names, gradient transforms or pairs (method, options), got "
            f"{method!r}. Decorate a function of a tape with @qml.transform."
        )
    if label is None:
        label = method if isinstance(method, str) else getattr(method, "__name__", "transform")
        label += "".join(f", {key}={value}" for key, value in options.items())
    method = _ALIASES.get(method, method)
    shift = options.pop("shift", "gates") if method in DIFFERENCES else "gates"
    shifts_weights = _checks.choice("shift", shift, ("gates", "weights")) == "weights"
    if isinstance(method, str) and ("shift" in options or (method == "per-row" and options)):
        raise ValueError(
            f"`methods` must give {method!r} only options that it has, got {options}. Only 'spsa' "
            "and 'finite-diff' can shift weights, and 'per-row' has no options."
        )
    defaults = _DEFAULT_OPTIONS.get(method, {})
    if options.get("strategy", "center") != "center" and method == "finite-diff":
        defaults = defaults | {"approx_order": 1}
    return Method(label, method, defaults | options, shifts_weights)


def labelled(name: str, given: Any, is_one: bool) -> list[tuple[str | None, Any]]:
    """Return the items of a dictionary, a list or a single value, each with its label or None."""
    if isinstance(given, Mapping):
        found: list[tuple[str | None, Any]] = [(str(key), each) for key, each in given.items()]
    elif is_one or isinstance(given, str) or not isinstance(given, Iterable):
        found = [(None, given)]
    else:
        found = [(None, each) for each in given]
    if not found:
        raise ValueError(f"`{name}` must not be empty, got {given!r}. Pass None for the defaults.")
    return found


def check_labels(name: str, labels: Sequence[str]) -> None:
    if repeated := sorted({label for label in labels if labels.count(label) > 1}):
        raise ValueError(
            f"`{name}` must have distinct labels, got {repeated} more than once. Pass a "
            "dictionary from your own labels."
        )


def without_repeated_names(items: list[tuple[str | None, Any]]) -> list[tuple[str | None, Any]]:
    return [
        item
        for k, item in enumerate(items)
        if not isinstance(item[1], str) or item not in items[:k]
    ]


def read_methods(given: MethodsLike, names: Sequence[str]) -> list[Method]:
    """Return the methods that the argument `methods` asks for. None stands for all `names`."""
    items = labelled("methods", names if given is None else given, _has_options(given))
    methods = [read_method(each, label, names) for label, each in without_repeated_names(items)]
    check_labels("methods", [method.label for method in methods])
    return methods


class Streams:
    """Gives each label a generator, so that no entrant's draws depend on who else takes part."""

    def __init__(self, seed: Seed, known: Sequence[str]) -> None:
        *own, other = _checks.generator(seed).spawn(len(known) + 1)
        self._known = dict(zip(known, own, strict=True))
        self._entropy = int(other.integers(2**63))

    def __getitem__(self, label: str) -> np.random.Generator:
        if label not in self._known:
            self._known[label] = np.random.default_rng([self._entropy, crc32(label.encode())])
        return self._known[label]
