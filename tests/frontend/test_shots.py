import warnings
from types import SimpleNamespace

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import ramp, random_dataset
from scipy import stats

import pqc_embed as pe

TREE = "pqc_embed.tree"
ONE = pe.Hierarchical(1)
# Rows far apart, so that a fixed number of shots per row would have too small a variance.
DATA = pe.Dataset([[0.1], [0.2], [1.5]], [0, 1, 0], [3, 1, 1])
# These tests are not about the cost of the plugin's jobs, which has a test of its own.
MANY_JOBS = pytest.mark.filterwarnings("ignore:qiskit.remote submits a job for each row")


def assert_binomial(counts, shots, p):
    edges = np.unique(stats.binom.ppf([0.1, 0.3, 0.5, 0.7, 0.9], shots, p))
    expected = np.diff([0, *stats.binom.cdf(edges, shots, p), 1]) * len(counts)
    found = np.bincount(np.searchsorted(edges, np.rint(counts)), minlength=len(expected))
    assert_allclose(counts, np.rint(counts), atol=1e-9)
    assert stats.chisquare(found, expected).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("device", "encoding", "noise"),
    [
        ("default.qubit", "mixed", None),
        ("default.qubit", "indexed", None),
        ("lightning.qubit", "mixed", pe.Depolarizing(0.8)),
        (TREE, "mixed", None),
        (TREE, "mixed", pe.Depolarizing(0.8, "gate")),
    ],
)
def test_the_sampled_cost_is_binomial(device, encoding, noise):
    exact, sampled = (
        pe.cost_qnode(ONE, DATA, "cnot", encoding, device, shots=s, noise=noise, seed=0)
        for s in (None, 40)
    )
    assert_binomial([40 * sampled([0.1, 0.2, 0.3]) for _ in range(300)], 40, exact([0.1, 0.2, 0.3]))


@pytest.mark.slow
@pytest.mark.parametrize("device", ["default.qubit", TREE])
def test_the_sampled_gradient_is_binomial(device):
    noise = pe.Depolarizing(0.98)
    exact, sampled = (
        qml.grad(pe.cost_qnode(ONE, DATA, device=device, shots=s, noise=noise, seed=0))
        for s in (None, 30)
    )
    draws = np.array([sampled(3 * ramp(3)) for _ in range(150)])
    for column, slope in zip(draws.T, exact(3 * ramp(3)), strict=True):
        assert_binomial(30 * (column + 0.5), 30, slope + 0.5)


@pytest.mark.parametrize("device", ["default.qubit", TREE])
@pytest.mark.parametrize("rows", [4, 100_000])
def test_shots_are_the_total_per_circuit(device, rows):
    cost = pe.cost_qnode(ONE, random_dataset(0, rows, 1), device=device, shots=500, seed=0)
    with qml.Tracker(cost.device) as tracker:
        qml.grad(cost)(ramp(3))
    assert tracker.totals["shots"] == 500 * (1 + 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "device",
    ["default.qubit", "default.mixed", "lightning.qubit", TREE, "qiskit.aer", "cirq.simulator"],
)
def test_seeds_repeat_a_run_but_not_a_call(device):
    def calls(seed):
        model = pe.model_qnode(ONE, device, shots=1000, seed=seed)
        return np.array([model([1, 2, 3], [[0.5]] * 3) for _ in range(2)])

    first = calls(0)
    assert_array_equal(first, calls(0))
    assert len(np.unique(first)) > 3
    exact = pe.model_qnode(ONE)([1, 2, 3], [0.5])
    assert_allclose(first, exact, atol=0.07)
    assert_allclose(pe.model_qnode(ONE, device)([1, 2, 3], [0.5]), exact, atol=1e-12)


