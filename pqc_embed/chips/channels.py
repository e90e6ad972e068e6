"""Makes a `Chip` of the channels that a vendor's own noise model puts after each operation."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from pqc_embed._plain_types import Array
from pqc_embed.chips.chip import TIMING, Chip, Operation, Qubits, Use
from pqc_embed.simulator import pauli_transfer

Channels = Mapping[tuple[str, Qubits], Array]
_NO_TIMING = (None, *[1] * (len(TIMING) - 1))


def embedded(matrix: Array, positions: tuple[int, ...], n_qubits: int) -> Array:
    """Return the transfer matrix on `n_qubits` of one that acts at `positions` among them."""
    if positions == tuple(range(n_qubits)):
        return matrix
    qubits = [*positions, *(k for k in range(n_qubits) if k not in positions)]
    order = sorted(range(n_qubits), key=qubits.__getitem__)
    whole = matrix[:, None, :, None] * np.eye(4 ** (n_qubits - len(positions)))[:, None]
    axes = [*order, *(k + n_qubits for k in order)]
    return whole.reshape([4] * 2 * n_qubits).transpose(axes).reshape(4**n_qubits, -1)


def composed(parts: Iterable[tuple[Iterable[Array], tuple[int, ...]]], n_qubits: int) -> Array:
    """Return the transfer matrix of channels in turn, each with its Kraus matrices and qubits."""
    found = np.eye(4**n_qubits)
    for kraus, positions in parts:
        kind = pauli_transfer.fixed(np.array(list(kraus), complex).tobytes(), len(positions))
        found = embedded(kind.terms[0], positions, n_qubits) @ found
    return found


def made_physical(matrix: Array) -> Array:
    """Return a transfer matrix without the negative part of its Choi matrix, and with its trace."""
    n_qubits = len(matrix).bit_length() // 2
    words, size = pauli_transfer.pauli_words(n_qubits), 2**n_qubits
    choi = np.einsum("ij,iab,jdc->acbd", matrix, words, words).reshape(matrix.shape) / size
    values, vectors = np.linalg.eigh(choi)
    kraus = (vectors * values.clip(0) ** 0.5).T.reshape(-1, size, size)
    values, vectors = np.linalg.eigh(np.einsum("kab,kac->bc", kraus.conj(), kraus))
    return composed(
        [(kraus @ (vectors * values**-0.5) @ vectors.conj().T, tuple(range(n_qubits)))], n_qubits
    )


def relaxation(t1: float, t2: float, seconds: float) -> Array:
    """Return the transfer matrix of a qubit that waits."""
    kept, coherent = np.exp(-seconds / t1), np.exp(-seconds / t2)
    matrix = np.diag([1, coherent, coherent, kept])
    matrix[3, 0] = 1 - kept
    return matrix


def ignores_phases(channels: Channels) -> bool:
    """Whether the gates' noise commutes with every RZ, which can then be left to later pulses."""
    turn = pauli_transfer.ROTATIONS["Z"].at(1.0)
    distinct = {
        m.tobytes(): (m, len(on)) for (name, on), m in channels.items() if name != "measure"
    }
    pairs = ((m, embedded(turn, (k,), n)) for m, n in distinct.values() for k in range(n))
    return all(np.abs(matrix @ rz - rz @ matrix).max() < 1e-10 for matrix, rz in pairs)


def _infidelity(name: str, matrix: Array) -> float:
    size = len(matrix) ** 0.5
    if name == "measure":
        return float(max(0, 1 - matrix[3, 3]) / 2)
    return float(max(0, size / (size + 1) * (1 - np.trace(matrix) / size**2)))


def with_channels(
    name: str, n_qubits: int, channels: Channels, durations: Mapping[str, float] | None = None
) -> Chip:
    """Return the chip that runs just these operations, with the errors that their channels make."""
    uses: dict[str, dict[Qubits | None, Use]] = {}
    for (gate, place), matrix in channels.items():
        uses.setdefault(gate, {})[place] = _infidelity(gate, matrix), (durations or {}).get(gate)
    operations = tuple(Operation.standard(*each) for each in sorted(uses.items()))
    couplers = tuple(dict.fromkeys(place for _, place in channels if len(place) == 2))
    chip = Chip(name, n_qubits, couplers, operations, (), _NO_TIMING)
    return replace(
        chip,
        channels=tuple((*key, matrix.tobytes()) for key, matrix in channels.items()),
        fixes_angle=chip.entanglers in ({"rxx"}, {"rzz"}, {"xx_plus_yy"}),
    )


def without_noise(name: str, n_qubits: int, operations: Iterable[str]) -> Chip:
    """Return a simulator, on which any qubits are coupled."""
    everywhere = tuple(Operation.standard(each, {None: None}) for each in sorted(operations))
    return Chip(name, n_qubits, None, everywhere, (), _NO_TIMING)
