"""Represents gates and channels as Pauli transfer matrices.

A state of k qubits is stored as the expectation values of its 4^k Pauli words, with the letters of
each wire in the order I, X, Y, Z. A gate or a channel is then a real matrix that acts on this
vector.
"""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache, reduce
from itertools import product

import numpy as np
from scipy.linalg import block_diag, hadamard

from pqc_embed._plain_types import Array

LETTERS = "IXYZ"
PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
# Up to these lengths, one matrix product is the fastest Walsh transform.
_WALSH_MATRICES = {2**k: hadamard(2**k) / 2**k for k in range(6)}


@dataclass(frozen=True, eq=False)
class Kind:
    """A gate's transfer matrix, as a function of its angle t.

    The matrix is terms[0] + cos(t) terms[1] + sin(t) terms[2]. A gate without an angle has only the
    first term. Kinds compare by identity, so a program takes them from `ROTATIONS` and `fixed`.

    A state vector needs to know more: the Pauli `word` of a rotation, or the `unitary` matrix of a
    fixed gate. A channel has neither.
    """

    terms: Array
    word: str | None = None
    unitary: Array | None = None
    _sparse: dict[tuple, tuple[Array, Array]] = field(default_factory=dict, init=False, repr=False)

    def at(self, angle: float) -> Array:
        return self.terms[0] + np.cos(angle) * self.terms[1] + np.sin(angle) * self.terms[2]

    def with_fixed_angle(self, angle: float) -> "Kind":
        """Return this rotation at the given angle, as a gate that takes no angle."""
        return Kind(self.at(angle)[None], unitary=_turned(self.word, angle) if self.word else None)

    @cached_property
    def steered(self) -> "Kind":
        """A fixed map that applies this rotation by an angle stored in an extra qubit.

        The extra qubit comes last, and has the coefficients (1, sin t, 0, cos t). Its I, Z and X
        components multiply the rotation's constant, cosine and sine terms. The map is thus the same
        for all rows, even though the angle is not.
        """
        size = self.terms.shape[-1]
        matrix = np.zeros((size, 4, size, 4))
        matrix[:, 0, :, 0], matrix[:, 0, :, 3], matrix[:, 0, :, 1] = self.terms
        return Kind(matrix.reshape(1, 4 * size, 4 * size))

    @cached_property
    def keeps_trace(self) -> bool:
        """Whether the gate preserves the trace at every angle, up to rounding error."""
        first_rows = self.terms[:, 0].ravel()
        return bool(abs(first_rows[0] - 1) + np.abs(first_rows[1:]).max() < 2e-15)

    @cached_property
    def controlled_letter(self) -> str | None:
        """The Pauli that the gate applies to its second wire if its first is 1, if it does that."""
        if self.unitary is None or len(self.unitary) != 4:
            return None
        for letter, pauli in zip(LETTERS[1:], PAULIS[1:], strict=True):
            if np.array_equal(self.unitary, block_diag(np.eye(2), pauli)):
                return letter
        return None

    def sparse(self, positions: tuple[int, ...], n_wires: int) -> tuple[Array, Array]:
        """Return the gate's nonzero entries when it acts at `positions` among `n_wires` wires.

        The first array holds the (row, column, term) of each entry, and the second holds its value.
        """
        if (key := (positions, n_wires)) not in self._sparse:
            others = [k for k in range(n_wires) if k not in positions]
            index = np.arange(4**n_wires).reshape([4] * n_wires).transpose([*positions, *others])
            index = index.reshape(4 ** len(positions), -1)
            term, row, column = np.nonzero(np.abs(self.terms) > 1e-15)
            entries = index[row].ravel(), index[column].ravel(), term.repeat(index.shape[1])
            values = self.terms[term, row, column].repeat(index.shape[1])
            self._sparse[key] = np.stack(entries, 1).astype(np.uint8), values
        return self._sparse[key]


# GIVEN is a marker and not a gate: its wires start in a state whose Pauli coefficients are passed
# in place of angles.
GIVEN = Kind(np.zeros(0))
# AMPLITUDES is the same for a pure state, with the real and imaginary part of each amplitude.
AMPLITUDES = Kind(np.zeros(0))
# COPY is a marker too: its second wire starts as an independent copy of the state that its first
# wire has at that point.
COPY = Kind(np.zeros(0))


def pauli_words(n_wires: int) -> Array:
    """Return the matrices of all 4^n_wires Pauli words."""
    words = PAULIS
    for size in 2 ** np.arange(2, n_wires + 1):
        words = np.einsum("pab,qcd->pqacbd", words, PAULIS).reshape(-1, size, size)
    return words


def _transfer_matrix(kraus: Array) -> Array:
    """Return R[i, j] = tr(P_i E(P_j)) / 2^k for the channel E with these Kraus matrices."""
    size = kraus.shape[-1]
    words = pauli_words(size.bit_length() - 1)
    images = (kraus[:, None] @ words @ kraus.conj().swapaxes(1, 2)[:, None]).sum(axis=0)
    return np.einsum("iab,jba->ij", words, images).real / size


@lru_cache(maxsize=1024)
def fixed(kraus: bytes, n_wires: int) -> Kind:
    """Return the gate or channel with these complex Kraus matrices, passed as bytes for caching."""
    matrices = np.frombuffer(kraus, complex).reshape(-1, 2**n_wires, 2**n_wires)
    unitary = matrices[0] if len(matrices) == 1 else None
    return Kind(_transfer_matrix(matrices)[None], unitary=unitary)


def _turned(word: str, angle: float) -> Array:
    pauli = reduce(np.kron, [PAULIS[LETTERS.index(letter)] for letter in word])
    return np.cos(angle / 2) * np.eye(len(pauli)) - 1j * np.sin(angle / 2) * pauli


def _rotation(word: str) -> Kind:
    """Solve for the three terms, from the transfer matrices at t = 0, pi / 2 and pi."""
    at_zero, at_half_pi, at_pi = (
        _transfer_matrix(_turned(word, t)[None]) for t in (0, np.pi / 2, np.pi)
    )
    terms = np.array([at_zero + at_pi, at_zero - at_pi, 2 * at_half_pi - at_zero - at_pi])
    return Kind(terms.round() / 2, word)


# These are the rotations exp(-i t P / 2) about each Pauli word P of one or two letters.
ROTATIONS = {word: _rotation(word) for word in [*LETTERS, *map("".join, product(LETTERS, LETTERS))]}


def walsh(values: Array) -> Array:
    """Convert the expectation values of the words made of I and Z to probabilities.

    This is a Walsh-Hadamard transform of the last axis, and it is its own transpose.
    """
    shape = values.shape
    if shape[-1] in _WALSH_MATRICES:
        return values @ _WALSH_MATRICES[shape[-1]]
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
