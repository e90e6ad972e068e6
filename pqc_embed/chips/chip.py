"""A chip as plain data, whoever made it. Two calibrations are the same if their chips are equal."""

import warnings
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations
from typing import Any, NamedTuple, Self

import numpy as np
import rustworkx as rx

Qubits = tuple[int, ...]
# A use of an operation has an error and a duration in seconds. It is None if the chip says nothing.
Use = tuple[float | None, float | None] | None
Channels = tuple[tuple[str, Qubits, bytes], ...]
TIMING = ("dt", "granularity", "min_length", "pulse_alignment", "acquire_alignment")

# A model file gives only the name of a standard operation. Those not listed here take one qubit.
_WIDTHS = {
    "global_phase": 0,
    **dict.fromkeys(("ch", "cp", "crx", "cry", "crz", "cs", "csdg", "csx", "cu", "cu1", "cu3"), 2),
    **dict.fromkeys(("cx", "cy", "cz", "dcx", "ecr", "iswap", "swap"), 2),
    **dict.fromkeys(("rxx", "ryy", "rzx", "rzz", "xx_minus_yy", "xx_plus_yy"), 2),
    **dict.fromkeys(("ccx", "ccz", "cswap", "rccx"), 3),
    **dict.fromkeys(("c3sx", "rcccx"), 4),
}
DIRECTIVES = frozenset({"measure", "reset", "delay"})
# This is the remedy for a circuit that is too wide for a chip with no reset.
FEWER_FEATURES = "Fit on fewer features, from PCA say, with layout=chip."


class Operation(NamedTuple):
    """A native operation of a chip.

    Attributes:
        name: Its name, which for a standard operation is that in OpenQASM and Qiskit.
        width: How many qubits it takes, or None if it takes any number.
        is_gate: Whether it is unitary.
        is_standard: Whether its name alone says what it does.
        places: The qubits and couplers that it runs on. The place None stands for all of them.
        uses: Its use in each of those places.
    """

    name: str
    width: int | None
    is_gate: bool
    is_standard: bool
    places: tuple[Qubits | None, ...]
    uses: tuple[Use, ...]

    @classmethod
    def standard(cls, name: str, uses: dict[Qubits | None, Use]) -> Self:
        is_gate = name not in DIRECTIVES
        return cls(name, _WIDTHS.get(name, 1), is_gate, True, tuple(uses), tuple(uses.values()))

    def by_place(self) -> dict[Qubits | None, Use]:
        return dict(zip(self.places, self.uses, strict=True))

    def only_on(self, places: Iterable[Qubits]) -> Self:
        own, kept = self.by_place(), tuple(places)
        return self._replace(places=kept, uses=tuple(own.get(on, own.get(None)) for on in kept))


class Limits(NamedTuple):
    """What one job may hold. The shots are those of one circuit, and `price` is that of a shot."""

    min_shots: int = 1
    max_shots: int | None = None
    max_circuits: int | None = None
    max_executions: int | None = None
    price: float | None = None


def warn_of_no_calibration(name: str) -> None:
    warnings.warn(
        f"{name} has no calibration, so it is simulated without noise. Use a backend that states "
        "its errors: the vendor's fake, or for IQM's own chips one made with use_metrics=True.",
        stacklevel=4,
    )


def all_pairs(n_qubits: int) -> tuple[Qubits, ...]:
    return tuple(permutations(range(n_qubits), 2))


def _error(use: Use) -> float:
    return (use and use[0]) or 0.0


def _packed(channels: Channels) -> tuple[Any, ...]:
    index = {each: k for k, each in enumerate(dict.fromkeys(m for *_, m in channels))}
    places = tuple((name, place, index[matrix]) for name, place, matrix in channels)
    return [np.frombuffer(matrix) for matrix in index], places


def _unpacked(matrices: Sequence[Any], places: Iterable[tuple[str, Qubits, int]]) -> Channels:
    return tuple((name, on, matrices[k].astype(float).tobytes()) for name, on, k in places)


