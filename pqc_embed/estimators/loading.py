"""Opens a model file."""

from os import PathLike

from pqc_embed import _storage
from pqc_embed.circuits.noise import Depolarizing
from pqc_embed.estimators import files
from pqc_embed.estimators.base import restore
from pqc_embed.estimators.classifier import EmbeddedClassifier
from pqc_embed.estimators.regressor import EmbeddedRegressor


def load(path: str | PathLike[str]) -> EmbeddedClassifier | EmbeddedRegressor:
    """Return the fitted estimator that `save` wrote to `path`. Loading runs no code from the file.

    To predict on another device, use `load(path).set_params(device=...)`.
    """
    path = _storage.as_path("path", path)
    content = _storage.read(path, files.KIND, files.MAX_BYTES)
    kinds = {kind.__name__: kind for kind in (EmbeddedClassifier, EmbeddedRegressor)}
    with _storage.damage_reported(path, files.KIND):
        model = kinds[content["estimator"]](**content["parameters"])
        if (noise := content["parameters"].get("noise")) is not None:
            model.noise = Depolarizing(*noise)
        restore(model, content)
    return model
