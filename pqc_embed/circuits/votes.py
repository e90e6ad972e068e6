"""A majority vote among copies of a model, inside the circuit.

Given the row, the copies are independent. So the majority of three that are each wrong with
probability e is wrong with probability 3e^2 - 2e^3, and votes of 9, 27, ... nest that.
"""

from collections.abc import Callable, Hashable
from itertools import chain, count

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires

from pqc_embed._types import Array, Wire
from pqc_embed.circuits.row_preparation import ProductState, WeightedRows
from pqc_embed.lowering.templates import Keyed


class Majority(qml.operation.Operation):
    """Leaves the majority of three bits on the first wire. Noise counts it as one gate."""

    num_params, num_wires = 0, 3

    @staticmethod
    def compute_matrix() -> Array:
        return np.eye(8)[[0, 1, 2, 7, 3, 6, 5, 4]].T

    @staticmethod
    def compute_decomposition(wires: Wires) -> list[Operator]:
        a, b, c = wires
        return [qml.CNOT([a, b]), qml.CNOT([a, c]), qml.Toffoli([b, c, a])]


class Vote(Keyed):
    """Stands for 3^levels copies of all that comes before it, and their majority on its wire.

    The copies take wires that are `available` and unused. With `lam` below 1, a depolarizing
    channel follows each `Majority`.
    """

    num_params = 0

    def __init__(self, wire: Wire, levels: int, available: Wires, lam: float = 1) -> None:
        self.levels, self.available, self.lam = levels, available, lam
        super().__init__(wires=[wire])

    def key(self) -> Hashable:
        return self.levels, self.lam

    def with_noise(self, lam: float) -> "Vote":
        return Vote(self.wires[0], self.levels, self.available, lam)


def with_all_copies(
    ops: list[Operator], share: Callable[[Operator, int], tuple[Operator, Operator]] | None = None
) -> list[Operator]:
    """Replace the votes that follow a preparation and an ansatz by their copies and gates.

    `share(op, n_copies)` gives what stands for `op` in the first copy, and in each of the others.
    """
    votes = [op for op in ops if isinstance(op, Vote)]
    if not votes:
        return ops
    start, n_copies = [*map(type, ops)].index(Vote), 3 ** votes[0].levels
    first, *model = ops[:start]
    own = Wires.all_wires([op.wires for op in model])
    used = {wire for op in ops for wire in op.wires}
    spare = chain((w for w in votes[0].available if w not in used), (f"copy {k}" for k in count()))
    maps = [{wire: next(spare) for wire in own} for _ in range(n_copies - 1)]

    is_dataset = isinstance(first, WeightedRows)
    columns = first.columns if is_dataset else first.hyperparameters["columns"]
    column = dict(zip(first.wires, columns, strict=False))
    columns = (*(column[wire] for each in maps for wire in each), *columns)
    wires = [*(wire for each in maps for wire in each.values()), *first.wires]
    if is_dataset:
        gates = [type(first)(first.angles, first.probabilities, columns, wires)]
    else:
        gates = [ProductState(first.data[0], wires, columns)]
    pairs = [share(op, n_copies) if share else (op, op) for op in model]
    gates += [op for op, _ in pairs] + [op.map_wires(each) for each in maps for _, op in pairs]
    for (wire,) in (vote.wires for vote in votes):
        voters = [wire, *(each[wire] for each in maps)]
        while len(voters) > 1:
            gates += [Majority(voters[k : k + 3]) for k in range(0, len(voters), 3)]
            voters = voters[::3]
    return gates + ops[start + len(votes) :]
