"""Opens a model file."""

from os import PathLike
from pathlib import Path

from pqc_embed import _storage
from pqc_embed._types import FeatureMap
from pqc_embed.circuits.ansatz import Ansatz
from pqc_embed.circuits.noise import Depolarizing
from pqc_embed.estimators import files, probes
from pqc_embed.estimators.base import restore
from pqc_embed.estimators.classifier import EmbeddedClassifier
from pqc_embed.estimators.regressor import EmbeddedRegressor


def _check_same(path: Path, probe: probes.Probe, circuits: probes.Circuits) -> None:
    if difference := probe.difference(circuits):
        raise ValueError(
            f"`{'` and `'.join(probe.own)}` must be as when {str(path)!r} was saved, but "
            f"{difference}. Pass what the model was fitted with."
        )


def load(
    path: str | PathLike[str],
    *,
    ansatz: Ansatz | None = None,
    feature_map: FeatureMap | None = None,
) -> EmbeddedClassifier | EmbeddedRegressor:
    """Return the fitted estimator that `save` wrote to `path`. Loading runs no code from the file.

    A model that was fitted with a `CustomAnsatz` or a feature map needs them back, as `ansatz` and
    `feature_map`. Circuits that compute something else are refused.

    To predict on another device, use `load(path).set_params(device=...)`.
    """
    path = _storage.as_path("path", path)
    content = _storage.read(path, files.KIND, files.MAX_BYTES)
    kinds = {kind.__name__: kind for kind in (EmbeddedClassifier, EmbeddedRegressor)}
    with _storage.damage_reported(path, files.KIND):
        model = kinds[content["estimator"]](**content["parameters"])
        if (noise := content["parameters"].get("noise")) is not None:
            model.noise = Depolarizing(*noise)
        if (plain := content["parameters"].get("ansatz")) is not None:
            model.ansatz = files.hierarchical(*plain)
        probe = files.checked_probe(content)
    probes.check_given(probe, ansatz, feature_map)
    model.feature_map = feature_map
    if probe and ansatz and "ansatz" in probe.own:
        model.ansatz = ansatz
        _check_same(path, probe, probes.Circuits(ansatz, feature_map))
    with _storage.damage_reported(path, files.KIND):
        restore(model, content, probe)
    if ansatz is not None and ansatz != model.ansatz_:
        raise ValueError(
            f"`ansatz` must be the one that was saved, {model.ansatz_}, got {ansatz}. Leave it out."
        )
    if probe and "ansatz" not in probe.own:
        _check_same(path, probe, probes.Circuits(model.ansatz_, feature_map))
    return model
