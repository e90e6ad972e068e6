"""Packs rows into pubs, and pubs into as few jobs as the backend's limits allow."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from qiskit.providers import BackendV2

# Rows times shots. IBM's service refuses more, and its client does not know the number:
# https://quantum.cloud.ibm.com/docs/guides/job-limits
MAX_EXECUTIONS = 10_000_000


class Piece(NamedTuple):
    """A pub: some rows of a group of equal circuits, and some of their shots."""

    group: int
    rows: range
    shots: range


def _max_shots(backend: BackendV2) -> int:
    configuration = backend.configuration() if hasattr(backend, "configuration") else backend
    return min(getattr(configuration, "max_shots", None) or MAX_EXECUTIONS, MAX_EXECUTIONS)


def _parts(shots: int, limit: int) -> Iterator[range]:
    return (range(start, min(start + limit, shots)) for start in range(0, shots, limit))


def pack(groups: Sequence[tuple[int, int]], backend: BackendV2) -> list[list[Piece]]:
    """Return the jobs for groups of (rows, shots). The pubs of a job may differ in shots."""
    max_shots, max_rows = _max_shots(backend), backend.max_circuits or MAX_EXECUTIONS
    jobs: list[list[Piece]] = []
    free_rows = free_executions = 0
    for group, (rows, total) in enumerate(groups):
        for shots in _parts(total, max_shots):
            start = 0
            while start < rows:
                if not free_rows or free_executions < len(shots):
                    jobs.append([])
                    free_rows, free_executions = max_rows, MAX_EXECUTIONS
                n = min(rows - start, free_rows, free_executions // len(shots))
                jobs[-1].append(Piece(group, range(start, start := start + n), shots))
                free_rows, free_executions = free_rows - n, free_executions - n * len(shots)
    return jobs
