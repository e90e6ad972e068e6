"""The Qiskit device and `to_qiskit`, against exact simulators, on Aer and fake backends."""

import pickle
import subprocess
import sys
from unittest.mock import Mock

import numpy as np
import pennylane as qml
import pytest
import qiskit_ibm_runtime as runtime
from pennylane.exceptions import DeviceError
from qiskit import qasm3
from qiskit.primitives import BackendSamplerV2
from qiskit.quantum_info import DensityMatrix, Operator
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime.exceptions import RuntimeInvalidStateError, RuntimeJobFailureError
from qiskit_ibm_runtime.fake_provider import FakeJakartaV2
from scipy.stats import unitary_group

import pqc_embed as pe
from pqc_embed.vendors.qiskit import gates, job_packing, simulated_backend, transpiling
from pqc_embed.vendors.qiskit.simulated_backend import Simulator

NAME = "pqc_embed.qiskit"
XOR = pe.Dataset(np.pi / 2 * np.array([[0, 0], [0, 1], [1, 0], [1, 1]]), [0, 1, 1, 0])
WEIGHTS = 0.1 * np.arange(1, 10)
ROWS = np.random.default_rng(0).normal(size=(3, 4))


def sampled(circuit, shots=4000, diff_method="best", **options):
    device = qml.device(NAME, **{"seed": 0} | options)
    return qml.QNode(circuit, device, shots=shots, diff_method=diff_method)


def exact(circuit):
    return qml.QNode(circuit, qml.device("default.qubit"))


def coin(angle=np.pi / 2):
    qml.RY(angle, 0)
    return qml.sample(wires=0)


def run(device, tapes):
    tapes, join = device.preprocess_transforms()(tapes)
    return device.count_jobs(tapes)[0], join(device.execute(tapes))


def turned(angle, shots):
    return qml.tape.QuantumScript([qml.RY(angle, 0)], [qml.sample(wires=0)], shots)


def from_table(name):
    if name.startswith("Adjoint"):
        return qml.adjoint(from_table(name[8:-1]))
    kind = getattr(qml, name)
    return kind(*[0.7] * kind.num_params, wires=[2, 0, 1][: kind.num_wires])


@pytest.mark.parametrize(
    "op",
    [
        *map(from_table, gates.METHODS),
        qml.PauliRot(0.4, "YIX", [1, 2, 0]),
        qml.MultiRZ(0.4, [0, 2]),
        qml.Rot(0.1, 0.2, 0.3, 1),
        qml.QubitUnitary(unitary_group.rvs(4, random_state=0), [2, 0]),
        qml.ctrl(qml.RX(0.3, 1), [0, 2], [0, 1]),
        qml.ctrl(qml.GlobalPhase(0.3), 1),
        qml.adjoint(qml.QFT([0, 1, 2])),
        qml.evolve(qml.X(0) + qml.Z(0) @ qml.Y(1), 0.3),
    ],
    ids=lambda op: op.name,
)
def test_gates_keep_their_matrix(op):
    def circuit():
        qml.Identity([0, 1, 2])
        qml.apply(op)
        return qml.probs(0)

    found = pe.to_qiskit(exact(circuit))()
    assert qasm3.dumps(found).startswith("OPENQASM 3")
    found.remove_final_measurements()
    assert Operator(found).equiv(qml.matrix(op, wire_order=[2, 1, 0]))


@pytest.mark.parametrize(
    "embed",
    [
        lambda: qml.AmplitudeEmbedding(ROWS, ["b", 0], normalize=True),
        lambda: qml.StatePrep(ROWS + 1j * ROWS[::-1], ["b", 0], normalize=True),
        lambda: qml.StatePrep(np.eye(4)[1:], ["b", 0]),
        lambda: qml.IQPEmbedding(ROWS[:, :2], ["b", 0]),
        lambda: qml.AngleEmbedding(ROWS[:1, :2], ["b", 0]),
        lambda: qml.Rot(ROWS[:, 0], ROWS[:, 1], 0.3, "b"),
        lambda: qml.QubitUnitary(unitary_group.rvs(4, size=2, random_state=0), ["b", 0]),
        lambda: qml.BasisState([1, 0], ["b", 0]),
    ],
)
def test_rows_of_any_feature_map(embed):
    def circuit():
        embed()
        qml.RX(0.8, "b")
        qml.RY(0.5, 0)
        return qml.probs([0, "b"])

    np.testing.assert_allclose(sampled(circuit)(), exact(circuit)(), atol=0.03, strict=True)


