"""Writes versioned JSON files atomically, and reads them without running any code."""

import base64
import hashlib
import json
import os
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from pqc_embed import _checks

# This is the newest format version of each kind of file. Every earlier version can be read too.
VERSIONS = {"checkpoint": 1, "model": 8, "report": 1}
# These are the seconds before each new attempt at a rename that was denied.
_RENAME_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6, 1)


def encode(value: object) -> Any:
    """Return a copy of `value` that is made of JSON's types.

    A tuple, dictionary or array becomes a JSON object with a single key, which tells `decode` what
    type to rebuild.
    """
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):  # JSON has no such numbers.
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": encode(list(value))}
    if isinstance(value, dict):
        return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU":
        return {"items": [value.dtype.kind, encode(value.tolist())]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        array = np.ascontiguousarray(value, value.dtype.newbyteorder("<"))
        text = base64.b64encode(array.data).decode()
        return {"array": [array.dtype.str, list(array.shape), text]}
    kind = getattr(value, "dtype", type(value).__name__)
    raise TypeError(f"a value of type {kind} cannot be stored")


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, body),) = value.items()
    if kind == "float":
        return float(body)
    if kind == "tuple":
        return tuple(decode(body))
    if kind == "dict":
        return dict(decode(body))
    if kind == "items":
        return np.array(decode(body[1]), {"O": object, "U": str}[body[0]])
    if kind != "array" or np.dtype(body[0]).kind not in "biuf":
        raise ValueError(f"unknown type {kind!r}")
    return np.frombuffer(base64.b64decode(body[2]), body[0]).reshape(body[1]).copy()


def checksum(content: dict | list) -> str:
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def as_path(name: str, path: str | os.PathLike[str]) -> Path:
    _checks.instance(name, path, str | os.PathLike, "Pass the name of a file.")
    return Path(path).expanduser()


def _check_size(path: Path, kind: str, size: int, max_bytes: float, remedy: str) -> None:
    if size > max_bytes:
        raise ValueError(
            f"A {kind} file must be at most {max_bytes:,} bytes, got {size:,} for {str(path)!r}. "
            f"{remedy}"
        )


def _sync_folder(folder: Path) -> None:
    """Flush a folder to disk, so that a rename in it survives a power cut.

    Errors are ignored, because Windows and some file systems do not support this.
    """
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _rename(source: Path, target: Path) -> None:
    """Windows denies a rename while a reader, such as a virus scanner, has either file open."""
    for pause in _RENAME_PAUSES:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def check_place(path: Path, kind: str) -> None:
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(
            f"A {kind} must be a file in a folder that exists, got {str(path)!r}. "
            "Create the folder, or choose another name."
        )


def write(path: Path, kind: str, content: dict[str, Any], max_bytes: float = np.inf) -> None:
    """Write `content`, whose values are encoded already. `path` is never left half written."""
    check_place(path, kind)
    document = {
        "format": f"pqc_embed.{kind}",
        "version": VERSIONS[kind],
        "sha256": checksum(content),
    }
    text = json.dumps(document | {"content": content}) + "\n"
    _check_size(path, kind, len(text), max_bytes, "Use joblib.dump for one this large.")
    # If `path` is a symbolic link, its target is replaced, so that the link itself survives.
    path = path.resolve()
    temporary = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            temporary.chmod(path.stat().st_mode)
        _rename(temporary, path)
        _sync_folder(path.parent)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def damage_reported(path: Path, kind: str) -> Iterator[None]:
    """Report errors from interpreting a file's content as one ValueError that names the file."""
    try:
        yield
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise ValueError(
            f"{str(path)!r} must be a pqc_embed {kind}, but it is damaged or another kind of file "
            f"({type(error).__name__}: {error}). It is left as it is. Restore it from a copy, or "
            "use another file."
        ) from None


def kind_of(path: Path) -> str | None:
    """Return the kind of file that the start of this one claims, if it claims any."""
    with open(path, "rb") as file:
        found = re.search(rb'"format":\s*"pqc_embed\.(\w+)"', file.read(200))
    return found[1].decode() if found else None


def read(path: Path, kind: str, max_bytes: float = np.inf) -> dict[str, Any]:
    size, remedy = path.stat().st_size, f"Check that it is a pqc_embed {kind}."
    _check_size(path, kind, size, max_bytes, remedy)
    _checks.fits_in_memory(f"Reading {str(path)!r}", 8 * size, remedy)
    with damage_reported(path, kind):
        document = json.loads(path.read_bytes())
        if document["format"] != f"pqc_embed.{kind}":
            raise ValueError(f"its format is {document['format']!r}")
        version = document["version"]
        if not version > VERSIONS[kind]:
            if version not in range(1, VERSIONS[kind] + 1) or document["sha256"] != checksum(
                document["content"]
            ):
                raise ValueError("its version or checksum does not match")
            return {key: decode(value) for key, value in document["content"].items()}
    raise ValueError(
        f"{str(path)!r} has format version {version}, and this pqc_embed reads up to "
        f"{VERSIONS[kind]}. Upgrade pqc_embed."
    )
