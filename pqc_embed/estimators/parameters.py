"""Declares the estimators' parameters, copies and checks them, and builds their ansatz."""

import copy
import warnings
from collections.abc import Sized
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
from sklearn.base import BaseEstimator, is_classifier

from pqc_embed import _checks
from pqc_embed._compat.pickling import Packed, duplicate
from pqc_embed._types import DeviceLike, FeatureMap, GradientMethod, Optimizer, Reuse, Seed
from pqc_embed.chips.chip import Chip, warn_of_no_calibration
from pqc_embed.chips.chip_layout import ChipLayout
from pqc_embed.chips.growing import most_qubits
from pqc_embed.circuits.ansatz import Ansatz, CustomAnsatz, Hierarchical, check_ansatz
from pqc_embed.circuits.dataset import check_feature_map
from pqc_embed.circuits.layouts import LayoutLike, plain_layout
from pqc_embed.circuits.noise import Noise
from pqc_embed.estimators.heuristics import (
    AUTO_QUBITS,
    CHIP_SHARE,
    DEFAULT_SHOTS,
    MOST_REGRESSOR_REPEATS,
    MOST_REPEATS,
    NEEDED_FOR_WIDTH,
    TUNED_QUBITS,
)
from pqc_embed.frontend.capabilities import TREE, lookup, needs_shots
from pqc_embed.training.good_start import ENOUGH_SHOTS
from pqc_embed.training.optimizers import BASELINES
from pqc_embed.vendors.readers import chip_of, is_chip

_PLAIN = (str, type(None))
_PENNYLANE_OBJECTS = ("device", "diff_method", "noise", "layout")
_MAY_HOLD_LAMBDAS = ("ansatz", "block", "feature_map", "ansatz_", "_feature_map")


@dataclass(eq=False, repr=False, kw_only=True)
class Parameters(BaseEstimator):
    ansatz: Ansatz | None = None
    feature_map: FeatureMap | None = None
    scale: bool = True
    qubits_per_feature: int | str = "auto"
    votes: int | str = "auto"
    layout: LayoutLike = "tree"
    block: str | CustomAnsatz = "general"
    encoding: str = "mixed"
    image_shape: tuple[int, ...] | None = None
    device: DeviceLike = TREE
    diff_method: GradientMethod = "best"
    shots: int | str | None = None
    noise: Noise = None
    reuse: Reuse = "auto"
    optimizer: Optimizer = "adam"
    learning_rate: float = 0.04
    batch_size: int | str = "auto"
    max_iter: int = 2000
    max_shots: int | None = None
    tol: float = 0.02
    warm_start: bool = False
    verbose: bool | None = None
    random_state: Seed | np.random.RandomState = None

    @property
    def _is_adaptive(self) -> bool:
        if isinstance(self.shots, str) and not (self.shots == "adaptive" and is_classifier(self)):
            raise ValueError(
                f"`shots` must be an integer, None or, for a classifier, 'adaptive', got "
                f"{self.shots!r}. Pass shots=1000, say."
            )
        return isinstance(self.shots, str)

    @property
    def _shots(self) -> int | None:
        if self.shots is None or self._is_adaptive:
            return DEFAULT_SHOTS if needs_shots(self.device) else None
        return cast(int, self.shots)

    def _prediction_shots(self, votes: int) -> int | None:
        """Return the shots for a prediction.

        One shot of a majority vote runs the circuit once for each vote, so the default number of
        shots is divided by `votes`. That is also about the most that adaptive shots take.
        """
        if self._is_adaptive or (self.shots is None and needs_shots(self.device)):
            return max(1, round(DEFAULT_SHOTS / votes))
        return self._shots

    def _pennylane_objects(self) -> dict[str, object]:
        """Return the parameters whose values ordinary pickling or copying may fail on."""
        found = {name: getattr(self, name) for name in _PENNYLANE_OBJECTS}
        return {name: value for name, value in found.items() if not isinstance(value, _PLAIN)}

    def __getstate__(self) -> dict[str, object]:
        state = super().__getstate__()
        objects = self._pennylane_objects() | {k: state[k] for k in _MAY_HOLD_LAMBDAS if k in state}
        return state | {k: Packed(v) for k, v in objects.items()}

    def __setstate__(self, state: dict[str, object]) -> None:
        # `copy.copy` passes the state on without pickling it, so values may still be `Packed`.
        super().__setstate__({k: v.value if isinstance(v, Packed) else v for k, v in state.items()})

    def __sklearn_clone__(self) -> Self:
        objects, plain = self._pennylane_objects(), copy.copy(self)
        plain.set_params(**dict.fromkeys(objects))
        copies = {name: duplicate(value) for name, value in objects.items()}
        return BaseEstimator.__sklearn_clone__(plain).set_params(**copies)


