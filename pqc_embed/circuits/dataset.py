"""Defines `Dataset`, which holds the training rows, and the checks on rows and labels."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from pqc_embed import _checks
from pqc_embed._compat.pickling import Packed
from pqc_embed._display import Summarised
from pqc_embed._types import Array, FeatureMap
from pqc_embed.circuits.apply_feature_map import MappedRows, map_rows, select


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


def check_rows(value: ArrayLike) -> Array:
    """Return rows for a user's function: any finite numbers, complex ones included."""
    if np.iscomplexobj(value):
        rows = _checks.finite_array("rows", np.real(value))
        return rows + 1j * _checks.finite_array("rows", np.imag(value))
    rows = _checks.finite_array("rows", value)
    if not rows.size:
        raise ValueError(f"`rows` must not be empty, got shape {rows.shape}. Pass at least one.")
    return rows


def check_feature_map(feature_map: FeatureMap | None) -> None:
    if feature_map is not None:
        remedy = "Pass a function of (row, wires), such as qml.AngleEmbedding."
        _checks.instance("feature_map", feature_map, Callable, remedy)


class Dataset(Summarised):
    """Training rows with their labels and sample weights, all kept as read-only copies.

    Args:
        angles: Shape (rows, features), in [0, pi/2]. An angle g is the qubit
            `cos g |0> + sin g |1>`. With a `feature_map` or `n_qubits`, it can be any finite array
            whose first axis counts the rows, and it may be complex if the rows are states.
        labels: Shape (rows,), in [0, 1]. A label y is the qubit `RY(pi y)|0>`. For an ansatz
            with `classes`, shape (rows, classes), one-hot.
        sample_weight: Shape (rows,), not negative. The weights are scaled to sum to 1, and are
            equal by default.
        feature_map: A function `feature_map(row, wires)` that queues the gates of one row, such as
            `qml.IQPEmbedding` or `qml.StatePrep`. It is run only when the dataset is built.
        n_qubits: How many wires the map gets; by default, one per feature. Without a map, it says
            that the rows are for an ansatz with `reupload=True`.

    The arguments are attributes too, as is `n_features`. `len(data)` is the number of rows, and
    `data[rows]` is the dataset of a slice, a mask or an array of indices.

    >>> Dataset([[0.0, 0.3], [1.2, 0.1]], [0, 1], sample_weight=[1, 3]).sample_weight
    array([0.25, 0.75])
    >>> Dataset([[0.0], [0.3], [1.2]], [0, 0, 1])[1:].labels
    array([0., 1.])
    """

    _internal = "mapped with_equal_weights"
    __iter__ = None  # NumPy would otherwise take a dataset for a sequence of datasets.

    def __init__(
        self,
        angles: ArrayLike,
        labels: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        feature_map: FeatureMap | None = None,
        n_qubits: int | None = None,
    ) -> None:
        check_feature_map(feature_map)
        plain = feature_map is None and n_qubits is None
        angles = check_angles(angles) if plain else check_rows(angles)
        if angles.ndim < 2 or (plain and angles.ndim > 2):
            raise ValueError(
                f"`angles` must have shape (rows, features), got {angles.shape}. "
                "For a single feature, use reshape(-1, 1)."
            )
        labels = _checks.finite_array("labels", labels)
        one_hot = labels.ndim == 2 and labels.shape[1] > 1
        if labels.shape[: 1 if one_hot else None] != (len(angles),):
            raise ValueError(
                f"`labels` must have shape ({len(angles)},), got {labels.shape}. "
                "Pass a flat array with one label per row of `angles`."
            )
        remedy = "Map two classes to 0 and 1, or scale the target."
        _checks.within("labels", labels, 1, "[0, 1]", remedy)
        angles = np.ascontiguousarray(angles.clip(0, np.pi / 2) if plain else angles.copy())
        self._keep(angles, labels.clip(0, 1), sample_weight)
        self.feature_map = feature_map
        self.n_qubits = _checks.integer(
            "n_qubits", self.n_features if n_qubits is None else n_qubits
        )
        self.mapped = None if plain else map_rows(feature_map, self._angles, self.n_qubits)

    def _keep(self, angles: Array, labels: Array, sample_weight: ArrayLike | None) -> None:
        weights = _checks.row_weights(sample_weight, len(angles))
        weights = weights / weights.max()  # The sum of very large weights would overflow.
        self._angles, self._labels, self._sample_weight = angles, labels, weights / weights.sum()
        for array in (self._angles, self._labels, self._sample_weight):
            array.setflags(write=False)

    def _of_rows(self, rows: Array, sample_weight: Array | None) -> "Dataset":
        """The rows keep the gates that the feature map gave them, so it does not run again."""
        found = object.__new__(type(self))
        vars(found).update(vars(self))
        found._keep(self._angles[rows], self._labels[rows], sample_weight)
        found.mapped = self.mapped and MappedRows(select(self.mapped.groups, rows), self.n_qubits)
        return found

    def with_equal_weights(self, rows: ArrayLike) -> "Dataset":
        return self._of_rows(np.asarray(rows), None)

    def __getitem__(self, rows: slice | ArrayLike) -> "Dataset":
        remedy = "Pass a slice, a mask with an entry for each row, or an array of indices."
        try:
            chosen = np.atleast_1d(np.arange(len(self))[rows])  # type: ignore[index]
        except IndexError as error:
            raise IndexError(
                f"`rows` must choose among the {len(self)} rows, but {error}. {remedy}"
            ) from None
        if chosen.ndim > 1 or not chosen.size:
            raise ValueError(
                f"`rows` must choose a list of at least one row, got shape {chosen.shape}. {remedy}"
            )
        return self._of_rows(chosen, self._sample_weight[chosen])

    def __getstate__(self) -> dict[str, object]:
        # The feature map may be a lambda, which `pickle` cannot store by itself.
        return vars(self) | {"feature_map": Packed(self.feature_map)}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({k: v.value if isinstance(v, Packed) else v for k, v in state.items()})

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

    def _table(self) -> tuple[str, list[list[str]]]:
        if self.labels.ndim > 1:
            labels = f"one-hot, of {self.labels.shape[1]} classes"
        elif np.isin(self.labels, (0, 1)).all():
            ones = np.count_nonzero(self.labels)
            labels = f"{len(self) - ones:,} zeros and {ones:,} ones"
        else:
            labels = f"from {self.labels.min():.3g} to {self.labels.max():.3g}"
        rows = [
            ["rows", f"{len(self):,}"],
            ["features", f"{self.n_features:,}"],
            ["qubits", f"{self.n_qubits:,}"],
            ["labels", labels],
            ["sample weights", "unequal" if np.ptp(self.sample_weight) else "equal"],
        ]
        if (function := self.feature_map) is not None:
            rows.append(["feature map", getattr(function, "__name__", type(function).__name__)])
        return "Dataset", rows


def check_dataset(data: Dataset) -> None:
    _checks.instance("data", data, Dataset, "Pass pe.Dataset(angles, labels).")


def check_binary(data: Dataset, user: str, *, or_one_hot: bool = False) -> None:
    """Raise unless every label is 0 or 1. The error names `user` as what needs such labels."""
    if data.labels.ndim > 1 and not or_one_hot:
        raise ValueError(
            f"{user} needs one label per row, got `labels` of shape {data.labels.shape}. "
            "Pass one of their columns."
        )
    between = np.flatnonzero((data.labels != 0) & (data.labels != 1))
    if between.size:
        raise ValueError(
            f"{user} needs `labels` of 0 or 1, got labels[{between[0]}] = "
            f"{data.labels.flat[between[0]]}. Round them, or use cost='fredkin', which takes any."
        )