def _couplers(operations: Sequence[Operation]) -> tuple[Qubits, ...] | None:
    """Return the pairs that these operations join, or None if they set no limit."""
    pairs = [on for each in operations if each.width == 2 for on in each.places]
    if None in pairs or (not pairs and any(None in each.places for each in operations)):
        return None
    return tuple(dict.fromkeys(filter(None, pairs)))


@dataclass(frozen=True, repr=False)
class Chip:
    """All that is read of a chip to grow a tree, transpile or simulate. It holds no credentials.

    Attributes:
        name: The name that its vendor gives it.
        n_qubits: The number of qubits, dead ones included.
        couplers: The directed pairs of qubits that are coupled, or None if all are.
        operations: Its native operations.
        lifetimes: Each qubit's T1, T2 and frequency, if the vendor gives them.
        timing: The values for the names in `TIMING`.
        channels: The vendor's own model of the noise, if it has one. For an operation and a place,
            it has the bytes of the Pauli transfer matrix that follows, or precedes a measurement.
        fixes_angle: Whether its one two-qubit gate is run only at the angle that entangles most.
        in_moments: Whether its gates run in layers, each of which waits for its slowest.
        limits: Those of its jobs, if its calibration states them.
        corrections: Channels, in the same form, that were learned by sampling the real chip. Each
            takes the place of the noise that the calibration gives.
    """

    name: str
    n_qubits: int
    couplers: tuple[Qubits, ...] | None
    operations: tuple[Operation, ...]
    lifetimes: tuple[tuple[float | None, ...], ...]
    timing: tuple[float | None, ...]
    channels: Channels = ()
    fixes_angle: bool = False
    in_moments: bool = False
    limits: Limits | None = None
    corrections: Channels = ()

    def __repr__(self) -> str:
        return f"<calibration of {self.name}>"

    def as_data(self) -> tuple[Any, ...]:
        """Return what a model file holds of the chip, which is only its standard operations."""
        rows = tuple(
            (each.name, place, *(use or (None, None)))
            for each in self.operations
            if each.is_standard
            for place, use in each.by_place().items()
        )
        rules = self.fixes_angle, self.in_moments
        later = _packed(self.channels), rules, _packed(self.corrections)
        return self.name, self.n_qubits, rows, self.lifetimes, self.timing, *later

    @classmethod
    def from_data(cls, data: Sequence[Any]) -> Self:
        name, n_qubits, rows, lifetimes, timing, *later = data
        # Channels and rules came with version 6 of a model file, and corrections with version 7.
        absent = ((), ()), (False, False), ((), ())
        later += absent[len(later) :]
        channels, (fixes_angle, in_moments), corrections = later
        uses: dict[str, dict[Qubits | None, Use]] = {}
        for operation, place, error, duration in rows:
            is_known = error is not None or duration is not None
            uses.setdefault(operation, {})[place] = (error, duration) if is_known else None
        operations = tuple(Operation.standard(*each) for each in uses.items())
        couplers = _couplers(operations)
        couplers = all_pairs(n_qubits) if couplers is None else couplers
        rest = lifetimes, timing, _unpacked(*channels), fixes_angle, in_moments
        return cls(name, n_qubits, couplers, operations, *rest, None, _unpacked(*corrections))

    @property
    def has_errors(self) -> bool:
        return any(_error(use) for each in self.operations for use in each.uses)

    @property
    def is_calibrated(self) -> bool:
        return self.has_errors or any(any(each[:2]) for each in self.lifetimes)

    @property
    def gates(self) -> set[str]:
        return {each.name for each in self.operations if each.is_gate}

    @property
    def entanglers(self) -> set[str]:
        return {each.name for each in self.operations if each.width == 2}

    @cached_property
    def _uses(self) -> dict[str, dict[Qubits | None, Use]]:
        return {each.name: each.by_place() for each in self.operations}

    def duration_of(self, name: str, qubits: Qubits) -> float | None:
        use = self._uses.get(name, {}).get(qubits)
        return use[1] if use else None

    def runs(self, name: str, qubits: Qubits) -> bool:
        return not self._uses.get(name, {}).keys().isdisjoint((qubits, None))

    def error_of(self, qubits: Qubits, names: Iterable[str]) -> float:
        """Return the largest error of these operations on these qubits."""
        by_name = (self._uses.get(name, {}) for name in names)
        return max((_error(own.get(qubits, own.get(None))) for own in by_name), default=0.0)

    def live_part(self, names: Collection[str] | None = None, stale: Iterable[int] = ()) -> Self:
        """Return a chip with couplers without its dead qubits and couplers, and with only `names`.

        An error of 1 marks a gate whose benchmark is stale. It counts as dead, unless all its
        qubits are among `stale`.
        """
        names, trusted = set(self._uses if names is None else names), set(stale)
        if self.entanglers & names - {"rzz"}:
            names -= {"rzz"}  # IBM's rzz takes only angles in [0, pi/2], and ours are not known.
        qubits = tuple((qubit,) for qubit in range(self.n_qubits))
        everywhere = {1: qubits, 2: self.couplers or ()}
        found = {
            each.name: each.only_on(everywhere[each.width]) if None in each.places else each
            for each in self.operations
            if each.width in everywhere and each.name in names
        }
        # Some old calibrations list no measurement, although every qubit can be measured.
        found.setdefault("measure", Operation.standard("measure", dict.fromkeys(qubits)))
        dead = {
            frozenset(place or ())
            for each in found.values()
            for place, use in each.by_place().items()
            if _error(use) >= 1 and (each.is_gate or each.name == "measure")
        }
        dead = {place for place in dead if not place <= trusted}
        dead_qubits = {qubit for place in dead if len(place) == 1 for qubit in place}
        dead_qubits |= {qubit for (qubit,) in set(qubits).difference(found["measure"].places)}

        def alive(places: Iterable[Qubits | None]) -> tuple[Qubits, ...]:
            named = filter(None, places)
            return tuple(on for on in named if dead_qubits.isdisjoint(on) and set(on) not in dead)

        live = (each.only_on(alive(each.places)) for each in found.values())
        operations = tuple(each for each in live if each.places)
        return replace(self, couplers=alive(everywhere[2]), operations=operations)

    def with_last_known(self, earlier: Self) -> Self:
        """Return the chip with the `earlier` calibration's numbers for its stale gates."""

        def mended(each: Operation) -> Operation:
            known = earlier._uses.get(each.name, {})
            uses = (
                known.get(on, use) if _error(use) >= 1 else use
                for on, use in each.by_place().items()
            )
            return each._replace(uses=tuple(uses))

        return replace(self, operations=tuple(map(mended, self.operations)))

    def by_merit(self, qubits: Iterable[int]) -> list[int]:
        """Return these qubits, with the least error of their own first."""
        return sorted(qubits, key=lambda q: self.error_of((q,), ("measure", "sx", "rx")))

    def coupling_graph(self) -> rx.PyGraph:
        """Return the largest connected part of a live chip.

        A node holds the number of its qubit, and an edge the error of its coupler.
        """
        graph, entanglers = rx.PyGraph(multigraph=False), sorted(self.entanglers)
        graph.add_nodes_from(range(self.n_qubits))
        for name in entanglers:
            pairs = filter(None, self._uses[name])
            graph.add_edges_from([(a, b, self.error_of((a, b), entanglers)) for a, b in pairs])
        parts = [p for p in rx.connected_components(graph) if self.runs("measure", (min(p),))]

        def merit(part: set[int]) -> tuple[int, float]:
            return len(part), -sum(self.error_of((qubit,), ("measure", "sx")) for qubit in part)

        return graph.subgraph(sorted(max(parts, key=merit, default=())))