def fake_backend():
    from qiskit_ibm_runtime.fake_provider import FakeJakartaV2

    return qml.device("qiskit.remote", wires=3, backend=FakeJakartaV2(), seed_transpiler=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "device",
    [
        "default.qubit",
        "default.mixed",
        "lightning.qubit",
        TREE,
        "qiskit.aer",
        fake_backend,
        "cirq.simulator",
    ],
)
@MANY_JOBS
def test_one_model_trains_on_seven_devices(device):
    data = pe.Dataset([[0.0], [np.pi / 2]], [0, 1])
    cost = pe.cost_qnode(
        ONE, data, device=device() if callable(device) else device, shots=400, seed=0
    )
    result = pe.train(cost, [0.9, 0.1, 0.9], learning_rate=0.25, steps=2)
    assert result.costs[0] > 0.5 > 0.3 > result.costs[-1]
    assert result.shots.sum() == pe.budget(ONE, data, shots=400, steps=2).shots == 400 * 9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "encoding", "method", "optimizer", "wires"),
    [
        ("cnot", "indexed", pe.hadamard_test, "adam", 5),
        ("squared", "mixed", "parameter-shift", "adam", 4),
        ("fredkin", "mixed", "best", "adam", 3),
        ("squared", "mixed", "spsa", "rotosolve", 4),
    ],
)
def test_budget_matches_the_run(name, encoding, method, optimizer, wires):
    plan = pe.budget(
        ONE, DATA, name, encoding, diff_method=method, shots=7, optimizer=optimizer, steps=3
    )
    device = qml.device("default.qubit", wires=plan.wires, seed=0)
    with qml.Tracker(device) as tracker:
        result = pe.train(
            pe.cost_qnode(ONE, DATA, name, encoding, device, method, 7, seed=0),
            ramp(3),
            optimizer,
            steps=3,
        )
    assert (plan.wires, plan.circuits, plan.shots) == (
        wires,
        result.circuits.sum(),
        tracker.totals["shots"],
    )


@pytest.mark.parametrize("method", [pe.hadamard_test, "spsa"])
def test_the_budget_of_a_qnode_matches_its_run_and_leaves_it_repeatable(method):
    billed, fresh = (pe.cost_qnode(ONE, DATA, diff_method=method, shots=7, seed=0) for _ in "ab")
    plan = pe.budget(billed, steps=3)
    result, expected = (pe.train(cost, ramp(3), steps=3) for cost in (billed, fresh))
    assert plan == pe.budget(ONE, DATA, diff_method=method, shots=7, steps=3)
    assert (plan.circuits, plan.shots) == (result.circuits.sum(), result.shots.sum())
    np.testing.assert_array_equal(result.weight_history, expected.weight_history)


def test_the_budget_of_a_qnode_takes_no_other_settings():
    cost = pe.cost_qnode(ONE, DATA)
    for name, value in ("data", ramp(3)), ("shots", 5), ("cost", "squared"):
        with pytest.raises(ValueError, match=f"`{name}` must be left out"):
            pe.budget(cost, **{name: value})
    with pytest.raises(TypeError, match="from `cost_qnode`"):
        pe.budget(pe.model_qnode(ONE))
    with pytest.raises(TypeError, match="`data` must be given"):
        pe.budget(ONE)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["qiskit.aer", "cirq.simulator", "cirq.mixedsimulator"])
def test_plugin_device_objects(xor, name):
    ansatz, device = pe.Hierarchical(2), qml.device(name, wires=4)
    weights = ansatz.initial_weights(0)
    exact, sampled = (
        pe.cost_qnode(ansatz, xor, device=d, shots=s) for d, s in [(TREE, None), (device, 4000)]
    )
    assert_allclose(sampled(weights), exact(weights), atol=0.05)  # Six standard errors.
    assert_allclose(qml.grad(sampled)(weights), qml.grad(exact)(weights), atol=0.05)


def remote(backend_seed=None, **options):
    from qiskit_aer import AerSimulator

    backend = AerSimulator(seed_simulator=backend_seed)
    return qml.device("qiskit.remote", wires=4, backend=backend, **options)


def aer(**options):
    return qml.device("qiskit.aer", wires=4, **options)


def with_key(name, seed, kind="PRNGKey", **options):
    import jax

    return qml.device(name, seed=getattr(jax.random, kind)(seed), **options)


def cirq_device(seed):
    import cirq

    return qml.device("cirq.simulator", wires=4, simulator=cirq.Simulator(seed=seed))


