"""The embedded costs. Each leaves its value as the probability of 1 on one qubit."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pqc_embed._types import Wire


class Cost(NamedTuple):
    copies: int  # Of the model. It is also the cost's degree in each rotation.
    fresh_qubit: bool  # Whether it is read on a qubit of its own, or on the output.
    binary: bool  # Whether labels must be 0 or 1.
    gates: Callable[[Sequence[Wire], Wire, Wire], list[Operator]]  # Of outputs, label, readout.


def _cnot(outputs: Sequence[Wire], label: Wire, readout: Wire) -> list[Operator]:
    return [qml.CNOT([label, output]) for output in outputs]


def _fredkin(outputs: Sequence[Wire], label: Wire, readout: Wire) -> list[Operator]:
    return [qml.H(readout), qml.CSWAP([readout, *outputs, label]), qml.H(readout)]


def _squared(outputs: Sequence[Wire], label: Wire, readout: Wire) -> list[Operator]:
    # Given the row, the copies are independent, so both are wrong with probability e^2.
    return [*_cnot(outputs, label, readout), qml.Toffoli([*outputs, readout])]


COSTS = {
    "cnot": Cost(1, False, True, _cnot),
    "fredkin": Cost(1, True, False, _fredkin),
    "squared": Cost(2, True, True, _squared),
    # The label qubit is then a coin with some chance q of 1, and an output p costs
    # q (1 - p)^2 + (1 - q) p^2, which is (p - q)^2 and a constant.
    "least-squares": Cost(2, True, False, _squared),
}


def pick_one(readouts: Sequence[Wire], coins: Sequence[Wire]) -> list[Operator]:
    """Leave one of the readouts, drawn at random, on the first. Its chance of 1 is their mean."""
    gates = []
    for k, (readout, coin) in enumerate(zip(readouts[1:], coins, strict=True), start=2):
        gates += [qml.RY(2 * np.arcsin(k**-0.5), coin), qml.CSWAP([coin, readouts[0], readout])]
    return gates
