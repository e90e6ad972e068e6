"""The scikit-learn classifier, which trains a circuit for each pair of classes, or one for all."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from pennylane import QNode
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from pqc_embed import _checks
from pqc_embed._types import Array
from pqc_embed.circuits.ansatz import Hierarchical
from pqc_embed.estimators import adaptive_shots
from pqc_embed.estimators.base import EmbeddedEstimator
from pqc_embed.estimators.fitting import Rows
from pqc_embed.estimators.heuristics import has_rare_class
from pqc_embed.estimators.model_plot import label
from pqc_embed.frontend.builders import model_qnode


def _weights_by_label(class_weight: dict[Any, float], classes: list[Any]) -> Array:
    """Return the weight of each class, which is 1 if it has none.

    scikit-learn's `compute_class_weight` looks for the label "0" only under the key 0. Here that
    key serves only if the label itself is not one.
    """
    keys = list(classes)
    for position, name in enumerate(classes):
        if name not in class_weight:
            with suppress(TypeError, ValueError):
                keys[position] = int(name)
    strays = [key for key in class_weight if key not in keys]
    if strays and not all(key in class_weight for key in keys):
        raise ValueError(
            f"`class_weight` must have keys among the classes {classes}, got {strays}. "
            "Write them as they are in `y`."
        )
    return np.array([class_weight.get(key, 1) for key in keys], float)


@dataclass(eq=False, repr=False, kw_only=True)
class EmbeddedClassifier(ClassifierMixin, EmbeddedEstimator):
    """A scikit-learn classifier that trains a hierarchical circuit on an embedded cost.

    `X` may hold numbers, gaps, text, categories, booleans and dates, which it encodes as features.
    It scales each feature by the range that the feature has in the training data, ignoring far
    outliers. Values beyond that range are clipped.

    Args:
        ansatz: A `Hierarchical` or a `CustomAnsatz`, in place of `layout` and `block`. With no
            `feature_map` or re-uploading, its width must be a multiple of the number of features.
        feature_map: As for `Dataset`. It is given each feature once. Its wires are those of
            `ansatz`, or one per feature if there is no `ansatz`.
        scale: Whether to scale the features: to [0, pi] for a `feature_map` or re-uploading, and
            otherwise to [0, pi/2]. If False, and there is no `feature_map` or re-uploading, the
            features must already be angles in [0, pi/2].
        qubits_per_feature: How many qubits take each feature. "auto" is up to 24, or 64 in a
            regressor, for about 256 qubits in all. Each qubit's angle then varies over its own part
            of the feature's range. On up to 512 rows, a classifier may instead take the angles from
            a row's likeness to the training rows, which the model and its file then hold.
            "auto" is 1 if you change the block, encoding, device, `diff_method`, shots, noise or
            optimizer, or name another layout.
        votes: As for `Hierarchical`. "auto" is up to 729: more for more rows and cleaner labels.
            It is 1 if you change `cost`, `qubits_per_feature` or anything that sets the width.
        layout, block: As for `Hierarchical`. With a vendor's chip as `layout`, the tree fills most
            of that chip, and is fitted under its noise. The default device then keeps simulating
            the chip as it was calibrated at the time of the fit.
        cost, encoding, device, diff_method, noise, reuse: As for `cost_qnode`.
        shots: As for `cost_qnode`. On a vendor's chip or "pqc_embed.qiskit", None means 1,000
            shots for a cost. For a prediction it means about 1,000 runs of a circuit for each row,
            whatever the number of votes. A classifier also takes "adaptive", which is None for a
            fit. It predicts in up to three rounds, of which only rows in doubt get the later ones.
        image_shape: (height, width) or (height, width, channels), if each row is an image.
            The circuit then combines neighbouring pixels first, and all pixels share one scale.
        optimizer, learning_rate: As for `train`.
        batch_size: The most rows in a step. "auto" is 256, or more where the default circuit is
            fitted on over 25,600 rows or on a rare class. An optimizer that evaluates the cost for
            itself, instead of taking one gradient per step, gets all rows.
        max_iter: The most optimizer steps for each circuit.
        max_shots: The most shots for one call of `fit` or `partial_fit`, shared equally by the
            circuits. It needs `shots`, and optimizer="frugal" needs it.
        tol: A round of steps that lowers the cost by less than tol (cost + 0.02) halves the
            learning rate. The third such round ends the training. The default circuit raises
            `tol` on under 2,000 distinct rows, and also stops once its classes are separated.
        multi_class: "pairs" trains a circuit for each pair of classes. "joint" trains one circuit
            on one cost, in a time that is linear in the number of classes.
        class_weight: "balanced", or a dictionary from class to weight. Where the default circuit
            meets a rare class, the weights multiply the predicted odds, and not the cost.
        warm_start: Whether `fit` continues from the last fit, with the same circuit.
        n_jobs: How many circuits to train at once, as in joblib.
        verbose: Whether to show a progress bar. By default it appears after three seconds, in a
            terminal or a notebook.
        random_state: Seeds the initial weights, the minibatches and the shots.

    Attributes:
        classes_: The classes, sorted.
        ansatz_: The ansatz that all circuits share.
        weights_: One row per pair of classes, in the order (0, 1), (0, 2), ..., (1, 2), ... With
            multi_class="joint", a single row.
        loss_curve_: The cost before each step, averaged over the circuits. The first round of
            steps has nine votes at most.
        n_iter_: The most steps that a circuit has taken.

    >>> X, y = [[0.0], [0.2], [0.8], [1.0]], ["low", "low", "high", "high"]
    >>> EmbeddedClassifier(random_state=0).fit(X, y).predict([[0.1], [5]]).tolist()
    ['low', 'high']
    """

    cost: str = "squared"
    multi_class: str = "pairs"
    class_weight: str | dict[Hashable, float] | None = None
    n_jobs: int | None = None

    def _cost_name(self) -> str:
        return self.cost

    def _n_outputs(self) -> int:
        joint = _checks.choice("multi_class", self.multi_class, ("pairs", "joint")) == "joint"
        return len(self.classes_) if joint and len(self.classes_) > 2 else 1

    def _numeric_targets(self, y: Array) -> Array:
        return np.searchsorted(self.classes_, y)

    def _target_columns(self, y: Array) -> Array:
        self._check_known(y)
        # With two classes, the share of the first follows from that of the second.
        positions = np.arange(len(self.classes_))[int(len(self.classes_) == 2) :]
        return (self._numeric_targets(y)[:, None] == positions).astype(float)

    def _pairs(self) -> list[tuple[int, int]]:
        return list(combinations(range(len(self.classes_)), 2))

    def _learn_targets(
        self, y: Array, weights: Array, fresh: bool, single_pass: bool, classes: ArrayLike | None
    ) -> int:
        check_classification_targets(y)
        if single_pass and self.class_weight == "balanced":
            raise ValueError(
                "`class_weight` cannot be 'balanced' in partial_fit, which sees one batch. "
                "Pass a dictionary from sklearn's compute_class_weight."
            )
        if fresh and single_pass and classes is None:
            raise ValueError("`classes` must be given to the first partial_fit. Pass np.unique(y).")
        if fresh:
            self.classes_ = np.unique(y[weights > 0] if classes is None else classes)
        elif classes is not None and not np.array_equal(np.unique(classes), self.classes_):
            raise ValueError(
                f"`classes` must stay {self.classes_.tolist()}, got {classes}. "
                "Leave it out, or fit anew."
            )
        if len(self.classes_) < 2:
            raise ValueError(
                f"`y` must hold at least two classes with weight, got only one class, "
                f"{self.classes_.tolist()}. Add rows of another."
            )
        self._check_known(y[weights > 0])
        self._class_weights = self._weigh_classes(y[weights > 0], weights[weights > 0])
        return 1 if self._n_outputs() > 1 else len(self._pairs())

    def _check_known(self, y: Array) -> None:
        if unknown := set(y.tolist()) - set(self.classes_.tolist()):
            raise ValueError(
                f"`y` must hold only the classes {self.classes_.tolist()}, got {unknown}. "
                "Fit anew, with all the classes."
            )

    def _weigh_classes(self, y: Array, weights: Array) -> Array:
        if self.class_weight is None or self.class_weight == "balanced":
            totals = np.array([weights[y == name].sum() for name in self.classes_])
            balanced = totals.mean() / np.where(totals > 0, totals, 1)
            return np.ones(len(totals)) if self.class_weight is None else balanced
        _checks.instance(
            "class_weight", self.class_weight, dict, "Pass 'balanced' or a dictionary."
        )
        class_weights = _weights_by_label(cast(dict, self.class_weight), self.classes_.tolist())
        if not (np.isfinite(class_weights) & (class_weights > 0)).all():
            raise ValueError(
                f"`class_weight` must be positive and finite, got {self.class_weight}. "
                "To leave a class out, drop its rows."
            )
        return class_weights

    def _purpose(self, circuit: int) -> str:
        if self.ansatz_.classes > 1:
            return f"Each of {len(self.classes_)} classes"
        return " or ".join(label(self.classes_[k]) for k in self._pairs()[circuit])

    def _find_rare(self, y: Array, weights: Array) -> tuple[int, ...]:
        index, found = self._numeric_targets(y), []
        for circuit, pair in enumerate(self._pairs() if self._n_outputs() == 1 else ()):
            chosen = np.isin(index, pair)
            if has_rare_class(index[chosen] == pair[1], weights[chosen]):
                found.append(circuit)
        return tuple(found)

    def _rows(self, rows: Rows, circuit: int) -> Rows:
        """Return the rows of one circuit, with the class weights applied.

        A joint circuit gets every row, with one-hot labels. The circuit of a pair of classes gets
        the rows of those two, and the second class has the label 1.

        If one of the two is rare, `predict_proba` applies the class weights to the odds instead.
        The best possible model is the same either way, but large weights on a few rows overfit.
        """
        self._check_known(rows.labels)
        index, pair = self._numeric_targets(rows.labels), self._pairs()[circuit]
        weights = rows.weights * (1 if circuit in self._rare else self._class_weights[index])
        if self.ansatz_.classes > 1:
            return Rows(rows.angles, np.eye(len(self.classes_))[index], weights)
        chosen = np.isin(index, pair)
        return Rows(rows.angles[chosen], index[chosen] == pair[1], weights[chosen])

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Train until the cost levels off."""
        self._train(X, y, sample_weight, single_pass=False)
        return self

    def partial_fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Take one pass over these rows. The first call needs all the `classes`."""
        self._train(X, y, sample_weight, single_pass=True, classes=classes)
        return self

    def predict_proba(self, X: ArrayLike) -> Array:
        """Return each class's probability.

        With two classes it is the circuit's own output, unless `class_weight` shifts its odds. With
        shots="adaptive", it rests on as few as 60 runs of a row, and leans towards 0 and 1.
        """
        angles = self._checked_angles(X)
        if self._is_adaptive:
            return self._adaptive_probabilities(angles)
        return self._probabilities(self._outputs(self._model_qnode(), angles))

    def _outputs(self, qnode: QNode, angles: Array) -> Array:
        """Return the outputs of each pair's circuit, or of each class, for each row."""
        found = self._evaluate([qnode], angles)
        return found[0].T if self.ansatz_.classes > 1 else found

    def _adaptive_probabilities(self, angles: Array) -> Array:
        ansatz, votes = self.ansatz_, self.ansatz_.votes
        if votes > 1 and self.noise is not None:
            raise ValueError(
                f"`shots` cannot be 'adaptive' with both `noise` and votes, got {votes} votes. It "
                "runs one copy, which leaves out the noise of the vote's gates. Pass a number."
            )
        one_copy = replace(ansatz, votes=1) if isinstance(ansatz, Hierarchical) else ansatz
        options: dict[str, Any] = {"feature_map": self._feature_map, "reuse": self.reuse}
        rng = np.random.default_rng(self._seed)
        with_runs = partial(
            model_qnode, one_copy, self._device, noise=self.noise, seed=rng, **options
        )
        each = np.eye(len(self.classes_))
        favours = (
            2 * each - 1 if ansatz.classes > 1 else [each[j] - each[i] for i, j in self._pairs()]
        )

        def probabilities(shares: Array) -> Array:
            return self._probabilities(adaptive_shots.after_votes(shares, votes))

        def measure(rows: Array, runs: int) -> Array:
            return self._outputs(with_runs(shots=runs), angles[rows])

        fewest = with_runs(shots=1).device.plan.capabilities.min_shots
        return probabilities(
            adaptive_shots.in_rounds(measure, probabilities, np.array(favours), len(angles), fewest)
        )

    def _probabilities(self, outputs: Array) -> Array:
        outputs = outputs.clip(1e-12, 1 - 1e-12)
        if self.ansatz_.classes > 1:
            return (outputs / outputs.sum(axis=0)).T
        # The circuit for the classes i and j estimates p_j / (p_i + p_j), so its odds are
        # p_j / p_i. Because the probabilities sum to 1, the inverse 1 / p_i is 1 plus the sum of
        # those odds over all j other than i.
        inverse = np.ones((len(self.classes_), outputs.shape[1]))
        for circuit, (i, j) in enumerate(self._pairs()):
            odds = outputs[circuit] / (1 - outputs[circuit])
            if circuit in self._rare:
                odds *= self._class_weights[j] / self._class_weights[i]
            inverse[i] += odds
            inverse[j] += 1 / odds
        return (1 / inverse / np.sum(1 / inverse, axis=0)).T

    def predict(self, X: ArrayLike) -> Array:
        """Return the most probable class of each row."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]
