import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pqc_embed as pe

TESTS = Path(__file__).parents[1]


def run(
    path, steps=6, labels=(0, 1), start=0.5, optimizer="adam", rate=0.1, callback=None, **options
):
    data = pe.Dataset([[0.25, 0.5], [1.25, 0.75]], labels)
    cost = pe.cost_qnode(pe.Hierarchical(2), data, **({"shots": 50, "seed": 0} | options))
    return pe.train(cost, [start] * 9, optimizer, rate, steps, checkpoint=path, callback=callback)


def assert_same(first, second):
    for name in "weight_history", "costs", "circuits", "shots":
        assert_array_equal(getattr(first, name), getattr(second, name))


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_weights(tmp_path):
    path = tmp_path / "run.json"
    script = f"""
import os, signal, runpy
run = runpy.run_path({__file__!r})["run"]
run({str(path)!r}, 12, callback=lambda step, *_: step == 8 and os.kill(os.getpid(), signal.SIGKILL))
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    steps = []
    assert_same(run(path, 12, callback=lambda step, *_: steps.append(step)), run(None, 12))
    assert 1 < steps[0] <= 9


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: {"device": "pqc_embed.tree", "noise": pe.Depolarizing(0.99)},
        lambda: {"device": "lightning.qubit", "diff_method": "spsa"},
        lambda: {"device": "pqc_embed.tree", "optimizer": "rotosolve"},
        lambda: {"device": "pqc_embed.tree", "optimizer": qml.NesterovMomentumOptimizer(0.1)},
    ],
)
def test_resuming_equals_running_on(tmp_path, make):
    path = tmp_path / "run.json"
    first = run(path, 2, **make())
    assert_same(run(path, 4, **make()), run(None, 4, **make()))
    assert_same(run(path, 2, **make()), first)


@pytest.mark.slow
@pytest.mark.parametrize("failing_call", [7, 8])
def test_a_device_error_loses_no_finished_step(tmp_path, monkeypatch, failing_call):
    path, device, calls = tmp_path / "run.json", qml.device("default.qubit"), iter(range(99))
    execute = device.execute

    def flaky(*args):
        if next(calls) == failing_call:
            raise ConnectionError
        return execute(*args)

    monkeypatch.setattr(device, "execute", flaky)
    with pytest.raises(ConnectionError):
        run(path, device=device, shots=None)
    steps = []
    assert_same(
        run(path, shots=None, callback=lambda k, *_: steps.append(k)), run(None, shots=None)
    )
    assert steps == [4, 5, 6]


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"labels": (1, 0)}, "dataset"),
        ({"cost": "fredkin"}, "circuit"),
        ({"shots": 51}, "shots"),
        ({"seed": 1}, "seed"),
        ({"noise": pe.Depolarizing(0.9)}, "noise"),
        ({"diff_method": "parameter-shift"}, "gradient method"),
        ({"gradient_kwargs": {"h": 0.1}, "diff_method": "finite-diff"}, "gradient options"),
        ({"start": 0.6}, "starting weights"),
        ({"rate": 0.2}, "optimizer settings"),
    ],
)
def test_another_problem_is_refused(tmp_path, change, name):
    run(path := tmp_path / "run.json", 0)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"differs in its.*{name}"):
        run(path, **change)
    assert path.read_bytes() == before


def test_another_function_is_refused(tmp_path):
    pe.train(lambda w: w[0] ** 2, [1.0], steps=2, checkpoint=tmp_path / "f")
    with pytest.raises(ValueError, match="differs in its cost"):
        pe.train(lambda w: w[0] ** 4, [1.0], steps=4, checkpoint=tmp_path / "f")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:-50], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[" * 100_000, "damaged"),
        (lambda text: text.replace('["t", 1]', '["t", 2]'), "checksum"),
        (lambda text: json.dumps(json.loads(text) | {"version": 2}), "Upgrade"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, spoil, message):
    run(path := tmp_path / "run.json", 1)
    path.write_text(text := spoil(path.read_text()))
    with pytest.raises(ValueError, match=message):
        run(path)
    assert path.read_text() == text
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_version_1_still_resumes(tmp_path):
    path, steps = shutil.copy(TESTS / "fixtures/checkpoint-v1.json", tmp_path), []
    resumed = run(path, shots=None, callback=lambda step, *_: steps.append(step))
    assert steps == [4, 5, 6]
    assert_allclose(resumed.weight_history, run(None, shots=None).weight_history, atol=1e-6)
    assert np.diff(resumed.costs).max() < 0
