"""Compiles a cluster of unitary gates to the sweeps that the state-vector kernels run."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pqc_embed._plain_types import Array
from pqc_embed.simulator import pauli_transfer
from pqc_embed.simulator.state_kernels import CNOT, FIXED, MATRIX, ONE_QUBIT, Sweep

# A block has at most this many qubits. Four lanes of two states then take 256 kB of the cache.
BLOCK_QUBITS = 11
# Every block has this many of the lowest bits, so that it reads whole cache lines.
_CONTIGUOUS_QUBITS = 2
_H, _S = np.array([[1, 1], [1, -1]]) / np.sqrt(2) + 0j, np.diag([1, 1j])
# Each of these matrices V turns its Pauli P into Z, as V P V* = Z.
_TO_Z = {"X": _H, "Y": _H @ _S.conj(), "Z": np.eye(2) + 0j}

# A shape is a gate without its angle: its kind, and the place of each of its wires in the cluster.
Shape = tuple[pauli_transfer.Kind, tuple[int, ...]]
# A step is a fixed one-qubit matrix, or the axis of a rotation and the number of its angle.
_Step = Array | tuple[int, int]


class _Operation(NamedTuple):
    kind: int
    number: int
    qubits: tuple[int, ...]
    has_angle: bool = False


def _quaternion(matrix: Array) -> Array:
    """Return a one-qubit gate as a unit quaternion. That drops only its global phase."""
    parts = (
        np.einsum("pab,ba->p", pauli_transfer.PAULIS, matrix / np.sqrt(np.linalg.det(matrix))) / 2
    )
    return np.array([parts[0].real, *-parts[1:].imag])


def _parts(shapes: Sequence[Shape]) -> Iterator[tuple[_Step | None, tuple[int, ...]]]:
    """Yield one-qubit steps, CNOTs (as None) and wider matrices, each with its qubits."""
    n_angles = 0
    for kind, qubits in shapes:
        if kind.word is not None:
            letters = {q: p for q, p in zip(qubits, kind.word, strict=True) if p != "I"}
            own = tuple(letters)
            if len(own) == 1:
                yield ("XYZ".index(letters[own[0]]), n_angles), own
            elif own:  # In the right bases, a CNOT gathers the word on its second qubit.
                yield from ((_TO_Z[p], (q,)) for q, p in letters.items())
                yield from [(None, own), ((2, n_angles), own[1:]), (None, own)]
                yield from ((_TO_Z[p].conj().T, (q,)) for q, p in letters.items())
            n_angles += 1
        elif kind is pauli_transfer.AMPLITUDES:
            continue
        elif (letter := kind.controlled_letter) == "X":
            yield None, qubits
        elif letter is not None:
            to_x = _H @ _TO_Z[letter]
            yield from [(to_x, qubits[1:]), (None, qubits), (to_x.conj().T, qubits[1:])]
        else:
            yield kind.unitary, qubits


def _offsets(bits: Sequence[int]) -> Array:
    """Return every sum of these bits' values, with the first bit changing fastest."""
    found = np.zeros(1, np.int64)
    for bit in bits:
        found = np.concatenate([found, found + (1 << bit)])
    return found


class StateProgram:
    """The gates of a cluster, for any angles. Qubit k of n is bit n - 1 - k of an index.

    Attributes:
        starts, steps, fixed: The steps of each fused one-qubit gate, for `state_kernels.fuse`.
        given: The number of qubits of each state that is given by its amplitudes. They come first.
    """

    def __init__(self, shapes: Sequence[Shape], n_qubits: int) -> None:
        self.n_qubits = n_qubits
        self.given = [len(q) for kind, q in shapes if kind is pauli_transfer.AMPLITUDES]
        self._operations: list[_Operation] = []
        waiting: dict[int, list[_Step]] = {}
        fused: list[list[_Step]] = []
        matrices: list[Array] = []

        def flush(qubit: int) -> None:
            if own := waiting.pop(qubit, None):
                has_angle = any(isinstance(step, tuple) for step in own)
                self._operations.append(_Operation(ONE_QUBIT, len(fused), (qubit,), has_angle))
                fused.append(own)

        for part, qubits in _parts(shapes):
            if len(qubits) == 1 and part is not None:
                waiting.setdefault(qubits[0], []).append(part)
                continue
            for qubit in qubits:
                flush(qubit)
            self._operations.append(
                _Operation(CNOT if part is None else MATRIX, len(matrices), qubits)
            )
            if part is not None:
                matrices.append(np.pad(part, (0, 8 - len(part))))
        for qubit in list(waiting):
            flush(qubit)

        fixed, steps = list[Array](), []
        for step in (step for own in fused for step in own):
            steps.append(step if isinstance(step, tuple) else (FIXED, len(fixed)))
            fixed += [] if isinstance(step, tuple) else [_quaternion(step)]
        self.starts = np.cumsum([0, *map(len, fused)])
        self.steps = np.array(steps, np.int64).reshape(-1, 2)
        self.fixed = np.array(fixed, float).reshape(-1, 4)
        self._matrices = np.array(matrices, complex).reshape(-1, 8, 8)
        self.sweeps = list(self._sweeps())

    def _sweeps(self) -> Iterator[Sweep]:
        """Group the operations, each group taking all that it can within one block of qubits."""
        n, left = self.n_qubits, self._operations
        while left:
            inside = set(range(0 if n <= BLOCK_QUBITS else n - _CONTIGUOUS_QUBITS, n))
            taken, later, blocked = [], [], set[int]()
            for op in left:
                if blocked.isdisjoint(op.qubits) and len(inside.union(op.qubits)) <= BLOCK_QUBITS:
                    inside.update(op.qubits)
                    taken.append(op)
                else:
                    blocked.update(op.qubits)
                    later.append(op)
            # Further low bits cost nothing, and make the copying faster.
            others = [qubit for qubit in reversed(range(n)) if qubit not in inside]
            inside.update(others[: BLOCK_QUBITS - len(inside)])
            yield self._sweep(taken, sorted(inside, reverse=True))
            left = later

    def _sweep(self, operations: list[_Operation], inside: list[int]) -> Sweep:
        n, value = self.n_qubits, {qubit: 1 << k for k, qubit in enumerate(inside)}
        table = np.zeros((len(operations), 5), np.int64)
        for row, op in zip(table, operations, strict=True):
            # The last qubit of a matrix is its lowest bit.
            bits = [value[qubit] for qubit in (op.qubits[::-1] if op.kind == MATRIX else op.qubits)]
            bits += [op.has_angle] * (op.kind == ONE_QUBIT)
            row[: 2 + len(bits)] = op.kind, op.number, *bits
        outside = [n - 1 - qubit for qubit in reversed(range(n)) if qubit not in value]
        return _offsets(outside), _offsets([n - 1 - q for q in inside]), table, self._matrices


def multiplications(shapes: Sequence[Shape], n_qubits: int) -> float:
    """Return about how much work one row takes, in the units of `ContractionPlan.work_per_row`."""
    wide = sum(len(qubits) > 1 for _, qubits in shapes)
    return (30 + 16 * wide) * 2.0 ** min(n_qubits, 200)
