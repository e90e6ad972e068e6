import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import random_dataset, row_state

import pqc_embed as pe


def test_iris(iris):
    assert_allclose(pe.cost_floor(iris), 0.1660848003, 0, 1e-9)


@pytest.mark.parametrize("rows", [1, 5, 8, 9, 2500])
def test_matches_the_trace_norm(rows):
    data = random_dataset(rows, rows, 3)
    states = np.array([row_state(row) for row in data.angles])
    difference = np.einsum("r,ri,rj->ij", data.sample_weight * (-1) ** data.labels, states, states)
    assert_allclose(pe.cost_floor(data), (1 - np.linalg.norm(difference, "nuc")) / 2, 0, 1e-10)


@pytest.mark.slow
def test_500_rows_of_784_features():
    # Two states, with an overlap of cos(0.03)^784.
    labels = np.arange(500) % 2
    data = pe.Dataset(0.5 + 0.03 * np.outer(labels, np.ones(784)), labels)
    assert_allclose(pe.cost_floor(data), (1 - np.sqrt(1 - np.cos(0.03) ** 1568)) / 2, 0, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(9))
def test_no_trained_ansatz_goes_below_it(seed):
    n = 1 + seed // 3
    data = random_dataset(seed, 7, n)
    ansatz = pe.Hierarchical(n, ["tree", "chain", "mera"][seed % 3], "general")
    cost = pe.cost_qnode(ansatz, data, device="pqc_embed.tree", diff_method="best")
    lowest = pe.train(cost, ansatz.initial_weights(seed), learning_rate=0.1, steps=150).costs.min()
    assert pe.cost_floor(data) - 1e-12 <= lowest < 0.5


def test_refusals():
    with pytest.raises(MemoryError, match="subset"):
        pe.cost_floor(random_dataset(0, 500_000, 20))
    with pytest.raises(ValueError, match="0 or 1"):
        pe.cost_floor(pe.Dataset([[0]], [0.5]))
