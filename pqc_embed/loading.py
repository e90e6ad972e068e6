"""Defines `load`, which opens any file that the package has written."""

from os import PathLike

from pqc_embed import _storage
from pqc_embed._types import FeatureMap
from pqc_embed.analysis.comparison_table import KIND, Report
from pqc_embed.analysis.gradient_report import GradientReport
from pqc_embed.analysis.training_report import TrainingReport
from pqc_embed.circuits.ansatz import Ansatz
from pqc_embed.estimators.base import EmbeddedEstimator
from pqc_embed.estimators.loading import load_model
from pqc_embed.experiments.study import Study
from pqc_embed.training.checkpoint import stored_run
from pqc_embed.training.result import TrainingResult

_REPORTS = {kind.__name__: kind for kind in (GradientReport, TrainingReport, Study)}


def load(
    path: str | PathLike[str],
    *,
    ansatz: Ansatz | None = None,
    feature_map: FeatureMap | None = None,
) -> EmbeddedEstimator | Report | TrainingResult:
    """Return the estimator, report or study that `save` wrote, or what a checkpoint holds so far.

    Loading runs no code from the file. A model that was fitted with a `CustomAnsatz` or a feature
    map must be given them again, as `ansatz` and `feature_map`. They are refused if they compute
    something other than the originals. For blocks of your own, `ansatz` is a `Hierarchical` that
    has them, or the one block itself. To predict on another device, use
    `load(path).set_params(device=...)`.
    """
    path = _storage.as_path("path", path)
    if (kind := _storage.kind_of(path)) not in (KIND, "checkpoint"):
        return load_model(path, ansatz, feature_map)
    if ansatz is not None or feature_map is not None:
        raise ValueError(
            f"`ansatz` and `feature_map` must be None for {str(path)!r}, which is a {kind} and no "
            "model. Leave them out."
        )
    if kind != KIND:
        return stored_run(path)
    content = _storage.read(path, KIND)
    if "class" not in content:
        raise ValueError(
            f"{str(path)!r} is a checkpoint with too few runs for a report. To go on, repeat the "
            "call that wrote it."
        )
    with _storage.damage_reported(path, KIND):
        return _REPORTS[content["class"]](**content["fields"])
