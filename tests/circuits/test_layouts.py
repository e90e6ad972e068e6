"""Any tree as a layout, and the picture of it."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pqc_embed as pe

TREE = "pqc_embed.tree"


def random_tree(n_qubits, rng):
    live, pairs = list(range(n_qubits)), []
    while len(live) > 1:
        dropped, kept = rng.choice(live, 2, replace=False)
        live.remove(dropped)
        pairs.append((dropped, kept))
    return pairs


@pytest.mark.parametrize("block", ["euler", "general"])
@pytest.mark.parametrize(
    ("name", "pairs"), [("tree", [(0, 1), (3, 2), (1, 2)]), ("chain", [(0, 1), (1, 2), (2, 3)])]
)
def test_the_pairs_of_a_named_layout_give_its_circuit(name, pairs, block):
    named, given = pe.Hierarchical(4, name, block), pe.Hierarchical(4, pairs, block)
    assert given.gates == named.gates and given.output_wire == named.output_wire
    assert given.physical_qubits is None


def test_pairs_are_kept_as_plain_data():
    ansatz = pe.Hierarchical(3, np.array([[2, 0], [1, 0]]))
    assert ansatz.layout == ((2, 0), (1, 0))
    assert len({ansatz, pe.Hierarchical(3, zip([2, 1], [0, 0], strict=True))}) == 1
    assert pe.Hierarchical(1, []).n_weights == 3


@pytest.mark.parametrize("seed", range(4))
def test_a_cnot_tree_at_zero_weights_reads_the_parity(seed):
    rng = np.random.default_rng(seed)
    ansatz, rows = pe.Hierarchical(9, random_tree(9, rng)), rng.uniform(0, np.pi / 2, (3, 9))
    expected = (1 - np.cos(2 * rows).prod(axis=1)) / 2
    for device in TREE, "default.qubit":
        assert_allclose(pe.model_qnode(ansatz, device)(np.zeros(ansatz.n_weights), rows), expected)


@pytest.mark.parametrize("seed", range(4))
def test_every_leaf_starts_with_the_same_weight(seed):
    n = 30
    ansatz = pe.Hierarchical(n, random_tree(n, np.random.default_rng(seed)), "general")
    start, model = np.array(ansatz.initial_weights(seed)), pe.model_qnode(ansatz, TREE)
    # The other rotations start near zero. Without them, one flipped leaf is read 1 time in n.
    swaps = [gate.weight for gate in ansatz.gates if len(gate.qubits) == 2]
    only_swaps = np.where(np.isin(np.arange(len(start)), swaps), start, 0)
    flips = np.pi / 2 * np.eye(n)
    assert_allclose(model(only_swaps, flips), 1 / n, atol=1e-12)
    assert_allclose(model(start, flips) - model(start, np.zeros(n)), 1 / n, rtol=0.25)


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ([(0, 1), (2, 3)], r"tree of 3 pairs, got 2, which leave the qubits \[1, 3\] apart"),
        ([(0, 1), (1, 2), (2, 0)], r"\(2, 0\) uses qubit 0 after it was dropped"),
        ([(0, 1), (0, 2), (2, 3)], r"\(0, 2\) uses qubit 0 after it was dropped"),
        ([(0, 1), (1, 2), (2, 4)], r"two different qubits from 0 to 3, got \(2, 4\)"),
        ([(0, 0)], "two different qubits"),
        ([(-1, 0)], "two different qubits"),
        ([(0, 1, 2)], "must hold pairs of integers"),
        ([(0.0, 1)], "must hold pairs of integers"),
        ([0, 1], "must hold pairs of integers"),
        ("ring", "must be a known option, got 'ring'.*pairs, or a chip"),
        (None, "must be a known option"),
        ({(0, 1)}, "must be a known option"),
    ],
)
def test_what_is_no_tree_is_refused(layout, message):
    with pytest.raises(ValueError, match=message):
        pe.Hierarchical(4, layout)


def test_an_estimator_takes_its_width_from_the_pairs(tmp_path):
    X = np.random.default_rng(0).uniform(size=(40, 2))
    y, pairs = X[:, 0] > X[:, 1], [(0, 1), (1, 3), (2, 3)]
    model = pe.EmbeddedClassifier(layout=pairs, random_state=0).fit(X, y)
    assert model.ansatz_.layout == tuple(pairs) and model.score(X, y) > 0.9
    model.save(tmp_path / "model.json")
    assert_allclose(pe.load(tmp_path / "model.json").predict_proba(X), model.predict_proba(X))
    with pytest.raises(ValueError, match="`layout` must have a multiple of n_features = 2"):
        pe.EmbeddedClassifier(layout=[(0, 1), (1, 2)]).fit(X, y)


@pytest.mark.parametrize(("n_qubits", "layout"), [(1, "tree"), (8, "mera"), (1024, "chain")])
def test_the_picture_has_every_leaf_and_fits_a_notebook(n_qubits, layout):
    ax = pe.Hierarchical(n_qubits, layout).plot()
    (leaves,) = (each for each in ax.collections if each.get_label() == "leaf")
    assert sorted(leaves.get_offsets()[:, 0]) == list(range(n_qubits))
    assert max(ax.figure.get_size_inches()) <= 10
    assert pe.Hierarchical(2).plot(ax) is ax
    plt.close(ax.figure)
