"""The Pauli transfer matrix of a gate or a channel, with each wire's letters as I, X, Y, Z."""

from functools import lru_cache, reduce
from itertools import product

import numpy as np

from pqc_embed._plain_types import Array
from pqc_embed.lowering.state_operations import PAULIS


@lru_cache(maxsize=3)
def pauli_words(n_wires: int) -> Array:
    return np.array([reduce(np.kron, word) for word in product(PAULIS, repeat=n_wires)])


@lru_cache(maxsize=512)
def transfer_matrix(kraus: bytes, n_wires: int) -> Array:
    """Return R[i, j] = tr(P_i E(P_j)) / 2^k for the channel E with these complex Kraus matrices.

    The matrices come as bytes, so that the result can be cached.
    """
    size, words = 2**n_wires, pauli_words(n_wires)
    matrices = np.frombuffer(kraus, complex).reshape(-1, size, size)
    images = (matrices[:, None] @ words @ matrices.conj().swapaxes(1, 2)[:, None]).sum(axis=0)
    return np.einsum("iab,jba->ij", words, images).real / size
