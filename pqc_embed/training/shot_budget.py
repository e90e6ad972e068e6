"""Counts the shots that a training run spends, and keeps the run within `max_shots`."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import inf

from pqc_embed import _checks
from pqc_embed.frontend.resource_counter import ResourceCounter, counting
from pqc_embed.training.result import Entry


class ShotBudget:
    """Tracks how many shots a run may spend in total, and how many it has spent."""

    def __init__(self, max_shots: int | None) -> None:
        self.total = inf if max_shots is None else _checks.integer("max_shots", max_shots)
        self.limited = max_shots is not None
        self.spent = 0
        self._unbooked = ResourceCounter()

    @property
    def left(self) -> float:
        return self.total - self.spent

    @contextmanager
    def spending(self, reserve: int = 0) -> Iterator[ResourceCounter]:
        """Count the shots spent in this context, and refuse a batch that would eat into `reserve`.

        A batch that would leave fewer than `reserve` shots raises `OutOfShotsError`.
        """
        with counting(limit=self.left - reserve if self.limited else None) as counter:
            try:
                yield counter
            finally:
                self.spent += counter.shots
                self._unbooked.circuits += counter.circuits
                self._unbooked.shots += counter.shots

    def book(self, entry: Entry) -> Entry:
        """Return `entry` with the circuits and shots spent since the previous call added to it."""
        new, self._unbooked = self._unbooked, ResourceCounter()
        return entry._replace(circuits=entry.circuits + new.circuits, shots=entry.shots + new.shots)

    def too_small(self) -> ValueError:
        return ValueError(
            f"`max_shots` must pay for the first measurement of the cost, got {self.total}. "
            "Raise it, or give the QNode fewer `shots`."
        )

    def check_counted(self) -> None:
        """Raise if the run has a limit but no shots were counted, so that it cannot be kept."""
        if self.limited and not self.spent:
            raise ValueError(
                f"`max_shots` needs a cost whose shots can be counted, got {self.total} for one "
                "that spent none. Give the QNode `shots`. Pass a QNode of your own as it is, not "
                "inside a function."
            )
