import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from reference import ramp, random_dataset
from scipy.stats import binom

import pqc_embed as pe
from pqc_embed.analysis import amplitude
from pqc_embed.circuits.cost_and_model_circuits import CostCircuit, cost_width

ONE, DATA = pe.Hierarchical(1), random_dataset(0, 3, 1)


@pytest.mark.parametrize("cost", ["cnot", "fredkin", "squared"])
def test_grover_circuits_multiply_the_angle(cost):
    wires = qml.wires.Wires(range(cost_width(ONE, DATA, cost, "indexed")))
    program, calls = CostCircuit(ONE, DATA, cost, "indexed", wires), np.array([1, 3, 9])
    tapes = amplitude._circuits(program, np.array(ramp(3)), calls, calls)
    device = qml.device("default.qubit", wires=wires)
    found = qml.execute([tape.copy(shots=None) for tape in tapes], device)
    angle = np.arcsin(np.sqrt(pe.cost_qnode(ONE, DATA, cost)(ramp(3))))
    assert_allclose(np.array(found)[:, 1], np.sin(calls * angle) ** 2, 0, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("true", [0.01, 0.18, 0.5, 0.77])
def test_error_falls_as_one_over_queries_and_intervals_cover(true):
    """The test above shows that the circuits give these binomial counts."""
    rng, budgets, errors, covered = np.random.default_rng(0), [300, 1500, 7500], [], []
    for queries in budgets:
        calls, shots = amplitude._schedule(queries)
        chances = np.sin(calls * np.arcsin(np.sqrt(true))) ** 2
        found = [amplitude._fit(calls, shots, rng.binomial(shots, chances)) for _ in range(250)]
        errors.append(np.sqrt(np.mean([(each.value - true) ** 2 for each in found])))
        covered += [each.interval[0] <= true <= each.interval[1] for each in found]
    assert np.polyfit(np.log(budgets), np.log(errors), 1)[0] < -0.85
    assert np.mean(covered) >= 0.9


def test_intervals_cover_near_the_ends():
    """Exact coverage for 100 plain shots, where a small cost often reads no 1 at all."""
    ones, true = np.arange(101), np.linspace(0.002, 0.998, 499)[:, None]
    fits = [amplitude._fit(np.array([1]), np.array([100]), np.array([k])) for k in ones]
    low, high = np.transpose([fit.interval for fit in fits])
    coverage = np.sum(binom.pmf(ones, 100, true) * ((low <= true) & (true <= high)), axis=1)
    assert coverage.min() > 0.9


def test_the_schedule_spends_the_budget_exactly():
    for queries in [*range(1, 400), 10**7]:
        calls, shots = amplitude._schedule(queries)
        assert calls @ shots == queries and shots.min() > 0 and (calls % 2 == 1).all()
        assert (len(calls) == 1) == (queries < 260) and len(calls) != 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "device",
    [
        "default.qubit",
        "default.mixed",
        "lightning.qubit",
        "pqc_embed.tree",
        "qiskit.aer",
        "cirq.simulator",
    ],
)
def test_devices(device):
    found = pe.estimate_cost(ONE, DATA, ramp(3), 500, seed=0, device=device)
    assert found.queries == 500 and found.interval[0] < found.value < found.interval[1]
    assert_allclose(found.value, pe.cost_qnode(ONE, DATA)(ramp(3)), atol=0.04)


@pytest.mark.slow
def test_a_register_too_wide_for_a_matrix_of_the_reflection():
    ansatz, data = pe.Hierarchical(14, block="general"), random_dataset(0, 4, 14)  # 17 wires.
    weights = ansatz.initial_weights(0)
    true = pe.cost_qnode(ansatz, data, device="pqc_embed.tree")(weights)
    assert_allclose(pe.estimate_cost(ansatz, data, weights, 300, seed=0).value, true, atol=0.04)


def test_seeds_and_named_wires():
    first, again = (pe.estimate_cost(ONE, DATA, ramp(3), 300, seed=1) for _ in range(2))
    named = qml.device("default.qubit", wires=list("abcd"), seed=1)
    assert first == again
    other = pe.estimate_cost(ONE, DATA, ramp(3), 300, device=named)
    assert_allclose(other.value, first.value, atol=0.05)
    assert f"{first.value:.6f}" in str(first)


# Qiskit loads every transpiler plugin, among them deprecated ones of IBM's Runtime.
@pytest.mark.filterwarnings("ignore:Since backends now support running jobs:DeprecationWarning")
# Aer remarks on a noiseless backend's missing relaxation times.
@pytest.mark.filterwarnings("ignore:Qiskit backend .* has no QubitProperties:UserWarning")
def test_noisy_device_objects_are_refused():
    from qiskit.providers.fake_provider import GenericBackendV2
    from qiskit_aer.noise import NoiseModel

    backend, mixed = GenericBackendV2(4, seed=0), qml.device("default.mixed", wires=4)
    for device in [
        qml.device("qiskit.remote", wires=4, backend=backend),
        qml.device("qiskit.aer", wires=4, noise_model=NoiseModel.from_backend(backend)),
        qml.device("default.mixed", wires=4, readout_prob=0.1),
        qml.noise.insert(mixed, qml.DepolarizingChannel, 0.1),
    ]:
        with pytest.raises(ValueError, match="has noise"):
            pe.estimate_cost(ONE, DATA, ramp(3), device=device)
    clean = qml.device("qiskit.remote", wires=4, backend=GenericBackendV2(4, noise_info=False))
    with pytest.warns(UserWarning, match="submits a job for each row"):
        found = pe.estimate_cost(ONE, DATA, ramp(3), 300, device=clean)
    assert_allclose(found.value, pe.cost_qnode(ONE, DATA)(ramp(3)), atol=0.2)


def test_circuits_that_cannot_be_run_are_refused():
    measuring = pe.CustomAnsatz(lambda w, wires: [qml.RX(w[0], wires), qml.measure(wires)], 1, 1)
    with pytest.raises(ValueError, match="unitary"):
        pe.estimate_cost(measuring, DATA, [0.3])
    wide = pe.Hierarchical(40)
    with pytest.raises(MemoryError, match="fewer features or rows"):
        pe.estimate_cost(wide, random_dataset(0, 4, 40), wide.initial_weights(0))


def test_noise_is_refused():
    from qiskit_ibm_runtime.fake_provider import FakeJakartaV2

    with pytest.raises(ValueError, match="`noise`"):
        pe.estimate_cost(ONE, DATA, ramp(3), noise=pe.Depolarizing(0.99))
    with pytest.raises(ValueError, match="has noise"):
        pe.estimate_cost(
            ONE, DATA, ramp(3), device=qml.device("qiskit.remote", wires=4, backend=FakeJakartaV2())
        )
    calls, shots = amplitude._schedule(5000)
    fading = 0.5 + 0.8**calls * (np.sin(0.1 * calls) ** 2 - 0.5)
    with pytest.raises(ValueError, match="fit no cost"):
        amplitude._fit(calls, 10 * shots, np.rint(10 * shots * fading))
