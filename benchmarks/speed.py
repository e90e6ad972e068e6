"""Time one gradient on pqc_embed.tree beside its peers, each in a new process."""

import argparse
import os
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pennylane as qml

import pqc_embed as pe
from pqc_embed.experiments.output import new_figure, print_table, save

TREE = "pqc_embed.tree"
QNODES = {
    "tree": (TREE, "best"),
    "tree, hadamard_test": (TREE, pe.hadamard_test),
    "default.qubit, backprop": ("default.qubit", "backprop"),
    "default.qubit, jax.jit": ("default.qubit", "backprop"),
    "default.qubit, hadamard": ("default.qubit", "hadamard"),
    "lightning.qubit, adjoint": ("lightning.qubit", "adjoint"),
}
BY_HAND = ["jax.jit by hand, matmul", "jax.jit by hand, fused"]
CASES = [  # Qubits, rows, block, ours, the peers of which the faster counts, the target ratio.
    (4, 100, "euler", "tree", ["default.qubit, backprop"], 10),
    (8, 100, "euler", "tree", ["default.qubit, jax.jit"], 25),
    (16, 100, "euler", "tree", ["lightning.qubit, adjoint"], 1000),
    (1024, 256, "general", "tree", BY_HAND, 4),
    (4, 100, "euler", "tree, hadamard_test", ["default.qubit, hadamard"], 10),
    (8, 100, "euler", "tree, hadamard_test", ["default.qubit, hadamard"], 20),
]
GROWTH = [((1024, 1000), (1024, 10000)), ((102, 256), (1024, 256)), ((400, 256), (4000, 256))]
CURVES = {
    "tree": [4, 8, 16, 64, 256, 1024, 4096],
    "default.qubit, backprop": [4, 8, 10],
    "default.qubit, jax.jit": [4, 8],
    "lightning.qubit, adjoint": [4, 8, 12, 16],
}


def gradient_function(name, qubits, rows, block):
    rng = np.random.default_rng(0)
    data = pe.Dataset(rng.uniform(0, np.pi / 2, (rows, qubits)), rng.integers(2, size=rows))
    ansatz = pe.Hierarchical(qubits, block=block)
    weights = ansatz.initial_weights(0)
    if "jax" in name:
        import jax
        import jax_tree
    if name in BY_HAND:
        arrays = [jax.numpy.array(a) for a in (weights, data.angles, data.labels)]
        return lambda: jax_tree.gradient(*arrays, name == BY_HAND[0])
    device, method = QNODES[name]
    cost = pe.cost_qnode(ansatz, data, device=device, diff_method=method)
    if "jax" in name:
        compiled, array = jax.jit(jax.grad(cost)), jax.numpy.array(weights)
        return lambda: compiled(array)
    return lambda: qml.grad(cost)(weights)


def measure(seconds, *case):
    function, times = gradient_function(*case), []
    while len(times) < 4 or sum(times[1:]) < seconds:
        began = time.perf_counter()
        gradient = np.array(function())
        times.append(time.perf_counter() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak /= 1e6 if sys.platform == "darwin" else 1e6 / 1024
    return gradient, {
        "first_s": times[0],
        "steady_ms": 1e3 * np.median(times[1:]),
        "peak_MB": round(peak),
    }


def main(quick, output):
    results = {}

    def run(*case):
        if case not in results:
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                results[case] = pool.submit(measure, 0.1 if quick else 2, *case).result()
        return results[case]

    table = []
    for *problem, ours, peers, target in (
        [(4, 10, "general", "tree", BY_HAND[:1], 0)] if quick else CASES
    ):
        gradient, own = run(ours, *problem)
        for peer in peers:
            np.testing.assert_allclose(gradient, run(peer, *problem)[0], rtol=1e-7, atol=1e-13)
        peer = min(peers, key=lambda name: run(name, *problem)[1]["steady_ms"])
        other = run(peer, *problem)[1]
        ratio = f"{other['steady_ms'] / own['steady_ms']:.1f}"
        table.append({"qubits": problem[0], "contender": peer, **other, "ratio": "", "target": ""})
        table.append(
            {"qubits": problem[0], "contender": ours, **own, "ratio": ratio, "target": target}
        )
    print_table(table)
    for sizes in [] if quick else GROWTH:
        small, large = (run("tree", *size, "general")[1] for size in sizes)
        ratio = large["steady_ms"] / small["steady_ms"]
        print(
            f"(qubits, rows) {sizes[0]} to {sizes[1]}: {ratio:.1f}x the time, {large['peak_MB']} MB"
        )

    figure, ax = new_figure(1, 1)
    figure.set_size_inches(6.4, 4)
    for name, widths in ({"tree": [4]} if quick else CURVES).items():
        times = [run(name, n, 100, "euler")[1]["steady_ms"] for n in widths]
        ax.loglog(widths, times, "o-", label=TREE if name == "tree" else name)
    ax.set_xscale("log", base=2)
    ax.set(xlabel="qubits", ylabel="milliseconds", title="One gradient over 100 rows")
    ax.xaxis.set_major_formatter("{x:.0f}")
    ax.legend()
    keys = ("contender", "qubits", "rows", "block")
    save(
        figure,
        [dict(zip(keys, case, strict=True)) | r[1] for case, r in results.items()],
        output,
        "speed",
    )
    if not quick:
        with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
            cold = run("tree", 4, 99, "euler")[1]["first_s"]
            print(f"First call with nothing compiled: {cold:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--output", type=Path, default="output")
    main(**vars(parser.parse_args()))
