"""Functions from gates to gates: affine angles, noise, votes, and the fusion of fixed gates.

A `Listing` calls them when its program is compiled, so a repeated call pays for none of them.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from pqc_embed._plain_types import Array, Wire
from pqc_embed.simulator.pauli_transfer import COPY, ROTATIONS, Kind
from pqc_embed.simulator.program import Gate, Slot

_ZERO_STATE = np.array([1.0, 0, 0, 1])


def on_wires(gates: Iterable[Gate], wires: Sequence[Wire]) -> list[Gate]:
    """Move fixed gates from the wires 0, 1, ... to `wires`."""
    place: dict[Wire, Wire] = dict(enumerate(wires))
    return [Gate(gate.kind, tuple([place[k] for k in gate.wires])) for gate in gates]


def rotation_by(
    word: str, wires: tuple[Wire, ...], constant: float, terms: Iterable[tuple[Slot, float]]
) -> list[Gate]:
    """Return the rotation by a constant plus multiples of slots, as one rotation for each term."""
    kind = ROTATIONS[word]
    fixed = [Gate(Kind(kind.at(constant)[None]), wires)] if constant else []
    return fixed + [Gate(kind, wires, *slot, factor) for slot, factor in terms]


def with_channel(gates: list[Gate], channel: Array, wires: tuple[Wire, ...]) -> list[Gate]:
    """Follow the gates of one operation by the transfer matrix `channel` on its wires.

    A single gate and its channel are multiplied into one gate.
    """
    if len(gates) == 1 and gates[0].wires == wires:
        return [gates[0]._replace(kind=Kind(channel @ gates[0].kind.terms))]
    return [*gates, Gate(Kind(channel[None]), wires)]


def vote(wire: Wire, levels: int, majority: Sequence[Gate]) -> list[Gate]:
    """Return a vote among 3^levels copies of `wire`, given one majority on the wires 0, 1 and 2.

    Given the row, the copies are independent and identical. Each level therefore copies the wire's
    state twice, instead of simulating the model again.
    """
    gates = []
    for _ in range(levels):
        voters = wire, object(), object()
        gates += [Gate(COPY, (wire, other)) for other in voters[1:]] + on_wires(majority, voters)
    return gates


def _fixed(matrix: Array, wires: tuple[Wire, ...]) -> Gate:
    # The matrix preserves the trace up to rounding. Making that exact allows faster kernels.
    return Gate(Kind(np.vstack([np.eye(1, len(matrix)), matrix[1:]])[None]), wires)


def fused(gates: Iterable[Gate], used: Iterable[Wire] = ()) -> list[Gate]:
    """Multiply each run of fixed one-qubit gates into the next fixed gate on its wire.

    A noisy circuit then costs little more than a noiseless one. A wire's first rotation becomes an
    RY, which the kernels load from a row at no cost, unless earlier gates have `used` the wire.
    """
    found: list[Gate] = []
    waiting: dict[Wire, Array] = {}
    started = set(used)
    for gate in gates:
        wire, *others = gate.wires
        if gate.slot < 0 and not others:
            matrix = gate.kind.terms[0]
            waiting[wire] = matrix @ waiting[wire] if wire in waiting else matrix
            continue
        if gate.slot < 0:
            before = np.ones((1, 1))
            for own in (waiting.pop(each, np.eye(4)) for each in gate.wires):
                before = (before[:, None, :, None] * own[:, None]).reshape(4 * len(before), -1)
            found.append(_fixed(gate.kind.terms[0] @ before, gate.wires))
        elif not others and wire not in started:
            # The state is linear in (1, sin t, 0, cos t), which are the entries of RY(t)|0>.
            fixed, by_cosine, by_sine = gate.kind.terms @ (
                waiting.get(wire, np.eye(4)) @ _ZERO_STATE
            )
            waiting[wire] = np.column_stack([fixed, by_sine, 0 * fixed, by_cosine])
            found.append(gate._replace(kind=ROTATIONS["Y"]))
        else:
            found += [_fixed(waiting.pop(each), (each,)) for each in gate.wires if each in waiting]
            found.append(gate)
        started.update(gate.wires)
    return found + [_fixed(matrix, (wire,)) for wire, matrix in waiting.items()]
