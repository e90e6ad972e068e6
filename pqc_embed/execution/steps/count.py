"""Counts the circuits that are run, the gradient's included, and holds them to a limit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess, ProbabilityMP
from pennylane.tape import QuantumScript

from pqc_embed._types import Batch
from pqc_embed.circuits.probes import n_circuits
from pqc_embed.execution.setup import Setup, alone
from pqc_embed.execution.steps.votes import runs_per_shot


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


def _with_basis(m: MeasurementProcess) -> MeasurementProcess:
    """PennyLane's devices spend shots of their own on probabilities that name no observable."""
    bare = isinstance(m, ProbabilityMP) and m.obs is None and m.mv is None and m.wires
    return qml.probs(op=qml.prod(*map(qml.Z, m.wires))) if bare else m


def _by_basis(tape: QuantumScript) -> Batch:
    """A device spends a tape's shots on each basis. Split first, so that a limit sees them all."""
    several = len(tape.measurements) > 1
    sums = [m for m in tape.measurements if m.obs is not None and m.obs.arithmetic_depth]
    if not tape.shots or not (several or sums):
        return alone(tape)
    if any(m.obs is not None for m in tape.measurements):
        named = list(map(_with_basis, tape.measurements))
        tape = tape.copy(measurements=named, trainable_params=tape.trainable_params)
    if all(isinstance(m, ExpectationMP) or not isinstance(m.obs, qml.ops.Sum) for m in sums):
        return qml.transforms.split_non_commuting(tape)
    return alone(tape)  # The variance of a sum is measured in the sum's own eigenbasis.


@qml.transform
def count(tape: QuantumScript, setup: Setup) -> Batch:
    ledgers = _LEDGERS.get()
    limited = any(ledger.limit is not None for ledger in ledgers)
    tapes, join = _by_basis(tape) if limited else alone(tape)
    for ledger in ledgers:
        circuits = len(tapes) * n_circuits(tape)
        ledger.circuits += circuits
        ledger.shots += circuits * (tape.shots.total_shots or 0) * runs_per_shot(tape, setup)
        if ledger.tapes is not None:
            ledger.tapes += tapes
    if any(ledger.limit is not None and ledger.shots > max(0, ledger.limit) for ledger in ledgers):
        for ledger in ledgers:
            ledger.circuits, ledger.shots = ledger.sent
        raise OutOfShotsError
    return tapes, join
