"""Time one gradient of a user's ansatz and of a user's feature map, each beside its peer."""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np
import pennylane as qml

import pqc_embed as pe
from pqc_embed.experiments.output import new_figure, print_table, save

TREE = "pqc_embed.tree"
BACKPROP = "default.qubit, backprop"
LAYERS = (3, 6, 3)  # Layers, qubits, angles of a rotation.


def euler(weights, wire):
    for gate, angle in zip((qml.RX, qml.RZ, qml.RX), weights, strict=True):
        gate(angle, wire)


def block(weights, wires):
    euler(weights[:3], wires[0])
    euler(weights[3:], wires[1])
    qml.CNOT(wires)


def ttn(weights, wires):
    qml.TTN(wires, 2, block, 6, weights[:-3].reshape(-1, 6))
    euler(weights[-3:], wires[-1])


def ttn_order(ansatz):
    """Return the orders of features and weights in which `ttn` is the same circuit as ours."""
    leaves = {qubit: [qubit] for qubit in range(ansatz.n_qubits)}
    turns, blocks = {qubit: [] for qubit in leaves}, []
    for _, qubits, weight in ansatz.gates:
        if weight is not None:
            turns[qubits[0]].append(weight)
            continue
        dropped, kept = qubits
        leaves[kept] = leaves[dropped] + leaves[kept]
        blocks.append((len(leaves[kept]), kept, turns[dropped] + turns[kept]))
        turns[kept] = []
    features = leaves[ansatz.output_wire]
    blocks.sort(key=lambda each: (each[0], features.index(each[1])))
    return features, [weight for *_, own in blocks for weight in own] + turns[ansatz.output_wire]


def layers(weights, wires):
    qml.StronglyEntanglingLayers(weights.reshape(LAYERS), wires)


def pooled_tree(weights, wires, measures):
    """A tree on 8 qubits. A layer's blocks share its weights, and scale one of them."""
    for layer, (turn, coupling, pooling) in enumerate(weights.reshape(3, 3)):
        for place in range(0, 8, 2 ** (layer + 1)):
            kept, dropped = wires[place], wires[place + 2**layer]
            qml.RY(turn, kept)
            qml.RY(turn, dropped)
            qml.IsingXX(2 * coupling, [dropped, kept])
            if measures:
                qml.cond(qml.measure(dropped), qml.RY)(pooling, kept)
            else:
                qml.CRY(pooling, [dropped, kept])


def on_tree(ansatz, rows, labels, feature_map=None):
    data = pe.Dataset(rows, labels, feature_map=feature_map)
    return qml.grad(pe.cost_qnode(ansatz, data, device=TREE, diff_method="best"))


def batched_backprop(rows, labels, embed=qml.IQPEmbedding, circuit=layers):
    """Return the gradient of the cnot cost as a PennyLane user would write it."""

    @qml.qnode(qml.device("default.qubit"), diff_method="backprop")
    def model(weights):
        embed(rows, range(rows.shape[1]))
        circuit(weights, range(rows.shape[1]))
        return qml.expval(qml.Z(0))

    return qml.grad(lambda weights: qml.math.mean(1 - (1 - 2 * labels) * model(weights)) / 2)


def timed(build, weights, seconds):
    """Return the gradient and its times. The first includes building the dataset and the cost."""
    began = time.perf_counter()
    function = build()
    gradient = function(weights)
    first, times = time.perf_counter() - began, []
    while len(times) < 3 or sum(times) < seconds:
        began = time.perf_counter()
        function(weights)
        times.append(time.perf_counter() - began)
    return gradient, {"first_s": first, "steady_ms": 1e3 * np.median(times)}


def main(quick, output):
    rng, seconds, records = np.random.default_rng(0), 0.1 if quick else 1, []

    def run(name, qubits, rows, build, weights):
        gradient, times = timed(build, weights, seconds)
        records.append({"contender": name, "qubits": qubits, "rows": rows, **times})
        return gradient, times["steady_ms"]

    warm = pe.Hierarchical(4)  # So that no contender pays for loading the compiled kernels.
    on_tree(warm, np.ones((2, 4)), [0, 1])(warm.initial_weights(0))

    qubits, rows = (8, 10) if quick else (256, 100)
    angles, labels = rng.uniform(0, np.pi / 2, (rows, qubits)), rng.integers(2, size=rows)
    ours = pe.Hierarchical(qubits)
    own = pe.CustomAnsatz(ttn, qubits, ours.n_weights, output_wire=qubits - 1)
    weights, (features, order) = ours.initial_weights(0), ttn_order(ours)
    build = partial(on_tree, ours, angles, labels)
    expected, built_in = run("Hierarchical", qubits, rows, build, weights)
    build = partial(on_tree, own, angles[:, features], labels)
    gradient, custom = run("qml.TTN", qubits, rows, build, weights[order])
    np.testing.assert_allclose(gradient, expected[order], rtol=1e-7, atol=1e-13)

    angles, labels = rng.uniform(0, np.pi / 2, (rows, 8)), rng.integers(2, size=rows)
    weights = qml.numpy.array(rng.uniform(-np.pi, np.pi, 9))
    # The peer gets controlled gates, which it runs faster than measurements.
    options = partial(qml.AngleEmbedding, rotation="Y"), partial(pooled_tree, measures=False)
    build = partial(batched_backprop, 2 * angles, labels, *options)
    expected, _ = run(BACKPROP, 8, rows, build, weights)
    for name, measures in ("shared weights", False), ("measured pooling", True):
        ansatz = pe.CustomAnsatz(partial(pooled_tree, measures=measures), 8, 9)
        gradient, _ = run(name, 8, rows, partial(on_tree, ansatz, angles, labels), weights)
        np.testing.assert_allclose(gradient, expected, rtol=1e-7, atol=1e-13)

    qubits, sizes, times = LAYERS[1], [20, 50] if quick else [50, 500, 5000], {}
    ansatz = pe.CustomAnsatz(layers, qubits, int(np.prod(LAYERS)))
    weights = ansatz.initial_weights(0)
    for rows in sizes if quick else [*sizes, 50000]:
        data = rng.uniform(0, np.pi, (rows, qubits)), rng.integers(2, size=rows)
        build = partial(on_tree, ansatz, *data, qml.IQPEmbedding)
        gradient, times[TREE, rows] = run(TREE, qubits, rows, build, weights)
        if rows in sizes:
            build = partial(batched_backprop, *data)
            expected, times[BACKPROP, rows] = run(BACKPROP, qubits, rows, build, weights)
            np.testing.assert_allclose(gradient, expected, rtol=1e-7, atol=1e-13)

    print_table(records)
    print(f"qml.TTN takes {custom / built_in:.1f}x the time of Hierarchical (target: at most 3)")
    ratio = times[BACKPROP, sizes[-1]] / times[TREE, sizes[-1]]
    print(f"On {sizes[-1]} rows, {TREE} is {ratio:.1f}x as fast as backprop (target: 20 on 5000)")
    figure, ax = new_figure(1, 1)
    figure.set_size_inches(6.4, 4)
    for name in TREE, BACKPROP:
        curve = {rows: ms for (contender, rows), ms in times.items() if contender == name}
        ax.loglog(list(curve), list(curve.values()), "o-", label=name)
    ax.set(xlabel="rows", ylabel="milliseconds", title="One gradient with a 6-qubit IQPEmbedding")
    ax.legend()
    save(figure, records, output, "own_circuits")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--output", type=Path, default="output")
    main(**vars(parser.parse_args()))
