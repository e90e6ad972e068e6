"""Compiles the kernels, through a cache on disk that may be missing or damaged."""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

import numba

P = ParamSpec("P")
T = TypeVar("T")


def inlined(function: Callable[P, T]) -> Callable[P, T]:
    """Return `function` as a part of the kernels that call it."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def compiled(function: Callable[..., None]) -> Callable[..., None]:
    """Return `function` as machine code. It must not raise, since a failed call is repeated."""
    uncached = numba.njit(function, nogil=True)
    try:
        kernel = numba.njit(function, nogil=True, cache=True)
    except RuntimeError:  # No folder for the cache can be written.
        return uncached
    folder = Path(kernel.stats.cache_path)

    @wraps(function)
    def call(*arguments: object) -> None:
        nonlocal kernel
        # Unpickling a damaged file can raise anything. The last attempt shows any other error.
        with suppress(Exception):
            return kernel(*arguments)
        with suppress(Exception):
            for path in folder.glob(f"*.{function.__name__}-*.nb[ic]"):
                path.unlink(missing_ok=True)
            return kernel(*arguments)
        kernel = uncached  # The cache cannot be cleared, or cannot be written.
        return kernel(*arguments)

    return call
