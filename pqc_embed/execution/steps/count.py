"""Counts the circuits that are run, the gradient's included, and holds them to a limit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import pennylane as qml
from pennylane.tape import QuantumScript

from pqc_embed._types import Batch
from pqc_embed.circuits.probes import n_circuits
from pqc_embed.execution.setup import Setup, alone


class OutOfShotsError(Exception):
    """A batch would pass a ledger's limit. None of it has been sent."""


@dataclass
class Ledger:
    """Distinct circuits and their shots. A circuit over the whole dataset counts once."""

    circuits: int = 0
    shots: int = 0
    jobs: int = 0
    tapes: list[QuantumScript] | None = None
    rehearsal: bool = False
    limit: float | None = None
    sent: tuple[int, int] = (0, 0)  # The circuits and shots that have reached a device.


_LEDGERS: ContextVar[tuple[Ledger, ...]] = ContextVar("ledgers", default=())


@contextmanager
def counting(
    keep_tapes: bool = False, rehearsal: bool = False, limit: float | None = None
) -> Iterator[Ledger]:
    """Count what this thread sends to any `Runner`, far more cheaply than a Tracker.

    In a `rehearsal`, nothing reaches the device, and the results mean nothing. A batch that would
    take the shots past `limit` raises `OutOfShotsError`.
    """
    ledger = Ledger(tapes=[] if keep_tapes else None, rehearsal=rehearsal, limit=limit)
    token = _LEDGERS.set((ledger,) if rehearsal else (*_LEDGERS.get(), ledger))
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
            ledger.sent = ledger.circuits, ledger.shots


def _by_basis(tape: QuantumScript) -> Batch:
    """A device spends a tape's shots on each basis. Split first, so that a limit sees them all."""
    sums = (m.obs is not None and m.obs.arithmetic_depth for m in tape.measurements)
    means = (isinstance(m, qml.measurements.ExpectationMP) for m in tape.measurements)
    if tape.shots and all(means) and (len(tape.measurements) > 1 or any(sums)):
        return qml.transforms.split_non_commuting(tape)
    return alone(tape)


@qml.transform
def count(tape: QuantumScript, setup: Setup) -> Batch:
    ledgers = _LEDGERS.get()
    limited = any(ledger.limit is not None for ledger in ledgers)
    tapes, join = _by_basis(tape) if limited else alone(tape)
    for ledger in ledgers:
        circuits = len(tapes) * n_circuits(tape)
        ledger.circuits += circuits
        ledger.shots += circuits * (tape.shots.total_shots or 0)
        if ledger.tapes is not None:
            ledger.tapes += tapes
    if any(ledger.limit is not None and ledger.shots > max(0, ledger.limit) for ledger in ledgers):
        for ledger in ledgers:
            ledger.circuits, ledger.shots = ledger.sent
        raise OutOfShotsError
    return tapes, join
