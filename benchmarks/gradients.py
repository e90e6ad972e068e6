"""Gradient methods: their error at equal shots on Iris, and how they fare on a chip."""

import argparse
from contextlib import nullcontext
from itertools import product

import numpy as np
import pennylane as qml

import pqc_embed as pe
from pqc_embed.analysis.gradient_methods import gradient_circuits
from pqc_embed.analysis.methods import read_method
from pqc_embed.analysis.parallel import sweep
from pqc_embed.analysis.qnode_variants import Variants
from pqc_embed.circuits.costs import COSTS
from pqc_embed.experiments.output import print_table
from pqc_embed.experiments.problems import iris
from pqc_embed.frontend.resource_counter import counting

TREE = "pqc_embed.tree"
ANSATZ = pe.Hierarchical(4)
START = ANSATZ.initial_weights(0)
OURS = ("hadamard-test", "hadamard-joint")
# With an ancilla, these fit on the chip's seven qubits.
ON_A_CHIP = ["iris", "qcnn", "ising", "maxcut5"]


def all_methods(quick):
    options = {"seed": 0, "n_jobs": -1, "progress": False}
    report = pe.compare_gradients(ANSATZ, iris(), START, repeats=3 if quick else 100, **options)
    print("cnot:", report)
    # With this many shots, the distance from the exact gradient is nearly all bias.
    noise = pe.Depolarizing(0.99, "gate")
    report = pe.compare_gradients(ANSATZ, iris(), START, 10**7, noise=noise, repeats=3, **options)
    print("cnot, gate noise 0.99:", report)


def shift_variance(data, cost, weights, shots):
    """Parameter-shift's, in closed form: each shifted circuit is binomial, and has weight 1/2."""
    qnode = pe.cost_qnode(ANSATZ, data, cost, device=TREE, diff_method="parameter-shift")
    with counting(keep_tapes=True) as ledger:
        qml.grad(qnode)(qml.numpy.array(weights))
    tapes, _ = qml.transforms.convert_to_numpy_parameters(ledger.tapes[1:])
    shifted = np.array(qml.execute(tapes, qnode.device))
    return np.sum(shifted * (1 - shifted)) / 4 / shots


def variance_ratios(classes, cost, trained, repeats):
    """Each readout's variance at 100 shots a circuit, over parameter-shift's at 50."""
    data, weights = iris(classes), np.array(START)
    exact = pe.cost_qnode(ANSATZ, data, cost, device=TREE, diff_method="best")
    if trained:
        weights = pe.train(exact, weights, "adam", 0.05, 300, progress=False).weight_history[-1]
    seed = np.random.SeedSequence([*classes, list(COSTS).index(cost), trained])
    options = {"cost": cost, "methods": OURS, "repeats": repeats, "seed": seed, "progress": False}
    report = pe.compare_gradients(ANSATZ, data, weights, 100, **options)
    shift = shift_variance(data, cost, weights, 50)
    row = {
        "classes": "{} and {}".format(*classes),
        "cost": cost,
        "weights": "trained" if trained else "random",
        "value": float(exact(weights)),
    }
    for record in report.records:
        ratio, error = record["variance"] / shift, record["variance_error"] / shift
        row[record["method"]] = f"{ratio:.2f} ± {error:.2f}"
    return row


def readouts(quick):
    cases = [*product([(1, 2)], COSTS, (False, True)), ((0, 1), "squared", True)]
    cases = [(*case, 3) for case in cases[:1]] if quick else [(*case, 400) for case in cases]
    print("Variance over parameter-shift's, at equal total shots")
    print_table(sweep(variance_ratios, cases))


def routing(quick):
    from qiskit import qasm2, transpile
    from qiskit_ibm_runtime.fake_provider import FakeJakartaV2

    backend, table = FakeJakartaV2(), []
    variants = Variants.checked(pe.cost_qnode(ANSATZ, iris().with_equal_weights([0])), START, None)
    for method in *OURS, "parameter-shift", "hadamard":
        before, after = [], []
        for tape in gradient_circuits(variants, read_method(method))[: 2 if quick else None]:
            gates = [tape.operations[0].rows(0), *tape.operations[1:]]
            plain, _ = qml.transforms.decompose(
                qml.tape.QuantumScript(gates),
                gate_set={"RX", "RY", "RZ", "H", "S", "Adjoint(S)", "CNOT", "CZ"},
            )
            text = qml.to_openqasm(plain[0], measure_all=False)
            circuit = qasm2.loads(text, custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS)
            routed = transpile(circuit, backend, optimization_level=3, seed_transpiler=0)
            before.append(sum(len(gate.wires) == 2 for gate in gates))
            after.append(routed.num_nonlocal_gates())
        table.append(
            {
                "method": method,
                "two-qubit gates": max(before),
                "routed_mean": np.mean(after),
                "routed_most": max(after),
            }
        )
    print(f"Two-qubit gates per circuit on {backend.name}")
    print_table(table)


def on_a_chip(quick):
    """The Hadamard tests against parameter-shift: one gradient, and whole runs."""
    from qiskit_ibm_runtime.fake_provider import FakeJakartaV2

    chip, methods = FakeJakartaV2(), [*OURS, "parameter-shift"]
    options = {"methods": methods, "seed": 0, "n_jobs": -1, "progress": False}
    print(pe.compare_gradients(ANSATZ, iris(), START, 10**7, noise=chip, repeats=3, **options))
    problems, repeats = (["maxcut5"], 1) if quick else (ON_A_CHIP, 10)
    for noise in None, chip:
        shots = 1000 if quick else 100_000
        race = {"optimizers": "adam", "shots": shots, "noise": noise, "repeats": repeats}
        print(pe.benchmark(problems, **race, **options))


def main(quick, scheduler, part):
    if scheduler:
        from distributed import Client
    with Client(scheduler) if scheduler else nullcontext():
        if part != "chip":
            all_methods(quick)
            readouts(quick)
        if part != "variance":
            routing(quick)
            on_a_chip(quick)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--part", choices=["variance", "chip"], help="both by default")
    parser.add_argument("--scheduler", help="the address of a Dask cluster to run on")
    main(**vars(parser.parse_args()))
