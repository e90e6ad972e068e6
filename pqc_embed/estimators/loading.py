"""Opens a model file."""

from os import PathLike

from pqc_embed.estimators import files
from pqc_embed.estimators.classifier import EmbeddedClassifier
from pqc_embed.estimators.regressor import EmbeddedRegressor


def load(path: str | PathLike[str]) -> EmbeddedClassifier | EmbeddedRegressor:
    """Return the fitted estimator that `save` wrote to `path`. Loading runs no code from the file.

    To predict on another device, use `load(path).set_params(device=...)`.
    """
    return files.read(path, [EmbeddedClassifier, EmbeddedRegressor])
