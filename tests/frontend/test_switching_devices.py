"""`qnode.update(device=...)`, and devices that the table does not list."""

import pickle

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from reference import ramp, random_dataset

import pqc_embed as pe

TREE = "pqc_embed.tree"
DATA = random_dataset(0, 3, 2)
DEVICES = {
    "the tree": lambda: qml.device(TREE, seed=1),
    "a name": lambda: "default.mixed",
    "named wires": lambda: qml.device("default.mixed", wires=list("abcdefg"), seed=1),
    "lightning": lambda: qml.device("lightning.qubit", wires=7, seed=1),
}


@pytest.mark.parametrize("start", [TREE, "default.qubit"])
@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("shots", [None, 50])
def test_an_update_equals_building_anew(start, device, shots):
    ansatz, w = pe.Hierarchical(2), ramp(9)
    options = {"noise": pe.Depolarizing(0.9), "shots": shots, "seed": 0}
    moved = pe.cost_qnode(ansatz, DATA, device=start, **options).update(device=DEVICES[device]())
    anew = pe.cost_qnode(ansatz, DATA, device=DEVICES[device](), **options)
    assert moved(w) == anew(w)
    assert_allclose(qml.grad(moved)(w), qml.grad(anew)(w), atol=1e-14)


def test_a_model_keeps_its_noise_on_another_device():
    model = pe.model_qnode(pe.Hierarchical(1), noise=pe.Depolarizing(0.9, "gate"), device=TREE)
    moved = pickle.loads(pickle.dumps(model)).update(device=qml.device("default.mixed"))
    assert_allclose(moved([0, 0, 0], [[0.0]]), [(1 - 0.9**3) / 2], strict=True)
    with pytest.raises(ValueError, match="`noise` needs a device that runs"):
        model.update(device=qml.device("default.qubit"))


def test_an_update_keeps_what_was_done_to_the_qnode():
    cost = pe.cost_qnode(pe.Hierarchical(4), random_dataset(0, 3, 4), device="default.mixed")
    changed = pe.reuse_qubits(cost).update(diff_method="parameter-shift", interface="autograd")
    changed = qml.set_shots(qml.transforms.cancel_inverses(changed), [10, 20])
    moved = changed.update(device=pe.model_qnode(pe.Hierarchical(1), "default.mixed").device)
    assert (moved.diff_method, moved.interface) == ("parameter-shift", "autograd")
    assert moved.shots == changed.shots and qml.transforms.cancel_inverses in moved.compile_pipeline
    assert moved.device.plan.reuse == changed.device.plan.reuse == 3
    assert changed.update(device=TREE, shots=None)(ramp(21)) == pytest.approx(cost(ramp(21)))


@pytest.mark.parametrize("name", ["qulacs.simulator", "lightning.kokkos", "someones.simulator"])
def test_a_state_that_is_too_wide_is_refused_before_the_device_is_made(name):
    with pytest.raises(MemoryError, match=f"64 qubits on {name}.*{TREE}"):
        pe.model_qnode(pe.Hierarchical(64), name)


def test_a_device_object_that_we_have_not_met():
    class Legacy(qml.devices.QubitDevice):
        name = short_name = "someones.legacy"
        pennylane_requires = version = author = "0"
        operations, observables, apply = {"RX"}, {"PauliZ"}, None

        @classmethod
        def capabilities(cls):
            return super().capabilities() | {"model": "qubit", "returns_state": True}

    class Modern(qml.devices.Device):
        execute = None

    with pytest.raises(MemoryError, match=r"64 qubits on someones\.legacy"):
        pe.model_qnode(pe.Hierarchical(64), Legacy(64))
    with pytest.warns(UserWarning, match="if it holds a state vector"):
        pe.model_qnode(pe.Hierarchical(64), Modern())
    pe.model_qnode(pe.Hierarchical(64), Modern(), shots=10)  # It may be a chip.


@pytest.mark.slow
def test_one_trajectory_of_cirqs_noise_is_no_exact_result():
    import cirq

    def model(kind, shots=None):
        simulator = kind(noise=cirq.bit_flip(0.25), seed=0)
        device = qml.device("cirq.simulator", wires=1, simulator=simulator)
        idle = pe.CustomAnsatz(lambda w, wires: None, 1, 1)
        return pe.model_qnode(idle, device, shots)(np.zeros(1), [0.0])

    with pytest.raises(ValueError, match="`shots` must be a number"):
        model(cirq.Simulator)
    # One flip may follow the row's rotation, and a flip after the measurement is not seen.
    assert model(cirq.Simulator, 400) == pytest.approx(0.25, abs=0.1)
