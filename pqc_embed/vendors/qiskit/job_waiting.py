"""Waits for a job that is paid for, and says what became of it."""

import time
import warnings
from collections.abc import Callable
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

    def __init__(self, job: Any, backend_name: str) -> None:
        self.job, self.is_over = job, False
        self._title = f"Job {job.job_id()} on {backend_name}"
        self._status = "QUEUED"

    def failure(self, reason: object) -> DeviceError:
        self.is_over = True
        return DeviceError(
            f"{self._title} failed or was cancelled: {reason}. Look it up by this id, and run "
            "again. The jobs of this call that finished are not sent again, and a `checkpoint` "
            "keeps the finished steps."
        )

    def local_result(self) -> Any:
        try:
            return self.job.result()
        except Exception as error:  # Each simulator has errors of its own.
            raise self.failure(repr(error)) from error

    def remote_result(self) -> Any:
        try:
            self._wait()
            if self._status != "DONE":
                explain = getattr(self.job, "error_message", None)
                reason = (explain and self._retried(explain)) or self._status.lower()
                raise self.failure(" ".join(str(reason).split()))
            return self._retried(self.job.result)
        except KeyboardInterrupt as interrupt:
            # `train` turns the interrupt into a result, so the id also goes into a warning.
            interrupt.add_note(message := self._stop())
            warnings.warn(message, stacklevel=2)
            raise

    def _wait(self) -> None:
        pause = _FIRST_PAUSE
        with status_line() as show:
            while True:
                status = self._retried(self.job.status)
                self._status = str(getattr(status, "name", status)).upper()
                if self._status in ("DONE", "ERROR", "CANCELLED"):
                    return
                show(f"Waiting: {self._title} is {self._status.lower()}")
                time.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE)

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

    def _stop(self) -> str:
        """Cancel the job unless it has begun to cost, and say what became of it."""
        if self._status in ("RUNNING", "DONE"):
            return (
                f"{self._title} is {self._status.lower()} and paid for, so it was left. {_COLLECT}"
            )
        try:
            self.job.cancel()
        except Exception as error:  # It may have ended, or the service may be out of reach.
            return f"{self._title} could not be cancelled: {error!r}. {_COLLECT}"
        self.is_over = True
        return f"{self._title} was cancelled before it ran."
