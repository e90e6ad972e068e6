"""Represents gates and channels as Pauli transfer matrices.

A state of k qubits is stored as the expectation values of its 4^k Pauli words, with the letters of
each wire in the order I, X, Y, Z. A gate or a channel is then a real matrix that acts on this
vector.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import product

import numpy as np

from pqc_embed._types import Array
from pqc_embed.lowering.state_operations import PAULIS

LETTERS = "IXYZ"


@dataclass(frozen=True, eq=False)
class Kind:
    """A gate's transfer matrix, as a function of its angle t.

    The matrix is terms[0] + cos(t) terms[1] + sin(t) terms[2]. A gate without an angle has only the
    first term. Kinds compare by identity, so the functions that create them are cached.
    """

    terms: Array


# GIVEN is a marker and not a gate: its wires start in a state whose Pauli coefficients are passed
# in place of angles.
GIVEN = Kind(np.zeros(0))
# COPY is a marker too: its second wire starts as an independent copy of the state that its first
# wire has at that point.
COPY = Kind(np.zeros(0))


@lru_cache(maxsize=3)
def _words(n_wires: int) -> Array:
    return np.array([reduce(np.kron, word) for word in product(PAULIS, repeat=n_wires)])


def _transfer(kraus: Array) -> Array:
    """Return R[i, j] = tr(P_i E(P_j)) / 2^k for the channel E with these Kraus matrices."""
    size = kraus.shape[-1]
    words = _words(size.bit_length() - 1)
    images = (kraus[:, None] @ words @ kraus.conj().swapaxes(1, 2)[:, None]).sum(axis=0)
    return np.einsum("iab,jba->ij", words, images).real / size


@lru_cache(maxsize=512)
def fixed(kraus: bytes, n_wires: int) -> Kind:
    """Return the gate or channel with these complex Kraus matrices, passed as bytes for caching."""
    return Kind(_transfer(np.frombuffer(kraus, complex).reshape(-1, 2**n_wires, 2**n_wires))[None])


@lru_cache(maxsize=32)
def rotation(word: str) -> Kind:
    """Return the rotation exp(-i t P / 2) about the Pauli word P.

    The three terms are solved for from the transfer matrices at t = 0, pi / 2 and pi.
    """
    pauli = reduce(np.kron, [PAULIS[LETTERS.index(letter)] for letter in word])
    at_zero, at_half_pi, at_pi = (
        _transfer((np.cos(t / 2) * np.eye(len(pauli)) - 1j * np.sin(t / 2) * pauli)[None])
        for t in (0, np.pi / 2, np.pi)
    )
    return Kind(
        np.array([at_zero + at_pi, at_zero - at_pi, 2 * at_half_pi - at_zero - at_pi]).round() / 2
    )


@lru_cache(maxsize=512)
def with_fixed_angle(kind: Kind, angle: float) -> Kind:
    """Return the rotation `kind` at the given angle, as a gate that takes no angle."""
    return Kind(np.tensordot([1, np.cos(angle), np.sin(angle)], kind.terms, 1)[None])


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


def walsh(values: Array) -> Array:
    """Convert the expectation values of the words made of I and Z to probabilities.

    This is a Walsh-Hadamard transform of the last axis, and it is its own transpose.
    """
    shape = values.shape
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
