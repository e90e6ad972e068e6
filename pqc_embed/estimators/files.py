"""Model files."""

import warnings
from os import PathLike
from typing import Any

import numpy as np

from pqc_embed import _storage
from pqc_embed.circuits.ansatz import Hierarchical
from pqc_embed.circuits.noise import Depolarizing
from pqc_embed.estimators.fitting import State
from pqc_embed.estimators.parameters import Parameters
from pqc_embed.gradients.hadamard import hadamard_test

KIND = "model"
MAX_BYTES = 2**28
Content = dict[str, Any]  # Decoded JSON.


def _parameters(model: Parameters, defaults: Content) -> Content:
    """Return the parameters that are plain data."""
    kept = {}
    for name, value in model.get_params(deep=False).items():
        if isinstance(value, Depolarizing):
            value = (value.lam, value.scope)
        try:
            kept[name] = _storage.decode(
                _storage.encode("hadamard-test" if value is hadamard_test else value)
            )
        except TypeError:
            kept[name] = defaults[name]
            warnings.warn(
                f"A model file holds no code, so `{name}`, a {type(value).__name__}, is saved as "
                f"{defaults[name]!r}. Set it again with set_params after loading, or use pickle.",
                stacklevel=4,
            )
    return kept


def save(
    model: Parameters,
    kind: type[Parameters],
    ansatz: Hierarchical,
    states: list[State],
    fitted: Content,
    path: str | PathLike[str],
) -> None:
    """Write `model`, to be loaded as the class `kind`."""
    content = {
        "estimator": kind.__name__,
        "parameters": _parameters(model, kind().get_params()),
        "ansatz": [ansatz.n_qubits, ansatz.layout, ansatz.block],
        "circuits": [list(state) for state in states],
        **fitted,
    }
    try:
        encoded = {key: _storage.encode(value) for key, value in content.items()}
    except TypeError as error:
        raise TypeError(f"The model cannot be saved: {error}. Use pickle instead.") from None
    _storage.write(_storage.as_path("path", path), KIND, encoded, MAX_BYTES)


def checked_circuits(content: Content) -> tuple[Hierarchical, list[State]]:
    """A file that was edited, checksum and all, must still not give a wrong number."""
    if content["ansatz"][0] != len(content["columns"]):
        raise ValueError("its width is wrong")
    ansatz, states = Hierarchical(*content["ansatz"]), [State(*s) for s in content["circuits"]]
    n, n_classes = content["n_features"], len(content.get("classes", range(2)))
    targets = content["class_weights" if "classes" in content else "target_bounds"]
    expected = [(content["feature_bounds"], (2, n)), (targets, (n_classes,))]
    expected += [(state.weights, (ansatz.n_weights,)) for state in states]
    if (
        len(states) != max(1, n_classes * (n_classes - 1) // 2)
        or not np.array_equal(np.unique(content["columns"]), np.arange(n))
        or not 0 < content["top_angle"] <= np.pi / 2
        or len(content.get("feature_names", range(n))) != n
        or any(array.shape != shape or not np.isfinite(array).all() for array, shape in expected)
    ):
        raise ValueError("its parts do not fit together")
    return ansatz, states
