"""`TreeDevice.compile` against tapes that are made anew, with a chip and without."""

import pickle

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pennylane.exceptions import DeviceError
from pennylane.tape import QuantumScript
from qiskit.providers.fake_provider import GenericBackendV2

import pqc_embed as pe
from pqc_embed.simulator.executable import Executable

TREE = "pqc_embed.tree"
SUM = qml.Z(0) @ qml.Z(1) + 0.5 * qml.X(1)
MATRICES = qml.RX.compute_matrix(np.array([0.3, 0.8]))


@pytest.fixture(params=["plain", "chip"])
def device(request):
    backend = GenericBackendV2(3, seed=0) if request.param == "chip" else None
    return qml.device(TREE, backend=backend, seed=0)


def scalars(x, shots=None):
    ops = [qml.RY(x[0], 0), qml.RX(0.4, 1), qml.CNOT([0, 1]), qml.IsingXX(x[1], [0, 1])]
    ops += [qml.RY(x[2], 1)]
    return QuantumScript(ops, [qml.expval(SUM)], shots, trainable_params=[0, 2, 3])


def batch(x):
    ops = [qml.RY(x[0], 0), qml.CNOT([0, 1]), qml.RY(x[1:], 1)]
    return QuantumScript(ops, [qml.probs([0, 1]), qml.expval(qml.X(1))])


def row_by_row(x):
    ops = [qml.QubitUnitary(MATRICES, 0), qml.RX(x[0], 0), qml.CNOT([0, 1]), qml.RY(x[1:], 1)]
    return QuantumScript(ops, [qml.expval(SUM)], trainable_params=[1, 2])


def flat(result):
    return np.concatenate(
        [np.ravel(each) for each in (result if type(result) is tuple else [result])]
    )


@pytest.mark.parametrize("make", [scalars, batch, row_by_row])
def test_other_parameters_give_the_results_and_gradients_of_other_tapes(device, make):
    start, *points = np.random.default_rng(0).normal(size=(3, 3))
    compiled, x = device.compile([make(start)]), points[0]
    assert_array_equal(compiled.parameters, start)

    def anew(x):
        return flat(device.execute(make(x)))

    (result,), vjp = compiled.value_and_vjp(x)
    assert_allclose(flat(result), anew(x), atol=1e-12)
    differences = [(anew(x + h) - anew(x - h)) / 2e-6 @ anew(x) for h in 1e-6 * np.eye(3)]
    assert_allclose(vjp([result]), differences, atol=1e-8)
    (rows,) = compiled.results(np.array(points))
    for k, point in enumerate(points):
        row = tuple(each[k] for each in rows) if make is batch else rows[k]
        assert_allclose(flat(row), anew(point), atol=1e-12)


def test_shifted_tapes_share_their_parameters_and_draw_the_same_shots(device):
    def shifted(x):
        tapes, _ = qml.gradients.param_shift(scalars(x, shots=50))
        return [QuantumScript(tape.operations, tape.measurements, 50, [0, 2, 3]) for tape in tapes]

    twin, x = pickle.loads(pickle.dumps(device)), np.array([0.5, -1.0, 2.0])
    compiled = device.compile(shifted(np.ones(3)))
    parameters = np.zeros(3 + 6)
    for places, tape in zip(compiled.places, shifted(x), strict=True):
        parameters[places] = tape.get_parameters()
    assert len(compiled.parameters) == len(parameters)
    assert compiled.results(parameters) == twin.execute(shifted(x))


def test_a_parameter_of_a_gate_that_is_decomposed_is_refused(device):
    compiled = device.compile([QuantumScript([qml.Rot(0, np.pi, 0, 0)], [qml.expval(qml.Z(0))])])
    assert_allclose(compiled.results(), [-1], atol=0.05)
    with pytest.raises(DeviceError, match="by a parameter of Rot"):
        compiled.results(np.zeros(3))


def test_a_cost_and_its_gradient_take_one_pass(mocker):
    ansatz, data = pe.Hierarchical(2), pe.Dataset([[0.1, 0.9], [1.2, 0.3]], [0, 1])
    values, vjp = (mocker.spy(Executable, name) for name in ("values", "vjp"))
    gradient = qml.grad(pe.cost_qnode(ansatz, data, device=TREE, diff_method="best"))
    for calls in 1, 2, 3:
        gradient(ansatz.initial_weights(calls))
        assert (values.call_count, vjp.call_count) == (0, calls)
