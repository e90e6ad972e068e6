"""The tensor-network peer: a `general` tree on 2^k qubits in TensorCircuit-NG, under jax.jit.

It is given every help: each block is one gate, a layer's gates are built in one array operation,
rows are vectorised, and cotengra orders the contraction, which never forms the whole state.
"""

import cotengra
import jax
import jax.numpy as jnp
import numpy as np
import tensorcircuit as tc

tc.set_backend("jax")
tc.set_dtype("complex128")
OPTIMIZER = cotengra.ReusableHyperOptimizer(
    methods=["greedy"], optlib="random", minimize="combo", max_repeats=32, parallel=False, seed=0
)
tc.set_contractor("custom", optimizer=OPTIMIZER, preprocessing=True)

X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def rotation(word, angle):
    return jnp.cos(angle / 2) * np.eye(len(word)) - 1j * jnp.sin(angle / 2) * word


def euler(w):
    return rotation(X, w[2]) @ rotation(Z, w[1]) @ rotation(X, w[0])


def block(local, ising):
    matrix = jnp.kron(euler(local[0]), euler(local[1]))
    for word, angle in zip((X, Y, Z), ising, strict=True):
        matrix = rotation(np.kron(word, word), angle) @ matrix
    return matrix


def expectation(weights, row):
    wires = list(range(len(row)))
    qubits = jnp.stack([jnp.cos(row), jnp.sin(row)], axis=1).astype(complex)
    nodes = [tc.Gate(qubit) for qubit in qubits]
    state = tc.quantum.QuVector([node[0] for node in nodes])
    circuit = tc.Circuit(len(wires), mps_inputs=state)
    while (n := len(wires)) > 1:
        local, ising = weights[: 3 * n].reshape(-1, 2, 3), weights[3 * n : 9 * n // 2]
        weights = weights[9 * n // 2 :]
        for k, matrix in enumerate(jax.vmap(block)(local, ising.reshape(-1, 3))):
            circuit.any(wires[2 * k], wires[2 * k + 1], unitary=matrix)
        # Even pairs keep their second qubit, and odd pairs their first.
        wires = [wires[2 * k + 1 - k % 2] for k in range(n // 2)]
    circuit.any(*wires, unitary=euler(weights))
    return circuit.expectation_ps(z=wires, reuse=False).real


def cost(weights, angles, labels):
    z = jax.vmap(expectation, (None, 0))(weights, angles)
    return jnp.mean(1 - z * (1 - 2 * labels)) / 2


gradient = jax.jit(jax.grad(cost))
