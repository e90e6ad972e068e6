"""`noise` on any QNode, the counts after routing, and the sweeps of `compare_gradients`."""

from functools import partial

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose

import pqc_embed as pe

START, LAM = np.array([0.7]), 0.9
METHODS = ["parameter-shift", "hadamard-test"]
compare = partial(pe.compare_gradients, methods=METHODS, repeats=3, seed=0, progress=False)


def energy(device="default.qubit"):
    @qml.qnode(qml.device(device))
    def circuit(w):
        qml.RY(w[0], 0)
        return qml.expval(qml.Z(0))

    return circuit


@pytest.mark.parametrize(
    ("noise", "factors"),
    [
        # The Hadamard test adds five gates, and all six leave the share lam of the signal.
        (pe.Depolarizing(LAM), [LAM, LAM**6]),
        (pe.Depolarizing(LAM, "gate"), [LAM, LAM**6]),
        (
            qml.NoiseModel({qml.noise.op_eq(qml.RX): qml.noise.partial_wires(qml.BitFlip, 0.1)}),
            [1, 0.8],
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:No rule of `noise` matches")
def test_noise_reaches_the_ancilla(noise, factors):
    report = compare(energy(), START, 10**12, noise=noise)
    found = [report.draws[method].mean() for method in METHODS]
    assert_allclose(found, -np.sin(START) * factors, atol=1e-5)
    assert_allclose(report.exact, -np.sin(START))
    assert "reaches every circuit" in str(report) and "Exact values have no noise" in str(report)


def test_register_noise_mixes_all_wires_at_once():
    @qml.qnode(qml.device("default.qubit"))
    def circuit(w):
        qml.RY(w[0], 0)
        qml.X(1)
        return qml.expval(qml.Z(0) @ qml.Z(1) + 2 * qml.X(0) + 3 * qml.I(0))

    options = dict(methods="parameter-shift", noise=pe.Depolarizing(LAM), progress=False)
    options |= dict(optimizers="gradient-descent", learning_rate=1, steps=1, repeats=1)
    (run,) = pe.compare_training(circuit, START, 10**13, **options).runs
    assert_allclose(START - run["weights"], LAM**2 * (np.sin(START) + 2 * np.cos(START)), atol=1e-5)


def test_noise_on_a_cost_equals_building_it_so(xor):
    ansatz, noise = pe.Hierarchical(2), pe.Depolarizing(LAM, "gate")
    given = compare(pe.cost_qnode(ansatz, xor), np.ones(9), 10**12, noise=noise)
    built = compare(ansatz, xor, np.ones(9), 10**12, noise=noise)
    assert_allclose(given.draws["hadamard-test"], built.draws["hadamard-test"], atol=1e-5)
    with pytest.raises(ValueError, match="`noise` needs a QNode on a noiseless simulator"):
        compare(pe.cost_qnode(ansatz, xor, noise=pe.Depolarizing(LAM)), np.ones(9), noise=noise)


def test_a_report_says_that_added_channels_miss_the_ancilla():
    model = qml.NoiseModel({qml.noise.op_eq(qml.RY): qml.noise.partial_wires(qml.BitFlip, 0.1)})
    report = compare(qml.add_noise(energy("default.mixed"), model), START)
    assert "own channels miss a method's ancilla" in str(report)


@pytest.mark.slow
def test_a_chips_counts_are_those_after_routing():
    fakes = pytest.importorskip("qiskit_ibm_runtime.fake_provider")

    @qml.qnode(qml.device("default.qubit"))
    def triangle(w):
        qml.RY(w[0], 0)
        for pair in [0, 1], [1, 2], [2, 0], [0, 1]:
            qml.CNOT(pair)
        return qml.expval(qml.Z(1))

    chip = fakes.FakeManilaV2()
    report = compare(triangle, START, 10**10, noise=chip)
    sent = pe.to_qiskit(triangle, backend=chip)(START).count_ops()["cx"]
    assert report.records[1]["two_qubit_gates"] > report.records[0]["two_qubit_gates"] == sent > 4
    on_chip = qml.grad(triangle.update(device=qml.device("pqc_embed.tree", backend=chip)))
    assert_allclose(
        report.draws["parameter-shift"], [on_chip(qml.numpy.array(START))] * 3, atol=1e-4
    )
    assert "routed for fake_manila" in str(report)


def test_shots_are_swept_and_points_averaged(plt):
    options = dict(methods="parameter-shift", repeats=100)
    report = compare(energy(), lambda rng: rng.normal(size=1), shots=[100, 10_000], **options)
    assert report.draws["parameter-shift"].shape == (2, 5, 100, 1)
    for record, shots in zip(report.records, [100, 10_000], strict=True):
        variance = np.mean(1 - report.exact**2) / shots
        assert record["shots"] == shots
        assert_allclose([record["variance"], record["error"] ** 2], variance, rtol=0.2)
    assert_allclose(report.plot().lines[0].get_xdata(), [100, 10_000])
