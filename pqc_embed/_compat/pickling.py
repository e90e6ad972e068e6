"""Pickles of the PennyLane objects that pickle refuses, for copies and for workers."""

import io
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pkgutil import resolve_name
from typing import TypeVar

import cloudpickle
from joblib.parallel import delayed, get_active_backend
from pennylane.transforms.core import Transform

from pqc_embed._compat.credentials import CredentialsError, refuse_credentials
from pqc_embed._compat.lightning import is_lightning_state

T = TypeVar("T")


class _Pickler(cloudpickle.Pickler):
    """A pickler for the PennyLane objects that pickle and cloudpickle refuse."""

    def reducer_override(self, value: object) -> object:
        refuse_credentials(value)
        if isinstance(value, Transform):
            # A transform is pickled by name, as a function is, because QNodes know a gradient
            # method by its identity.
            with suppress(ImportError, AttributeError, ValueError):
                name = f"{value.__module__}:{value.__name__}"
                if value.__module__ != "__main__" and resolve_name(name) is value:
                    return resolve_name, (name,)
        if is_lightning_state(value):
            # Drop the last circuit's state, since the device allocates another.
            return type(None), ()
        return super().reducer_override(value)


def dumps(value: object) -> bytes:
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()


def duplicate(value: T) -> T:
    """Return a deep copy. What reaches a provider is shared instead, with its key and its lock."""
    try:
        return pickle.loads(dumps(value))
    except CredentialsError:
        return value


class Packed:
    """Wraps a value so that any pickler can write it. It is read back as `value` itself."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __reduce__(self) -> tuple[object, ...]:
        return pickle.loads, (dumps(self.value),)

    def __deepcopy__(self, memo: dict[int, object]) -> object:
        return duplicate(self.value)


class Task(partial[T]):
    """A `partial` for joblib to send to a worker.

    joblib's Dask backend waits for ever on a function that it cannot hash or pickle. This one is
    hashed by its identity, and is refused at once if it cannot be sent.
    """

    def delayed(self, n_jobs: int | None) -> Callable[..., object]:
        if n_jobs != 1 and "Dask" in type(get_active_backend()[0]).__name__:
            try:
                dumps(self)
            except (TypeError, pickle.PicklingError) as error:
                raise TypeError(
                    f"Work for a Dask cluster must be picklable, but is not ({error}). Pass the "
                    "device and the optimizer by name, or use n_jobs=1."
                ) from None
        return delayed(self)

    def __reduce__(self) -> tuple[object, ...]:
        # It comes back as a Task, since a Dask scheduler pickles it once more.
        return Task, (Packed(partial(self.func, *self.args, **self.keywords)),)
