"""Minibatches, validation, patience and schedules."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pqc_embed as pe
from pqc_embed.simulator import executable

TREE, ANSATZ, START = "pqc_embed.tree", pe.Hierarchical(2, block="real"), [0.5, 1.0, 1.5]
ROWS = np.random.default_rng(0).uniform(0, np.pi / 2, (12, 2))
DATA = pe.Dataset(ROWS, ROWS[:, 0] > ROWS[:, 1])
train = partial(pe.train, progress=False)


def cost_of(data=DATA, **options):
    return pe.cost_qnode(ANSATZ, data, **{"device": TREE, "diff_method": "best"} | options)


def standing_still(data, batch_size, steps, **options):
    cost = cost_of(data, **options)
    return train(cost, START, learning_rate=lambda _: 0, steps=steps - 1, batch_size=batch_size)


@pytest.mark.parametrize("options", [{}, {"encoding": "indexed"}, {"device": "default.qubit"}])
def test_an_epoch_takes_every_row_once(options):
    by_row = [cost_of(DATA[[k]])(START) for k in range(12)]
    first, second = standing_still(DATA, 1, 24, **options).costs.reshape(2, 12)
    assert_allclose(np.sort([first, second]), [np.sort(by_row)] * 2)
    assert not np.allclose(first, second)
    assert_allclose(standing_still(DATA, 8, 3, **options).costs.mean(), np.mean(by_row))


def test_rows_are_drawn_by_their_weights():
    data = pe.Dataset(ROWS[:4], [0, 1, 0, 1], sample_weight=[2, 0, 1, 1])
    assert_allclose(standing_still(data, 1, 4).costs.mean(), cost_of(data)(START))


def test_a_step_follows_the_gradient_of_its_rows_at_its_rate():
    result = train(cost_of(), START, "gradient-descent", lambda step: 1 / step, 3, batch_size=1)
    for step in 1, 2, 3:
        weights = qml.numpy.array(result.weight_history[step - 1])
        rows = (cost_of(DATA[[k]]) for k in range(12))
        (cost,) = (each for each in rows if np.isclose(each(weights), result.costs[step - 1]))
        assert_allclose(result.weight_history[step], weights - qml.grad(cost)(weights) / step)


def test_minibatches_compile_nothing_anew(monkeypatch):
    cost = cost_of(pe.Dataset(ROWS, DATA.labels, feature_map=qml.IQPEmbedding))
    train(cost, START, steps=1, batch_size=5)
    monkeypatch.delattr(executable, "_compile_anew")
    assert train(cost, START, steps=9, batch_size=5).steps == 9


def test_a_lucky_minibatch_is_not_the_best():
    result = train(cost_of(), START, steps=9, batch_size=1)
    assert result.costs.argmin() < 9
    assert_array_equal(result.best_weights, result.weights)


def test_patience_keeps_the_best_weights():
    def held_out(weights):
        return (weights[0] - 0.68) ** 2

    options = {"validation": held_out, "patience": 2}
    result = train(lambda w: w[0], [1.0], "gradient-descent", 0.1, **options)
    assert (result.steps, result.stop_reason) == (5, "patience")
    assert_allclose(result.best_weights, [0.7])
    assert_allclose(result.validation_costs, list(map(held_out, result.weight_history)))
    assert_array_equal(result.plot().lines[1].get_ydata(), result.validation_costs)


@pytest.mark.parametrize("optimizer", ["adam", "rotosolve", "frugal"])
def test_validation_is_paid_from_the_budget(optimizer):
    device = qml.device(TREE, seed=0)
    cost, held_out = (cost_of(data, device=device, shots=20) for data in (DATA[:8], DATA[8:]))
    with qml.Tracker(device) as tracker:
        result = train(cost, START, optimizer, max_shots=1500, batch_size=4, validation=held_out)
    assert 1200 < tracker.totals["shots"] == result.shots.sum() <= 1500


def run(path, steps, **options):
    cost, held_out = cost_of(DATA[:8], shots=30, seed=0), cost_of(DATA[8:], shots=30, seed=1)
    options = {"learning_rate": lambda step: 0.3 / step, "batch_size": 3} | options
    return train(cost, START, steps=steps, checkpoint=path, **{"validation": held_out} | options)


def assert_same(first, second):
    for name in "weight_history", "costs", "validation_costs", "shots", "stop_reason":
        assert_array_equal(getattr(first, name), getattr(second, name))


@pytest.mark.parametrize(
    "options", [{}, {"patience": 4}, {"optimizer": "rotosolve", "learning_rate": 1}]
)
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, options):
    for steps in 0, 2, 4, 12, 12:
        assert_same(run(tmp_path / "f", steps, **options), run(None, steps, **options))


def test_the_stored_run_still_resumes(tmp_path):
    fixture = Path(__file__).parents[1] / "fixtures/checkpoint-v1-minibatches.json"
    steps = []
    found = run(shutil.copy(fixture, tmp_path), 6, callback=lambda k, *_: steps.append(k))
    assert steps == [4, 5, 6]
    assert_allclose(found.weight_history, run(None, 6).weight_history)


@pytest.mark.parametrize("as_object", [False, True])
def test_a_run_goes_on_at_a_lower_rate(tmp_path, as_object):
    def at(rate, steps):
        optimizer = qml.AdamOptimizer(rate, beta2=0.999) if as_object else "adam"
        return run(tmp_path / "f", steps, learning_rate=rate, optimizer=optimizer)

    for _ in range(2):  # A notebook is run again from its top.
        first, second = at(0.2, 3), at(0.02, 6)
        assert_same(first, run(None, 3, learning_rate=0.2))
        assert_same(second, run(None, 6, learning_rate=lambda step: 0.2 if step <= 3 else 0.02))
    for rate, steps in (0.002, 6), (0.02, 3), (0.2, 9):
        with pytest.raises(ValueError, match="can go on at a lower `learning_rate`"):
            at(rate, steps)


def test_a_lower_rate_gets_new_patience(tmp_path):
    options = {"validation": lambda w: 1, "patience": 2, "checkpoint": tmp_path / "f"}
    steps = [train(cost_of(), START, "adam", rate, **options).steps for rate in (1, 1, 0.1, 0.1)]
    assert steps == [2, 2, 4, 4]


@pytest.mark.parametrize(
    "change",
    [{"batch_size": 4}, {"batch_size": None}, {"validation": None}, {"validation": cost_of()}],
)
def test_other_minibatches_or_validation_are_refused(tmp_path, change):
    run(tmp_path / "f", 1)
    with pytest.raises(ValueError, match=f"differs in its {next(iter(change))}"):
        run(tmp_path / "f", 2, **change)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batch_size": 0}, "`batch_size` must be an integer"),
        ({"batch_size": 2, "cost": lambda w: w[0]}, "`batch_size` needs `cost` to be a QNode"),
        ({"batch_size": 2, "target_cost": 0.1}, "`target_cost` must be None with"),
        ({"validation": lambda w: None}, "`validation` must return one number, got None"),
        ({"patience": 3}, "`patience` needs a `validation`"),
        ({"validation": DATA}, "`validation` cannot be a Dataset"),
        ({"validation": lambda w: w}, "`validation` must return one number"),
        ({"learning_rate": lambda step: 2 - step}, r"`learning_rate\(3\)` must be"),
        ({"learning_rate": abs, "optimizer": "rotosolve"}, "can be a schedule only"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        train(**{"cost": cost_of(), "weights": START} | options)
