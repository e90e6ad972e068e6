"""Counts the circuits that are run, the gradient's included."""

from collections.abc import Iterator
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
    tapes: list[QuantumScript] | None = None


_LEDGERS: ContextVar[tuple[Ledger, ...]] = ContextVar("ledgers", default=())


@contextmanager
def counting(keep_tapes: bool = False) -> Iterator[Ledger]:
    """Count what this thread sends to any `Runner`, far more cheaply than a Tracker."""
    ledger = Ledger(tapes=[] if keep_tapes else None)
    token = _LEDGERS.set((*_LEDGERS.get(), ledger))
    try:
        yield ledger
    finally:
        _LEDGERS.reset(token)


@qml.transform
def count(tape: QuantumScript, setup: Setup) -> Batch:
    for ledger in _LEDGERS.get():
        circuits = tape.batch_size or 1
        ledger.circuits += circuits
        ledger.shots += circuits * (tape.shots.total_shots or 0)
        if ledger.tapes is not None:
            ledger.tapes.append(tape)
    return alone(tape)
