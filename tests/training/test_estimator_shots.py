import numpy as np
import pennylane as qml
import pytest

import pqc_embed as pe

X = np.repeat([[0.0], [0.5], [1.0]], 4, axis=0)
Y = np.repeat([0, 1, 2], 4)


@pytest.mark.parametrize("optimizer", ["adam", "rotosolve", "frugal"])
def test_all_circuits_of_a_fit_share_the_budget(optimizer):
    device = qml.device("pqc_embed.tree", seed=0)
    model = pe.EmbeddedClassifier(
        device=device, shots=10, optimizer=optimizer, max_shots=3000, random_state=0
    )
    with qml.Tracker(device) as tracker:
        model.fit(X, Y)
    assert 2000 < tracker.totals["shots"] <= 3000


def test_frugal_fits_a_regressor_and_is_saved(tmp_path):
    model = pe.EmbeddedRegressor(shots=1000, optimizer="frugal", max_shots=10_000, random_state=0)
    assert model.fit(X, Y).score(X, Y) > 0.8
    model.save(tmp_path / "model.json")
    assert pe.load(tmp_path / "model.json").max_shots == 10_000


@pytest.mark.parametrize(
    "options",
    [
        {"max_shots": 1000},
        {"max_shots": 45, "shots": 10},
        {"max_shots": 0, "shots": 10},
        {"optimizer": "frugal", "shots": 10},
    ],
)
def test_a_budget_that_cannot_work_is_refused(options):
    with pytest.raises(ValueError, match="`max_shots`"):
        pe.EmbeddedClassifier(**options).fit(X, Y)
