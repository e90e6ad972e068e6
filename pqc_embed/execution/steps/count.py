"""Counts the circuits that are run, the gradient's included."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import pennylane as qml
from pennylane.tape import QuantumScript

from pqc_embed._types import Batch
from pqc_embed.execution.setup import Setup, alone


@dataclass
class Ledger:
    """Distinct circuits and their shots. A circuit over the whole dataset counts once."""

    circuits: int = 0
    shots: int = 0
    jobs: int = 0
    tapes: list[QuantumScript] | None = None
    rehearsal: bool = False


_LEDGERS: ContextVar[tuple[Ledger, ...]] = ContextVar("ledgers", default=())


@contextmanager
def counting(keep_tapes: bool = False, rehearsal: bool = False) -> Iterator[Ledger]:
    """Count what this thread sends to any `Runner`, far more cheaply than a Tracker.

    In a `rehearsal`, nothing reaches the device, and the results mean nothing.
    """
    ledger = Ledger(tapes=[] if keep_tapes else None, rehearsal=rehearsal)
    token = _LEDGERS.set((*_LEDGERS.get(), ledger))
    try:
        yield ledger
    finally:
        _LEDGERS.reset(token)


def rehearsing() -> bool:
    return any(ledger.rehearsal for ledger in _LEDGERS.get())


def count_jobs(n_jobs: Callable[[], int]) -> None:
    if ledgers := _LEDGERS.get():
        n = n_jobs()
        for ledger in ledgers:
            ledger.jobs += n


@qml.transform
def count(tape: QuantumScript, setup: Setup) -> Batch:
    for ledger in _LEDGERS.get():
        circuits = tape.batch_size or 1
        ledger.circuits += circuits
        ledger.shots += circuits * (tape.shots.total_shots or 0)
        if ledger.tapes is not None:
            ledger.tapes.append(tape)
    return alone(tape)
