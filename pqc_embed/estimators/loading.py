"""Loads a fitted estimator from a model file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from pqc_embed import _storage
from pqc_embed._types import FeatureMap
from pqc_embed.circuits.ansatz import Ansatz, Hierarchical
from pqc_embed.circuits.noise import Depolarizing
from pqc_embed.estimators import circuit_signature, model_files
from pqc_embed.estimators.base import restore
from pqc_embed.estimators.classifier import EmbeddedClassifier
from pqc_embed.estimators.regressor import EmbeddedRegressor


def _check_same(
    path: Path, signature: circuit_signature.Signature, circuits: circuit_signature.Circuits
) -> None:
    if difference := signature.difference(circuits):
        raise ValueError(
            f"`{'` and `'.join(signature.own)}` must be as when {str(path)!r} was saved, but "
            f"{difference}. Pass what the model was fitted with."
        )


def _with_blocks(path: Path, stored: list[object], given: Ansatz) -> Hierarchical:
    """Return the stored tree with the user's blocks. Its votes and classes may be the fit's own."""
    try:
        found = model_files.hierarchical(stored, given)
    except ValueError as error:
        raise ValueError(
            f"`ansatz` must have the blocks that {str(path)!r} was saved with, got {given}: {error}"
        ) from None
    copies: dict[str, Any] = {"votes": found.votes, "classes": found.classes}
    if isinstance(given, Hierarchical) and replace(given, **copies) != found:
        raise ValueError(
            f"`ansatz` must be the one that was saved, {found}, got {given}. Pass that."
        )
    return found


def load_model(
    path: Path, ansatz: Ansatz | None, feature_map: FeatureMap | None
) -> EmbeddedClassifier | EmbeddedRegressor:
    content = _storage.read(path, model_files.KIND, model_files.MAX_BYTES)
    kinds = {kind.__name__: kind for kind in (EmbeddedClassifier, EmbeddedRegressor)}
    with _storage.damage_reported(path, model_files.KIND):
        model = kinds[content["estimator"]](**content["parameters"])
        if (noise := content["parameters"].get("noise")) is not None:
            model.noise = Depolarizing(*noise)
        if isinstance(layout := content["parameters"].get("layout"), dict):
            chip = layout.get("calibration")
            model.layout = (
                model_files.calibration_from(chip) if chip else model_files.layout_from(layout)
            )
        signature = model_files.checked_signature(content)
    circuit_signature.check_given(signature, ansatz, feature_map)
    model.feature_map, given = feature_map, ansatz
    if signature and ansatz and "ansatz" in signature.own:
        if model_files.has_own_blocks(content["ansatz"]):
            ansatz = _with_blocks(path, content["ansatz"], ansatz)
            model.block = ansatz.block if model_files.has_own_blocks([model.block]) else model.block
        else:
            model.ansatz = ansatz
        _check_same(path, signature, circuit_signature.Circuits(ansatz, feature_map))
    with _storage.damage_reported(path, model_files.KIND):
        if (plain := content["parameters"].get("ansatz")) is not None:
            model.ansatz = model_files.hierarchical(plain, given)
        restore(model, content, signature, ansatz)
    if ansatz is not None and ansatz != model.ansatz_:
        raise ValueError(
            f"`ansatz` must be the one that was saved, {model.ansatz_}, got {ansatz}. Leave it out."
        )
    if signature and "ansatz" not in signature.own:
        _check_same(path, signature, circuit_signature.Circuits(model.ansatz_, feature_map))
    return model
