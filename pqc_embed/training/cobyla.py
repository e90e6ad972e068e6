"""SciPy's COBYLA, one cost at a time.

SciPy keeps the loop to itself, so it runs in a thread that waits for each cost. It draws nothing at
random, and so a checkpoint resumes by telling it the stored costs again.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from queue import SimpleQueue
from threading import Thread

import numpy as np
from scipy.optimize import minimize

from pqc_embed._types import Array, CostFunction
from pqc_embed.training.batch_stepper import BatchStepper

_NO_LIMIT = 10**9


class _ClosedError(Exception):
    """The run is over."""


class _Search:
    """Yields the points that COBYLA asks for, and then None. `costs` takes the answers."""

    def __init__(self, start: Array) -> None:
        self.costs, self._points = SimpleQueue[float | None](), SimpleQueue[object]()
        self.thread = Thread(target=self._run, args=[start], daemon=True)
        self.thread.start()

    def _cost(self, point: Array) -> float:
        self._points.put(point.copy())
        if (cost := self.costs.get()) is None:
            raise _ClosedError
        return cost

    def _run(self, start: Array) -> None:
        try:
            with suppress(_ClosedError):
                minimize(self._cost, start, method="COBYLA", options={"maxiter": _NO_LIMIT})
            self._points.put(None)
        except Exception as error:
            self._points.put(error)

    def next_point(self) -> Array | None:
        if isinstance(found := self._points.get(), Exception):
            raise found
        return found if isinstance(found, np.ndarray) else None


@dataclass
class COBYLA:
    move: Array
    costs: list[float] = field(default_factory=list)


class COBYLAStepper(BatchStepper):
    """A step measures one point. The weights move to it if its cost is the lowest so far."""

    optimizer: COBYLA
    _search: _Search | None = None

    def _state(self, weights: Array, rng: np.random.Generator, rate: float | None) -> COBYLA:
        self._start = weights.ravel().copy()
        return COBYLA(np.zeros(weights.size))

    def use(self, cost: CostFunction, weights: Array) -> None:
        if hasattr(self, "cost") and cost is not self.cost:
            raise ValueError(
                "`batch_size` must be None for optimizer='cobyla', which compares the costs of "
                "different steps. Leave it out, or use optimizer='spsa'."
            )
        super().use(cost, weights)

    def close(self) -> None:
        if self._search:
            self._search.costs.put(None)
            self._search.thread.join()

    def _next_point(self) -> Array | None:
        if self._search is None:
            self._search = _Search(self._start)
            for cost in self.optimizer.costs:
                self._search.next_point()
                self._search.costs.put(cost)
        return self._search.next_point()

    def _step(self, weights: Array, left: float) -> float | None:
        state, shots = self.optimizer, self.measure.shots
        if left <= (shots or 0):
            return None
        state.move, lowest = np.zeros(weights.size), min(state.costs, default=np.inf)
        if (point := self._next_point()) is None:
            self.has_converged = True
            return lowest
        cost = float(self.measure(point.reshape(1, *weights.shape), shots)[0])
        assert self._search is not None
        self._search.costs.put(cost)
        state.costs.append(cost)
        if cost < lowest:
            state.move = point - weights.ravel()
        return lowest if len(state.costs) > 1 else cost
