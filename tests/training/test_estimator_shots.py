import numpy as np
import pennylane as qml
import pytest

import pqc_embed as pe

X = np.repeat([[0.0], [0.5], [1.0]], 4, axis=0)
Y = np.repeat([0, 1, 2], 4)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["adam", "rotosolve", "frugal"])
def test_all_circuits_of_a_fit_share_the_budget(optimizer):
    device = qml.device("pqc_embed.tree", seed=0)
    model = pe.EmbeddedClassifier(
        device=device, shots=10, optimizer=optimizer, max_shots=3000, random_state=0
    )
    with qml.Tracker(device) as tracker:
        model.fit(X, Y)
    assert 2000 < tracker.totals["shots"] <= 3000


@pytest.mark.slow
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
    with pytest.raises(ValueError, match="`max_shots`") as caught:
        pe.EmbeddedClassifier(**options).fit(X, Y)
    assert "QNode" not in str(caught.value)


@pytest.mark.slow
def test_frugal_warns_before_it_moves_a_trained_model():
    model = pe.EmbeddedRegressor(shots=10, optimizer="frugal", max_shots=300, random_state=0)
    model.fit(X, Y).set_params(warm_start=True)
    with pytest.warns(UserWarning, match="undo the training"):
        model.fit(X, Y)


def test_the_budget_of_an_estimator_points_to_its_cost():
    with pytest.raises(TypeError, match=r"model\.cost_qnode"):
        pe.budget(pe.EmbeddedClassifier())
