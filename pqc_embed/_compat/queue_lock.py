"""One lock for all that makes an operator or touches PennyLane's queue.

The stack of recording tapes is global to the process. An operator made in one thread lands on the
tape that another is recording, and `stop_recording` hides that tape from its own thread.

The lock is the re-entrant one that an open `AnnotatedQueue` holds. A second lock would deadlock
with it, and would not keep our operators off the tapes of other QNodes.

PennyLane takes and releases the lock in Python code, which Ctrl-C can cut short. The lock then
stays held and the queue open, so both are put back here.
"""

import contextlib
import os
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial, wraps
from typing import ParamSpec, TypeVar

from pennylane.queuing import AnnotatedQueue, QueuingManager
from pennylane.tape import QuantumScript

from pqc_embed._compat.private import read_private, write_private
from pqc_embed._types import Batch

_P = ParamSpec("_P")
_R = TypeVar("_R")


def _recover(error: BaseException, was_held: bool) -> None:
    """Undo what Ctrl-C left half done in the queue, and raise the interrupt if `error` hides it."""
    cause: BaseException | None = error
    while isinstance(cause, IndexError):  # A queue that closes on the wrong stack finds it empty.
        cause = cause.__context__
    if not isinstance(cause, KeyboardInterrupt):
        return
    lock = read_private(AnnotatedQueue, "_lock")
    # A caller that held the lock before has open queues of its own, and recovers in its turn.
    if not was_held and lock.acquire(blocking=False):
        # A `stop_recording` that was cut short lives on in the traceback. If it were not ended
        # now, it would bring back its old stack whenever the traceback is dropped.
        for frame, _ in traceback.walk_tb(cause.__traceback__):
            if frame.f_globals is vars(contextlib):
                with suppress(RuntimeError):  # This says that the frame is still running.
                    frame.clear()
        write_private(QueuingManager, _active_contexts=[])
        while lock._is_owned():
            lock.release()
    if cause is not error:
        raise cause from None


@contextmanager
def interruptible() -> Iterator[None]:
    """Leave the lock free and no queue open after Ctrl-C, in code that runs without the lock."""
    was_held = read_private(AnnotatedQueue, "_lock")._is_owned()
    try:
        yield
    except BaseException as error:
        _recover(error, was_held)
        raise


def locked(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run `function` in one thread at a time, with nothing recording.

    It must not wait for another thread that needs the lock.
    """

    @wraps(function)
    def in_turn(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        lock = read_private(AnnotatedQueue, "_lock")
        was_held = lock._is_owned()
        try:
            # Ctrl-C can arrive at the start of any Python function, so none is called to clean up.
            with lock:
                queues = read_private(QueuingManager, "_active_contexts")
                try:
                    QueuingManager._active_contexts = []
                    return function(*args, **kwargs)
                finally:
                    QueuingManager._active_contexts = queues
        except BaseException as error:
            _recover(error, was_held)
            raise

    return in_turn


@contextmanager
def unlocked() -> Iterator[None]:
    """Let other threads have the lock during a wait. The body must make no operator."""
    lock, depth = read_private(AnnotatedQueue, "_lock"), 0
    queues = read_private(QueuingManager, "_active_contexts")
    write_private(QueuingManager, _active_contexts=[])  # No other thread may find our queues open.
    try:
        with suppress(RuntimeError):  # This says that we no longer hold the lock.
            while True:
                lock.release()
                depth += 1
        yield
    finally:
        for _ in range(depth):
            lock.acquire()
        write_private(QueuingManager, _active_contexts=queues)


if hasattr(os, "register_at_fork"):
    # A child would wait for ever for a lock held by a thread that it does not have.
    _fork = AnnotatedQueue()
    _leave = partial(_fork.__exit__, None, None, None)
    os.register_at_fork(before=_fork.__enter__, after_in_parent=_leave, after_in_child=_leave)


class LockedScript(QuantumScript):
    """A tape whose copies make their operators under the lock.

    PennyLane copies tapes in backward passes, between the calls to a device. Its conversion to
    NumPy hands the constructor a generator of new operators.
    """

    __init__ = locked(QuantumScript.__init__)
    bind_new_parameters = locked(QuantumScript.bind_new_parameters)


def lock_copies(tape: QuantumScript) -> QuantumScript:
    """Make `tape` a `LockedScript` in place, which keeps what it has cached."""
    if type(tape) is QuantumScript:
        tape.__class__ = LockedScript
    return tape


def locked_transform(transform: Callable[..., Batch]) -> Callable[..., Batch]:
    """Lock a transform of tapes, and also the copies that PennyLane makes of its tapes."""

    @locked
    def in_turn(tape: QuantumScript, **options: object) -> Batch:
        tapes, postprocess = transform(tape, **options)
        return [lock_copies(each) for each in tapes], postprocess

    return in_turn