def check_shots(model: Parameters, n_circuits: int, fresh: bool) -> None:
    if model.max_shots is None:
        return
    _checks.integer("max_shots", model.max_shots, n_circuits)
    if not (model._shots or getattr(model.device, "shots", None)):
        raise ValueError(
            f"`max_shots` needs `shots`, got {model.max_shots} for an exact model. "
            "Set shots=1000, say, or max_shots=None."
        )
    if model.optimizer == "frugal" and not fresh and model.max_shots < ENOUGH_SHOTS * n_circuits:
        warnings.warn(
            f"On fewer than {ENOUGH_SHOTS:,} shots a circuit, optimizer='frugal' may not notice a "
            "good start, and its long steps can undo the training so far. Raise `max_shots`, or go "
            "on with optimizer='adam'.",
            stacklevel=4,
        )


def _is_default(model: Parameters, name: str) -> bool:
    value = getattr(model, name)
    if name == "layout" and is_chip(value):  # The estimator grows that tree for itself.
        return True
    if name == "device" and is_chip(model.layout):  # Width is as cheap on any tree device.
        return lookup(value).name == TREE
    if name == "shots" and model._is_adaptive:  # Only predictions take those.
        return True
    # The type is checked first, because a NoiseModel raises when it is compared with None.
    return isinstance(value, _PLAIN) and value == getattr(Parameters, name)


def takes_whole_rows(ansatz: Ansatz | None, feature_map: FeatureMap | None) -> bool:
    """Return whether the user's code encodes each row, instead of one rotation per qubit."""
    return feature_map is not None or (ansatz is not None and ansatz.reupload)


def has_fixed_width(model: Parameters) -> bool:
    """Return whether the user's circuit or tree expects a certain number of features."""
    is_own_tree = not (isinstance(model.layout, str) or is_chip(model.layout))
    return is_own_tree or model.ansatz is not None or model.feature_map is not None


def _check_width(model: Parameters, n_qubits: int, n_features: int, name: str = "ansatz") -> None:
    """Check the other parameters against the width that `ansatz` or `feature_map` has fixed."""
    whole_rows = takes_whole_rows(model.ansatz, model.feature_map)
    if whole_rows and model.image_shape is not None:
        raise ValueError(
            "`image_shape` must be None with a `feature_map` or a re-uploading `ansatz`, which "
            f"gets the features in their own order, got {model.image_shape!r}. Leave it out."
        )
    if not whole_rows and n_qubits % n_features:
        raise ValueError(
            f"`{name}` must have a multiple of n_features = {n_features} qubits, got {n_qubits}. "
            "Change its width, or pass a `feature_map`. A column with gaps, text or dates may "
            "give several features."
        )
    if model.qubits_per_feature == "auto":
        return
    repeats = _checks.integer("qubits_per_feature", model.qubits_per_feature)
    if repeats * n_features != n_qubits or (whole_rows and repeats > 1):
        reason = (
            "`feature_map` or `ansatz` takes each once"
            if whole_rows
            else f"`{name}` sets the width"
        )
        raise ValueError(
            f"`qubits_per_feature` must agree with {n_features} features on {n_qubits} qubits, "
            f"where {reason}, got {repeats}. Leave it at 'auto'."
        )


def is_tuned(model: Parameters) -> bool:
    """Return whether the user leaves the circuit to `fit`.

    `fit` then chooses the windows and the votes from the rows, as `heuristics` describes.
    """
    names = "ansatz", "feature_map", "qubits_per_feature", *NEEDED_FOR_WIDTH
    # Only the squared cost is tuned, because votes would flatten the other costs.
    squared = getattr(model, "cost", "squared") == "squared"
    return squared and all(_is_default(model, name) for name in names)


def _width_on_chip(model: Parameters, chip: Chip, n_features: int, repeats: int) -> int:
    """Return how many of the chip's qubits to use, where `repeats` are wanted for each feature."""
    most = most_qubits(chip)
    least = n_features * (1 if model.qubits_per_feature == "auto" else repeats)
    if least > most:
        remedy = "lower `qubits_per_feature`" if least > n_features else "use a larger chip"
        raise ValueError(
            f"`layout` must have room for {least} qubits, for {n_features} features, got "
            f"{chip.name}, on which a tree can have {most}. Reduce the features, with PCA "
            f"say, or {remedy}."
        )
    # The last qubits that a tree can reach lie behind the worst couplers.
    return max(least, min(n_features * repeats, int(CHIP_SHARE * most)))


def _width_of_pairs(model: Parameters, n_features: int) -> int:
    n_qubits = 1 + (len(model.layout) if isinstance(model.layout, Sized) else 0)
    plain_layout(n_qubits, model.layout)
    _check_width(model, n_qubits, n_features, "layout")
    return n_qubits


