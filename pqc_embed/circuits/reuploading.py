"""Circuits that differ from row to row in more than their preparation."""

from collections.abc import Callable, Iterator

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires

from pqc_embed._types import Array
from pqc_embed.circuits.feature_maps import Prepared, select
from pqc_embed.lowering.multiplexers import multiplexed_rotation
from pqc_embed.lowering.plain_gates import plain_gates
from pqc_embed.lowering.templates import PAULI_ROTATIONS
from pqc_embed.lowering.tensors import may_train
from pqc_embed.tracing.recording import Group

Groups = Callable[[Array], list[Group]]  # From chosen rows to their gates.


class PerRow(qml.operation.Operation):
    """Stands first on a tape for the rows' own gates, which the transform `broadcast_rows` puts in.

    With `probabilities`, the results are averaged. Otherwise they keep the given `shape`.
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
    if len(preparation) == len(ansatz) == 1:
        return [Group(ansatz[0].rows, [*preparation[0].gates, Prepared(), *ansatz[0].gates])]
    return [
        Group(rows[own], [*first, Prepared(), *second])
        for rows, gates in preparation
        for own, second in select(ansatz, rows)
        for _, first in select([Group(rows, gates)], rows[own])
    ]


def multiplexed(groups: list[Group], index: Wires) -> Iterator[Operator]:
    """Yield gates that apply row i's own when the index register holds i."""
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
                    ((_, (own,)),) = select([Group(rows, [gate])], np.array([row]))
                    # `qml.ctrl` rejects a matrix that autograd traces.
                    traced = isinstance(own, qml.QubitUnitary) and may_train(own.data[0])
                    yield (qml.ops.Controlled if traced else qml.ctrl)(own, index, bits[row])
