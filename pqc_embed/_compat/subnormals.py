"""Qiskit synthesises wrong gates for a matrix in a thread that flushes subnormal numbers to zero.

The threads that run a device under `jax.jit` do that. So we transpile in the floating-point
environment of the thread that imported this module.
"""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_C = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
_MORE_THAN_ANY_FENV_T = 512


def _environment() -> ctypes.Array[ctypes.c_double]:
    found = (ctypes.c_double * _MORE_THAN_ANY_FENV_T)()
    _C.fegetenv(found)
    return found


_AT_IMPORT = _environment()


@contextmanager
def with_subnormals() -> Iterator[None]:
    own = _environment()
    _C.fesetenv(_AT_IMPORT)
    try:
        yield
    finally:
        _C.fesetenv(own)
