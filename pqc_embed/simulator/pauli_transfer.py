"""Represents gates and channels as Pauli transfer matrices.

A state of k qubits is stored as the expectation values of its 4^k Pauli words, with the letters of
each wire in the order I, X, Y, Z. A gate or a channel is then a real matrix that acts on this
vector.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
from scipy.linalg import hadamard

from pqc_embed._plain_types import Array
from pqc_embed.lowering.state_operations import PAULIS
from pqc_embed.simulator.transfer_matrices import transfer_matrix

LETTERS = "IXYZ"
# Up to this length, one matrix product is the fastest Walsh transform.
_WALSH_BY_MATRIX = 32


@dataclass(frozen=True, eq=False)
class Kind:
    """A gate's transfer matrix, as a function of its angle t.

    The matrix is terms[0] + cos(t) terms[1] + sin(t) terms[2]. A gate without an angle has only the
    first term. Kinds compare by identity, so the functions that create them are cached.

    A state vector needs to know more: the Pauli `word` of a rotation, or the `unitary` matrix of a
    fixed gate. A channel has neither.
    """

    terms: Array
    word: str | None = None
    unitary: Array | None = None


# GIVEN is a marker and not a gate: its wires start in a state whose Pauli coefficients are passed
# in place of angles.
GIVEN = Kind(np.zeros(0))
# AMPLITUDES is the same for a pure state, with the real and imaginary part of each amplitude.
AMPLITUDES = Kind(np.zeros(0))
# COPY is a marker too: its second wire starts as an independent copy of the state that its first
# wire has at that point.
COPY = Kind(np.zeros(0))


@lru_cache(maxsize=512)
def fixed(kraus: bytes, n_wires: int) -> Kind:
    """Return the gate or channel with these complex Kraus matrices, passed as bytes for caching."""
    matrices = np.frombuffer(kraus, complex).reshape(-1, 2**n_wires, 2**n_wires)
    return Kind(
        transfer_matrix(kraus, n_wires)[None], unitary=matrices[0] if len(matrices) == 1 else None
    )


def _turned(word: str, angle: float) -> Array:
    pauli = reduce(np.kron, [PAULIS[LETTERS.index(letter)] for letter in word])
    return np.cos(angle / 2) * np.eye(len(pauli)) - 1j * np.sin(angle / 2) * pauli


@lru_cache(maxsize=32)
def rotation(word: str) -> Kind:
    """Return the rotation exp(-i t P / 2) about the Pauli word P.

    The three terms are solved for from the transfer matrices at t = 0, pi / 2 and pi.
    """
    at_zero, at_half_pi, at_pi = (
        transfer_matrix(_turned(word, t).tobytes(), len(word)) for t in (0, np.pi / 2, np.pi)
    )
    return Kind(
        np.array([at_zero + at_pi, at_zero - at_pi, 2 * at_half_pi - at_zero - at_pi]).round() / 2,
        word,
    )


@lru_cache(maxsize=512)
def with_fixed_angle(kind: Kind, angle: float) -> Kind:
    """Return the rotation `kind` at the given angle, as a gate that takes no angle."""
    transfer = np.tensordot([1, np.cos(angle), np.sin(angle)], kind.terms, 1)
    return Kind(transfer[None], unitary=_turned(kind.word, angle) if kind.word else None)


@lru_cache(maxsize=32)
def steered(kind: Kind) -> Kind:
    """Return a fixed map that applies the rotation `kind` by an angle stored in an extra qubit.

    The extra qubit comes last, and has the coefficients (1, sin t, 0, cos t). Its I, Z and X
    components multiply the rotation's constant, cosine and sine terms. The map is thus the same for
    all rows, even though the angle is not.
    """
    size = kind.terms.shape[-1]
    matrix = np.zeros((size, 4, size, 4))
    matrix[:, 0, :, 0], matrix[:, 0, :, 3], matrix[:, 0, :, 1] = kind.terms
    return Kind(matrix.reshape(1, 4 * size, 4 * size))


@lru_cache(maxsize=512)
def sparse(kind: Kind, positions: tuple[int, ...], n_wires: int) -> tuple[Array, Array]:
    """Return the nonzero entries of a gate that acts at `positions` among `n_wires` wires.

    The first array holds the (row, column, term) of each entry, and the second holds its value.
    """
    others = [k for k in range(n_wires) if k not in positions]
    index = np.arange(4**n_wires).reshape([4] * n_wires).transpose([*positions, *others])
    index = index.reshape(4 ** len(positions), -1)
    term, row, column = np.nonzero(np.abs(kind.terms) > 1e-15)
    entries = np.stack([index[row].ravel(), index[column].ravel(), term.repeat(index.shape[1])], 1)
    return entries, kind.terms[term, row, column].repeat(index.shape[1])


@lru_cache(maxsize=8)
def _walsh_matrix(size: int) -> Array:
    return hadamard(size) / size


def walsh(values: Array) -> Array:
    """Convert the expectation values of the words made of I and Z to probabilities.

    This is a Walsh-Hadamard transform of the last axis, and it is its own transpose.
    """
    shape = values.shape
    if shape[-1] <= _WALSH_BY_MATRIX:
        return values @ _walsh_matrix(shape[-1])
    for bit in range(shape[-1].bit_length() - 1):
        pairs = values.reshape(-1, 2, 2**bit)
        values = np.stack([pairs[:, 0] + pairs[:, 1], pairs[:, 0] - pairs[:, 1]], axis=1)
    return values.reshape(shape) / shape[-1]


def density_matrix(values: Array, n_wires: int) -> Array:
    """Return the density matrix, which is the sum of <P> P / 2^n_wires over all Pauli words P."""
    batch = values.shape[:-1]
    rho = values.reshape(-1, *[4] * n_wires)
    for _ in range(n_wires):
        rho = np.tensordot(rho, PAULIS / 2, (1, 0))
    rho = rho.transpose(0, *range(1, rho.ndim, 2), *range(2, rho.ndim, 2))
    return rho.reshape(*batch, 2**n_wires, 2**n_wires)
