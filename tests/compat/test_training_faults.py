"""PennyLane's faults in its optimizers, its metric tensor and its queue under Ctrl-C.

Each test asserts the right behaviour. When one passes, its reason says which workaround can go.
"""

from contextlib import suppress
from threading import RLock
from unittest.mock import Mock

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane.queuing import AnnotatedQueue, QueuingManager


def circuit_with(gate):
    @qml.qnode(qml.device("default.qubit"))
    def circuit(w, offset=0.0):
        qml.RY(w[0] + offset, 0)
        gate(w[1], [0, 1])
        qml.RY(w[2], 1)
        return qml.expval(qml.Z(1))

    return circuit


WEIGHTS = qml.numpy.array([0.7, 0.9, 0.5])


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The full metric tensor takes every generator for unitary. `_compat/metric_tensor.py` "
    "could then go.",
)
def test_full_metric_of_a_controlled_rotation():
    chance = np.sin(0.35) ** 2
    expected = np.array([[1, 0, 0], [0, chance, chance], [0, chance, 1]]) / 4
    assert_allclose(qml.metric_tensor(circuit_with(qml.CRY))(WEIGHTS), expected, atol=1e-8)


@pytest.mark.xfail(
    strict=True,
    raises=ValueError,
    reason="allow_nonunitary=False refuses most unitary generators. It could then replace "
    "`_compat/metric_tensor.py`.",
)
def test_full_metric_takes_a_unitary_generator():
    qml.metric_tensor(circuit_with(qml.IsingXX), allow_nonunitary=False)(WEIGHTS)


@pytest.mark.xfail(
    strict=True,
    raises=ValueError,
    reason="Rotosolve needs a value for each argument. `train` could then pass the QNode itself.",
)
def test_rotosolve_takes_a_default_argument():
    counts = {"w": {(k,): 1 for k in range(3)}}
    qml.RotosolveOptimizer().step(circuit_with(qml.IsingXX), WEIGHTS, nums_frequency=counts)


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="Ctrl-C as a queue opens leaves its lock held. The recovery in `_compat/queue_lock.py` "
    "could then go.",
)
def test_ctrl_c_frees_the_lock(monkeypatch):
    monkeypatch.setattr(AnnotatedQueue, "_lock", lock := RLock())
    monkeypatch.setattr(QueuingManager, "add_active_queue", Mock(side_effect=KeyboardInterrupt))
    with suppress(KeyboardInterrupt), AnnotatedQueue():
        pass
    assert not lock._is_owned()
