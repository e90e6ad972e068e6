"""Tells whether a user's function would still do what it did when it was recorded.

The closure key of a function is a snapshot of everything that the function can read: its globals,
closure variables, defaults and attributes. A recording stays valid while the key is unchanged.
"""

from collections.abc import Hashable, Iterator
from functools import partial
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType

import numpy as np
from pennylane.wires import Wires

from pqc_embed._hashing import digest

# The modules, classes and functions of these libraries are trusted not to change, except for those
# in modules for random numbers.
_LIBRARIES = {"builtins", "math", "itertools", "functools", "operator", "numpy", "pennylane"}
_KEYED_BY_REPR = (bool, int, float, complex, str, range, slice, type(None), np.generic, Wires)


class _UntrackableError(Exception):
    """Raised when the function reads a value whose changes the key could miss."""


def _names(code: CodeType) -> Iterator[str]:
    """Yield the global and attribute names that `code` and the functions nested in it use."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _snapshot(value: object, ancestors: tuple[int, ...]) -> Hashable:
    """Return a hashable snapshot of `value`.

    `ancestors` holds the ids of the objects that contain `value`, which stops a cyclic reference.
    """
    if id(value) in ancestors:
        return None
    ancestors = (*ancestors, id(value))
    if isinstance(value, _KEYED_BY_REPR):
        return repr(value)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return digest(value)
    if isinstance(value, list | tuple | dict):
        items = [*value.items()] if isinstance(value, dict) else value
        return tuple(_snapshot(item, ancestors) for item in items)
    if isinstance(value, partial):
        return _snapshot([value.func, value.args, value.keywords], ancestors)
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
        return value, _snapshot(
            [read, value.__defaults__, value.__kwdefaults__, vars(value)], ancestors
        )
    raise _UntrackableError


def closure_key(function: object) -> Hashable | None:
    """Return a key of the function and the values it can read, or None if they can't be tracked."""
    try:
        return _snapshot(function, ())
    except (_UntrackableError, ValueError):
        # Reading a closure variable that has not been assigned yet raises the ValueError.
        return None
