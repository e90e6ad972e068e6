"""Wide models on narrow devices, by qubit reuse."""

import argparse
import time
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pennylane as qml
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeJakartaV2
from sklearn.datasets import load_iris

import pqc_embed as pe
from pqc_embed.experiments import problems
from pqc_embed.experiments.output import print_table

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


def main(quick):
    print_table(list(elsewhere(quick)))
    print_table([training(2, 1) if quick else training(8, 4)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    main(**vars(parser.parse_args()))
