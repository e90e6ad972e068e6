"""Time one gradient on pqc_embed.tree beside its peers, on one core and on all of them."""

import argparse
import os
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context, set_forkserver_preload
from pathlib import Path

import numpy as np
import pennylane as qml

import pqc_embed as pe
from pqc_embed.experiments.output import new_figure, print_table, save

TREE = "pqc_embed.tree"
NOISY = {"shots": 1000, "noise": pe.Depolarizing(0.999, scope="gate"), "seed": 0}
READOUTS = {
    "hadamard_test": NOISY,
    'hadamard_test, readout="joint"': NOISY | {"gradient_kwargs": {"readout": "joint"}},
}
QNODES = {
    TREE: (TREE, "best", {}),
    "exact hadamard_test": (TREE, pe.hadamard_test, {}),
    "default.qubit, backprop": ("default.qubit", "backprop", {}),
    "default.qubit, jax.jit": ("default.qubit", "backprop", {}),
    "default.qubit, hadamard": ("default.qubit", "hadamard", {}),
    "lightning.qubit, adjoint": ("lightning.qubit", "adjoint", {}),
} | {name: (TREE, pe.hadamard_test, options) for name, options in READOUTS.items()}
BY_HAND = ["jax.jit by hand, matmul", "jax.jit by hand, fused"]
NETWORK = "TensorCircuit-NG, jax.jit"
CASES = [  # Qubits, rows, block, ours, the peers of which the faster counts, the target ratio.
    (4, 100, "general", TREE, ["default.qubit, backprop"], 10),
    (8, 100, "euler", TREE, ["default.qubit, jax.jit"], 25),
    (16, 100, "general", TREE, ["lightning.qubit, adjoint"], 1000),
    *[(qubits, 100, "general", TREE, [NETWORK], 1) for qubits in (16, 64, 128)],
    (1024, 256, "general", TREE, BY_HAND, 10),
    (8, 100, "euler", "exact hadamard_test", ["default.qubit, hadamard"], 20),
]
GROWTH = [((1024, 1000), (1024, 10000)), ((102, 256), (1024, 256)), ((400, 256), (4000, 256))]
CURVES = {
    TREE: [4, 8, 16, 64, 128, 256, 1024, 4096],
    NETWORK: [16, 64, 128],
    "default.qubit, backprop": [4, 8],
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

        arrays = [jax.numpy.array(a) for a in (weights, data.angles, data.labels)]
    if name in BY_HAND:
        return lambda: jax_tree.gradient(*arrays, name == BY_HAND[0])
    if name == NETWORK:
        import tensorcircuit_tree

        return lambda: tensorcircuit_tree.gradient(*arrays)
    device, method, options = QNODES[name]
    cost = pe.cost_qnode(ansatz, data, device=device, diff_method=method, **options)
    if "jax" in name:
        compiled = jax.jit(jax.grad(cost))
        return lambda: compiled(arrays[0])
    return lambda: qml.grad(cost)(weights)


def measure(seconds, case):
    function, times = gradient_function(*case), []
    while len(times) < 3 or sum(times[1:]) < seconds:
        began = time.perf_counter()
        gradient = np.array(function())
        times.append(time.perf_counter() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak /= 1e6 if sys.platform == "darwin" else 1e6 / 1024
    return gradient, {
        "first_s": times[0],
        "steady_ms": 1e3 * min(times[1:]),
        "peak_MB": round(peak),
    }


class Timings:
    """Measures each case once. A case is a contender, qubits, rows and a block."""

    def __init__(self, seconds, start="forkserver"):
        self.context = get_context(start)
        self.seconds, self.gradients, self.records = seconds, {}, {}

    def alone(self, *case):
        """Return the figures of a case from a new process."""
        self.steady([case])
        return self.records[case]

    def steady(self, cases):
        """Return steady times. The cases share a process, so their other figures are not kept."""
        new = [case for case in cases if case not in self.records]
        with ProcessPoolExecutor(1, self.context) as pool:
            for case in new:
                self.gradients[case], found = pool.submit(measure, self.seconds, case).result()
                self.records[case] = found | ({"first_s": "", "peak_MB": ""} if new[1:] else {})
        return [self.records[case]["steady_ms"] for case in cases]


def against_peers(timings, cases):
    table = []
    for *problem, ours, peers, target in cases:
        own = timings.alone(ours, *problem)
        peer = min(peers, key=lambda name: timings.alone(name, *problem)["steady_ms"])
        for name in peers:
            gradients = (timings.gradients[(each, *problem)] for each in (ours, name))
            np.testing.assert_allclose(*gradients, rtol=1e-7, atol=1e-13)
        other = timings.alone(peer, *problem)
        ratio = f"{other['steady_ms'] / own['steady_ms']:.1f}"
        table.append({"qubits": problem[0], "contender": peer, **other, "ratio": "", "target": ""})
        table.append(
            {"qubits": problem[0], "contender": ours, **own, "ratio": ratio, "target": target}
        )
    print_table(table)


def growth(timings):
    for small, large in GROWTH:
        found = timings.alone(TREE, *large, "general")
        ratio = found["steady_ms"] / timings.alone(TREE, *small, "general")["steady_ms"]
        print(f"(qubits, rows) {small} to {large}: {ratio:.1f}x the time, {found['peak_MB']} MB")


def hadamard(timings, widths):
    """Time the Hadamard test, with shots and gate noise, against the exact reverse pass."""
    exact, table = timings.steady([(TREE, n, 100, "general") for n in widths]), []
    for name in READOUTS:
        widest = timings.alone(name, widths[-1], 100, "general")
        times = timings.steady([(name, n, 100, "general") for n in widths])
        table += [
            {"qubits": n, "method": name, "steady_ms": ms, "best_ms": best, "ratio": ms / best}
            for n, ms, best in zip(widths, times, exact, strict=True)
        ]
        print(
            f"{name}: {widths[0]} to {widths[-1]} qubits takes {times[-1] / times[0]:.1f}x the "
            f"time. A first call at {widths[-1]} takes {widest['first_s']:.2f} s, or "
            f"{1e3 * widest['first_s'] / times[-1]:.1f} later ones, and {widest['peak_MB']} MB."
        )
    print_table(table)


def plot(timings, *panels):
    figure, axes = new_figure(1, len(panels))
    figure.set_size_inches(5.2 * len(panels), 4)
    for ax, (title, curves) in zip(axes, panels, strict=True):
        for name, widths in curves.items():
            times = timings.steady([(name, n, 100, "general") for n in widths])
            label = f'{TREE}, exact "best"' if name == TREE else name
            ax.loglog(
                widths, times, "o-", label=label, color=f"C{[*CURVES, *READOUTS].index(name)}"
            )
        ax.set_xscale("log", base=2)
        ax.set(xlabel="qubits", ylabel="milliseconds", title=title)
        ax.xaxis.set_major_formatter("{x:.0f}")
        ax.yaxis.set_major_formatter("{x:,g}")
        ax.set_ylim(bottom=0.1)
        ax.legend()
    axes[-1].set_ylim(top=100)
    return figure


def main(quick, output):
    if not quick:
        print("On all cores:")
        compiled = [case for case in CASES if case[4] in ([NETWORK], BY_HAND) and case[0] != 128]
        against_peers(Timings(0.5, "spawn"), compiled)
        print("On one core:")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    set_forkserver_preload(["pennylane", "pqc_embed", "pqc_embed.experiments.output"])
    timings, widths = Timings(0.05 if quick else 0.5), [4] if quick else [102, 256, 1024]
    against_peers(timings, [(4, 100, "general", TREE, BY_HAND[:1], 0)] if quick else CASES)
    hadamard(timings, widths)
    figure = plot(
        timings,
        ("One exact gradient over 100 rows", {TREE: widths} if quick else CURVES),
        ("The Hadamard test with shots and gate noise", dict.fromkeys([TREE, *READOUTS], widths)),
    )
    if not quick:
        growth(timings)
    keys = ("contender", "qubits", "rows", "block")
    records = [dict(zip(keys, case, strict=True)) | r for case, r in timings.records.items()]
    save(figure, records, output, "speed")
    if not quick:
        with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
            cold = Timings(0, "spawn").alone(TREE, 4, 100, "general")["first_s"]
            print(f"First call with nothing compiled: {cold:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--output", type=Path, default="output")
    main(**vars(parser.parse_args()))
