"""joblib's multiprocessing backend refuses to give results one by one."""

from collections.abc import Iterable
from typing import Any

from joblib.parallel import Parallel, get_active_backend


def results_of(calls: Iterable[object], n_jobs: int | None) -> Iterable[Any]:
    """Run joblib's delayed calls. The results come in order, as early as the backend allows."""
    form = "generator" if get_active_backend()[0].supports_return_generator else "list"
    return Parallel(n_jobs, return_as=form)(calls)