def test_measurements_in_several_bases():
    matrix = np.array([[1, 0.5j], [-0.5j, 0]])

    def circuit():
        qml.RY(ROWS[:, 0], 0)
        qml.RX(0.9, 1)
        qml.CNOT([0, 1])
        return (
            qml.expval(0.5 * qml.X(0) @ qml.Y(1) - qml.Z(0) + 2 * qml.I(0)),
            qml.expval(qml.Hermitian(matrix, 1) + qml.Z(0)),
            qml.expval(qml.Projector([1], 1)),
            qml.expval(qml.I(0)),
            qml.var(qml.Y(1)),
            qml.var(qml.X(0) + qml.Z(0)),
            qml.probs(op=qml.X(0) @ qml.Y(1)),
            qml.probs(),
        )

    for found, expected in zip(sampled(circuit)(), exact(circuit)(), strict=True):
        np.testing.assert_allclose(found, expected, atol=0.08, strict=True)


def test_samples_counts_and_shot_vectors():
    def circuit():
        qml.X("b")
        return qml.sample(), qml.counts(), qml.sample(qml.Z("b"))

    found = sampled(circuit, [2, 3], wires=["a", "b"])()
    for n, (bits, counts, values) in zip([2, 3], found, strict=True):
        assert (bits.tolist(), counts, values.tolist()) == ([[0, 1]] * n, {"01": n}, [-1] * n)


def test_rows_of_a_circuit_without_parameters():
    tape = qml.tape.QuantumScript([qml.H(0)], [qml.sample(wires=0)], 50)
    _, (first, second, _) = run(qml.device(NAME, seed=0), [tape, tape, turned(1.0, 50)])
    assert (first != second).any()


@pytest.mark.parametrize("mcm_method", [None, "deferred", "one-shot", "tree-traversal"])
def test_a_reset_is_native(mcm_method):
    @qml.qnode(qml.device(NAME, seed=0), shots=2000, mcm_method=mcm_method)
    def circuit():
        qml.H(0)
        qml.CNOT([0, 1])
        qml.measure(0, reset=True)
        return qml.probs([0, 1])

    np.testing.assert_allclose(circuit(), [0.5, 0.5, 0, 0], atol=0.04)
    assert pe.to_qiskit(circuit)().count_ops() == {"h": 1, "cx": 1, "reset": 1, "measure": 2}


@pytest.mark.parametrize(
    ("body", "name"),
    [
        (lambda: qml.measure(0), "MidMeasure"),
        (lambda: qml.measure(0, reset=True, postselect=1), "Postselection"),
        (lambda: qml.cond(qml.measure(0, reset=True), qml.X)(1), "Conditional"),
        (lambda: qml.BitFlip(0.1, 0), "BitFlip"),
        (lambda: qml.Projector([1], 0), "Projector"),
    ],
)
def test_refused_operations(body, name):
    with pytest.raises(DeviceError, match=name):
        sampled(lambda: (body(), qml.probs(0))[1])()


def test_refused_requests():
    with pytest.raises(DeviceError, match="`shots` must be a number"):
        sampled(lambda: qml.probs(0), None)()
    with pytest.raises(DeviceError, match="mid-circuit"):
        sampled(lambda: qml.expval(qml.measure(0, reset=True)))()
    with pytest.raises(DeviceError, match="Use expval"):
        sampled(lambda: qml.purity(0))()
    with pytest.raises(DeviceError, match="at most 7 qubits on fake_jakarta, got 8"):
        sampled(lambda: qml.probs(range(8)), backend=FakeJakartaV2())()
    with pytest.raises(ValueError, match="finite, got nan"):
        sampled(coin)(np.nan)
    with pytest.raises(TypeError, match="`backend` must be"):
        qml.device(NAME, backend="aer")


BACKENDS = {
    "default": lambda: None,
    "fake": FakeJakartaV2,
    "session": lambda: runtime.Session(AerSimulator()),
    "batch": lambda: runtime.Batch(AerSimulator()),
    "runtime sampler": lambda: runtime.SamplerV2(AerSimulator()),
    "aer sampler": AerSampler,
    "qiskit sampler": lambda: BackendSamplerV2(backend=AerSimulator()),
}


