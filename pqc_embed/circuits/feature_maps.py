"""Rows that a user's function prepares."""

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
    """Return the groups of the chosen rows, which are then counted from 0."""
    found = []
    for rows, gates in groups:
        _, places, own = np.intersect1d(chosen, rows, assume_unique=True, return_indices=True)
        if len(own):
            index = own if len(own) > 1 else own[0]
            gates = [rebind(g, [g.data[0][index]]) if g.batch_size else g for g in gates]
            found.append(Group(places, gates))
    return found


def copied(gates: list[Operator], own: Wires, wires: Wires) -> list[Operator]:
    """Return the gates, which act on `own`, once for each run of as many `wires`."""
    runs = [wires[start : start + len(own)] for start in range(0, len(wires), len(own))]
    maps = [{} if run == own else dict(zip(own, run, strict=True)) for run in runs]
    return [gate.map_wires(each) if each else gate for each in maps for gate in gates]


class MappedRows:
    """The gates of each row of a dataset, on the wires 0, 1, ..."""

    def __init__(self, groups: list[Group], n_qubits: int) -> None:
        self.groups, self.wires = groups, Wires(range(n_qubits))
        self.n_rows = sum(len(group.rows) for group in groups)

    @cached_property
    def clusters(self) -> list[Wires]:
        """The smallest sets of wires between which no row is entangled."""
        owner = {wire: Wires([wire]) for wire in self.wires}
        for gate in (gate for group in self.groups for gate in group.gates):
            joined = Wires(sorted(Wires.all_wires([owner[wire] for wire in gate.wires])))
            owner |= dict.fromkeys(joined, joined)
        return list(dict.fromkeys(owner.values()))

    def states(self, chosen: Array, wires: Wires | None = None) -> Array:
        """Return the chosen rows' state vectors, on all wires or on one of the clusters."""
        wires, groups = wires or self.wires, select(self.groups, chosen)
        found = [
            simulate([g for g in gates if g.wires and g.wires[0] in wires], wires, len(rows))
            for rows, gates in groups
        ]
        return np.concatenate(found)[np.argsort(np.concatenate([rows for rows, _ in groups]))]

    @cached_property
    def digest(self) -> str:
        parts = []
        for rows, gates in self.groups:
            for gate in gates:
                options = [
                    gate.hyperparameters.get(key) for key in ("pauli_word", "control_values")
                ]
                name = f"{gate.name}{gate.wires.tolist()}{options}"
                # Another machine may round a sine differently.
                data = [np.round(np.asarray(value, complex), 9) + 0 for value in gate.data]
                parts.append(digest(list(name.encode()), rows, *data))
        return digest(list("".join(parts).encode()))


@locked
def map_rows(feature_map: FeatureMap | None, rows: Array, n_qubits: int) -> MappedRows:
    if feature_map is None:
        return MappedRows([Group(np.arange(len(rows)), [])], n_qubits)
    wires = Wires(range(n_qubits))
    return MappedRows(UserCircuit("feature_map", feature_map).groups(rows, wires), n_qubits)


class Prepared(qml.Barrier):
    """Ends the gates that prepare the rows, which are noiseless."""

    def __init__(self) -> None:
        super().__init__(wires=[], only_visual=True)

    def label(self, *_: object, **__: object) -> str:
        return ""
