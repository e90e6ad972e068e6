"""Holds the gates that a user's feature map applies to each row, and computes the rows' states."""

from functools import cached_property

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires

from pqc_embed._compat.queue_lock import locked
from pqc_embed._hashing import digest
from pqc_embed._types import Array, FeatureMap
from pqc_embed.circuits.state_vectors import simulate
from pqc_embed.lowering.parameters import rebind
from pqc_embed.tracing.recording import Group, UserCircuit


def select(groups: list[Group], chosen: Array) -> list[Group]:
    """Return the groups restricted to the `chosen` rows, renumbered by position in `chosen`."""
    selected = []
    for rows, gates in groups:
        in_chosen, order = np.flatnonzero(np.isin(chosen, rows)), np.argsort(rows, kind="stable")
        in_group = order[np.searchsorted(rows, chosen[in_chosen], sorter=order)]
        if len(in_group):
            index = in_group if len(in_group) > 1 else in_group[0]
            gates = [rebind(g, [g.data[0][index]]) if g.batch_size else g for g in gates]
            selected.append(Group(in_chosen, gates))
    return selected


def copied(gates: list[Operator], own: Wires, wires: Wires) -> list[Operator]:
    """Return one copy of `gates`, which act on `own`, for each block of `len(own)` `wires`."""
    registers = [wires[start : start + len(own)] for start in range(0, len(wires), len(own))]
    wire_maps = [
        {} if register == own else dict(zip(own, register, strict=True)) for register in registers
    ]
    return [
        gate.map_wires(wire_map) if wire_map else gate for wire_map in wire_maps for gate in gates
    ]


class MappedRows:
    """The gates that a feature map applies to each row of a dataset, on the wires 0, 1, ..."""

    def __init__(self, groups: list[Group], n_qubits: int) -> None:
        self.groups, self.wires = groups, Wires(range(n_qubits))
        self.n_rows = sum(len(group.rows) for group in groups)

    @cached_property
    def clusters(self) -> list[Wires]:
        """The smallest sets of wires such that no gate of any row connects two different sets.

        Every row is therefore a product state across the clusters.
        """
        cluster_of = {wire: Wires([wire]) for wire in self.wires}
        for gate in (gate for group in self.groups for gate in group.gates):
            merged = Wires(sorted(Wires.all_wires([cluster_of[wire] for wire in gate.wires])))
            cluster_of |= dict.fromkeys(merged, merged)
        return list(dict.fromkeys(cluster_of.values()))

    def states(self, chosen: Array, wires: Wires | None = None) -> Array:
        """Return the chosen rows' state vectors, on all wires or on one of the clusters."""
        wires, groups = wires or self.wires, select(self.groups, chosen)
        group_states = [
            simulate([g for g in gates if g.wires and g.wires[0] in wires], wires, len(rows))
            for rows, gates in groups
        ]
        return np.concatenate(group_states)[
            np.argsort(np.concatenate([rows for rows, _ in groups]))
        ]

    @cached_property
    def digest(self) -> str:
        parts = []
        for rows, gates in self.groups:
            for gate in gates:
                options = [
                    gate.hyperparameters.get(key) for key in ("pauli_word", "control_values")
                ]
                name = f"{gate.name}{gate.wires.tolist()}{options}"
                # The parameters are rounded so that the digest is the same on a machine that rounds
                # a sine differently. Adding 0 turns -0.0 into 0.0.
                data = [np.round(np.asarray(value, complex), 9) + 0 for value in gate.data]
                parts.append(digest(list(name.encode()), rows, *data))
        return digest(list("".join(parts).encode()))


@locked
def map_rows(feature_map: FeatureMap | None, rows: Array, n_qubits: int) -> MappedRows:
    """Return the gates of `feature_map` for all rows. Without a map, the rows get no gates."""
    if feature_map is None:
        return MappedRows([Group(np.arange(len(rows)), [])], n_qubits)
    wires = Wires(range(n_qubits))
    return MappedRows(UserCircuit("feature_map", feature_map).groups(rows, wires), n_qubits)


class Prepared(qml.Barrier):
    """A marker that ends the gates that prepare the rows. Those gates are noiseless."""

    def __init__(self) -> None:
        super().__init__(wires=[], only_visual=True)

    def label(self, *_: object, **__: object) -> str:
        return ""
