"""Counts the circuits, shots and jobs that are sent to any `WrapperDevice`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from pennylane.tape import QuantumScript


class OutOfShotsError(Exception):
    """A batch would pass a counter's limit. None of it has been sent."""


@dataclass
class ResourceCounter:
    """Distinct circuits and their shots. A circuit over the whole dataset counts once.

    Attributes:
        seconds: The time that the jobs take on their chip, if it says.
        sent: The circuits and shots that have reached a device.
        gradient_follows: Whether a gradient will be taken, whose circuits may join the value's job.
        shared: How many circuits have shared such a job, for the value and for the gradient.
    """

    circuits: int = 0
    shots: int = 0
    jobs: int = 0
    seconds: float | None = None
    tapes: list[QuantumScript] | None = None
    dry_run: bool = False
    limit: float | None = None
    sent: tuple[int, int] = (0, 0)
    gradient_follows: bool = False
    shared: tuple[int, int] = (0, 0)

    @property
    def ahead(self) -> float:
        """The share of the circuits that ran in advance, for the gradient."""
        return self.shared[1] / (sum(self.shared) or 1)


_COUNTERS: ContextVar[tuple[ResourceCounter, ...]] = ContextVar("resource counters", default=())


@contextmanager
def counting(
    keep_tapes: bool = False,
    dry_run: bool = False,
    limit: float | None = None,
    gradient_follows: bool = False,
    alone: bool = False,
) -> Iterator[ResourceCounter]:
    """Count what this thread sends, far more cheaply than a `qml.Tracker` would.

    In a `dry_run`, nothing reaches the device, and the results mean nothing. A batch that would
    take the shots past `limit` raises `OutOfShotsError`. The counters around this one see nothing
    of a dry run, or of what it counts `alone`.
    """
    counter = ResourceCounter(
        tapes=[] if keep_tapes else None,
        dry_run=dry_run,
        limit=limit,
        gradient_follows=gradient_follows,
    )
    token = _COUNTERS.set((counter,) if dry_run or alone else (*_COUNTERS.get(), counter))
    try:
        yield counter
    finally:
        _COUNTERS.reset(token)


def is_dry_run() -> bool:
    return any(counter.dry_run for counter in _COUNTERS.get())


def has_limit() -> bool:
    return any(counter.limit is not None for counter in _COUNTERS.get())


def awaiting_gradient() -> ResourceCounter | None:
    """Return the innermost counter, if it says that a gradient follows."""
    return next((each for each in _COUNTERS.get()[-1:] if each.gradient_follows), None)


def keeps_tapes() -> bool:
    return any(counter.tapes is not None for counter in _COUNTERS.get())


def only_counts() -> bool:
    """Whether the counters want no more than the number of circuits that really run."""
    return not any(each.dry_run or each.tapes is not None for each in _COUNTERS.get())


def count_circuits(tapes: Sequence[QuantumScript], circuits: int, shots: int) -> None:
    """Count tapes that are about to be sent. If they pass a limit, forget all that is unsent."""
    counters = _COUNTERS.get()
    for counter in counters:
        counter.circuits += circuits
        counter.shots += shots
        if counter.tapes is not None:
            counter.tapes += tapes
    if any(each.limit is not None and each.shots > max(0, each.limit) for each in counters):
        for counter in counters:
            counter.circuits, counter.shots = counter.sent
        raise OutOfShotsError


def count_jobs(bill: Callable[[], tuple[int, float | None]] = lambda: (1, None)) -> None:
    """Count a batch's jobs and seconds as it is sent. They are worked out only if wanted."""
    if counters := _COUNTERS.get():
        n, seconds = bill()
        for counter in counters:
            counter.jobs += n
            if seconds is not None:
                counter.seconds = (counter.seconds or 0) + seconds
            counter.sent = counter.circuits, counter.shots
