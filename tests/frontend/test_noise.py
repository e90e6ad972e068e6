import pickle

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from reference import CNOT, iris_gates, noisy_reading, ramp, random_dataset

import pqc_embed as pe

TREE = "pqc_embed.tree"


@pytest.mark.slow
@pytest.mark.parametrize("device", ["default.mixed", TREE])
@pytest.mark.parametrize(
    ("scope", "value", "reading"),
    [("register", 0.5024494064, 0.0200981104), ("gate", 0.5032512241, 0.0192833549)],
)
def test_reference_values(iris, device, scope, value, reading):
    cost = pe.cost_qnode(
        pe.Hierarchical(4), iris, device=device, noise=pe.Depolarizing(0.99, scope)
    )
    assert_allclose(cost(ramp(21)), value, 0, 1e-9)
    # The last weight alone, to spare default.mixed the other twenty circuits.
    tapes, _ = qml.workflow.construct_batch(pe.hadamard_test(cost), level="user")(ramp(21))
    assert_allclose(qml.execute(tapes[20:], cost.device)[0] / 2, reading, 0, 1e-9)
    if device == TREE:
        assert_allclose(qml.grad(cost)(ramp(21))[20], reading, 0, 1e-9)


@pytest.mark.parametrize("device", ["default.qubit", TREE])
def test_register_noise_against_a_literal_density_matrix(device):
    data, noise = random_dataset(0, 5, 4), pe.Depolarizing(0.9)
    gates, rows = iris_gates(ramp(21)), np.column_stack([data.angles, np.pi / 2 * data.labels])
    assert_allclose(
        pe.cost_qnode(pe.Hierarchical(4), data, device=device, noise=noise)(ramp(21)),
        noisy_reading([*gates, (CNOT, [4, 2])], rows, data.sample_weight, 2, 0.9),
    )
    assert_allclose(
        pe.model_qnode(pe.Hierarchical(4), device, noise=noise)(ramp(21), data.angles),
        [noisy_reading(gates, row[None], [1], 2, 0.9) for row in data.angles],
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cnot", "fredkin", "squared"])
@pytest.mark.parametrize("scope", ["register", "gate"])
def test_methods_and_devices_see_the_same_noise(name, scope):
    args, noise = (pe.Hierarchical(1), random_dataset(0, 3, 1), name), pe.Depolarizing(0.9, scope)
    cost = pe.cost_qnode(*args, device="default.mixed", noise=noise)
    slopes = [(cost(ramp(3) + h) - cost(ramp(3) - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    for device, method, encoding in [
        (TREE, "best", "mixed"),
        (TREE, "parameter-shift", "indexed"),
        ("default.mixed", "best", "mixed"),
    ]:
        other = pe.cost_qnode(*args, encoding, device, method, noise=noise)
        assert_allclose(qml.grad(other)(ramp(3)), slopes, 0, 1e-8)


@pytest.mark.parametrize("device", ["default.mixed", TREE])
def test_a_noise_model_reaches_the_ancilla_and_pickles(xor, device):
    on_ancilla = qml.noise.op_eq(qml.CZ) & qml.noise.wires_in([1, 3])
    model = qml.NoiseModel({on_ancilla: lambda op, **_: qml.PhaseFlip(0.1, 3)})
    clean = pe.cost_qnode(pe.Hierarchical(2), xor)
    noisy = pickle.loads(
        pickle.dumps(pe.cost_qnode(pe.Hierarchical(2), xor, device=device, noise=model))
    )
    with pytest.warns(UserWarning, match="No rule of `noise` matches"):  # The cost has no CZ.
        assert_allclose(noisy(ramp(9)), clean(ramp(9)))
        assert_allclose(qml.grad(noisy)(ramp(9))[-1], 0.8 * qml.grad(clean)(ramp(9))[-1])


@pytest.mark.parametrize("device", ["default.qubit", TREE])
def test_folding_scales_the_noise(xor, device):
    cost = pe.cost_qnode(pe.Hierarchical(2), xor, device=device, noise=pe.Depolarizing(0.99))
    folded = qml.noise.fold_global(cost, 3)
    assert_allclose(folded(ramp(9)), 0.5 + 0.2699411161 * 0.99**33, 0, 1e-9)


def test_bad_noise(xor):
    flips = qml.NoiseModel({qml.noise.op_eq(qml.RX): qml.noise.partial_wires(qml.BitFlip, 0.1)})
    for device in "default.qubit", "lightning.qubit", "qiskit.aer", "cirq.simulator":
        with pytest.raises(ValueError, match=r"default\.mixed"):
            pe.model_qnode(pe.Hierarchical(1), device, noise=pe.Depolarizing(0.9, "gate"))
    with pytest.raises(ValueError, match=r"default\.mixed"):
        pe.cost_qnode(pe.Hierarchical(2), xor, noise=flips)(ramp(9))
    with pytest.raises(ValueError, match="`lam`"):
        pe.Depolarizing(1.5)
    with pytest.raises(TypeError, match="`noise`"):
        pe.cost_qnode(pe.Hierarchical(2), xor, noise=0.9)


def test_jit_and_vmap_run_the_same_noisy_circuits(jax):
    data, starts = random_dataset(0, 2, 1), np.array([[0.1, 0.5, 0.9], [1.0, 2.0, 3.0]])
    cost = pe.cost_qnode(pe.Hierarchical(1), data, noise=pe.Depolarizing(0.9))
    assert_allclose(jax.jit(jax.grad(cost))(starts[0]), qml.grad(cost)(qml.numpy.array(starts[0])))
    assert_allclose(jax.jit(jax.vmap(cost))(starts), [cost(start) for start in starts])
