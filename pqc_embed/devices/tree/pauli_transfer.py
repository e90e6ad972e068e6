"""Gates and channels as real matrices on Pauli coefficients.

A state of k qubits is its 4^k expectation values of Pauli words, in the order I, X, Y, Z.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import product

import numpy as np

from pqc_embed._types import Array
from pqc_embed.lowering.given_states import PAULIS

LETTERS = "IXYZ"


@dataclass(frozen=True, eq=False)
class Kind:
    """The matrix terms[0] + cos(t) terms[1] + sin(t) terms[2]. A fixed gate has one term."""

    terms: Array


GIVEN = Kind(np.zeros(0))  # No gate: the wires start with coefficients that come as its angles.
COPY = Kind(np.zeros(0))  # No gate: the second wire starts as the first one is now.


@lru_cache(maxsize=3)
def _words(n_wires: int) -> Array:
    return np.array([reduce(np.kron, word) for word in product(PAULIS, repeat=n_wires)])


def _transfer(kraus: Array) -> Array:
    size = kraus.shape[-1]
    words = _words(size.bit_length() - 1)
    images = (kraus[:, None] @ words @ kraus.conj().swapaxes(1, 2)[:, None]).sum(axis=0)
    return np.einsum("iab,jba->ij", words, images).real / size


@lru_cache(maxsize=512)
def fixed(kraus: bytes, n_wires: int) -> Kind:
    """Return the map with these complex Kraus matrices."""
    return Kind(_transfer(np.frombuffer(kraus, complex).reshape(-1, 2**n_wires, 2**n_wires))[None])


@lru_cache(maxsize=32)
def rotation(word: str) -> Kind:
    pauli = reduce(np.kron, [PAULIS[LETTERS.index(letter)] for letter in word])
    none, quarter, half = (
        _transfer((np.cos(t / 2) * np.eye(len(pauli)) - 1j * np.sin(t / 2) * pauli)[None])
        for t in (0, np.pi / 2, np.pi)
    )
    return Kind(np.array([none + half, none - half, 2 * quarter - none - half]).round() / 2)


@lru_cache(maxsize=512)
def with_fixed_angle(kind: Kind, angle: float) -> Kind:
    """Return a rotation by a fixed angle."""
    return Kind(np.tensordot([1, np.cos(angle), np.sin(angle)], kind.terms, 1)[None])


@lru_cache(maxsize=32)
def steered(kind: Kind) -> Kind:
    """Return the fixed map that takes a rotation's angle from a last qubit, (1, sin, 0, cos)."""
    size = kind.terms.shape[-1]
    matrix = np.zeros((size, 4, size, 4))
    matrix[:, 0, :, 0], matrix[:, 0, :, 3], matrix[:, 0, :, 1] = kind.terms
    return Kind(matrix.reshape(1, 4 * size, 4 * size))


@lru_cache(maxsize=512)
def sparse(kind: Kind, positions: tuple[int, ...], n_wires: int) -> tuple[Array, Array]:
    """Return (row, column, term) and the value of each entry, for some of `n_wires` wires."""
    others = [k for k in range(n_wires) if k not in positions]
    index = np.arange(4**n_wires).reshape([4] * n_wires).transpose([*positions, *others])
    index = index.reshape(4 ** len(positions), -1)
    term, row, column = np.nonzero(np.abs(kind.terms) > 1e-15)
    entries = np.stack([index[row].ravel(), index[column].ravel(), term.repeat(index.shape[1])], 1)
    return entries, kind.terms[term, row, column].repeat(index.shape[1])


def walsh(values: Array) -> Array:
    """Turn expectations of words of I and Z into probabilities. The map is its own transpose."""
    shape = values.shape
    for bit in range(shape[-1].bit_length() - 1):
        pairs = values.reshape(-1, 2, 2**bit)
        values = np.stack([pairs[:, 0] + pairs[:, 1], pairs[:, 0] - pairs[:, 1]], axis=1)
    return values.reshape(shape) / shape[-1]


def density_matrix(values: Array, n_wires: int) -> Array:
    batch = values.shape[:-1]
    rho = values.reshape(-1, *[4] * n_wires)
    for _ in range(n_wires):
        rho = np.tensordot(rho, PAULIS / 2, (1, 0))
    rho = rho.transpose(0, *range(1, rho.ndim, 2), *range(2, rho.ndim, 2))
    return rho.reshape(*batch, 2**n_wires, 2**n_wires)
