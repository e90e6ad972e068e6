"""Decorators that compile the kernels with Numba, even if its disk cache is missing or damaged."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

import numba
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")
# These files shape every kernel's machine code, but Numba watches only a kernel's own file.
_SHARED_SOURCES = (Path(__file__), Path(__file__).with_name("simd.py"))


def inlined(function: Callable[P, T]) -> Callable[P, T]:
    """Compile a helper that is inlined into the kernels, and cannot be called from Python."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def _widened(value: object) -> object:
    """Give tables 64-bit integers. Numba computes with those, where NumPy would overflow."""
    if isinstance(value, tuple):
        return tuple(map(_widened, value))
    is_unsigned = isinstance(value, np.ndarray) and value.dtype.kind == "u"
    return np.asarray(value, np.int64) if is_unsigned else value


def compiled(function: Callable[..., None]) -> Callable[..., None]:
    """Compile a kernel that releases the GIL, and cache its machine code on disk if possible.

    If a call fails, the kernel's cache files are deleted and the call is repeated. If that fails
    too, it is repeated without the cache. `function` itself must therefore not raise, or it would
    run again on arrays that it has already changed.
    """
    if numba.config.DISABLE_JIT:
        return lambda *arguments: function(*map(_widened, arguments))
    uncached = numba.njit(function, nogil=True)
    try:
        # Numba names the cache files after the function, so other sources get other files.
        sources = hashlib.sha256(b"".join(path.read_bytes() for path in _SHARED_SOURCES))
        function.__qualname__ += f"_{sources.hexdigest()[:8]}"
        kernel = numba.njit(function, nogil=True, cache=True)
    except (OSError, RuntimeError):  # There are no sources, or no writable folder for the cache.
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
            for path in folder.glob(f"*.{function.__qualname__}-*.nb[ic]"):
                path.unlink(missing_ok=True)
            return kernel(*arguments)
        kernel = uncached  # The cache cannot be cleared, or cannot be written.
        return kernel(*arguments)

    return call
