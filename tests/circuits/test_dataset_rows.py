import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pqc_embed as pe

RNG = np.random.default_rng(0)
ROWS, LABELS, SHARES = RNG.random((6, 2)), np.arange(6) % 2, RNG.random(6)


def branching(row, wires):
    (qml.RY if row[0] > 0.5 else qml.RX)(3 * row[1], wires[0])
    qml.CRY(row[0], wires)


@pytest.mark.parametrize("feature_map", [None, qml.IQPEmbedding, branching])
@pytest.mark.parametrize(
    "rows", [slice(1, 4), slice(None, None, -2), LABELS == 1, [5, 0, 0, -2, 5], np.array([3]), 2]
)
def test_chosen_rows_equal_a_new_dataset(feature_map, rows):
    part = pe.Dataset(ROWS, LABELS, SHARES, feature_map=feature_map)[rows]
    chosen, ansatz = np.atleast_1d(np.arange(6)[rows]), pe.Hierarchical(2)
    new = pe.Dataset(ROWS[chosen], LABELS[chosen], SHARES[chosen], feature_map=feature_map)
    assert_array_equal(part.angles, new.angles)
    for device in "pqc_embed.tree", "default.qubit":
        costs = [pe.cost_qnode(ansatz, d, device=device)(np.arange(9.0)) for d in (part, new)]
        assert_allclose(*costs)


@pytest.mark.parametrize("rows", [slice(6, None), [], [6], [True], [0.5], "a", (0, 1), None])
def test_other_indices_are_refused(rows):
    with pytest.raises((IndexError, ValueError), match="`rows` must choose"):
        pe.Dataset(ROWS, LABELS)[rows]