SEEDED = {
    "aer": lambda seed: aer(seed_simulator=seed),
    "aer state vector": lambda seed: aer(method="statevector", seed_simulator=seed),
    "aer backend": lambda seed: aer(backend=remote(seed).backend),
    "basicsim": lambda seed: qml.device("qiskit.basicsim", wires=4, seed_simulator=seed),
    "remote": lambda seed: remote(options={"simulator": {"seed_simulator": seed}}),
    "remote backend": remote,
    "qubit key": lambda seed: with_key("default.qubit", seed),
    "mixed key": lambda seed: with_key("default.mixed", seed, "key"),
    "lightning": lambda seed: qml.device("lightning.qubit", wires=4, seed=seed),
    "cirq": cirq_device,
}


@pytest.mark.slow
@pytest.mark.parametrize("make", SEEDED.values(), ids=SEEDED)
@MANY_JOBS
def test_a_seeded_device_object_repeats_a_run_but_not_a_call(make):
    def calls(seed):
        device = make(seed)
        first, second = (pe.model_qnode(ONE, device, shots=2000) for _ in range(2))
        with qml.Tracker(device) as tracker:
            found = np.array([model([1, 2, 3], [[0.5]] * 2) for model in (first, first, second)])
        assert tracker.totals["executions"] == 6
        return found

    found = calls(0)
    assert len(np.unique(found, axis=0)) == 3
    assert (found[:, 0] != found[:, 1]).any()
    assert_allclose(found, pe.model_qnode(ONE)([1, 2, 3], [0.5]), atol=0.06)
    assert_array_equal(found, calls(0))
    assert (found != calls(1)).any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["aer", "remote", "qubit key"])
@MANY_JOBS
def test_a_seeded_device_object_is_left_as_it_was(name):
    device = SEEDED[name](1)
    own = qml.QNode(lambda: (qml.H(0), qml.probs(wires=0))[1], device, shots=2000)
    before = own()
    cost = pe.cost_qnode(ONE, DATA, device=device, shots=100)
    assert qml.grad(cost)(ramp(3)).shape == (3,)
    assert_array_equal(own(), before)


def test_a_device_with_a_key_keeps_its_readout_error():
    device = with_key("default.mixed", 0, readout_prob=1.0)
    with pytest.raises(ValueError, match="noiseless"):
        pe.estimate_cost(ONE, DATA, ramp(3), device=device)


def noisy_state_vector():
    from qiskit_aer import noise

    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.5, 1), "ry")
    return aer(method="statevector", noise_model=model)


@pytest.mark.slow
@pytest.mark.parametrize("device", [remote, aer, noisy_state_vector, "qiskit.basicsim"])
@MANY_JOBS
def test_a_device_that_always_samples_needs_shots(device):
    cost = pe.cost_qnode(ONE, DATA, device=device() if callable(device) else device)
    with pytest.raises(ValueError, match=r"`shots` must be a number on this qiskit\.\w+ device"):
        cost(ramp(3))
    assert 0 <= qml.set_shots(cost, 10)(ramp(3)) <= 1


@pytest.mark.slow
def test_an_aer_object_with_a_state_vector_is_exact():
    cost = pe.cost_qnode(ONE, DATA, device=aer(method="statevector", seed_simulator=1))
    assert_allclose(cost(ramp(3)), pe.cost_qnode(ONE, DATA)(ramp(3)), atol=1e-12)


def test_a_plugin_that_cannot_be_seeded_says_so(monkeypatch):
    def load():
        return lambda wires: qml.devices.DefaultQubit(wires)

    monkeypatch.setitem(qml.plugin_devices, "mock.qubit", SimpleNamespace(load=load))
    with pytest.warns(UserWarning, match="`seed` cannot reach the shots of 'mock.qubit'"):
        pe.model_qnode(ONE, "mock.qubit", shots=10, seed=0)
    with warnings.catch_warnings(action="error"):
        pe.model_qnode(ONE, "mock.qubit", shots=10)
        pe.model_qnode(ONE, "mock.qubit", seed=0)


@pytest.mark.parametrize("name", ["reference.qubit", "qiskit.basicsim"])
def test_seeds_reach_other_simulators_by_name(name):
    first, second = (pe.model_qnode(ONE, name, shots=1000, seed=0) for _ in range(2))
    assert_array_equal(first([1, 2, 3], [[0.5]] * 3), second([1, 2, 3], [[0.5]] * 3))
