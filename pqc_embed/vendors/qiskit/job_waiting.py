"""Waits for a job that is paid for, and says what became of it."""

import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from pennylane.exceptions import DeviceError

from pqc_embed._display import status_line

T = TypeVar("T")
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 2.0  # These are the seconds between two polls.
# These are the seconds before each new attempt to reach the service.
RETRY_PAUSES = (0.25, 0.5, 1, 2, 4, 8, 16)
_COLLECT = "The same call, on the same backend object, collects it and sends no new job."


class Waiter:
    """Waits for one job. `is_over` tells whether it has ended with nothing to collect."""

    def __init__(self, job: Any, backend_name: str, is_local: bool) -> None:
        self.job, self.is_over, self._is_local = job, False, is_local
        self._title = f"Job {job.job_id()} on {backend_name}"
        self._status, self._result = "QUEUED", None

    def failure(self, reason: object) -> DeviceError:
        self.is_over = True
        return DeviceError(
            f"{self._title} failed or was cancelled: {reason}. Look it up by this id, and run "
            "again. The other jobs of this call are not sent again, and a `checkpoint` "
            "keeps the finished steps."
        )

    def result(self) -> Any:
        """Return the job's result, which is kept. That of a private job can be read only once."""
        if self._result is None:
            self._result = self._local_result() if self._is_local else self._remote_result()
        return self._result

    def _local_result(self) -> Any:
        try:
            return self.job.result()
        except Exception as error:  # Each simulator has errors of its own.
            raise self.failure(repr(error)) from error

    def _remote_result(self) -> Any:
        pause = _FIRST_PAUSE
        with status_line() as show:
            while self._retried(self._poll) not in ("DONE", "ERROR", "CANCELLED"):
                show(f"Waiting: {self._title} is {self._status.lower()}")
                time.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE)
        if self._status != "DONE":
            explain = getattr(self.job, "error_message", None)
            reason = (explain and self._retried(explain)) or self._status.lower()
            raise self.failure(" ".join(str(reason).split()))
        return self._retried(self.job.result)

    def _poll(self) -> str:
        status = self.job.status()
        self._status = str(getattr(status, "name", status)).upper()
        return self._status

    def _retried(self, request: Callable[[], T]) -> T:
        """Repeat a request that fails, since the job itself may still be queued and paid for."""
        pauses = iter(RETRY_PAUSES)
        while True:
            try:
                return request()
            except Exception as error:  # Each provider has errors of its own.
                if (pause := next(pauses, None)) is not None:
                    time.sleep(pause)
                elif self._status in ("ERROR", "CANCELLED"):
                    raise self.failure(self._status.lower()) from error
                else:
                    raise DeviceError(
                        f"{self._title} cannot be reached: {error!r}. It was last seen "
                        f"{self._status.lower()}, and has not been cancelled. {_COLLECT}"
                    ) from error

    def stop(self) -> str | None:
        """Cancel the job unless it is done, and say what became of it."""
        if self._is_local or self.is_over:
            return None
        if self._status != "DONE":
            try:
                self.job.cancel()
            except Exception as error:  # It may have ended, or the service may be out of reach.
                return f"{self._title} could not be cancelled: {error!r}. {_COLLECT}"
            with suppress(Exception):  # Some services let a job be cancelled after its end.
                self._poll()
        if self._status == "DONE":
            return f"{self._title} is done, and was kept. {_COLLECT}"
        self.is_over = True
        return f"{self._title} was cancelled. Any time that it has used is billed."


def stop_all(waiters: list[Waiter], interrupt: KeyboardInterrupt) -> None:
    """Stop the jobs of an interrupted call. The last goes first, or it would start meanwhile."""
    if fates := [fate for each in reversed(waiters) if (fate := each.stop())]:
        # `train` turns the interrupt into a result, so the ids also go into a warning.
        interrupt.add_note(message := "\n".join(reversed(fates)))
        warnings.warn(message, stacklevel=2)
