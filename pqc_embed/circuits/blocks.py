"""Places the blocks of a hierarchical ansatz, numbers their weights, and lists all their gates."""

from collections.abc import Hashable, Iterator
from functools import cached_property, lru_cache
from itertools import chain, count, islice
from typing import NamedTuple

import numpy as np
import pennylane as qml

from pqc_embed._types import Array
from pqc_embed.circuits.layouts import Block, PlainLayout, levelled
from pqc_embed.lowering.own_operations import Gate, GateList
from pqc_embed.tracing.listing import ListedAnsatz, Step

# A built-in block has the first of these gates on each qubit, and then the second on both. With XX,
# YY and ZZ, the rotations that open the next block complete an arbitrary two-qubit unitary.
_EULER = qml.RX, qml.RZ, qml.RX
BLOCKS = {
    "euler": (_EULER, (qml.CNOT,)),
    "general": (_EULER, (qml.IsingXX, qml.IsingYY, qml.IsingZZ)),
    "real": ((qml.RY,), (qml.CNOT,)),
}
# A block drops no qubit, or pools two into one. If the blocks that pool are built in, the output
# qubit gets one more round of their rotations.
BLOCK, POOL, CLOSING = range(3)


def _built_in(name: str, n_qubits: int) -> ListedAnsatz:
    (rotations, joining), weight = BLOCKS[name], count()
    gates = [Gate(kind, (qubit,), next(weight)) for qubit in range(n_qubits) for kind in rotations]
    if n_qubits == 2:
        gates += [Gate(kind, (0, 1), next(weight) if kind.num_params else None) for kind in joining]
    return ListedAnsatz(GateList(gates), n_qubits, next(weight), key=name)


# For each name, these are the gates of its three roles.
BUILT_IN = {name: tuple(_built_in(name, n_qubits) for n_qubits in (2, 2, 1)) for name in BLOCKS}


class Size(NamedTuple):
    """The size of a user's block."""

    n_qubits: int
    n_weights: int


class Site(NamedTuple):
    """One use of a block: its role, its qubits with any ancillas, and its weights' indices."""

    role: int
    qubits: tuple[int, ...]
    weights: tuple[int, ...]


class Structure:
    """The sites of one class's circuit. A block is known here by its name or its size alone."""

    def __init__(
        self, n_qubits: int, layout: PlainLayout, block: str | Size, pool: str | Size, shared: bool
    ) -> None:
        self._key, self._kinds = (n_qubits, layout, block, pool, shared), (block, pool, pool)
        self._weights, self._ancillas = count(), count(n_qubits)
        self._shared: dict[Hashable, tuple[int, ...]] | None = {} if shared else None
        self._layers = [list(self._sites(layer)) for layer in levelled(n_qubits, layout)]
        self.output = self._layers[-1][-1].qubits[1] if self._layers else 0
        if isinstance(pool, str):
            self._layers.append([Site(CLOSING, (self.output,), self._take(len(BLOCKS[pool][0])))])
        self.sites = list(chain(*self._layers))
        self.roles = sorted({site.role for site in self.sites})
        self.n_weights, self.n_wires = next(self._weights), next(self._ancillas)
        self.listed = lru_cache(maxsize=8)(self._listed)

    def _take(self, n_weights: int) -> tuple[int, ...]:
        return tuple(islice(self._weights, n_weights))

    def _sites(self, layer: list[tuple[Block, int]]) -> Iterator[Site]:
        role = BLOCK if layer[0][0].disentangler else POOL
        kind = self._kinds[role]
        size = BUILT_IN[kind][role] if isinstance(kind, str) else kind
        # Unless they are shared, the rotations of a layer of built-in blocks come first, by qubit.
        n_first = len(BLOCKS[kind][0]) if isinstance(kind, str) and self._shared is None else 0
        first = {q: self._take(n_first) for q in sorted(q for block, _ in layer for q in block[:2])}
        for (source, target, _), level in layer:
            sets = {} if self._shared is None else self._shared
            if (role, level) not in sets:
                sets[role, level] = self._take(size.n_weights - 2 * n_first)
            qubits = source, target, *islice(self._ancillas, size.n_qubits - 2)
            yield Site(role, qubits, first[source] + first[target] + sets[role, level])

    @cached_property
    def uses(self) -> Array:
        """How many blocks take each weight."""
        return np.bincount([weight for site in self.sites for weight in site.weights])

    def _angles(
        self, parts: dict[int, ListedAnsatz], classes: int
    ) -> tuple[dict[tuple[int, ...], list[list[int]]], list[Step], int]:
        """Return the places of each set of weights' angles by class, their steps and their number.

        Each step of a block's arithmetic is done once, for all its sets of weights.
        """
        places: dict[tuple[int, ...], list[list[int]]] = {}
        steps, n_angles = list[Step](), classes * self.n_weights
        for role, part in parts.items():
            sets = list(dict.fromkeys(site.weights for site in self.sites if site.role == role))
            starts = self.n_weights * np.arange(classes)
            table = (np.array(sets)[:, None] + starts[:, None]).reshape(len(sets) * classes, -1)
            for function, operands in part.steps:
                of_all = [
                    table[:, each].ravel() if each.dtype.kind == "i" else np.tile(each, len(table))
                    for each in operands
                ]
                steps.append((function, of_all))
                results = n_angles + np.arange(len(of_all[0])).reshape(len(table), -1)
                table, n_angles = np.hstack([table, results]), n_angles + results.size
            places |= dict(zip(sets, table.reshape(len(sets), classes, -1).tolist(), strict=True))
        return places, steps, n_angles

    def _listed(self, parts: tuple[ListedAnsatz, ...], classes: int) -> ListedAnsatz:
        """Return the gates of all classes side by side, given those of each of `roles`."""
        by_role = dict(zip(self.roles, parts, strict=True))
        places, steps, n_angles = self._angles(by_role, classes)
        gates: list[Gate] = []
        for k in range(classes):
            for layer in self._layers:
                found = [
                    Gate(
                        kind,
                        tuple([k * self.n_wires + site.qubits[qubit] for qubit in qubits]),
                        None if weight is None else places[site.weights][k][weight],
                    )
                    for site in layer
                    for kind, qubits, weight in by_role[site.role].gates
                ]
                if isinstance(self._kinds[layer[0].role], str):  # Checkpoints hash this order.
                    found.sort(key=lambda gate: gate.qubits if len(gate.qubits) == 1 else (np.inf,))
                gates += found
        key, n_wires = (self._key, parts, classes), classes * self.n_wires
        return ListedAnsatz(GateList(gates), n_wires, n_angles, steps, key, classes > 1)


structure_of = lru_cache(maxsize=32)(Structure)


def partial_swap_angles(n_qubits: int, layout: PlainLayout) -> Array:
    """Return the starting angle of XX, YY and ZZ in each block that drops a qubit.

    With all three at t, the block passes on sin^2 t of the dropped qubit's Bloch vector and cos^2 t
    of the kept one's, plus a term in their cross product. The named layouts take half of each. Any
    other tree takes each in proportion to its leaves, so that all leaves have the same weight.
    """
    if isinstance(layout, str):
        return np.full(n_qubits - 1, np.pi / 4)
    leaves, shares = [1] * n_qubits, []
    for dropped, kept in layout:
        leaves[kept] += leaves[dropped]
        shares.append(leaves[dropped] / leaves[kept])
    return np.arcsin(np.sqrt(shares))
