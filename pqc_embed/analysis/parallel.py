"""Runs a function on many independent cases in parallel, with joblib or Dask."""

import sys
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import TypeVar, TypeVarTuple

from joblib import parallel_config

from pqc_embed._compat.joblib_results import results_of
from pqc_embed._compat.pickling import Task

Case = TypeVarTuple("Case")
Result = TypeVar("Result")


def sweep(
    function: Callable[[*Case], Result],
    cases: Iterable[tuple[*Case]],
    n_jobs: int | None = -1,
    done: Callable[[Result], object] = lambda _: None,
) -> list[Result]:
    """Return `function(*case)` for each case.

    The cases run on the Dask cluster if there is one and `n_jobs` is not 1 or None, and otherwise
    on this machine. `done` is called in the calling process with each result as it arrives.
    """
    backend: AbstractContextManager[None] = nullcontext()
    if n_jobs not in (None, 1) and (distributed := sys.modules.get("distributed")):
        # `get_client` raises ValueError if there is no Dask client.
        with suppress(ValueError):
            distributed.get_client()
            backend = parallel_config("dask")
    with backend:
        tasks = [Task(function, *case).delayed(n_jobs)() for case in cases]
        results = []
        for result in results_of(tasks, n_jobs):
            results.append(result)
            done(result)
        return results
