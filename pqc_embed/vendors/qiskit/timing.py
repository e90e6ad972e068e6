"""Finds how long each qubit waits, and how long a circuit takes.

Qiskit's own passes give the same waits, but take as long as all the rest of a Hadamard test.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

from pqc_embed.vendors.qiskit.parts import Part


class Wait(NamedTuple):
    """A delay of so many `steps` of the chip's clock, before the gate at `place` in its part."""

    place: int
    qubit: int
    steps: int
    is_first: bool = False  # The qubit has had no gate yet.


Waits = list[list[Wait]]  # There is a list for each part.


def as_late_as_possible(parts: Sequence[Part], dt: float) -> tuple[Waits, float]:
    """Return the waits, and the seconds that the circuit takes. A dropped qubit needs no wait."""
    waits: Waits = [[] for _ in parts]
    # Each qubit has the time from its next gate to the end, and the waits and place of that gate.
    left: dict[int, int] = defaultdict(int)
    following: dict[int, tuple[list[Wait], int]] = {}
    matters = set[int]()
    for part, own in zip(reversed(parts), reversed(waits), strict=True):
        gates, seconds = part.gates, part.seconds
        for place in range(len(gates) - 1, -1, -1):
            _, qubits, clbits = gates[place]
            steps = round(duration / dt) if (duration := seconds[place]) else 0
            if len(qubits) > 1 or clbits:
                end = max([left[qubit] for qubit in qubits])
                for qubit in qubits:
                    if end > left[qubit] and qubit in matters:
                        later, before = following[qubit]
                        later.append(Wait(before, qubit, end - left[qubit]))
                    left[qubit] = end
                matters.update(qubits)
            for qubit in qubits:
                left[qubit] += steps
                following[qubit] = own, place
    total = max(left.values(), default=0)
    for qubit, (own, place) in following.items():
        if total > left[qubit]:
            own.append(Wait(place, qubit, total - left[qubit], True))
    return waits, total * dt


def in_moments(parts: Sequence[Part], dt: float) -> Waits:
    """Put each gate into the latest moment that it can have, and return the waits."""
    waits: Waits = [[] for _ in parts]
    gates = [
        (own, place, gate, round((part.seconds[place] or 0) / dt))
        for part, own in zip(parts, waits, strict=True)
        for place, gate in enumerate(part.gates)
    ]
    # Moments are counted from the end, where the measurements have one to themselves.
    free: dict[int, int] = defaultdict(lambda: 1)
    moment_of, longest = [0] * len(gates), [0] * (len(gates) + 1)
    for k, (*_, gate, steps) in reversed(list(enumerate(gates))):
        if steps and not gate.clbits:
            moment_of[k] = moment = max(free[qubit] for qubit in gate.qubits)
            longest[moment] = max(longest[moment], steps)
            free.update(dict.fromkeys(gate.qubits, moment + 1))
    before_end, finished = list(accumulate(longest)), dict[int, int]()
    for (own, place, gate, steps), moment in zip(gates, moment_of, strict=True):
        for qubit in gate.qubits if steps or gate.clbits else ():
            if wait := finished.get(qubit, before_end[moment]) - before_end[moment]:
                own.append(Wait(place, qubit, wait))
            finished[qubit] = before_end[moment] - steps
    return waits
