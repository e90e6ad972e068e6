import numpy as np
import pytest
from numpy.testing import assert_allclose

import pqc_embed as pe
from pqc_embed.experiments import problems

DEVICE = "pqc_embed.tree"


def test_xor_reaches_its_truth_table(xor):
    ansatz = pe.Hierarchical(2)
    cost = pe.cost_qnode(ansatz, xor, device=DEVICE)
    result = pe.train(cost, ansatz.initial_weights(0), "adam", 0.1, target_cost=1e-4)
    assert_allclose(pe.model_qnode(ansatz)(result.weights, xor.angles), xor.labels, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("classes", "best", "accuracy"),
    [((0, 1), 0.0411, 1), ((1, 2), 0.1811, 0.95), ((0, 2), 0.0233, 1)],
)
def test_iris_reaches_the_best_known_cost(classes, best, accuracy):
    data, ansatz = problems.iris(classes), pe.Hierarchical(4)
    cost = pe.cost_qnode(ansatz, data, device=DEVICE, diff_method="best")
    runs = [pe.train(cost, ansatz.initial_weights(seed), "adam", 0.05) for seed in range(3)]
    result = min(runs, key=lambda run: run.costs[-1])  # The cost has local minima.
    assert_allclose(result.costs[-1], best, atol=0.002)
    found = problems.accuracy(pe.model_qnode(ansatz), result.weights, data)
    assert np.isclose(found, accuracy, atol=0.011)
