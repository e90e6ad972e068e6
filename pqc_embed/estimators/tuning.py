"""The part of an estimator that chooses the default circuit's angles and votes from the rows.

`heuristics` explains the terms.
"""

import numpy as np
from sklearn.base import is_classifier

from pqc_embed._types import Array
from pqc_embed.chips.chip import Chip
from pqc_embed.estimators import features, heuristics
from pqc_embed.estimators.landmarks import Landmarks
from pqc_embed.estimators.scaling import Scaling


class Tuning(Scaling):
    _seed: int
    # With layout=chip, this is the calibration under whose noise the model was last fitted.
    _calibration: Chip | None = None

    def _numeric_targets(self, y: Array) -> Array:
        """Return the targets as numbers."""
        raise NotImplementedError

    def _distinct_rows(self, X: Array, y: Array, weights: Array) -> tuple[Array, Array]:
        """Return the distinct rows and their targets, as numbers.

        A repeated row counts once, because repeating a row is the same as raising its weight.
        """
        kept = weights > 0
        table = np.unique(np.column_stack([X[kept], self._numeric_targets(y[kept])]), axis=0)
        return table[:, :-1], table[:, -1]

    def _tune(
        self, X: Array, y: Array, weights: Array, stream: bool, rng: np.random.Generator
    ) -> int:
        """Choose the windows or the landmarks, and return the number of votes.

        `stream` says that the rows are only a first batch.
        """
        rows, targets = self._distinct_rows(self._angles(X), y, weights)
        classes, is_whole_and_exact = is_classifier(self), not (stream or self._calibration)
        votes, fewest_votes = heuristics.STREAM_VOTES, False
        if not stream:
            votes, fewest_votes = heuristics.votes(rows, targets, classes)
        if self._calibration:
            votes = heuristics.votes_on_chip(votes, targets, classes)
        if not self._scaled or self.image_shape is not None or len(rows) < heuristics.SMALL_BATCH:
            return votes
        level = heuristics.detail(targets) if classes and is_whole_and_exact else 0
        unit = features.to_unit(X, self._bounds)
        windows = heuristics.windows(unit, weights, self._columns, level, rng)
        if is_whole_and_exact and not classes and votes == heuristics.REGRESSOR_MAX_VOTES:
            windows = heuristics.with_fine_windows(
                windows, rows / self._top_angle, self._columns, rng
            )
        self._windows = heuristics.smooth_windows(len(self._columns)) if fewest_votes else windows
        if is_whole_and_exact and classes and heuristics.suits_landmarks(rows):
            self._try_landmarks(*self._distinct_rows(X, y, weights))
        return heuristics.LANDMARK_VOTES if self._landmarks else votes

    def _try_landmarks(self, X: Array, classes: Array) -> None:
        """Take landmarks in place of the windows, if they validate better on these rows."""
        # A far row does no harm to a kernel, whereas clipping would merge it with other far rows.
        bounds = features.roomy_range(X)
        rows = self._top_angle * features.to_unit(X, bounds)
        # A generator of their own leaves the rest of the fit as it is, if they are not taken.
        rng = np.random.default_rng(self._seed)
        self._landmarks = Landmarks.learn(rows, classes, self._spread(self._angles(X)), rng)
        if self._landmarks:
            self._bounds, self._windows = bounds, None
