"""Decorators that compile the kernels with Numba, even if its disk cache is missing or damaged."""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

import numba

P = ParamSpec("P")
T = TypeVar("T")


def inlined(function: Callable[P, T]) -> Callable[P, T]:
    """Compile a helper that is inlined into the kernels, and cannot be called from Python."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def compiled(function: Callable[..., None]) -> Callable[..., None]:
    """Compile a kernel that releases the GIL, and cache its machine code on disk if possible.

    If a call fails, the kernel's cache files are deleted and the call is repeated. If that fails
    too, it is repeated without the cache. `function` itself must therefore not raise, or it would
    run again on arrays that it has already changed.
    """
    uncached = numba.njit(function, nogil=True)
    try:
        kernel = numba.njit(function, nogil=True, cache=True)
    except RuntimeError:  # Numba found no writable folder for the cache.
        return uncached
    folder = Path(kernel.stats.cache_path)

    @wraps(function)
    def call(*arguments: object) -> None:
        nonlocal kernel
        # Unpickling a damaged cache file can raise any exception. An error with another cause is
        # not hidden, because the last attempt raises it again.
        with suppress(Exception):
            return kernel(*arguments)
        with suppress(Exception):
            for path in folder.glob(f"*.{function.__name__}-*.nb[ic]"):
                path.unlink(missing_ok=True)
            return kernel(*arguments)
        kernel = uncached  # The cache cannot be cleared, or cannot be written.
        return kernel(*arguments)

    return call
