"""Wide models on narrow devices, and what qubit reuse costs on a fake IBM backend."""

import argparse
import time
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pennylane as qml
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeJakartaV2
from sklearn.datasets import load_iris
from sklearn.model_selection import train_test_split

import pqc_embed as pe
from pqc_embed.experiments import problems
from pqc_embed.experiments.output import column, new_figure, print_table, save

QISKIT, SHOTS = "pqc_embed.qiskit", 1000


def jakarta(seed):
    return qml.device(QISKIT, backend=FakeJakartaV2(), seed=seed)


@contextmanager
def watching_jobs():
    """Each call of the mock is one job, with the sampler and its pubs as arguments."""
    with patch.object(SamplerV2, "run", autospec=True, side_effect=SamplerV2.run) as run:
        yield run


def qubits_after_reuse(model):
    return model.model_qnode().device.plan.reuse or model.ansatz_.n_qubits


def agreement(name, model, X, settings):
    """Compare a fitted model's probabilities on other devices with those on the tree device."""
    exact = model.predict_proba(X)
    for device, shots in settings:
        began = time.perf_counter()
        found = model.set_params(device=device, shots=shots).predict_proba(X)
        seconds = time.perf_counter() - began
        yield {
            "model": name,
            "leaves": model.ansatz_.n_qubits,
            "device": device,
            "shots": shots,
            "qubits": qubits_after_reuse(model),
            "largest_error": f"{np.abs(found - exact).max():.2g}",
            "seconds_a_row": f"{seconds / len(X):.2f}",
        }


def elsewhere(quick):
    X, y = load_iris(return_X_y=True)
    default, wide = (2, 3) if quick else ("auto", 96)
    model = pe.EmbeddedClassifier(qubits_per_feature=default, random_state=0).fit(X, y)
    yield from agreement(
        "Iris", model, X[[20, 70, 120]], [("default.mixed", None), (QISKIT, SHOTS)]
    )
    model = pe.EmbeddedClassifier(qubits_per_feature=wide, random_state=0).fit(X[50:], y[50:])
    yield from agreement("Iris 1 and 2", model, X[[70, 120]], [(QISKIT, SHOTS)])


def training(n_qubits, steps):
    """Train on the backend, on two rows of each class, and judge by the exact cost."""
    iris, rows = problems.iris(), [10, 30, 60, 90]
    data = pe.Dataset(np.tile(iris.angles[rows], 2)[:, :n_qubits], iris.labels[rows])
    ansatz, device = pe.Hierarchical(n_qubits), jakarta(0)
    plan = pe.budget(ansatz, data, shots=SHOTS, steps=steps, device=device)
    cost = pe.cost_qnode(ansatz, data, "cnot", "mixed", device, pe.hadamard_test, SHOTS, seed=0)
    with watching_jobs() as jobs:
        result = pe.train(cost, ansatz.initial_weights(0), "adam", 0.1, steps, progress=False)
    exact = pe.cost_qnode(ansatz, data, device="pqc_embed.tree")
    return {
        "wires": pe.budget(ansatz, data).wires,
        "with_reuse": plan.wires,
        "steps": steps,
        "jobs_budgeted": plan.jobs,
        "jobs_sent": jobs.call_count,
        "exact_cost_before": float(exact(result.weight_history[0])),
        "after": float(exact(result.weights)),
    }


def trial(width, seed, n_rows):
    """Train on the tree device, and predict the held-out rows there and on the backend."""
    X, y = (each[50:] for each in load_iris(return_X_y=True))
    X, X_test, y, y_test = train_test_split(X, y, test_size=n_rows, stratify=y, random_state=seed)
    model = pe.EmbeddedClassifier(qubits_per_feature=width // 4, random_state=seed).fit(X, y)
    right = np.arange(n_rows), np.searchsorted(model.classes_, y_test)
    exact = model.predict_proba(X_test)[right]
    with watching_jobs() as jobs:
        noisy = model.set_params(device=jakarta(seed), shots=SHOTS).predict_proba(X_test)[right]
    circuit = jobs.call_args.args[1][0][0]
    return {
        "width": width,
        "seed": seed,
        "qubits": qubits_after_reuse(model),
        "resets": circuit.count_ops().get("reset", 0),
        "depth": circuit.depth(lambda gate: gate.name != "delay"),
        "two_qubit_gates": circuit.num_nonlocal_gates(),
        "microseconds": round(1e6 * circuit.estimate_duration(model.device.backend.target)),
        "exact_accuracy": np.mean(exact > 0.5),
        "backend_accuracy": np.mean(noisy > 0.5),
        "exact_probability": exact.mean(),
        "backend_probability": noisy.mean(),
    }


def summary(records):
    """One width's circuit, and its scores as the mean and standard deviation over the splits."""
    row = {key: value for key, value in records[0].items() if key != "seed"}
    for key in row:
        if key.startswith(("exact", "backend")):
            values = 100 * np.array(column(records, key))
            row[key] = f"{values.mean():.1f} ± {values.std():.1f}"
    return row


def plot(groups):
    figure, axes = new_figure(1, 3)
    first = [group[0] for group in groups]
    widths = column(first, "width")
    for key, label in ("depth", "depth"), ("two_qubit_gates", "two-qubit gates"):
        axes[0].semilogy(widths, column(first, key), "o-", label=label)
    axes[0].set_ylabel("count on FakeJakartaV2")
    scores = {"accuracy": "held-out accuracy", "probability": "probability of the right class"}
    for ax, (score, title) in zip(axes[1:], scores.items(), strict=True):
        for where, label, color in ("exact", "exact", "C2"), ("backend", "FakeJakartaV2", "C3"):
            values = np.array([column(group, f"{where}_{score}") for group in groups])
            ax.errorbar(widths, values.mean(1), values.std(1), fmt=f"o-{color}", label=label)
        ax.axhline(0.5, color="gray", linestyle=":", label="chance")
        ax.set(ylabel=title, ylim=(0.35, 1.02))
    for ax in axes:
        ax.set_xscale("log", base=2)
        ax.set_xticks(widths, map(str, widths))
        ax.set_xlabel("qubits of the model")
        ax.legend()
    return figure


def main(quick, output):
    print_table(list(elsewhere(quick)))
    print_table([training(2, 1) if quick else training(8, 4)])
    widths, seeds, n_rows = ([4, 8], range(1), 4) if quick else ([4, 8, 16, 32, 64], range(3), 30)
    groups = [[trial(width, seed, n_rows) for seed in seeds] for width in widths]
    print_table(list(map(summary, groups)))
    save(plot(groups), [record for group in groups for record in group], output, "reuse")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--output", type=Path, default="output")
    main(**vars(parser.parse_args()))
