"""Reads a user's function, to tell whether a recording can stand for it, and for how long.

The closure key of a function is a snapshot of its code and of everything that it can read: its
globals, closure variables, defaults and attributes. A recording stays valid while the key is
unchanged.
"""

import random
from collections.abc import Hashable, Iterator
from contextlib import suppress
from dis import opmap
from functools import partial
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType

import numpy as np
from pennylane.wires import Wires

from pqc_embed._hashing import digest

# The modules, classes and functions of these libraries are trusted not to change, except for those
# in modules for random numbers.
_LIBRARIES = {"builtins", "math", "itertools", "functools", "operator", "numpy", "pennylane"}
_KEYED_BY_REPR = (bool, int, float, complex, str, range, slice, type(None), np.generic, Wires)
_CONTAINERS = (list, tuple, dict, partial)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
# Code that uses one of these names may tell a symbol from a number, or draw random numbers.
_UNRECORDABLE_NAMES = frozenset(
    {"isinstance", "type", "dtype", "hasattr", "isscalar", "isrealobj", "iscomplexobj", "random"}
)


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _names(code: CodeType) -> list[str]:
    """Return the global and attribute names that `code` and the functions nested in it use."""
    return [name for each in _codes(code) for name in each.co_names]


def _has_instruction(code: CodeType, name: str) -> bool:
    return any(opmap[name] in each.co_code[::2] for each in _codes(code))


def _is_trusted(value: object) -> bool:
    """Whether this is a module, a class or a function of one of the libraries."""
    homes: list[object]
    if isinstance(value, ModuleType):
        homes = [value.__name__]
    elif isinstance(value, FunctionType):  # `functools.wraps` gives a wrapper another's module.
        homes = [value.__module__, value.__globals__.get("__name__")]
    elif isinstance(value, type | BuiltinFunctionType | np.ufunc):
        homes = [getattr(value, "__module__", "numpy")]
    else:
        return False
    return all(str(h).partition(".")[0] in _LIBRARIES and "random" not in str(h) for h in homes)


def _parts(value: object) -> list[object]:
    """Return the values that can be reached from this one."""
    if isinstance(value, dict):
        return [part for item in value.items() for part in item]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if _is_trusted(value):
        return []
    if isinstance(value, FunctionType):
        read = [value.__globals__[n] for n in _names(value.__code__) if n in value.__globals__]
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # A closure variable may not have been assigned yet.
                read.append(cell.cell_contents)
        return [*read, value.__defaults__, value.__kwdefaults__, vars(value)]
    if isinstance(value, MethodType | BuiltinFunctionType):
        return [getattr(value, "__func__", None), value.__self__]
    # A callable object runs the code of its class.
    return [vars(type(value)).get("__call__")] if not _is_trusted(type(value)) else []


def _reachable(function: object) -> Iterator[tuple[object, int]]:
    """Yield each value that the function can read, with the number of its parts that follow."""
    stack, seen = [function], dict[int, object]()
    while stack:
        value = stack.pop()
        parts = [] if id(value) in seen else _parts(value)
        seen[id(value)] = value
        stack += parts
        yield value, len(parts)


def _snapshot(value: object) -> Hashable | None:
    """Return what identifies one value apart from its parts, or None if a change could be missed.

    A user's subclass of a list, an array or a number may have attributes and methods of its own.
    """
    if _is_trusted(value):
        return value
    if isinstance(value, FunctionType):
        # IPython's `%autoreload` swaps the code of a function in place.
        imports = _has_instruction(value.__code__, "IMPORT_NAME")
        return None if imports else (value, value.__code__)
    if not _is_trusted(type(value)):
        return None
    if isinstance(value, _KEYED_BY_REPR):
        return repr(value)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return digest(value)
    return id(value) if type(value) in _CONTAINERS else None


def closure_key(function: object) -> Hashable | None:
    """Return a key of the function and the values it can read, or None if they can't be tracked."""
    key = []
    for value, n_parts in _reachable(function):
        if (snapshot := _snapshot(value)) is None:
            return None
        key.append((snapshot, n_parts))
    return tuple(key)


def _description(value: object) -> object:
    if isinstance(value, FunctionType) and not _is_trusted(value):
        codes = list(_codes(value.__code__))
        constants = [c for code in codes for c in code.co_consts if isinstance(c, _KEYED_BY_REPR)]
        return [code.co_code.hex() for code in codes], _names(value.__code__), repr(constants)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return digest(value)
    if isinstance(value, _KEYED_BY_REPR):
        return repr(value)
    return getattr(value, "__name__", type(value).__name__)


def code_description(function: object) -> list[object]:
    """Describe the code and the plain values that a function reads, alike in every process."""
    return [_description(value) for value, _ in _reachable(function)]


def _is_unrecordable(value: object) -> bool:
    if not isinstance(value, FunctionType):
        return isinstance(value, _GENERATORS)
    if str(value.__globals__.get("__name__")).partition(".")[0] in {*_LIBRARIES, "pqc_embed"}:
        return False
    catches = _has_instruction(value.__code__, "PUSH_EXC_INFO")
    return catches or not _UNRECORDABLE_NAMES.isdisjoint(_names(value.__code__))


def may_be_recorded(function: object) -> bool:
    """Whether the function's code tests no type, catches no error and draws no random number.

    Such code can agree with its recording on any number of trials, and still differ on the next.
    """
    return not any(_is_unrecordable(value) for value, _ in _reachable(function))
