"""Writes a fitted estimator to a model file, and checks the content that is read from one."""

import warnings
from dataclasses import asdict
from os import PathLike
from typing import Any

import numpy as np

from pqc_embed import _storage
from pqc_embed._types import Array
from pqc_embed.chips.chip import TIMING, Chip
from pqc_embed.chips.chip_layout import ChipLayout
from pqc_embed.circuits.ansatz import Ansatz, CustomAnsatz, Hierarchical
from pqc_embed.circuits.layouts import LayoutLike, PlainLayout
from pqc_embed.circuits.noise import Depolarizing
from pqc_embed.estimators.circuit_signature import Signature
from pqc_embed.estimators.fitting import State
from pqc_embed.estimators.landmarks import Landmarks
from pqc_embed.estimators.parameters import Parameters
from pqc_embed.estimators.table_encoding import TableEncoding
from pqc_embed.gradients.hadamard import hadamard_test
from pqc_embed.vendors.readers import chip_of, is_chip

KIND = "model"
MAX_BYTES = 2**28
_FIELDS = "n_qubits", "layout", "block", "votes", "classes", "pool", "shared"
_OWN = "own"
Content = dict[str, Any]  # This is the content of a model file, after decoding.


def _layout_as_data(layout: LayoutLike) -> object:
    return asdict(layout) if isinstance(layout, ChipLayout) else layout


def layout_from(data: Any) -> PlainLayout:
    return ChipLayout(**data) if isinstance(data, dict) else data


def ansatz_as_list(ansatz: Ansatz) -> list[object] | None:
    """Return a `Hierarchical` as plain data, with a mark in place of each block of the user's."""
    if not isinstance(ansatz, Hierarchical):
        return None
    block, pool = (_OWN if isinstance(b, CustomAnsatz) else b for b in (ansatz.block, ansatz.pool))
    layout = _layout_as_data(ansatz.layout)
    return [ansatz.n_qubits, layout, block, ansatz.votes, ansatz.classes, pool, ansatz.shared]


def hierarchical(data: list[Any], given: Ansatz | None = None) -> Hierarchical:
    """Rebuild the ansatz from `ansatz_as_list`, of which an earlier version has only the start.

    The user's blocks come from `given`, which is a `Hierarchical` or the one block itself.
    """
    stored = dict(zip(_FIELDS, data, strict=False))
    stored |= {name: getattr(given, name, given) for name in stored if stored[name] == _OWN}
    stored["layout"] = layout_from(stored["layout"])
    return Hierarchical(**stored)


def has_own_blocks(data: list[Any] | None) -> bool:
    return _OWN in (data or ())


def _is_channel(matrix: Array, n_qubits: int) -> bool:
    """Whether these could be the entries of a transfer matrix, which keeps the trace."""
    size = 4**n_qubits
    is_bounded = len(matrix) == size**2 and (np.abs(matrix) < 1 + 1e-6).all()
    return bool(is_bounded and np.allclose(matrix[:size], np.eye(1, size), atol=1e-6))


def calibration_from(data: Any) -> Chip:
    """Rebuild a chip from `Chip.as_data`, after checking that its numbers could be a chip's."""
    found = Chip.from_data(data)
    uses = [use or () for each in found.operations for use in each.uses]
    numbers = [x for each in (*uses, *found.lifetimes, found.timing) for x in each]
    qubits = [qubit for each in found.operations for place in each.places for qubit in place or ()]
    channels = found.channels + found.corrections
    is_sound = (
        all(x is None or x >= 0 for x in numbers)
        and all(qubit in range(found.n_qubits) for qubit in qubits)
        and len(found.lifetimes) in (0, found.n_qubits)
        and len(found.timing) == len(TIMING)
        and all(_is_channel(np.frombuffer(matrix), len(on)) for _, on, matrix in channels)
        and (not found.fixes_angle or len(found.entanglers) == 1)
    )
    if not is_sound:
        raise ValueError("its calibration is wrong")
    return found


def checked_calibration(content: Content, ansatz: Ansatz) -> Chip | None:
    """Return the calibration that the model was fitted under. Files before version 3 have none."""
    if content.get("calibration") is None:
        return None
    found, qubits = (
        calibration_from(content["calibration"]),
        getattr(ansatz, "physical_qubits", None),
    )
    if qubits is None or not set(qubits) <= set(range(found.n_qubits)):
        raise ValueError("its tree is not on its chip")
    return found


