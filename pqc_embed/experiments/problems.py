"""Builds the paper's two datasets, XOR and Iris, and measures a model's accuracy on them."""

from collections.abc import Sequence

import numpy as np
from pennylane import QNode
from sklearn.datasets import load_iris
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import MinMaxScaler

from pqc_embed._types import Array, Weights
from pqc_embed.circuits.dataset import Dataset


def xor() -> Dataset:
    return Dataset(np.pi / 2 * np.array([[0, 0], [0, 1], [1, 0], [1, 1]]), [0, 1, 1, 0])


def _iris_rows(classes: Sequence[int]) -> tuple[Array, Array]:
    if len(set(classes)) != 2 or not set(classes) <= {0, 1, 2}:
        raise ValueError(
            f"`classes` must be two different numbers from 0, 1 and 2, got {list(classes)}. "
            "Try 1 2."
        )
    features, species = load_iris(return_X_y=True)
    chosen = np.isin(species, classes)
    return features[chosen], species[chosen] == classes[1]


def _scaler() -> MinMaxScaler:
    return MinMaxScaler((0, np.pi / 2), clip=True)


def iris(classes: Sequence[int] = (1, 2)) -> Dataset:
    """Return all 100 rows of two Iris species. The second species has the label 1."""
    features, labels = _iris_rows(classes)
    return Dataset(_scaler().fit_transform(features), labels)


def iris_split(classes: Sequence[int], seed: int) -> tuple[Dataset, Dataset]:
    """Return 70 training rows and 30 held-out rows, both scaled by the training rows' range."""
    features, labels = _iris_rows(classes)
    x_train, x_test, y_train, y_test = train_test_split(
        features, labels, test_size=0.3, stratify=labels, random_state=seed
    )
    scaler = _scaler().fit(x_train)
    return Dataset(scaler.transform(x_train), y_train), Dataset(scaler.transform(x_test), y_test)


def accuracy(model: QNode, weights: Weights, data: Dataset) -> float:
    return float(np.mean((model(np.asarray(weights), data.angles) > 0.5) == data.labels))
