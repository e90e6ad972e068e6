"""Builds circuits whose gates depend on the row, as those of a re-uploading ansatz do."""

from collections.abc import Callable, Iterator

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires

from pqc_embed._types import Array
from pqc_embed.circuits.apply_feature_map import Prepared, select
from pqc_embed.lowering.multiplexers import multiplexed_rotation
from pqc_embed.lowering.own_operations import PAULI_ROTATIONS
from pqc_embed.lowering.plain_gates import plain_gates
from pqc_embed.lowering.tensors import may_train
from pqc_embed.tracing.recording import Group

# A function of this type takes the indices of some rows and returns those rows' gates.
Groups = Callable[[Array], list[Group]]


class PerRow(qml.operation.Operation):
    """A placeholder at the start of a tape for gates that depend on the row.

    The transform `broadcast_rows` replaces it with the gates that `groups` returns. With
    `probabilities`, the rows' results are averaged. Otherwise the results have the given `shape`.
    """

    num_params = 0

    def __init__(
        self,
        groups: Groups,
        shape: tuple[int, ...],
        wires: Wires,
        probabilities: Array | None = None,
    ) -> None:
        self.groups, self.shape, self.probabilities = groups, shape, probabilities
        super().__init__(wires=wires)


def one_after_another(preparation: list[Group], ansatz: list[Group]) -> list[Group]:
    """Return groups that apply each row's preparation, a `Prepared` marker and then its ansatz.

    Two rows share a group only if they share one in both `preparation` and `ansatz`.
    """
    if len(preparation) == len(ansatz) == 1:
        return [Group(ansatz[0].rows, [*preparation[0].gates, Prepared(), *ansatz[0].gates])]
    return [
        Group(rows[shared], [*preparation_gates, Prepared(), *ansatz_gates])
        for rows, gates in preparation
        for shared, ansatz_gates in select(ansatz, rows)
        for _, preparation_gates in select([Group(rows, gates)], rows[shared])
    ]


def multiplexed(groups: list[Group], index: Wires) -> Iterator[Operator]:
    """Yield gates that apply the gates of row i when the index register holds i."""
    bits = list(np.ndindex(*[2] * len(index)))
    for rows, gates in groups:
        for gate in gates:
            if not index or (len(groups) == 1 and not gate.batch_size):
                yield gate
            elif word := PAULI_ROTATIONS.get(gate.name):
                rotations = multiplexed_rotation(gate.data[0], word, index, gate.wires, rows)
                yield from plain_gates(rotations)
            else:
                for row in rows:
                    ((_, (row_gate,)),) = select([Group(rows, [gate])], np.array([row]))
                    # `qml.ctrl` rejects a matrix that autograd is tracing, so such a gate is
                    # wrapped in `Controlled` directly.
                    traced = isinstance(row_gate, qml.QubitUnitary) and may_train(row_gate.data[0])
                    yield (qml.ops.Controlled if traced else qml.ctrl)(row_gate, index, bits[row])
