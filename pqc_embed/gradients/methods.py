"""Reads a `diff_method`, and gives it the options that a user need not spell out."""

import numpy as np
import pennylane as qml
from pennylane.transforms.core import Transform

from pqc_embed._compat.transform_names import with_safe_name
from pqc_embed._types import GradientMethod
from pqc_embed.gradients.hadamard import hadamard_test

BUILT_IN_WITH_ANCILLA = ("hadamard", "reversed-hadamard")


def gradient_method(diff_method: GradientMethod) -> GradientMethod:
    """Return `diff_method` as a QNode takes it."""
    if diff_method is qml.gradients.hadamard_grad:
        return "hadamard"  # A QNode rejects the transform itself.
    if isinstance(diff_method, Transform):
        return with_safe_name(diff_method)
    return hadamard_test if diff_method in ("hadamard-test", "hadamard-joint") else diff_method


def needs_ancilla(diff_method: GradientMethod) -> bool:
    return gradient_method(diff_method) in (hadamard_test, *BUILT_IN_WITH_ANCILLA)


def default_options(diff_method: GradientMethod, rng: np.random.Generator) -> dict[str, object]:
    if diff_method == "hadamard-joint":
        return {"readout": "joint"}
    return {"sampler_rng": rng} if diff_method in ("spsa", qml.gradients.spsa_grad) else {}
