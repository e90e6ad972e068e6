"""The part of an estimator that turns a user's rows into the angles that its circuit takes."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import is_classifier
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from pqc_embed import _checks
from pqc_embed._types import Array, FeatureMap
from pqc_embed.circuits.ansatz import Ansatz
from pqc_embed.estimators import features, heuristics, tables
from pqc_embed.estimators.diagnostics import warn_if_clipped, warn_if_detail_is_lost
from pqc_embed.estimators.landmarks import Landmarks
from pqc_embed.estimators.parameters import Parameters, has_fixed_width, takes_whole_rows
from pqc_embed.estimators.table_encoding import TableEncoding


class Scaling(Parameters):
    ansatz_: Ansatz
    # These defaults apply to a loaded model whose file does not hold the attribute.
    _feature_map: FeatureMap | None = None
    _scaled = True
    _tuned = False
    _windows: Array | None = None
    _landmarks: Landmarks | None = None
    _gap_shares: Array | None = None
    _table_encoding: TableEncoding

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = self._encodes_columns
        return tags

    @property
    def _encodes_columns(self) -> bool:
        """Angles that go in unscaled, and the pixels of an image, must stay as they are."""
        return bool(self.scale) and self.image_shape is None

    @property
    def _n_features(self) -> int:
        """The number of features after encoding. `n_features_in_` counts the columns."""
        return len(self._table_encoding.column_of_feature)

    def _learn_encoding(
        self, table: tables.Table, kept: Array, targets: Array, stream: bool
    ) -> None:
        self._table_encoding = (
            TableEncoding.learn(table, kept, targets, not has_fixed_width(self), stream)
            if self._encodes_columns
            else TableEncoding.numbers_only(len(table.names))
        )

    @property
    def _whole_rows(self) -> bool:
        return takes_whole_rows(self.ansatz_, self._feature_map)

    @property
    def _spread(self) -> Landmarks | features.Spread:
        """The map from one angle per feature to one per qubit."""
        return self._landmarks or features.Spread(self._columns, self._windows)

    def _start_scaling(self, X: Array, y: Array, weights: Array, rng: np.random.Generator) -> None:
        self._feature_map, self._scaled = self.feature_map, bool(self.scale)
        self._bounds = self._first_ranges(X, y, weights)
        self._windows = self._landmarks = None
        n_qubits = self.ansatz_.n_qubits
        if self._whole_rows:
            self._columns, self._top_angle = (
                np.arange(self._n_features),
                heuristics.MAP_TOP_ANGLE,
            )
            return
        self._columns = features.columns(self._n_features, n_qubits, self.image_shape, rng)
        smaller_angles = is_classifier(self) and n_qubits > heuristics.WIDE and not self._tuned
        self._top_angle = heuristics.WIDE_TOP_ANGLE if smaller_angles else heuristics.TOP_ANGLE

    def _ranges(self, X: Array, y: Array, weights: Array) -> Array:
        if self.image_shape is not None:
            return features.pixel_range(X[weights > 0])
        return features.table_range(X, weights, y if is_classifier(self) else None)

    def _first_ranges(self, X: Array, y: Array, weights: Array) -> Array:
        bounds = self._ranges(X, y, weights)
        if not (self._scaled and self._table_encoding.is_plain):
            return bounds
        unit = features.to_unit(X[weights > 0], bounds)
        features.warn_if_squeezed("X", unit if self.image_shape is None else unit.reshape(-1, 1))
        return bounds

    def _angles(self, X: Array) -> Array:
        if self._scaled:
            return self._top_angle * features.to_unit(X, self._bounds)
        if not self._whole_rows:
            _checks.within("X", X, np.pi / 2, "[0, pi/2]", "Pass angles, or use scale=True.")
        return X

    def _checked_angles(self, X: ArrayLike) -> Array:
        """Validate the rows given to a fitted model, and return one angle per feature."""
        check_is_fitted(self)
        table = tables.read(self, X, reset=False)
        encoded, numbers = self._table_encoding(table), self._table_encoding.number_features
        warn_if_detail_is_lost(self._table_encoding, self._gap_shares, table, training=False)
        if self._scaled:
            names = [table.names[k] for k in self._table_encoding.column_of_feature[numbers]]
            warn_if_clipped(encoded[:, numbers], self._bounds[:, numbers], names)
        return self._angles(encoded)

    def angles(self, X: ArrayLike) -> Array:
        """Return the rows as the QNodes take them.

        That is one angle per qubit, or one value per feature for a feature map or a re-uploading
        ansatz.
        """
        rows = self._checked_angles(X)
        return self._spread(rows)
