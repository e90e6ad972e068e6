"""Model files."""

import warnings
from os import PathLike
from typing import Any

import numpy as np

from pqc_embed import _storage
from pqc_embed.circuits.ansatz import Hierarchical
from pqc_embed.circuits.noise import Depolarizing
from pqc_embed.estimators.fitting import State
from pqc_embed.gradients.hadamard import hadamard_test

_KIND = "model"
_MAX_BYTES = 2**28
# The keys of a file, and the attributes that they hold. An estimator has only some of them.
_FITTED = {
    "n_features": "n_features_in_",
    "feature_names": "feature_names_in_",
    "feature_bounds": "_bounds",
    "top_angle": "_top_angle",
    "columns": "_columns",
    "seed": "_seed",
    "rows_seen": "_rows_seen",
    "classes": "classes_",
    "class_weights": "_class_weights",
    "target_bounds": "_target_bounds",
}


def _parameters(model: Any, defaults: dict[str, Any]) -> dict[str, Any]:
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


def save(model: Any, kind: Any, path: Any) -> None:
    """Write `model`, to be loaded as the class `kind`."""
    ansatz = model.ansatz_
    content = {
        "estimator": kind.__name__,
        "parameters": _parameters(model, kind().get_params()),
        "ansatz": [ansatz.n_qubits, ansatz.layout, ansatz.block],
        "circuits": [list(state) for state in model._states],
        **{key: getattr(model, name) for key, name in _FITTED.items() if hasattr(model, name)},
    }
    try:
        encoded = {key: _storage.encode(value) for key, value in content.items()}
    except TypeError as error:
        raise TypeError(f"The model cannot be saved: {error}. Use pickle instead.") from None
    _storage.write(_storage.as_path("path", path), _KIND, encoded, _MAX_BYTES)


def _check(model: Any) -> None:
    """A file that was edited, checksum and all, must still not give a wrong number."""
    n, states = model.n_features_in_, model._states
    expected = [(model._bounds, (2, n)), *((s.weights, (model.ansatz_.n_weights,)) for s in states)]
    if hasattr(model, "classes_"):
        n_classes = len(model.classes_)
        expected.append((model._class_weights, (n_classes,)))
    else:
        n_classes = 2
        expected.append((model._target_bounds, (2,)))
    if (
        len(states) != max(1, n_classes * (n_classes - 1) // 2)
        or not np.array_equal(np.unique(model._columns), np.arange(n))
        or not 0 < model._top_angle <= np.pi / 2
        or len(getattr(model, "feature_names_in_", range(n))) != n
        or any(array.shape != shape or not np.isfinite(array).all() for array, shape in expected)
    ):
        raise ValueError("its parts do not fit together")


def read(path: str | PathLike[str], kinds: list[Any]) -> Any:
    """Return the model in a file, as one of the classes `kinds`."""
    path = _storage.as_path("path", path)
    content = _storage.read(path, _KIND, _MAX_BYTES)
    with _storage.damage_reported(path, _KIND):
        model = {kind.__name__: kind for kind in kinds}[content["estimator"]](
            **content["parameters"]
        )
        if model.noise is not None:
            model.noise = Depolarizing(*model.noise)
        vars(model).update({name: content[key] for key, name in _FITTED.items() if key in content})
        if content["ansatz"][0] != len(model._columns):
            raise ValueError("its width is wrong")
        model.ansatz_ = Hierarchical(*content["ansatz"])
        model._states = [State(*state) for state in content["circuits"]]
        _check(model)
    return model
