"""Training rows as rotation angles."""

import numpy as np
from numpy.typing import ArrayLike

from pqc_embed import _checks
from pqc_embed._types import Array


def check_angles(value: ArrayLike) -> Array:
    angles = _checks.finite_array("angles", value)
    if angles.size == 0:
        raise ValueError(
            f"`angles` must not be empty, got shape {angles.shape}. "
            "Pass at least one row with at least one feature."
        )
    remedy = (
        "Scale the features with MinMaxScaler((0, np.pi / 2), clip=True), fitted on the "
        "training rows."
    )
    _checks.within("angles", angles, np.pi / 2, "[0, pi/2]", remedy)
    return angles


class Dataset:
    """Rows of angles with their labels and weights. It keeps read-only copies of them.

    Args:
        angles: Shape (rows, features), in [0, pi/2]. An angle g is the qubit
            cos g |0> + sin g |1>.
        labels: Shape (rows,), in [0, 1]. A label y is the qubit RY(pi y)|0>.
        sample_weight: Shape (rows,), not negative. Kept scaled to sum to 1. Equal by default.

    >>> Dataset([[0.0, 0.3], [1.2, 0.1]], [0, 1], sample_weight=[1, 3]).sample_weight
    array([0.25, 0.75])
    """

    def __init__(
        self, angles: ArrayLike, labels: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> None:
        angles = check_angles(angles)
        if angles.ndim != 2:
            raise ValueError(
                f"`angles` must have shape (rows, features), got {angles.shape}. "
                "For a single feature, use reshape(-1, 1)."
            )
        labels = _checks.finite_array("labels", labels)
        if labels.shape != (len(angles),):
            raise ValueError(
                f"`labels` must have shape ({len(angles)},), got {labels.shape}. "
                "Pass a flat array with one label per row of `angles`."
            )
        remedy = "Map two classes to 0 and 1, or scale the target."
        _checks.within("labels", labels, 1, "[0, 1]", remedy)
        weights = _checks.row_weights(sample_weight, len(angles))
        weights = weights / weights.max()  # The sum of very large weights would overflow.
        self._angles = np.ascontiguousarray(angles.clip(0, np.pi / 2))
        self._labels = labels.clip(0, 1)
        self._sample_weight = weights / weights.sum()
        for array in (self._angles, self._labels, self._sample_weight):
            array.setflags(write=False)

    @property
    def angles(self) -> Array:
        return self._angles

    @property
    def labels(self) -> Array:
        return self._labels

    @property
    def sample_weight(self) -> Array:
        return self._sample_weight

    @property
    def n_features(self) -> int:
        return self._angles.shape[1]

    def __len__(self) -> int:
        return len(self._angles)

    def __repr__(self) -> str:
        return f"<Dataset: {len(self)} rows, {self.n_features} features>"


def check_dataset(data: Dataset) -> None:
    _checks.instance("data", data, Dataset, "Pass pe.Dataset(angles, labels).")


def check_binary(data: Dataset, user: str) -> None:
    between = np.flatnonzero((data.labels != 0) & (data.labels != 1))
    if between.size:
        raise ValueError(
            f"{user} needs `labels` of 0 or 1, got labels[{between[0]}] = "
            f"{data.labels[between[0]]}. Round them, or use cost='fredkin', which takes any label."
        )
