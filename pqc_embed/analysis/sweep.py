"""Runs many independent cases."""

import sys
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import TypeVar, TypeVarTuple

from joblib import Parallel, parallel_config

from pqc_embed._pickling import Task

Case = TypeVarTuple("Case")
Result = TypeVar("Result")


def sweep(
    function: Callable[[*Case], Result], cases: Iterable[tuple[*Case]], n_jobs: int | None = -1
) -> list[Result]:
    """Return `function(*case)` for each case: on the Dask cluster if there is one, or on cores."""
    backend: AbstractContextManager[None] = nullcontext()
    if n_jobs not in (None, 1) and (distributed := sys.modules.get("distributed")):
        with suppress(ValueError):  # Which says that there is no client.
            distributed.get_client()
            backend = parallel_config("dask")
    with backend:
        return Parallel(n_jobs)([Task(function, *case).delayed(n_jobs)() for case in cases])