@pytest.mark.slow
@pytest.mark.parametrize("make", BACKENDS.values(), ids=BACKENDS)
def test_noise_is_fresh_independent_and_repeatable(make):
    rng = np.random.default_rng(0)
    device, state = qml.device(NAME, backend=make(), seed=rng), rng.bit_generator.state
    tapes = [turned(np.pi / 2, shots) for shots in (200, 200, 201)]
    first, second = run(device, tapes)[1], run(device, tapes)[1]
    rng.bit_generator.state = state
    np.testing.assert_equal(run(device, tapes)[1], first)
    correlations = np.corrcoef([each[:200, 0] for each in (*first, *second)])
    assert np.abs(correlations - np.eye(6)).max() < 0.3


def test_a_sampler_with_a_seed_keeps_it_and_gives_fresh_noise():
    sampler = runtime.SamplerV2(AerSimulator(), {"simulator": {"seed_simulator": 5}})
    one, other = (sampled(coin, 50, backend=sampler, seed=None) for _ in range(2))
    first = one()
    assert (first == other()).all() and (first != one()).any()
    assert sampler.options.simulator.seed_simulator == 5


def test_one_job_and_one_transpilation(mocker):
    sent, converted = mocker.spy(Simulator, "run"), mocker.spy(transpiling, "convert")
    device = qml.device(NAME, backend=FakeJakartaV2(), seed=0)
    tapes = [turned(np.zeros(3), 10), turned(np.pi, 10), turned(np.ones(2), 20)]
    assert run(device, tapes)[0] == run(device, tapes[::-1])[0] == 1
    assert (sent.call_count, converted.call_count) == (2, 1)
    pubs = sent.call_args_list[0].args[1]
    assert [(len(values), shots) for _, values, shots in pubs] == [(4, 10), (4, 10)]
    assert (
        "delay" not in pubs[0][0].circuit.count_ops()
    )  # One qubit never waits, and the others are idle.


