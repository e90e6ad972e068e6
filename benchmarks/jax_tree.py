"""The peer at large widths: a `general` tree on 2^k qubits, contracted by hand under jax.jit.

It does what the device does: Pauli basis, one 4x16 matrix per block, double precision, and a
whole layer and all rows in one array operation.
"""

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)

ONE = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
TWO = np.array([np.kron(a, b) for a in ONE for b in ONE])


def rotations(words, axis, angles):
    """Return exp(-i t P / 2) in the Pauli basis for each angle, by Rodrigues' formula."""
    images = -0.5j * (words[axis] @ words - words @ words[axis])
    k = np.einsum("iab,jba->ij", words, images).real / words.shape[-1]
    t = angles[:, None, None]
    return np.eye(len(k)) + jnp.sin(t) * k + (1 - jnp.cos(t)) * (k @ k)


def euler(w):
    return rotations(ONE, 1, w[:, 2]) @ rotations(ONE, 3, w[:, 1]) @ rotations(ONE, 1, w[:, 0])


def cost(weights, angles, labels, by_matmul):
    turns = 2 * angles.T
    state = jnp.stack([jnp.ones_like(turns), jnp.sin(turns), 0 * turns, jnp.cos(turns)], axis=1)
    while (n := len(state)) > 1:
        local, ising = weights[: 3 * n].reshape(n, 3), weights[3 * n : 9 * n // 2].reshape(-1, 3)
        weights = weights[9 * n // 2 :]
        # Even pairs keep their second qubit, and odd pairs their first.
        block = np.eye(16)[[[0, 4, 8, 12] if k % 2 else [0, 1, 2, 3] for k in range(n // 2)]]
        for k in 2, 1, 0:
            block = block @ rotations(TWO, 5 * (k + 1), ising[:, k])
        turned = euler(local)
        block = jnp.einsum(
            "poab,pai,pbj->poij", block.reshape(-1, 4, 4, 4), turned[::2], turned[1::2]
        )
        pairs = state[::2, :, None] * state[1::2, None, :]
        if by_matmul:
            state = block.reshape(-1, 4, 16) @ pairs.reshape(n // 2, 16, -1)
        else:
            state = (block[..., None] * pairs[:, None]).sum(axis=(2, 3))
    z = euler(weights[None])[0, 3] @ state[0]
    return jnp.mean(1 - z * (1 - 2 * labels)) / 2


gradient = jax.jit(jax.grad(cost), static_argnums=3)
