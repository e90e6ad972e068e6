"""Lists the gates of a hierarchical ansatz: where its two-qubit blocks go, and what they hold."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import count
from typing import NamedTuple

import pennylane as qml

from pqc_embed.lowering.own_operations import Gate


class Block(NamedTuple):
    """The position of a two-qubit block.

    The source qubit is dropped after the block, unless the block is a disentangler.
    """

    source: int
    target: int
    disentangler: bool = False


def _tree(n_qubits: int, disentangle: bool = False) -> Iterator[list[Block]]:
    """Yield the layers of a binary tree, with MERA's disentanglers if `disentangle` is set."""
    live = list(range(n_qubits))
    while len(live) > 1:
        if disentangle and len(live) > 2:
            yield [Block(live[k], live[k + 1], True) for k in range(1, len(live) - 1, 2)]
        pairs = [live[k : k + 2] for k in range(0, len(live) - 1, 2)]
        # Neighbouring pairs keep their inner qubits, so that the next layer's gate acts on wires
        # that are close together.
        layer = [Block(b, a) if k % 2 else Block(a, b) for k, (a, b) in enumerate(pairs)]
        yield layer
        live = [block.target for block in layer] + live[2 * len(layer) :]


LAYOUTS: dict[str, Callable[[int], Iterator[list[Block]]]] = {
    "tree": _tree,
    "chain": lambda n_qubits: ([Block(k, k + 1)] for k in range(n_qubits - 1)),
    "mera": lambda n_qubits: _tree(n_qubits, disentangle=True),
}

# A block is an Euler rotation on each qubit, then these gates. With XX, YY and ZZ, the rotations
# that open the next block complete the Cartan form of an arbitrary two-qubit unitary.
BLOCKS = {"euler": (qml.CNOT,), "general": (qml.IsingXX, qml.IsingYY, qml.IsingZZ)}


@lru_cache(maxsize=32)
def hierarchical_gates(n_qubits: int, layout: str, block: str) -> tuple[Gate, ...]:
    """Return the gates in order. The last one is a rotation of the output qubit."""
    weight = count()

    def euler(qubit: int) -> list[Gate]:
        return [Gate(kind, (qubit,), next(weight)) for kind in (qml.RX, qml.RZ, qml.RX)]

    gates: list[Gate] = []
    output = 0
    for layer in LAYOUTS[layout](n_qubits):
        for qubit in sorted(qubit for pair in layer for qubit in pair[:2]):
            gates += euler(qubit)
        for source, output, disentangler in layer:
            for kind in BLOCKS[block]:
                index = next(weight) if kind.num_params else None
                gates.append(Gate(kind, (source, output), index, not disentangler))
    return (*gates, *euler(output))