@pytest.mark.slow
@pytest.mark.parametrize("shots", [1, 1500])
def test_a_fake_backend_has_the_noise_that_runtime_gives_it(shots):
    def circuit(angles):
        qml.RX(angles, 0)
        for _ in range(12):
            qml.CNOT([0, 1])
            qml.RX(angles - np.pi, 1)
        return qml.expval(qml.Z(0) @ qml.Z(1))

    ours = sampled(circuit, shots, backend=FakeJakartaV2())(np.full(1500 // shots, np.pi)).mean()
    theirs = sampled(circuit, 3000, backend=runtime.SamplerV2(FakeJakartaV2()))(np.pi)
    assert theirs > -0.9
    assert ours == pytest.approx(theirs, abs=0.06)


def test_idle_qubits_decay():
    def circuit(resets):
        qml.X(1)
        qml.CNOT([1, 0])
        for _ in range(resets):
            qml.measure(0, reset=True)
            qml.X(0)
        qml.CZ([0, 1])
        return qml.probs(1)

    qnode = sampled(circuit, 1000, backend=FakeJakartaV2())
    assert qnode(20)[1] < qnode(0)[1] - 0.2


def test_jobs_split_at_the_limits(mocker):
    mocker.patch.object(job_packing, "MAX_EXECUTIONS", 100)
    sent = mocker.spy(Simulator, "run")
    tapes = [turned(np.pi * np.array([0, 1, 1, 0, 1]), 30), turned(np.pi, 240)]
    count, (rows, long) = run(qml.device(NAME, seed=0), tapes)
    sizes = [sum(len(v) * n for _, v, n in call.args[1]) for call in sent.call_args_list]
    assert count == len(sizes) and max(sizes) <= 100 and sum(sizes) == 390
    assert rows.sum(axis=(1, 2)).tolist() == [0, 30, 30, 0, 30] and long.sum() == 240


@pytest.mark.parametrize("name", ["max_shots", "MAX_SHOTS"])
def test_shots_beyond_a_backends_limit_become_repeats(name):
    (job,) = job_packing.pack(
        [job_packing.Demand(1, 50)], Mock([name], **{name: 20}, max_circuits=5)
    )
    assert ([len(piece.shots) for piece in job.pieces], job.shots) == ([20, 20, 10], 10)


@pytest.mark.parametrize("seed", range(20))
def test_packing_gives_every_row_its_shots_within_every_limit(seed, mocker):
    rng = np.random.default_rng(seed)
    executions, instructions, circuits = rng.integers([50, 200, 2], [500, 2000, 40]).tolist()
    mocker.patch.multiple(
        job_packing, MAX_EXECUTIONS=executions, MAX_INSTRUCTIONS=instructions, MAX_REPEATS=30
    )
    demands = [job_packing.Demand(*row) for row in rng.integers(1, [9, 150, 90], (3, 3)).tolist()]
    served = [np.zeros(each[:2], int) for each in demands]
    for job in job_packing.pack(demands, Mock([], max_circuits=circuits)):
        runs = np.zeros(len(demands), int)
        for group, rows, shots in job.pieces:
            assert len(shots) % job.shots == 0
            served[group][np.ix_(rows, shots)] += 1
            runs[group] += len(rows) * len(shots) // job.shots
        assert 0 < runs.sum() <= circuits and runs.sum() * job.shots <= executions
        assert runs @ [each.instructions for each in demands] <= instructions
    assert all((each == 1).all() for each in served)


@pytest.mark.parametrize("error", [RuntimeJobFailureError, RuntimeInvalidStateError])
def test_a_failed_job_names_its_id(mocker, error):
    job = Mock(job_id=lambda: "d3adb33f", result=Mock(side_effect=error("no luck")))
    mocker.patch.object(runtime.SamplerV2, "run", return_value=job)
    with pytest.raises(DeviceError, match=r"Job d3adb33f on fake_jakarta.*no luck"):
        sampled(coin, backend=runtime.SamplerV2(FakeJakartaV2()))()


@pytest.mark.parametrize("backend", ["default", "fake", "runtime sampler"])
def test_pickle(backend):
    qnode = sampled(coin, 30, backend=BACKENDS[backend]())
    qnode()
    twin = qml.QNode(coin, pickle.loads(pickle.dumps(qnode.device)), shots=30)
    assert (twin() == qnode()).all()


def derivative(function, at, interface):
    if interface == "autograd":
        return qml.grad(function)(qml.numpy.array(at))
    if interface == "torch":
        torch = pytest.importorskip("torch")
        return torch.autograd.functional.jacobian(function, torch.tensor(at)).numpy()
    jax = pytest.importorskip("jax")
    gradient = jax.grad(function)
    return (jax.jit(gradient) if interface == "jit" else gradient)(jax.numpy.array(at))


@pytest.mark.slow
@pytest.mark.parametrize("interface", ["autograd", "jax", "jit", "torch"])
@pytest.mark.parametrize("method", ["parameter-shift", pe.hadamard_test])
def test_gradients(method, interface):
    def circuit(t):
        qml.RY(t[0], 0)
        qml.CRX(t[1], [0, 1])
        if method == "parameter-shift":
            qml.measure(0, reset=True)
        return qml.expval(qml.Z(1))

    at = np.array([1.2, 0.9])  # <Z> = 1 - sin^2(a / 2) (1 - cos b)
    expected = [-np.sin(1.2) / 2 * (1 - np.cos(0.9)), -(np.sin(0.6) ** 2) * np.sin(0.9)]
    found = derivative(sampled(circuit, diff_method=method), at, interface)
    np.testing.assert_allclose(found, expected, atol=0.04)


def test_parameter_shift_takes_no_finite_differences():
    def circuit(t):
        qml.StatePrep(qml.math.stack([qml.math.cos(t[0]), qml.math.sin(t[0])]), 0)
        qml.RY(t[1], 0)
        return qml.var(qml.X(0) + 0.5 * qml.Z(0))

    at = np.array([0.3, 1.4])
    found, expected = (derivative(f(circuit), at, "autograd") for f in (sampled, exact))
    np.testing.assert_allclose(found, expected, atol=0.15)

    def without_rule(t):
        qml.BlockEncode(qml.math.diag(t[:2] / 3), [0, 1])
        return qml.expval(qml.Z(0))

    with pytest.raises(DeviceError, match="parameter of BlockEncode"):
        derivative(sampled(without_rule), np.ones(3), "autograd")


@pytest.mark.parametrize("encoding", ["mixed", "indexed"])
def test_cost(encoding):
    cost = pe.cost_qnode(pe.Hierarchical(2), XOR, "cnot", encoding, NAME, shots=4000, seed=0)
    assert cost(WEIGHTS) == pytest.approx(0.7699411161, abs=0.025)


def chance_of_one(circuit):
    (qubit,) = circuit.data[-1].qubits
    state = DensityMatrix(circuit.remove_final_measurements(inplace=False))
    return state.probabilities([circuit.find_bit(qubit).index])[1]


@pytest.mark.parametrize("reuse", [False, True])
@pytest.mark.parametrize(("cost", "expected"), [("cnot", 0.7699411161), ("fredkin", 0.384970558)])
def test_export_of_a_cost_has_the_row_as_parameters(cost, expected, reuse):
    qnode = pe.cost_qnode(pe.Hierarchical(2), XOR, cost, device=NAME, shots=1, reuse=reuse)
    circuit = pe.to_qiskit(qnode)(WEIGHTS)
    assert "input float" in qasm3.dumps(circuit)
    rows = np.c_[2 * XOR.angles, np.pi * XOR.labels]
    found = np.mean([chance_of_one(circuit.assign_parameters(row)) for row in rows])
    assert found == pytest.approx(expected, abs=1e-8)


def test_export_of_a_model_with_reuse():
    ansatz, row = pe.Hierarchical(8), np.linspace(0, 1.5, 8)
    weights = ansatz.initial_weights(0)
    circuit = pe.to_qiskit(pe.model_qnode(ansatz, NAME, shots=1, reuse=True))(weights, row)
    assert circuit.num_qubits == 4 and "reset" in qasm3.dumps(circuit)
    assert chance_of_one(circuit) == pytest.approx(float(pe.model_qnode(ansatz)(weights, row)))


def test_export_refuses_noise_and_batches():
    with pytest.raises(ValueError, match="no noise"):
        pe.to_qiskit(pe.model_qnode(pe.Hierarchical(2), noise=pe.Depolarizing(0.9)))
    with pytest.raises(ValueError, match="batch of 4"):
        pe.to_qiskit(pe.model_qnode(pe.Hierarchical(2)))(WEIGHTS, XOR.angles)


@pytest.mark.slow
def test_without_qiskit():
    script = """
import sys
sys.modules.update(dict.fromkeys(["qiskit", "qiskit_aer", "iqm", "qiskit_aqt_provider"]))
import pennylane as qml, pqc_embed as pe
for ask in (
    lambda: qml.device("pqc_embed.qiskit"),
    lambda: pe.model_qnode(pe.Hierarchical(2), "pqc_embed.qiskit", shots=1),
    lambda: pe.to_qiskit(pe.model_qnode(pe.Hierarchical(2))),
):
    try:
        ask()
    except Exception as error:
        print(error)
"""
    output = subprocess.run([sys.executable, "-Pc", script], capture_output=True, check=True).stdout
    assert output.count(b"pip install 'pqc_embed[ibm]'") == 3


@pytest.mark.parametrize(
    "observable",
    [
        qml.H(0),
        qml.H(0) + qml.Z(1),
        qml.X(0) @ qml.X(1) + qml.Z(0) + 2 * qml.I(0),
        qml.Hermitian(np.ones((2, 2)), 0),
        qml.SparseHamiltonian((qml.X(0) + qml.Z(0)).sparse_matrix(), 0),
    ],
    ids=["Hadamard", "sum with a Hadamard", "Pauli sum", "Hermitian", "sparse"],
)
def test_max_shots_counts_the_shots_that_are_sent(observable, mocker):
    @qml.qnode(qml.device(NAME, seed=0), shots=10)
    def energy(w):
        qml.RY(w[0], 0)
        qml.CNOT([0, 1])
        return qml.expval(observable)

    sent = mocker.spy(Simulator, "run")
    result = pe.train(energy, [0.3], steps=1, max_shots=1000, progress=False)
    pubs = [pub for call in sent.call_args_list for pub in call.args[1]]
    assert result.shots.sum() == sum(len(values) * shots for _, values, shots in pubs)


@pytest.mark.parametrize("seed", range(4))
def test_rows_that_aer_sets_up_together_get_the_shots_of_separate_ones(seed, mocker):
    rng = np.random.default_rng(seed)
    tapes = []
    for rows in 1, 2, 5:
        a, b, c = rng.integers(8, size=(3, rows)) * np.pi / 4
        ops = [qml.RY(a, 0), qml.H(1), qml.IsingZZ(b, [0, 1]), qml.PhaseShift(c, 1), qml.RX(1, 1)]
        tapes.append(qml.tape.QuantumScript(ops[: 2 + rows], [qml.sample()], shots=50))
    sent = mocker.spy(AerSimulator, "run")
    together = qml.execute(tapes, qml.device(NAME, seed=seed))
    assert sent.call_args.kwargs["runtime_parameter_bind_enable"]
    mocker.patch.object(simulated_backend, "_is_state_vector_of_angles", return_value=False)
    apart = qml.execute(tapes, qml.device(NAME, seed=seed))
    assert all(map(np.array_equal, together, apart))