def _base_ansatz(model: Parameters, n_features: int, grown: ChipLayout | None) -> Ansatz:
    """Return the ansatz before the `votes` and `multi_class` parameters are applied to it."""
    if model.ansatz is not None or model.feature_map is not None:
        ansatz = model.ansatz
        if ansatz is None:
            ansatz = Hierarchical(n_features, model.layout if grown is None else grown, model.block)
        check_ansatz(ansatz)
        _check_width(model, ansatz.n_qubits, n_features)
        return ansatz
    if not (isinstance(model.layout, str) or is_chip(model.layout)):
        return Hierarchical(_width_of_pairs(model, n_features), model.layout, model.block)
    if model.qubits_per_feature != "auto":
        repeats = _checks.integer("qubits_per_feature", model.qubits_per_feature)
    elif all(_is_default(model, name) for name in NEEDED_FOR_WIDTH):
        n_qubits = TUNED_QUBITS if is_tuned(model) else AUTO_QUBITS
        is_fine = is_tuned(model) and not (is_classifier(model) or is_chip(model.layout))
        most = MOST_REGRESSOR_REPEATS if is_fine else MOST_REPEATS
        repeats = int(np.clip(n_qubits // n_features, 1, most))
    else:
        repeats = 1
    if grown is not None and (
        model.qubits_per_feature == "auto" or len(grown) + 1 == n_features * repeats
    ):
        return Hierarchical(len(grown) + 1, grown, model.block)
    if not is_chip(model.layout):
        return Hierarchical(n_features * repeats, model.layout, model.block)
    chip = chip_of(model.layout)
    return Hierarchical(_width_on_chip(model, chip, n_features, repeats), chip, model.block)


def choose_ansatz(
    model: Parameters, n_features: int, classes: int, grown: ChipLayout | None = None
) -> Ansatz:
    """Return the ansatz that the parameters ask for.

    With votes="auto" it has one vote, unless the `ansatz` parameter has more. A tuned fit chooses
    the real number later. `grown` is the tree to use in place of a new one on the chip.
    """
    check_feature_map(model.feature_map)
    if model.optimizer in BASELINES:
        raise ValueError(
            f"`optimizer` cannot be the baseline {model.optimizer!r} in an estimator, which trains "
            "in rounds. Pass it to pe.train, with the model's `cost_qnode`."
        )
    for name in "qubits_per_feature", "votes", "batch_size":
        if isinstance(value := getattr(model, name), str) and value != "auto":
            raise ValueError(
                f"`{name}` must be 'auto' or an integer, got {value!r}. Pass one of those."
            )
    ansatz = _base_ansatz(model, n_features, grown)
    votes = ansatz.votes if model.votes == "auto" else _checks.integer("votes", model.votes)
    if ansatz.votes not in (1, votes) or ansatz.classes not in (1, classes):
        raise ValueError(
            f"`ansatz` must have votes=1 and classes=1, or the {votes} and {classes} that `votes` "
            f"and `multi_class` ask for, got {ansatz}. Leave them to the estimator."
        )
    if isinstance(ansatz, Hierarchical) and model.feature_map is None:
        return replace(ansatz, votes=votes, classes=classes)
    if votes > 1 or classes > 1:
        raise ValueError(
            "`votes` must be 1 and `multi_class` 'pairs' with a CustomAnsatz or a `feature_map`, "
            f"got {votes} votes and {classes} classes in one circuit. Leave them out."
        )
    return ansatz


def _has_own_noise_model(chip: object) -> bool:
    from pqc_embed._compat.aer import chosen_noise_model

    return chosen_noise_model(chip) is not None


def calibration_of(model: Parameters) -> Chip | None:
    """Return the calibration to fit under, if `layout` is a chip and sets the ansatz."""
    if model.ansatz is not None or not is_chip(model.layout):
        return None
    if model.noise is not None:
        raise ValueError(
            f"`noise` must be None with a chip as `layout`, whose own noise the fit takes, got "
            f"{model.noise!r}. For the tree alone, pass ansatz=pe.Hierarchical(n, layout=chip)."
        )
    chip = chip_of(model.layout)
    has_model = getattr(getattr(model.layout, "options", None), "noise_model", None) is not None
    if has_model and isinstance(model.device, str) and _has_own_noise_model(model.layout):
        warnings.warn(
            f"The fit takes the calibration of {chip.name}, and not the noise model "
            "that is set on it. To fit under that, pass "
            "device=qml.device('pqc_embed.tree', backend=chip).",
            stacklevel=4,
        )
    elif not (
        chip.is_calibrated
        or has_model
        or _checks.is_of_class(model.layout, "qiskit_aer", "AerSimulator")
    ):
        warn_of_no_calibration(chip.name)
    # A loaded model must predict as this one, so the fit takes only what a model file holds.
    return Chip.from_data(chip.as_data())
