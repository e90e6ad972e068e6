"""The estimators' parameters: how they are copied, and the ansatz that they ask for."""

import copy
from dataclasses import dataclass
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator

from pqc_embed import _checks
from pqc_embed._pickling import Packed, duplicate
from pqc_embed._types import DeviceLike, GradientMethod, Optimizer, Reuse, Seed
from pqc_embed.circuits.ansatz import Hierarchical
from pqc_embed.circuits.noise import Noise
from pqc_embed.estimators.choices import AUTO_QUBITS, MOST_REPEATS, NEEDED_FOR_WIDTH
from pqc_embed.execution.capabilities import TREE

_PLAIN = (str, type(None))
_PENNYLANE_OBJECTS = ("device", "diff_method", "noise")


@dataclass(eq=False, repr=False, kw_only=True)
class Parameters(BaseEstimator):
    qubits_per_feature: int | str = "auto"
    layout: str = "tree"
    block: str = "general"
    encoding: str = "mixed"
    image_shape: tuple[int, ...] | None = None
    device: DeviceLike = TREE
    diff_method: GradientMethod = "best"
    shots: int | None = None
    noise: Noise = None
    reuse: Reuse = "auto"
    optimizer: Optimizer = "adam"
    learning_rate: float = 0.04
    batch_size: int = 256
    max_iter: int = 2000
    tol: float = 0.02
    warm_start: bool = False
    verbose: bool = False
    random_state: Seed | np.random.RandomState = None

    def _objects(self) -> dict[str, object]:
        """Return the parameters that plain pickling and copying may fail on."""
        found = {name: getattr(self, name) for name in _PENNYLANE_OBJECTS}
        return {name: value for name, value in found.items() if not isinstance(value, _PLAIN)}

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {k: Packed(v) for k, v in self._objects().items()}

    def __setstate__(self, state: dict[str, object]) -> None:
        # `copy.copy` hands the state over without pickling it.
        super().__setstate__({k: v.value if isinstance(v, Packed) else v for k, v in state.items()})

    def __sklearn_clone__(self) -> Self:
        objects, plain = self._objects(), copy.copy(self)
        plain.set_params(**dict.fromkeys(objects))
        return BaseEstimator.__sklearn_clone__(plain).set_params(**duplicate(objects))


def _is_default(model: Parameters, name: str) -> bool:
    value = getattr(model, name)  # A NoiseModel raises when it is compared with None.
    return isinstance(value, _PLAIN) and value == getattr(Parameters, name)


def choose_ansatz(model: Parameters, n_features: int) -> Hierarchical:
    if isinstance(model.qubits_per_feature, str) and model.qubits_per_feature != "auto":
        raise ValueError(
            f"`qubits_per_feature` must be 'auto' or an integer, got "
            f"{model.qubits_per_feature!r}. Pass one of those."
        )
    if model.qubits_per_feature != "auto":
        repeats = _checks.integer("qubits_per_feature", model.qubits_per_feature)
    elif all(_is_default(model, name) for name in NEEDED_FOR_WIDTH):
        repeats = int(np.clip(AUTO_QUBITS // n_features, 1, MOST_REPEATS))
    else:
        repeats = 1
    return Hierarchical(n_features * repeats, model.layout, model.block)
