"""Time dense circuits, and small ones that are run very often, each beside its peers."""

import argparse
import time
import tracemalloc
from functools import partial

import numpy as np
import pennylane as qml

import pqc_embed as pe
from pqc_embed.experiments.output import print_table

TREE, LIGHTNING = "pqc_embed.tree", "lightning.qubit"
LAYERS = 4


def layers(weights, wires):
    qml.StronglyEntanglingLayers(weights.reshape(LAYERS, len(wires), 3), wires)


def mean_cost(z, labels, cost):
    errors = (1 - z * (1 - 2 * labels)) / 2
    return qml.math.mean({"cnot": errors, "fredkin": errors / 2, "squared": errors**2}[cost])


def ours(rows, labels, cost):
    n = rows.shape[1]
    ansatz, data = pe.CustomAnsatz(layers, n, 3 * LAYERS * n), pe.Dataset(rows, labels)
    return qml.grad(pe.cost_qnode(ansatz, data, cost, device=TREE, diff_method="best"))


def by_hand(device, method, rows, labels, cost):
    """Each peer runs the model alone, with no label qubit and no second copy."""

    @qml.qnode(qml.device(device, wires=rows.shape[1]), diff_method=method)
    def model(weights):
        qml.AngleEmbedding(2 * rows, range(rows.shape[1]), rotation="Y")
        layers(weights, range(rows.shape[1]))
        return qml.expval(qml.Z(0))

    return lambda weights: mean_cost(model(weights), labels, cost)


def lightning(*problem):
    return qml.grad(by_hand(LIGHTNING, "adjoint", *problem))


def with_jax(function):
    import jax

    jax.config.update("jax_enable_x64", True)
    compiled = jax.jit(jax.grad(function))
    return lambda weights: compiled(jax.numpy.array(weights))


def default_qubit(*problem):
    return with_jax(by_hand("default.qubit", "backprop", *problem))


def tensorcircuit(rows, labels, cost):
    """Each Rot is one gate, the rows are vectorised, and cotengra orders the contraction."""
    import jax
    from tensorcircuit_tree import tc

    n = rows.shape[1]

    def model(weights, row):
        circuit = tc.Circuit(n)
        for wire in range(n):
            circuit.ry(wire, theta=2 * row[wire])
        for layer, angles in enumerate(weights.reshape(LAYERS, n, 3)):
            for wire, matrix in enumerate(qml.Rot.compute_matrix(*angles.T)):
                circuit.any(wire, unitary=matrix)
            for wire in range(n):
                circuit.cnot(wire, (wire + layer % (n - 1) + 1) % n)
        return circuit.expectation_ps(z=[0]).real

    return with_jax(lambda w: mean_cost(jax.vmap(model, (None, 0))(w, rows), labels, cost))


def timed(function, argument, repeats):
    """Return the result, the seconds of the first call, and the least of the later ones."""
    times = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        result = np.array(function(argument))
        times.append(time.perf_counter() - began)
    return result, times[0], min(times[1:] or times)


def problem(n_qubits, n_rows):
    rng = np.random.default_rng(0)
    weights = qml.numpy.array(rng.uniform(-np.pi, np.pi, 3 * LAYERS * n_qubits))
    return weights, rng.uniform(0, np.pi / 2, (n_rows, n_qubits)), np.arange(n_rows) % 2


def dense(n_qubits, n_rows, peers, costs=("squared",)):
    """The peers' time does not depend on the cost, so they run only the last one."""
    weights, *data = problem(n_qubits, n_rows)
    found = {f"{TREE}, {cost}": timed(ours(*data, cost), weights, 3) for cost in costs}
    gradient, slowest = found[f"{TREE}, {costs[-1]}"][0], max(each[2] for each in found.values())
    for peer in peers:
        repeats = 0 if peer is lightning else 3  # It compiles nothing, so one call is enough.
        found[peer.__name__] = timed(peer(*data, costs[-1]), weights, repeats)
        np.testing.assert_allclose(found[peer.__name__][0], gradient, atol=1e-10)
    for name, (_, first, steady) in found.items():
        times = {"first_s": first, "steady_s": steady, "against_our_slowest": steady / slowest}
        yield {"qubits": n_qubits, "rows": n_rows, "contender": name} | times


def memory(n_qubits, n_rows):
    weights, *data = problem(n_qubits, n_rows)
    (gradient := ours(*data, "squared"))(weights)
    tracemalloc.start()
    gradient(weights + 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"qubits": n_qubits, "rows": n_rows, "MB_beyond_the_data": peak / 1e6}


def ising(device):
    couplings = [qml.Z(k) @ qml.Z(k + 1) for k in range(3)]
    hamiltonian = qml.dot([1] * 3 + [0.7] * 4, [*couplings, *map(qml.X, range(4))])

    @qml.qnode(qml.device(device, seed=0), diff_method="parameter-shift", shots=1000)
    def energy(weights):
        qml.BasicEntanglerLayers(weights, range(4), rotation=qml.RY)
        return qml.expval(hamiltonian)

    return energy


def heisenberg(device):
    hamiltonian = qml.sum(*(p(k) @ p(k + 1) for k in range(5) for p in (qml.X, qml.Y, qml.Z)))

    @qml.qnode(qml.device(device, seed=0), shots=100)
    def energy(weights):
        qml.StronglyEntanglingLayers(weights, range(6))
        return qml.expval(hamiltonian)

    return energy


def small(quick):
    rng = np.random.default_rng(0)
    weights, start = qml.numpy.array(rng.normal(size=(3, 4))), rng.normal(size=(2, 6, 3))
    peer, own = (
        timed(qml.grad(ising(d)), weights, 1 if quick else 20)[2] for d in ("default.qubit", TREE)
    )
    print_table([{"default.qubit_ms": 1e3 * peer, "ours_ms": 1e3 * own, "ratio": peer / own}])
    shots = 100 if quick else 100_000
    train = partial(pe.train, heisenberg(TREE), optimizer="frugal", max_shots=shots, progress=False)
    _, seconds, _ = timed(lambda weights: train(weights).weights, start, 0)
    print_table([{"frugal_shots": shots, "seconds": seconds}])


def main(quick):
    small(quick)
    if quick:
        print_table([*dense(6, 2, [lightning])])
        return
    sizes = (8, 200), (13, 50), (20, 4), (20, 1)
    print_table([row for size in sizes for row in dense(*size, [lightning])])
    print_table([memory(12, n_rows) for n_rows in (200, 5000)])
    peers = [lightning, default_qubit, tensorcircuit]
    print_table([*dense(12, 200, peers, ("cnot", "fredkin", "squared"))])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    main(**vars(parser.parse_args()))
