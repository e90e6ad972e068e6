"""Defines the gates that compute each cost inside the circuit.

Every cost leaves its value as the probability of measuring 1 on a single readout qubit.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pqc_embed._types import Wire


class Cost(NamedTuple):
    """Describes one cost: the qubits and labels that it needs, and the gates that compute it.

    Attributes:
        copies: The number of copies of the model that the cost uses. This is also the cost's
            degree as a trigonometric polynomial in each rotation angle.
        fresh_qubit: Whether the cost is read on an extra qubit, rather than on the model's output.
        binary: Whether labels must be 0 or 1.
        gates: A function from the output wires, the label wire and the readout wire to the gates.
    """

    copies: int
    fresh_qubit: bool
    binary: bool
    gates: Callable[[Sequence[Wire], Wire, Wire], list[Operator]]


def _cnot(outputs: Sequence[Wire], label: Wire, readout: Wire) -> list[Operator]:
    return [qml.CNOT([label, output]) for output in outputs]


def _fredkin(outputs: Sequence[Wire], label: Wire, readout: Wire) -> list[Operator]:
    return [qml.H(readout), qml.CSWAP([readout, *outputs, label]), qml.H(readout)]


def _squared(outputs: Sequence[Wire], label: Wire, readout: Wire) -> list[Operator]:
    # Given the row, the two copies are independent. If each is wrong with probability e, the
    # Toffoli gate finds both wrong with probability e^2.
    return [*_cnot(outputs, label, readout), qml.Toffoli([*outputs, readout])]


COSTS = {
    "cnot": Cost(1, False, True, _cnot),
    "fredkin": Cost(1, True, False, _fredkin),
    "squared": Cost(2, True, True, _squared),
    # With a label between 0 and 1, the label qubit acts as a coin that shows 1 with some
    # probability q. An output that is 1 with probability p then costs q (1 - p)^2 + (1 - q) p^2,
    # which is (p - q)^2 plus a term that does not depend on p.
    "least-squares": Cost(2, True, False, _squared),
}


def pick_one(readouts: Sequence[Wire], coins: Sequence[Wire]) -> list[Operator]:
    """Return gates that swap a uniformly random one of `readouts` onto the first of them.

    The first readout is then 1 with the mean of the readouts' probabilities. Readout k, counted
    from 1, is swapped in with probability 1/k, under the control of a coin qubit.
    """
    gates = []
    for k, (readout, coin) in enumerate(zip(readouts[1:], coins, strict=True), start=2):
        gates += [qml.RY(2 * np.arcsin(k**-0.5), coin), qml.CSWAP([coin, readouts[0], readout])]
    return gates
