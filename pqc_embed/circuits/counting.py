"""A device that passes everything to another, and counts the circuits on the way."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.tape import QuantumScript

from pqc_embed.circuits.wrapper import Wrapper


@dataclass
class Ledger:
    """Distinct circuits and their shots. A circuit over the whole dataset counts once."""

    circuits: int = 0
    shots: int = 0
    tapes: list[QuantumScript] | None = None


_LEDGERS: ContextVar[tuple[Ledger, ...]] = ContextVar("ledgers", default=())


@contextmanager
def counting(keep_tapes: bool = False) -> Iterator[Ledger]:
    """Count what this thread sends to any `CountingDevice`, far more cheaply than a Tracker."""
    ledger = Ledger(tapes=[] if keep_tapes else None)
    token = _LEDGERS.set((*_LEDGERS.get(), ledger))
    try:
        yield ledger
    finally:
        _LEDGERS.reset(token)


@qml.transform
def _enter(tape: QuantumScript, device: "CountingDevice", config: Any) -> tuple[Any, Any]:
    for ledger in _LEDGERS.get():
        circuits = tape.batch_size or 1
        ledger.circuits += circuits
        ledger.shots += circuits * (tape.shots.total_shots or 0)
        if ledger.tapes is not None:
            ledger.tapes.append(tape)
    with qml.QueuingManager.stop_recording():
        return device.rewrite(tape, config)


class CountingDevice(Wrapper):
    """Its step comes after the gradient transform, so it sees every circuit that is run."""

    def rewrite(self, tape: QuantumScript, config: ExecutionConfig | None) -> tuple[Any, Any]:
        """Return the tapes to send in place of `tape`, and the function that joins them."""
        return [tape], itemgetter(0)

    def preprocess_transforms(self, execution_config: ExecutionConfig | None = None) -> Any:
        step = qml.CompilePipeline(_enter(device=self, config=execution_config))
        return step + self.target.preprocess_transforms(execution_config)
