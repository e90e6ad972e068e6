"""Runs many independent cases."""

import sys
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from typing import Any

from joblib import Parallel, parallel_config

from pqc_embed._pickling import Task


def sweep(function: Callable[..., Any], cases: Iterable[Any], n_jobs: int | None = -1) -> list[Any]:
    """Return `function(*case)` for each case: on the Dask cluster if there is one, or on cores."""
    backend: Any = nullcontext()
    if n_jobs not in (None, 1) and (distributed := sys.modules.get("distributed")):
        with suppress(ValueError):  # Which says that there is no client.
            distributed.get_client()
            backend = parallel_config("dask")
    with backend:
        return Parallel(n_jobs)([Task(function, *case).delayed(n_jobs)() for case in cases])
