"""How fast `compare_training` is, and how near "frugal" stays to a minimum that it starts in."""

import argparse
import time
from functools import partial

import numpy as np
import pennylane as qml
from scipy.optimize import minimize

import pqc_embed as pe
from pqc_embed.experiments import problems
from pqc_embed.experiments.output import print_table

TREE = "pqc_embed.tree"
EDGES = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2)]
COUPLINGS = [qml.Z(k) @ qml.Z(k + 1) for k in range(3)]
ISING = qml.dot([-1.0] * 3 + [-0.7] * 4, COUPLINGS + [qml.X(k) for k in range(4)])


def vqe(weights):
    """The energy of four spins in a transverse field, with 12 weights."""
    for layer, angles in enumerate(weights.reshape(3, 4)):
        for wire in range(3 if layer else 0):
            qml.CNOT([wire, wire + 1])
        for wire in range(4):
            qml.RY(angles[wire], wire)
    return qml.expval(ISING)


def qaoa(weights):
    """Two rounds of MaxCut on five nodes, with 4 weights that 22 gates share."""
    for wire in range(5):
        qml.H(wire)
    for layer in range(2):
        for edge in EDGES:
            qml.IsingZZ(weights[layer], edge)
        for wire in range(5):
            qml.RX(weights[2 + layer], wire)
    return qml.expval(qml.sum(*(qml.Z(a) @ qml.Z(b) for a, b in EDGES)))


def on_tree(function, shots=None, seed=None):
    return qml.QNode(function, qml.device(TREE, seed=seed), shots=shots)


def costs():
    """Return each problem's number of weights, and a function from shots and seed to its QNode."""
    ansatz = pe.Hierarchical(4)
    classifier = partial(pe.cost_qnode, ansatz, problems.iris(), "squared", device=TREE)
    return {
        "VQE": (12, partial(on_tree, vqe)),
        "QAOA": (4, partial(on_tree, qaoa)),
        "classifier": (ansatz.n_weights, partial(classifier, diff_method="best")),
    }


def random_start(n_weights, rng):
    return rng.uniform(-np.pi, np.pi, n_weights)


@qml.transform
def central_difference(tape, h=0.3):
    """A user's own transform."""
    pairs = list(zip(tape.get_parameters(), tape.trainable_params, strict=True))
    tapes = [tape.bind_new_parameters([x + s], [k]) for x, k in pairs for s in (h, -h)]
    return tapes, lambda r: tuple((r[k] - r[k + 1]) / (2 * h) for k in range(0, len(r), 2))


def timed(function):
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def plain_loop(method, start, steps, shots):
    qnode = qml.QNode(vqe, qml.device("default.qubit", seed=0), diff_method=method, shots=shots)
    optimizer, weights = qml.AdamOptimizer(0.05), qml.numpy.array(start)
    for _ in range(steps):
        weights = optimizer.step(qnode, weights)


def speed(quick):
    """A run's time includes its share of the comparison's set-up, and the exact costs."""
    steps, repeats = (2, 1) if quick else (100, 5)
    qnode, budget = qml.QNode(vqe, qml.device("default.qubit")), 10_000 * steps
    start = random_start(12, np.random.default_rng(0))
    compare = partial(pe.compare_training, qnode, start, seed=0, progress=False)
    compare(1000, methods="parameter-shift", optimizers="adam", steps=2, repeats=1)
    records = []
    for name, method in ("parameter-shift",) * 2, ("a user's transform", central_difference):
        race = partial(compare, budget, methods=[method], optimizers="adam", steps=steps)
        ours = timed(partial(race, repeats=repeats)) / repeats
        # A step takes 25 circuits in each of two bases.
        plain = timed(partial(plain_loop, method, start, steps, budget // (50 * steps)))
        records.append({"run": name, "seconds": ours, "plain loop": plain, "ratio": plain / ours})
    print_table(records)
    if not quick:
        print(f"The default comparison takes {timed(compare):.0f} s.")


def lowest(exact, n_weights, sign, tries):
    """Return the weights with the lowest cost times `sign` that L-BFGS finds."""

    def value_and_gradient(weights):
        gradient = qml.grad(exact)
        slope = gradient(qml.numpy.array(weights))
        return sign * float(gradient.forward), sign * np.array(slope)

    starts = (random_start(n_weights, np.random.default_rng(k)) for k in range(tries))
    found = (minimize(value_and_gradient, each, jac=True, method="L-BFGS-B") for each in starts)
    return min(found, key=lambda result: result.fun).x


def frugal(quick):
    """Each loss is the final exact cost above the minimum, in percent of the cost's range."""
    seeds, tries = (1, 1) if quick else (10, 8)
    fine_tuning = [4000] if quick else [4000, 10_000, 40_000, 100_000, 1_000_000]
    records = []
    for name, (n_weights, build) in costs().items():
        exact = build()
        best, worst = (lowest(exact, n_weights, sign, tries) for sign in (1, -1))
        ends = float(exact(best)), float(exact(worst))
        for budget in fine_tuning:
            qnodes = (build(shots=1, seed=seed) for seed in range(seeds))
            options = {"steps": budget, "max_shots": budget, "progress": False}
            finals = [exact(pe.train(each, best, "frugal", **options).weights) for each in qnodes]
            loss = 100 * (np.median(finals) - ends[0]) / (ends[1] - ends[0])
            records.append({"problem": name, "shots": budget, "loss": loss})
    print_table(records)


def main(quick, part):
    if part != "frugal":
        speed(quick)
    if part != "speed":
        frugal(quick)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--part", choices=["speed", "frugal"], help="both by default")
    main(**vars(parser.parse_args()))
