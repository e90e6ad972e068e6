"""Tells whether a user's function would still do what it did when it was recorded."""

from collections.abc import Hashable, Iterator
from functools import partial
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType

import numpy as np
from pennylane.wires import Wires

from pqc_embed._hashing import digest

_LIBRARIES = {"builtins", "math", "itertools", "functools", "operator", "numpy", "pennylane"}
_PLAIN = (bool, int, float, complex, str, range, slice, type(None), np.generic, Wires)


class _Unknown(Exception):
    """The function reads something whose changes we could miss."""


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _state(value: object, path: tuple[int, ...]) -> Hashable:
    if id(value) in path:
        return None
    path = (*path, id(value))
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return digest(value)
    if isinstance(value, list | tuple | dict):
        items = [*value.items()] if isinstance(value, dict) else value
        return tuple(_state(item, path) for item in items)
    if isinstance(value, partial):
        return _state([value.func, value.args, value.keywords], path)
    if isinstance(value, ModuleType | type | FunctionType | BuiltinFunctionType | np.ufunc):
        module = (
            value.__name__
            if isinstance(value, ModuleType)
            else getattr(value, "__module__", "numpy")
        )
        if str(module).partition(".")[0] in _LIBRARIES and "random" not in module:
            return value
    if isinstance(value, FunctionType) and "random" not in (names := [*_names(value.__code__)]):
        read = [value.__globals__[name] for name in names if name in value.__globals__]
        read += [cell.cell_contents for cell in value.__closure__ or ()]
        return value, _state([read, value.__defaults__, value.__kwdefaults__, vars(value)], path)
    raise _Unknown


def closure_key(function: object) -> Hashable | None:
    """Return the function with the values that it can read, or None if they cannot be watched."""
    try:
        return _state(function, ())
    except (_Unknown, ValueError):  # The second is a variable that is not yet set.
        return None
