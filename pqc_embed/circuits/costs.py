"""Defines the gates that compute each cost inside the circuit.

Every cost leaves its value as the probability of measuring 1 on a single readout qubit.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pqc_embed._types import Array, Wire


class Polynomial(NamedTuple):
    """The cost of a row: constant + linear p + square p^2 + x <X>.

    Here p is the output qubit's chance of reading 1, and <X> is that qubit's too.
    """

    constant: Array
    linear: Array
    square: Array
    x: Array


class Cost(NamedTuple):
    """Describes one cost: the qubits and labels that it needs, and the gates that compute it.

    Attributes:
        copies: The number of copies of the model that the cost uses. This is also the cost's
            degree as a trigonometric polynomial in each rotation angle.
        fresh_qubit: Whether the cost is read on an extra qubit, rather than on the model's output.
        binary: Whether labels must be 0 or 1.
        gates: A function from the output wires, the label wire and the readout wire to the gates.
        polynomial: A function from the labels' angles to the same cost in terms of one copy of the
            model. Without one, the cost always runs as its whole circuit.
    """

    copies: int
    fresh_qubit: bool
    binary: bool
    gates: Callable[[Sequence[Wire], Wire, Wire], list[Operator]]
    polynomial: Callable[[Array], Polynomial] | None = None


def _cnot(outputs: Sequence[Wire], label: Wire, readout: Wire) -> list[Operator]:
    return [qml.CNOT([label, output]) for output in outputs]


def _fredkin(outputs: Sequence[Wire], label: Wire, readout: Wire) -> list[Operator]:
    return [qml.H(readout), qml.CSWAP([readout, *outputs, label]), qml.H(readout)]


def _squared(outputs: Sequence[Wire], label: Wire, readout: Wire) -> list[Operator]:
    # Given the row, the two copies are independent. If each is wrong with probability e, the
    # Toffoli gate finds both wrong with probability e^2.
    return [*_cnot(outputs, label, readout), qml.Toffoli([*outputs, readout])]


def _cnot_polynomial(angles: Array) -> Polynomial:
    one = np.sin(angles / 2) ** 2
    return Polynomial(one, 1 - 2 * one, 0 * one, 0 * one)


def _fredkin_polynomial(angles: Array) -> Polynomial:
    # The label's Bloch vector is (sin t, 0, cos t), and the cost is 1/4 - its dot product with the
    # output's, over 4.
    one = np.sin(angles / 2) ** 2
    return Polynomial(one / 2, 0.5 - one, 0 * one, -np.sin(angles) / 4)


def _squared_polynomial(angles: Array) -> Polynomial:
    one = np.sin(angles / 2) ** 2
    return Polynomial(one, -2 * one, np.ones_like(one), 0 * one)


COSTS = {
    "cnot": Cost(1, False, True, _cnot, _cnot_polynomial),
    "fredkin": Cost(1, True, False, _fredkin, _fredkin_polynomial),
    "squared": Cost(2, True, True, _squared, _squared_polynomial),
    # With a label between 0 and 1, the label qubit acts as a coin that shows 1 with some
    # probability q. An output that is 1 with probability p then costs q (1 - p)^2 + (1 - q) p^2,
    # which is (p - q)^2 plus a term that does not depend on p.
    "least-squares": Cost(2, True, False, _squared, _squared_polynomial),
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
