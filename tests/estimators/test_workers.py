import copy
import pickle
import subprocess
import sys

import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import pqc_embed as pe

# Fits are cut short to save time, so their costs have not levelled off.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

X, Y = [[0], [1], [2], [3], [4], [5]], [0, 0, 1, 1, 2, 2]
FLIPS = qml.NoiseModel({qml.noise.op_eq(qml.RX): qml.noise.partial_wires(qml.BitFlip, 0.01)})


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"diff_method": qml.gradients.param_shift},
        {"diff_method": qml.gradients.hadamard_grad, "device": "default.qubit"},
        {"diff_method": pe.hadamard_test},
        {"device": qml.device("lightning.qubit", wires=4)},
        {"device": qml.device("lightning.qubit"), "diff_method": "adjoint"},
        {"noise": FLIPS},
    ],
)
def test_pennylane_objects_are_pickled_cloned_and_sent_to_workers(options):
    model = pe.EmbeddedClassifier(max_iter=2, random_state=0, **options).fit(X, Y)
    expected = model.predict_proba(X)
    in_workers = clone(model).set_params(n_jobs=2).fit(X, Y)
    copies = [pickle.loads(pickle.dumps(model)), copy.deepcopy(model), copy.copy(model)]
    for other in [*copies, in_workers]:
        assert_allclose(other.predict_proba(X), expected)
        if not isinstance(model.diff_method, str):
            assert other.diff_method is model.diff_method
    assert all(getattr(model, name) is value for name, value in options.items())
    assert "EmbeddedClassifier" in repr(model)


IN_FORKS = """
import joblib
import numpy as np
import pennylane as qml

import pqc_embed as pe


def results():
    X, y = [[0], [1], [2], [3], [4], [5]], [0, 0, 1, 1, 2, 2]
    mapped = {"feature_map": lambda row, wires: qml.RY(row[0], wires[0])}
    quick = {"max_iter": 2, "random_state": 0, "n_jobs": 2}
    models = [pe.EmbeddedClassifier(**quick, **options) for options in ({}, mapped)]
    ansatz, data = pe.Hierarchical(1), pe.Dataset([[0.1], [1.4]], [1, 0])
    options = {"repeats": 3, "seed": 0, "n_jobs": 2, "progress": False}
    gradients = pe.compare_gradients(ansatz, data, [0.1, 0.2, 0.3], shots=2000, **options)
    cost = pe.cost_qnode(ansatz, data, shots=100)
    training = pe.compare_training(cost, ansatz.initial_weights(0), 20_000, steps=2, **options)
    assert gradients.draws and not all(record["reason"] for record in training.records)
    weights = [model.fit(X, y).weights_ for model in models]
    return weights, gradients.draws, [record["cost"] for record in training.records]


with joblib.parallel_config("sequential"):
    expected = results()
with joblib.parallel_config("multiprocessing"):
    np.testing.assert_equal(results(), expected)
"""


@pytest.mark.slow
def test_fits_and_comparisons_run_under_the_multiprocessing_backend():
    subprocess.run([sys.executable, "-c", IN_FORKS], check=True, timeout=300)


ON_DASK = """
import threading

import joblib
import numpy as np
import pennylane as qml
import pytest
from distributed import Client, LocalCluster
from sklearn.datasets import load_iris
from sklearn.model_selection import cross_val_score

import pqc_embed as pe
from pqc_embed.analysis.parallel import sweep

X, y = load_iris(return_X_y=True)
model = pe.EmbeddedClassifier(qubits_per_feature=1, max_iter=3, random_state=0, n_jobs=2)
with joblib.parallel_config("sequential"):
    weights, scores = model.fit(X, y).weights_, cross_val_score(model, X, y, cv=2)
with (
    LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster,
    Client(cluster),
    joblib.parallel_config("dask"),
):
    np.testing.assert_allclose(model.fit(X, y).weights_, weights)
    np.testing.assert_allclose(cross_val_score(model, X, y, cv=2, n_jobs=2), scores)
    assert sweep(repr, [[qml.gradients.param_shift]], 2) == [repr(qml.gradients.param_shift)]
    model.optimizer = qml.AdamOptimizer()
    model.optimizer.lock = threading.Lock()
    with pytest.raises(TypeError, match="must be picklable"):
        model.fit(X, y)
"""


@pytest.mark.slow
def test_a_multiclass_fit_returns_from_a_dask_cluster():
    subprocess.run([sys.executable, "-c", ON_DASK], check=True, timeout=180)
