"""The frugal optimizer from a minimum, from a random start, and from an old checkpoint."""

import shutil
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pqc_embed as pe
from pqc_embed.training.good_start import SmallSteps, is_good_start

N = 10


def fields(shots=1, seed=0, angle=lambda w: w):
    """The sum of the weights' cosines, which lies between -N and N."""

    @qml.qnode(qml.device("pqc_embed.tree", seed=seed), shots=shots)
    def cost(weights):
        for k in range(N):
            qml.RY(angle(weights[k]), k)
        return qml.expval(qml.sum(*map(qml.Z, range(N))))

    return cost


def train(cost, start, **options):
    return pe.train(cost, start, "frugal", progress=False, **options)


@pytest.mark.slow
def test_it_stays_at_a_minimum_and_still_leaves_a_slope():
    stayed = train(fields(), np.full(N, np.pi), max_shots=4000)
    assert np.cos(stayed.weight_history).sum(axis=1).max() < -N + 0.005 * 2 * N
    # This start lies far below random weights too, but a quarter of the range above the minimum.
    assert np.cos(train(fields(), np.full(N, 2.1), max_shots=8000).weights).sum() < -0.9 * N


def test_the_survey_tells_a_minimum_from_a_random_point():
    def survey(rng, here):
        elsewhere = rng.normal(0, 1, 16)
        return [np.array([np.full(16, here), elsewhere, elsewhere]) + rng.normal(0, 0.5, (3, 16))]

    for rng in np.random.default_rng(0).spawn(20):
        assert is_good_start(survey(rng, -4)) is True
        assert is_good_start(survey(rng, 0.5)) is False


def test_small_steps_settle_within_their_allowance():
    rng, costs = np.random.default_rng(0), []
    small, weights = SmallSteps(0, 5, np.zeros(N), np.zeros(N), 1), np.zeros(N)
    for _ in range(4000):
        gradient = 3 * weights + rng.normal(0, 2, N)
        weights = weights - small.learn(gradient, 4, 0) * gradient / 2
        costs.append(1.5 * weights @ weights)
    assert np.mean(costs[1000:]) == pytest.approx(5 * small.allowance, rel=0.3)


@pytest.mark.parametrize("steps", [0, 4])
def test_small_steps_resume_exactly(steps, tmp_path):
    def run(steps, **options):
        cost = pe.cost_qnode(ansatz, data, device="pqc_embed.tree", shots=1, seed=0)
        return train(cost, [0.1, 0, 0], steps=steps, max_shots=50_000, **options)

    ansatz, data = pe.Hierarchical(1), pe.Dataset([[0.0], [np.pi / 2]], [0, 1])
    run(steps, checkpoint=tmp_path / "run.json")
    resumed, whole = run(8, checkpoint=tmp_path / "run.json"), run(8)
    assert_array_equal(resumed.weight_history, whole.weight_history)
    assert 0 < np.abs(np.diff(whole.weight_history, axis=0)).max() < 0.03


def test_a_checkpoint_from_before_the_survey_goes_on_as_it_would_have(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "fixtures/checkpoint-v1-frugal.json", tmp_path)
    data = pe.Dataset([[0.1], [1.4]], [1, 0])
    cost = pe.cost_qnode(pe.Hierarchical(1), data, device="pqc_embed.tree", shots=10, seed=0)
    result = train(cost, [1.0, 2.0, 3.0], steps=12, max_shots=3000, checkpoint=path)
    assert_allclose(result.weights, [0.3748680430670465, 2.013396041810532, 3.537523414922367])


def test_a_cost_that_is_defined_only_near_the_start_takes_no_survey():
    result = train(fields(angle=np.arccos), np.zeros(N), steps=2, max_shots=4000)
    assert result.steps == 2 and np.abs(result.weights).max() > 0.01