def _parameters(model: Parameters, defaults: Content, user_code: list[str]) -> Content:
    """Return the model's parameters as plain data.

    Those named in `user_code` become None, because the circuit signature describes them. Any other
    that cannot be stored is replaced by its default, with a warning.
    """
    kept = {}
    for name, value in model.get_params(deep=False).items():
        if isinstance(value, Hierarchical):
            value = ansatz_as_list(value)
        elif name in user_code:
            value = None
        elif name == "block" and isinstance(value, CustomAnsatz) and "ansatz" in user_code:
            value = _OWN if model.ansatz is None else defaults[name]
        elif isinstance(value, Depolarizing):
            value = (value.lam, value.scope)
        elif name == "layout" and is_chip(value):  # A backend may hold an API key.
            value = {"calibration": chip_of(value).as_data()}
        elif isinstance(value, ChipLayout):
            value = _layout_as_data(value)
        try:
            kept[name] = _storage.decode(
                _storage.encode("hadamard-test" if value is hadamard_test else value)
            )
        except TypeError:
            kept[name] = defaults[name]
            warnings.warn(
                f"A model file holds no code, so `{name}`, a {type(value).__name__}, is saved as "
                f"{defaults[name]!r}. Set it again with set_params after loading.",
                stacklevel=4,
            )
    return kept


def save(
    model: Parameters,
    kind: type[Parameters],
    ansatz: Ansatz,
    states: list[State],
    signature: Signature | None,
    fitted: Content,
    path: str | PathLike[str],
) -> None:
    """Write `model`, to be loaded as the class `kind`."""
    content = {
        "estimator": kind.__name__,
        "parameters": _parameters(model, kind().get_params(), signature.own if signature else []),
        "ansatz": ansatz_as_list(ansatz),
        "probe": signature._asdict() if signature else None,
        "circuits": [list(state) for state in states],
        **fitted,
    }
    try:
        encoded = {key: _storage.encode(value) for key, value in content.items()}
    except TypeError as error:
        raise TypeError(f"The model cannot be saved: {error}. Use pickle instead.") from None
    _storage.write(_storage.as_path("path", path), KIND, encoded, MAX_BYTES)


def checked_signature(content: Content) -> Signature | None:
    """Return the circuit signature, which a file stores under the key "probe", if it has one."""
    if content.get("probe") is None:
        return None
    if not (signature := Signature(**content["probe"])).is_sound():
        raise ValueError("its description of the circuits is wrong")
    return signature


def checked_encoding(content: Content) -> TableEncoding:
    """Return the encoding of the columns. A file before version 4 took only complete numbers."""
    if "encoders" not in content:
        return TableEncoding.numbers_only(min(content["n_features"], len(content["columns"])))
    return TableEncoding.from_data(content["encoders"])


def checked_landmarks(content: Content) -> Landmarks | None:
    """Return the landmarks, if the model has any. Files before version 8 have none."""
    if content.get("landmarks") is None:
        return None
    found = Landmarks(**content["landmarks"])
    n, width, count = content["feature_bounds"].shape[1], len(content["columns"]), len(found.points)
    shapes = (n, n), (count, n), (count, width), (width,)
    pairs = zip(vars(found).values(), shapes, strict=True)
    if any(array.shape != shape or not np.isfinite(array).all() for array, shape in pairs):
        raise ValueError("its landmarks are wrong")
    return found


def checked_circuits(
    content: Content, signature: Signature | None, given: Ansatz | None
) -> tuple[Ansatz, list[State]]:
    """Return the ansatz and each circuit's state, after checking that the parts fit together.

    The checksum is not enough, because someone who edits a file can update it too. Such a file must
    raise an error instead of giving wrong predictions.
    """
    whole_rows = signature is not None and (
        "feature_map" in signature.own or signature.sizes["reupload"]
    )
    width = signature.sizes["n_qubits"] if signature else content["ansatz"][0]
    encoding = checked_encoding(content)
    n = len(encoding.column_of_feature)
    if len(content["columns"]) != (n if whole_rows else width):
        raise ValueError("its width is wrong")
    ansatz = given if signature and "ansatz" in signature.own else hierarchical(content["ansatz"])
    if ansatz is None or ansatz.n_qubits != width:
        raise ValueError("its width is wrong")
    states = [State(*s) for s in content["circuits"]]
    n_columns, n_classes = content["n_features"], len(content.get("classes", range(2)))
    targets = content["class_weights" if "classes" in content else "target_bounds"]
    expected = [(content["feature_bounds"], (2, n)), (targets, (n_classes,))]
    expected += [(state.weights, (ansatz.n_weights,)) for state in states]
    if (windows := content.get("windows")) is not None:
        expected += [(windows, (2, width))]
    if (gap_shares := content.get("gap_shares")) is not None:
        expected += [(gap_shares, (n_columns,))]
    if (
        len(states) != (1 if ansatz.classes > 1 else max(1, n_classes * (n_classes - 1) // 2))
        or ansatz.classes not in (1, n_classes if "classes" in content else 1)
        or (windows is not None and not (windows[-1] > 0).all())
        or not np.array_equal(np.unique(content["columns"]), np.arange(n))
        or not 0 < content["top_angle"] <= (np.pi if whole_rows else np.pi / 2)
        or not set(content.get("rare", ())) <= set(range(len(states)))
        or len(encoding.encoders) != n_columns
        or len(content.get("feature_names", range(n_columns))) != n_columns
        or any(array.shape != shape or not np.isfinite(array).all() for array, shape in expected)
    ):
        raise ValueError("its parts do not fit together")
    return ansatz, states
