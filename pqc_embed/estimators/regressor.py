"""The scikit-learn regressor, which trains one circuit on a cost with continuous labels."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin

from pqc_embed import _checks
from pqc_embed._types import Array
from pqc_embed.estimators.base import EmbeddedEstimator
from pqc_embed.estimators.features import to_unit, warn_if_squeezed
from pqc_embed.estimators.fitting import Rows
from pqc_embed.estimators.heuristics import has_rare_class, may_widen
from pqc_embed.frontend.builders import build
from pqc_embed.frontend.request import Request


@dataclass(eq=False, repr=False, kw_only=True)
class EmbeddedRegressor(RegressorMixin, EmbeddedEstimator):
    """A scikit-learn regressor that rotates a circuit's output qubit towards the label qubit.

    The default circuit, and any with votes, trains on the "least-squares" cost and predicts from
    the probability that the output qubit reads 1. Other circuits train on "fredkin" and predict
    from the angle of that qubit's Bloch vector. Either way, predictions stay within the range of
    the training targets. The parameters and attributes are those of `EmbeddedClassifier`, except
    for `cost`, `multi_class`, `class_weight`, `n_jobs` and `classes_`.

    >>> X = np.linspace(0, 1, 20).reshape(-1, 1)
    >>> print(f"{EmbeddedRegressor(random_state=0).fit(X, 10 * X[:, 0]).predict([[0.3]])[0]:.0f}")
    3
    """

    @property
    def _predicts_from_probability(self) -> bool:
        # A majority of votes is a classical bit, so it has no Bloch angle to predict from.
        return self._tuned or self.ansatz_.votes > 1

    def _cost_name(self) -> str:
        return "least-squares" if self._predicts_from_probability else "fredkin"

    def _numeric_targets(self, y: Array) -> Array:
        return to_unit(y.astype(float), self._target_bounds)

    def _learn_targets(
        self, y: Array, weights: Array, fresh: bool, single_pass: bool, classes: ArrayLike | None
    ) -> int:
        y = _checks.finite_array("y", y)[weights > 0]
        if fresh or may_widen(len(weights), self._rows_seen):
            known = y if fresh else np.append(y, self._target_bounds)
            self._target_bounds: Array = np.array([known.min(), known.max()])
        if fresh:
            warn_if_squeezed("y", to_unit(y, self._target_bounds)[:, None])
        return 1

    def _find_rare(self, y: Array, weights: Array) -> tuple[int, ...]:
        return (0,) if has_rare_class(self._numeric_targets(y), weights) else ()

    def _rows(self, rows: Rows, circuit: int) -> Rows:
        unit = self._numeric_targets(rows.labels)
        # The label qubit for y reads 1 with probability sin^2(pi y / 2). The arcsine makes that
        # probability equal to the scaled target.
        return rows._replace(
            labels=np.arcsin(unit**0.5) * 2 / np.pi if self._predicts_from_probability else unit
        )

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Train until the cost levels off."""
        self._train(X, y, sample_weight, single_pass=False)
        return self

    def partial_fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Take one pass over these rows."""
        self._train(X, y, sample_weight, single_pass=True)
        return self

    def predict(self, X: ArrayLike) -> Array:
        """Return the predicted target of each row, as read from the output qubit."""
        angles, rng = self._checked_angles(X), np.random.default_rng(self._seed)
        if self._predicts_from_probability:
            probability = self._evaluate([self._model_qnode()], angles)[0]
            return np.interp(probability, [0, 1], self._target_bounds)
        request = Request(
            ansatz=self.ansatz_,
            feature_map=self._feature_map,
            shots=self._shots,
            noise=self.noise,
            seed=rng,
            reuse=self.reuse,
        )
        qnodes = [build(replace(request, pauli=pauli), self._device) for pauli in "XZ"]
        x, z = self._evaluate(qnodes, angles)
        # The label y has the Bloch vector (sin pi y, 0, cos pi y). So y = 1/2 lies along the x
        # axis, and the angle from that axis is pi (y - 1/2).
        return np.interp(0.5 + np.arctan2(-z, x) / np.pi, [0, 1], self._target_bounds)
