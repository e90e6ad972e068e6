"""Gradient methods on Iris: error at equal shots, training curves, and gates after routing."""

import argparse
from contextlib import nullcontext
from itertools import product
from pathlib import Path

import numpy as np
import pennylane as qml

import pqc_embed as pe
from pqc_embed.analysis.methods import OPTIONS, Problem
from pqc_embed.analysis.sweep import sweep
from pqc_embed.experiments.output import new_figure, print_table, save
from pqc_embed.experiments.problems import iris

TREE = "pqc_embed.tree"
ANSATZ = pe.Hierarchical(4)
SETTINGS = {
    "cnot": {},
    "squared": {"cost": "squared"},
    "cnot, gate noise 0.99": {"noise": pe.Depolarizing(0.99, "gate")},
}
TRAINERS = ("hadamard-test", "parameter-shift", "finite-diff", "spsa", "rotosolve")
SHOTS_PER_STEP = 2200


def training_curve(trainer, seed, grid):
    """Return the exact cost of the weights that each number of shots in `grid` had bought."""
    data = iris()
    optimizer, method = ("rotosolve", None) if trainer == "rotosolve" else ("adam", trainer)
    options = {"diff_method": method, "gradient_kwargs": OPTIONS.get(method)}
    circuits = pe.budget(ANSATZ, data, optimizer=optimizer, steps=1, **options).circuits - 1
    # Rotosolve averages nothing between steps, so it gets ten times the shots for each.
    shots = SHOTS_PER_STEP * (10 if optimizer == "rotosolve" else 1) // circuits
    cost = pe.cost_qnode(ANSATZ, data, device=TREE, shots=shots, seed=seed, **options)
    steps = int(grid[-1] // (shots * circuits))
    result = pe.train(cost, ANSATZ.initial_weights(seed), optimizer, 0.05, steps, progress=False)
    reached = (np.searchsorted(result.shots.cumsum(), grid, side="right") - 1).clip(0)
    exact = pe.cost_qnode(ANSATZ, data, device=TREE)
    return [float(exact(weights)) for weights in result.weight_history[reached]]


def training(quick, output):
    seeds, grid = range(2 if quick else 20), np.geomspace(5e3, 1e4 if quick else 5e5, 41)
    curves = sweep(training_curve, [(*case, grid) for case in product(TRAINERS, seeds)])
    figure, ax = new_figure(1, 1)
    figure.set_size_inches(6.4, 4)
    records, table = [], []
    for trainer, runs in zip(
        TRAINERS, np.reshape(curves, (len(TRAINERS), -1, len(grid))), strict=True
    ):
        low, median, high = np.percentile(runs, [25, 50, 75], axis=0)
        ax.semilogx(grid, median, label=trainer)
        ax.fill_between(grid, low, high, alpha=0.15)
        table.append(
            {"method": trainer} | {f"cost at {grid[k]:,.0f} shots": median[k] for k in (20, 30, 40)}
        )
        records += [
            {"method": trainer, "seed": seed, "shots": round(shots), "cost": cost}
            for seed in seeds
            for shots, cost in zip(grid, runs[seed], strict=True)
        ]
    ax.set(
        xlabel="shots spent",
        ylabel="exact cost",
        title=f"Iris: median and quartiles of {len(seeds)} seeds",
    )
    ax.legend()
    print_table(table)
    save(figure, records, output, "gradients")


def routing(quick):
    from qiskit import qasm2, transpile
    from qiskit_ibm_runtime.fake_provider import FakeJakartaV2

    backend, table = FakeJakartaV2(), []
    problem = Problem(ANSATZ, iris(), np.array(ANSATZ.initial_weights(0)), "cnot")
    for method in "hadamard-test", "parameter-shift", "hadamard":
        before, after = [], []
        for tape in problem.circuits(method)[: 2 if quick else None]:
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


def main(quick, output, scheduler):
    if scheduler:
        from distributed import Client
    with Client(scheduler) if scheduler else nullcontext():
        for name, options in SETTINGS.items():
            options = options | {"repeats": 3 if quick else 200, "seed": 0, "n_jobs": -1}
            print(
                f"{name}:",
                pe.compare_gradients(ANSATZ, iris(), ANSATZ.initial_weights(0), **options),
            )
        training(quick, output)
    routing(quick)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--output", type=Path, default="output")
    parser.add_argument("--scheduler", help="the address of a Dask cluster to run on")
    main(**vars(parser.parse_args()))
