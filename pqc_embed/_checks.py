"""Checks arguments, and checks that work fits in memory.

Each error names the argument, the rule that it breaks, the value received and the remedy.
"""

import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from numpy.typing import ArrayLike

from pqc_embed._plain_types import Array, Seed

# A value may lie this far outside its range, because scaling in single precision overshoots the end
# of a range by about 1e-7.
_RANGE_TOLERANCE = 1e-6
# This file lists the Linux control groups (cgroups) that the process belongs to.
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
# The key is the controller's name, which is "" in version 2 of cgroups and "memory" in version 1.
# The value names the file with the memory limit, the file with the memory in use, and the entry of
# memory.stat that says how much of that use is inactive file cache.
_GROUP_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}
_PATIENCE = 60
_UNITS = ("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1)


def choice(name: str, value: object, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"`{name}` must be a known option, got {value!r}. Use one of {listed}.")
    return value


def instance(name: str, value: object, kind: Any, remedy: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` cannot be a {type(value).__name__}. {remedy}")


def integer(name: str, value: object, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(
            f"`{name}` must be an integer of at least {minimum}, got {value!r}. "
            f"Pass a whole number from {minimum} up."
        )
    return int(value)


def number(
    name: str, value: object, low: float = -np.inf, high: float = np.inf, *, closed: bool = True
) -> float:
    """Return `value` as a finite float between `low` and `high`, inclusive only if `closed`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        x = float(value)
        if np.isfinite(x) and (low <= x <= high if closed else low < x < high):
            return x
    interval = f"[{low:g}, {high:g}]" if closed else f"({low:g}, {high:g})"
    raise ValueError(
        f"`{name}` must be a finite number in {interval}, got {value!r}. Pass one in that range."
    )


class Unseeded(np.random.SeedSequence):
    """Marks a generator that was made from `seed=None`, so its run is not expected to repeat."""


def generator(seed: Seed, name: str = "seed") -> np.random.Generator:
    try:
        return np.random.default_rng(Unseeded() if seed is None else seed)
    except (TypeError, ValueError):
        raise ValueError(
            f"`{name}` must be None, a non-negative integer or a NumPy Generator, got {seed!r}. "
            f"Pass, say, {name}=0."
        ) from None


def _first_bad_entry(name: str, array: Array, bad: Array) -> str:
    index = tuple(int(i) for i in np.argwhere(bad)[0])
    return f"{name}[{', '.join(map(str, index))}] = {array[index]:.6g}"


def finite_array(name: str, value: object) -> Array:
    try:
        array = np.asarray(value)
        if array.dtype.kind in "cmM":
            raise TypeError(f"it is {array.dtype}")
        array = array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be a rectangular array of real numbers, but {error}. "
            "Encode text as numbers and give every row the same length."
        ) from None
    if not np.isfinite(array).all():
        raise ValueError(
            f"`{name}` must be finite, got {_first_bad_entry(name, array, ~np.isfinite(array))}. "
            "Remove or replace NaN and infinite values."
        )
    return array


def within(name: str, array: Array, high: float, interval: str, remedy: str) -> None:
    if array.min() < -_RANGE_TOLERANCE or array.max() > high + _RANGE_TOLERANCE:
        bad = _first_bad_entry(
            name, array, (array < -_RANGE_TOLERANCE) | (array > high + _RANGE_TOLERANCE)
        )
        raise ValueError(f"`{name}` must lie in {interval}, got {bad}. {remedy}")


def row_weights(sample_weight: ArrayLike | None, n_rows: int) -> Array:
    """Return one non-negative weight per row, not all zero."""
    if sample_weight is None:
        return np.ones(n_rows)
    weights = finite_array("sample_weight", sample_weight)
    if weights.shape != (n_rows,):
        raise ValueError(
            f"`sample_weight` must have shape ({n_rows},), got {weights.shape}. "
            "Pass one weight per row."
        )
    if weights.min() < 0:
        raise ValueError(
            "`sample_weight` must not be negative, got "
            f"{_first_bad_entry('sample_weight', weights, weights < 0)}. Use 0 to leave a row out."
        )
    if not weights.any():
        raise ValueError("`sample_weight` must not be all zero. Give some row a positive weight.")
    return weights


def _free_in_cgroups() -> Iterator[int]:
    """Yield the bytes left under the memory limit of this process's cgroup and each parent."""
    try:
        groups = [line.split(":", 2)[1:] for line in _OWN_GROUPS.read_text().splitlines()]
    except OSError:
        return
    for controller, group in groups:
        if controller not in _GROUP_FILES:
            continue
        limit, use, cache = _GROUP_FILES[controller]
        path = Path(group.lstrip("/"))
        for folder in (_GROUPS / controller / part for part in (path, *path.parents)):
            room = None
            with suppress(OSError, ValueError, KeyError):  # A group need not have a limit.
                room = int((folder / limit).read_text())
                room -= int((folder / use).read_text())
                counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                room += int(counts[cache])
            if room is not None:
                yield room


def _free_under_ulimits() -> Iterator[int]:
    """Yield the bytes left under `ulimit -v` and `ulimit -d`, where the system enforces them."""
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        used = process.memory_info()
        for kind, size in [(psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)]:
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - size


def available_memory() -> int:
    return max(
        0, min([psutil.virtual_memory().available, *_free_in_cgroups(), *_free_under_ulimits()])
    )


def fits_in_memory(what: str, n_bytes: int, remedy: str) -> None:
    """Raise MemoryError if the work described by `what` needs more memory than is free.

    `n_bytes` may be an integer that is too large to convert to a float.
    """
    # Work that needs less than 64 MiB is not worth the system calls of a check.
    if n_bytes < 2**26:
        return
    available = available_memory()
    if n_bytes > available:
        bits = int(n_bytes).bit_length()
        needed = f"{n_bytes / 2**30:.3g} GiB" if bits < 70 else f"2^{bits - 1} bytes"
        raise MemoryError(
            f"{what} needs about {needed} of memory, but {available / 2**30:.3g} GiB is free. "
            f"{remedy}"
        )


def warn_if_slow(
    what: str, seconds: float, remedy: Callable[[], str], patience: float | None = None
) -> None:
    """Warn before the work described by `what`, if it will take more than a minute by default."""
    if seconds <= (_PATIENCE if patience is None else patience):
        return
    unit, size = next(each for each in _UNITS if seconds >= 2 * each[1] or each[0] == "seconds")
    estimate = float(f"{seconds / size:.1g}")
    warnings.warn(f"{what} will take about {estimate:,.0f} {unit}. {remedy()}", stacklevel=3)


def is_of_class(value: object, home: str, name: str) -> bool:
    """Whether `value` is of a class of an optional library, which is not imported to find out."""
    return isinstance(value, getattr(sys.modules.get(home), name, ()))
