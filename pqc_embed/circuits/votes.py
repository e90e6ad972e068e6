"""Takes a majority vote among copies of a model, inside the circuit.

Given the row, the copies are independent. So if each of three copies is wrong with probability e,
their majority is wrong with probability 3e^2 - 2e^3. A vote of 9, 27, ... copies takes the majority
of three such majorities, and so on.
"""

from collections.abc import Callable, Hashable
from itertools import chain, count

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires

from pqc_embed._types import Array, Wire
from pqc_embed.circuits.row_preparation import ProductState, WeightedRows
from pqc_embed.lowering.own_operations import Keyed
from pqc_embed.lowering.parameters import on_other_wires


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
    """A placeholder for 3^levels copies of the preceding circuit and a majority vote on its wire.

    The copies take those of the `available` wires that the circuit does not use. With `lam` below
    1, a depolarizing channel follows each `Majority`.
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
    """Replace the `Vote` placeholders by the copies of the model and their `Majority` gates.

    `ops` must hold a preparation, then the ansatz, then the votes. If `share` is given,
    `share(op, n_copies)` returns two operations: the one that replaces `op` in the first copy, and
    the one that replaces it in each of the other copies.
    """
    votes = [op for op in ops if isinstance(op, Vote)]
    if not votes:
        return ops
    start, n_copies = [*map(type, ops)].index(Vote), 3 ** votes[0].levels
    preparation, *model = ops[:start]
    model_wires = Wires.all_wires([op.wires for op in (*model, *votes)])
    used = {wire for op in ops for wire in op.wires}
    spare = chain((w for w in votes[0].available if w not in used), (f"copy {k}" for k in count()))
    wire_maps = [{wire: next(spare) for wire in model_wires} for _ in range(n_copies - 1)]

    is_dataset = isinstance(preparation, WeightedRows)
    columns = preparation.columns if is_dataset else preparation.hyperparameters["columns"]
    column_of = dict(zip(preparation.wires, columns, strict=False))
    # An ancilla takes no column of the row.
    copied = [pair for wire_map in wire_maps for pair in wire_map.items() if pair[0] in column_of]
    columns = (*(column_of[wire] for wire, _ in copied), *columns)
    wires = [*(wire for _, wire in copied), *preparation.wires]
    if is_dataset:
        gates = [type(preparation)(preparation.angles, preparation.probabilities, columns, wires)]
    else:
        gates = [ProductState(preparation.data[0], wires, columns)]
    pairs = [share(op, n_copies) if share else (op, op) for op in model]
    gates += [op for op, _ in pairs] + [
        on_other_wires(op, wire_map) for wire_map in wire_maps for _, op in pairs
    ]
    for (wire,) in (vote.wires for vote in votes):
        voters = [wire, *(wire_map[wire] for wire_map in wire_maps)]
        while len(voters) > 1:
            gates += [Majority(voters[k : k + 3]) for k in range(0, len(voters), 3)]
            voters = voters[::3]
    return gates + ops[start + len(votes) :]
