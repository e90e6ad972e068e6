import json
import shutil
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pqc_embed as pe
from pqc_embed import _storage
from pqc_embed.training.checkpoint_fingerprint import details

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


@pytest.mark.parametrize("steps", [0, 1, 2, 4])
@pytest.mark.parametrize("other", [lambda w: w[0] ** 4, lambda w: 1 - w[0] ** 2])
def test_another_function_is_refused(tmp_path, steps, other):
    train = partial(pe.train, weights=[1.0], checkpoint=tmp_path / "f")
    first = train(lambda w: w[0] ** 2, steps=2)
    with pytest.raises(ValueError, match="differs in its cost"):
        train(other, steps=steps)
    assert_same(train(lambda w: w[0] * w[0], steps=2), first)


def test_a_random_function_resumes_although_it_repeats_a_value(tmp_path):
    noise = iter([0, 0, 1, 1, 1, 1, 2, 2])
    for _ in range(2):
        pe.train(lambda w: w[0] + next(noise), [1.0], steps=1, checkpoint=tmp_path / "f")


def own(measure=lambda: qml.expval(qml.Z(0)), angle=lambda w: w[0], transform=None, shots=None):
    @qml.qnode(qml.device("default.qubit", seed=0), shots=shots)
    def circuit(w):
        qml.RY(angle(w) + 1, 0)
        qml.CRX(w[1] + 1, [0, 1])
        return measure()

    return transform(circuit) if transform else circuit


def split(z=1.0, x=1.0, constant=1.0, wire=0):
    def measure():
        return qml.expval(z * qml.Z(0) + x * (qml.X(0) @ qml.X(1 + wire)) + constant * qml.I(0))

    return {"measure": measure, "transform": qml.transforms.split_non_commuting}


def sparse(op):
    return {"measure": lambda: qml.expval(qml.SparseHamiltonian(op.sparse_matrix(), [0]))}


@qml.transform
def scaled(tape, factor):
    return [tape], lambda results: factor * results[0]


@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"measure": lambda: qml.var(qml.Z(0))}),
        ({"shots": 50}, {"shots": 50, "measure": lambda: qml.var(qml.Z(0))}),
        ({"measure": lambda: qml.purity(0)}, {"measure": lambda: qml.purity([0, 1])}),
        ({}, {"angle": lambda w: 2 * w[0]}),
        ({}, {"angle": lambda w: w[1]}),
        (sparse(qml.Z(0)), sparse(qml.X(0))),
        (split(), split(z=2.0)),
        (split(), split(x=2.0)),
        (split(), split(constant=2.0)),
        (split(), split(wire=1)),
        ({"transform": partial(scaled, factor=2)}, {"transform": partial(scaled, factor=3)}),
    ],
)
def test_another_qnode_is_refused(tmp_path, first, second, steps):
    train = partial(pe.train, weights=[0.0, 0.0], checkpoint=tmp_path / "f")
    train(own(**first), steps=1)
    with pytest.raises(ValueError, match=r"differs in its.*circuit"):
        train(own(**second), steps=steps)
    assert train(own(**first), steps=steps).steps == steps


def test_an_integer_setting_is_compared(tmp_path):
    train = partial(pe.train, own(), [0.5, 0.5], steps=1, checkpoint=tmp_path / "f")
    train(qml.GradientDescentOptimizer(1))
    with pytest.raises(ValueError, match="differs in its optimizer settings"):
        train(qml.GradientDescentOptimizer(2))


def test_the_stored_details_keep_their_form():
    """Files hold this checksum, so they would be refused if it changed."""
    found = details(own(**split()), qml.QNGOptimizer(1), np.array([0.25, 0.5]))
    assert found == {
        "circuit or measurement": (
            "511e2d533b205fea11b4650faef4d8c92393a0912385e43dc2ab63efc0e57b5b"
        ),
        "optimizer settings": {"stepsize": 1, "approx": "block-diag", "lam": 0},
    }


@pytest.mark.slow
@pytest.mark.parametrize("ansatz", [pe.Hierarchical(2), pe.Hierarchical(1, votes=3)])
def test_a_run_resumes_on_another_device(tmp_path, ansatz):
    data = pe.Dataset(np.full((2, ansatz.n_qubits), [[0.2], [1.1]]), [0, 1])
    train = partial(pe.train, weights=ansatz.initial_weights(0), steps=2)
    train(pe.cost_qnode(ansatz, data), steps=1, checkpoint=tmp_path / "f")
    cost = pe.cost_qnode(ansatz, data, device="pqc_embed.tree")
    assert_allclose(train(cost, checkpoint=tmp_path / "f").costs, train(cost).costs, atol=1e-6)


@pytest.mark.parametrize("same_object", [False, True])
def test_spsa_resumes_to_the_same_weights(tmp_path, same_object):
    def train(optimizer, steps, seed, path=None):
        np.random.seed(seed)  # noqa: NPY002
        return pe.train(own(), [0.5, 0.5], optimizer, steps=steps, checkpoint=path)

    train(optimizer := qml.SPSAOptimizer(9), 3, 0, tmp_path / "f")
    resumed = train(optimizer if same_object else qml.SPSAOptimizer(9), 9, 1, tmp_path / "f")
    assert_same(resumed, train(qml.SPSAOptimizer(9), 9, 0))


def test_the_advice_after_ctrl_c_works(tmp_path):
    def interrupt(step, *_):
        if step == 2:
            raise KeyboardInterrupt

    train = partial(pe.train, own(), [0.5, 0.5], steps=4)
    with pytest.warns(UserWarning, match="repeat the call, with the same starting `weights`"):
        train(checkpoint=tmp_path / "f", callback=interrupt)
    assert_same(train(checkpoint=tmp_path / "f"), train())


def test_a_failed_last_write_keeps_the_result(tmp_path, monkeypatch):
    def fill_the_disk(*_):
        monkeypatch.setattr(_storage, "write", Mock(side_effect=OSError("No space left")))

    monkeypatch.setattr("pqc_embed.training.checkpoint._SAVE_INTERVAL_FACTOR", 1e12)
    train = partial(pe.train, own(), [0.5, 0.5], steps=3)
    with pytest.raises(OSError, match="No space") as caught:
        train(checkpoint=tmp_path / "f", callback=fill_the_disk)
    assert_same(caught.value.result, train())


def test_a_denied_rename_is_tried_again(tmp_path, monkeypatch):
    replace, denials = Path.replace, [PermissionError()] * 2

    def blocked(source, target):
        if denials:
            raise denials.pop()
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", blocked)
    monkeypatch.setattr(_storage, "_RENAME_PAUSES", (0, 0))
    _storage.write(path := tmp_path / "f", "checkpoint", {"step": 1})
    denials += [PermissionError()] * 3
    with pytest.raises(PermissionError):
        _storage.write(path, "checkpoint", {"step": 2})
    assert _storage.read(path, "checkpoint") == {"step": 1}
    assert list(tmp_path.iterdir()) == [path]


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
