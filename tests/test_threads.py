"""Each case runs in a process of its own, so that a deadlock fails instead of hanging."""

import gc
import itertools
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

import numpy as np
import pennylane as qml
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_wine
from sklearn.model_selection import cross_val_score

import pqc_embed as pe

TREE = "pqc_embed.tree"
DATA = pe.Dataset([[0.2], [0.5]], [0, 0])
METHODS = [
    (TREE, "best"),
    (TREE, pe.hadamard_test),
    ("default.qubit", "parameter-shift"),
    ("default.qubit", "backprop"),
    ("lightning.qubit", "adjoint"),
]


def turn(weights, wires):
    """RY(weights[0]), from nested recordings that leave other threads many chances to intrude."""
    for _ in range(4):
        qml.adjoint(lambda: qml.RY(-weights[0] / 4, wires[0]))()


def cost_on(device, method):
    return pe.cost_qnode(pe.CustomAnsatz(turn, 1, 1), DATA, device=device, diff_method=method)


def slope(weight):
    return np.sin(weight + 2 * DATA.angles).mean() / 2


def at_once(jobs):
    sys.setswitchinterval(1e-5)
    with ThreadPoolExecutor(len(jobs)) as pool:
        for future in [pool.submit(job) for job in jobs]:
            future.result()
    assert not qml.QueuingManager.recording()


def gradients(differentiate, repeats):
    def job(shared, device, method):
        for weight in np.linspace(0, 1, repeats):
            for cost in shared, cost_on(device, method):
                assert_allclose(shared([weight]), np.mean(np.sin(weight / 2 + DATA.angles) ** 2))
                assert_allclose(differentiate(cost, [weight]), [slope(weight)])

    at_once([partial(job, cost_on(*each), *each) for each in METHODS] * 2)


def autograd_gradients():
    gradients(lambda cost, w: qml.grad(cost)(qml.numpy.array(w)), 8)


def jax_gradients():
    import jax

    jax.config.update("jax_enable_x64", True)
    gradients(lambda cost, w: (jax.jit if w[0] else partial)(jax.grad(cost))(jax.numpy.array(w)), 2)


def torch_gradients():
    import torch

    gradients(lambda cost, w: torch.autograd.functional.jacobian(cost, torch.tensor(w)), 4)


def training():
    @qml.qnode(qml.device("default.qubit"), diff_method="parameter-shift")
    def plain(weights):
        qml.RY(2 * DATA.angles[0, 0], 0)
        turn(weights, [0])
        return qml.expval(qml.Z(0))

    def job(cost, gradient):
        expected = 0.3
        for _ in range(10):
            expected -= 0.5 * gradient(expected)
        result = pe.train(cost, [0.3], "gradient-descent", 0.5, 10, progress=False)
        assert_allclose(result.weights, [expected])

    jobs = [partial(job, cost_on(*each), slope) for each in METHODS]
    at_once([*jobs, partial(job, plain, lambda weight: -np.sin(weight + 0.4))])


def cross_validation():
    model = pe.EmbeddedClassifier(max_iter=10, random_state=0)
    scores = partial(cross_val_score, model, *load_wine(return_X_y=True), cv=8, error_score="raise")
    expected = scores()
    with parallel_config("threading"):
        assert_array_equal(scores(n_jobs=8), expected)


def fork_while_another_thread_records():
    inside = threading.Event()

    def waiting(weights, wires):
        inside.set()
        time.sleep(0.5)

    model = pe.model_qnode(pe.CustomAnsatz(waiting, 1, 1))
    threading.Thread(target=model, args=([0.0], [0.0])).start()
    inside.wait()
    if not (child := os.fork()):
        signal.alarm(60)
        value = pe.model_qnode(pe.Hierarchical(1))([0, 0, 0], [0.5])
        os._exit(int(qml.QueuingManager.recording() or not np.isclose(value, np.sin(0.5) ** 2)))
    assert os.waitpid(child, 0)[1] == 0


def ctrl_c_at_every_moment():
    """Python takes an interrupt as a function starts, and as a built-in one returns."""

    @qml.qnode(qml.device("default.qubit"))
    def plain(weights):
        qml.apply(qml.RY(weights[0], 0))
        return qml.expval(qml.Z(0))

    def interrupt(frame, event, _):
        is_delicate = frame.f_code.co_filename.endswith(("queuing.py", "contextlib.py"))
        is_turn = (
            frame.f_code.co_name in ("__enter__", "__exit__") or "active" in frame.f_code.co_name
        )
        if is_delicate and is_turn and event in ("call", "c_return") and next(events) == moment:
            raise KeyboardInterrupt

    warnings.filterwarnings("ignore", "Training was interrupted")
    train = partial(pe.train, weights=[0.3], steps=1, progress=False)
    ours = cost_on(TREE, "best")
    for job in partial(train, plain), partial(train, lambda w: plain(w)), partial(ours, [0.3]):
        job()
        for moment in itertools.count():
            events = itertools.count()
            with suppress(KeyboardInterrupt):
                sys.setprofile(interrupt)  # Raising removes it.
                job()
                sys.setprofile(None)
            gc.collect(1)
            assert not qml.queuing.AnnotatedQueue._lock._is_owned(), moment
            assert not qml.QueuingManager.recording(), moment
            if next(events) <= moment:
                break
        assert moment > 10


@pytest.mark.slow
@pytest.mark.parametrize("way", METHODS)
# `default.qubit` asks for double precision even when JAX is in single precision.
@pytest.mark.filterwarnings("ignore:Explicitly requested dtype.*complex128:UserWarning")
def test_no_operator_is_made_outside_the_lock(way, monkeypatch):
    """It would land on another thread's tape, which a race shows only now and then."""
    import jax

    append, held = qml.QueuingManager.append, []

    def watched(*args, **kwargs):
        held.append(qml.queuing.AnnotatedQueue._lock._is_owned())
        append(*args, **kwargs)

    monkeypatch.setattr(qml.QueuingManager, "append", watched)
    cost = cost_on(*way)
    qml.grad(cost)(qml.numpy.array([1.0]))
    for gradient in jax.grad(cost), jax.jit(jax.grad(cost)):
        gradient(jax.numpy.array([1.0])).block_until_ready()
    assert held and all(held)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        autograd_gradients,
        jax_gradients,
        torch_gradients,
        training,
        cross_validation,
        ctrl_c_at_every_moment,
        pytest.param(
            fork_while_another_thread_records,
            marks=pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork"),
        ),
    ],
)
def test_threads(case):
    command = [sys.executable, __file__, case.__name__]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    globals()[sys.argv[1]]()
