"""Inputs just past the small cases, each with its right value or a clear refusal."""

import copy
import io
import sys
import types
from itertools import pairwise

import numpy as np
import pennylane as qml
import pytest
import torch
from numpy.testing import assert_allclose
from pennylane.exceptions import DeviceError
from reference import random_dataset

import pqc_embed as pe

TREE = "pqc_embed.tree"


def rows_for(n_rows, n_qubits):
    return np.random.default_rng(0).uniform(0, np.pi / 2, (n_rows, n_qubits))


def test_twelve_wires_on_the_default_device():
    ansatz = pe.Hierarchical(12)
    found = pe.model_qnode(ansatz)(ansatz.initial_weights(0), rows_for(2, 12))
    assert_allclose(found, [0.4723, 0.4916], atol=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("n_qubits", "n_rows"), [(11, 3), (12, 3), (13, 2), (14, 2)])
def test_wide_batches_have_the_values_and_gradients_of_the_tree_device(n_qubits, n_rows):
    ansatz, rows = pe.Hierarchical(n_qubits, block="general"), rows_for(n_rows, n_qubits)
    weights = ansatz.initial_weights(0)
    ours, theirs = (pe.model_qnode(ansatz, device) for device in ("default.qubit", TREE))
    assert_allclose(ours(weights, rows), theirs(weights, rows), atol=1e-12, strict=True)
    found, expected = (qml.grad(lambda w, f=f: f(w, rows).sum())(weights) for f in (ours, theirs))
    assert_allclose(found, expected, atol=1e-12)


def test_the_squared_cost_of_five_features():
    ansatz, data = pe.Hierarchical(5), random_dataset(0, 2, 5)
    weights = ansatz.initial_weights(0)
    errors = pe.model_qnode(ansatz)(weights, data.angles) - data.labels
    found = pe.cost_qnode(ansatz, data, "squared", diff_method="best")(weights)
    assert found == pytest.approx(data.sample_weight @ errors**2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The cost had not levelled off")
def test_the_classifier_fits_five_features_on_default_qubit():
    X, y = rows_for(6, 5), [0, 1] * 3
    options = {"qubits_per_feature": 1, "max_iter": 2, "random_state": 0}
    ours, theirs = (pe.EmbeddedClassifier(device=d, **options) for d in ("default.qubit", TREE))
    assert_allclose(ours.fit(X, y).predict_proba(X), theirs.fit(X, y).predict_proba(X), atol=1e-6)


def test_the_ancilla_of_an_applied_transform_may_be_the_twelfth_wire():
    rows = rows_for(2, 11)

    @qml.qnode(qml.device("default.qubit"))
    def parity(t):
        qml.AngleEmbedding(rows, range(11), rotation="Y")
        qml.RY(t, 10)
        for wire in range(10):
            qml.CNOT([wire, 10])
        return qml.expval(qml.Z(10))

    expected = -np.cos(rows[:, :10]).prod(axis=1) * np.sin(rows[:, 10] + 0.3)
    assert_allclose(pe.hadamard_test(parity)(qml.numpy.array(0.3)), expected, strict=False)


def test_a_wide_feature_map_with_a_constant_of_pennylanes_numpy():
    def feature_map(row, wires):
        for turn in qml.numpy.array(0.3, requires_grad=False), 0.2:
            qml.RX(turn, wires[0])
            qml.AngleEmbedding(row, wires, rotation="Y")
            qml.CZ(wires[:2])
        for pair in pairwise(wires[1:]):
            qml.CZ(pair)

    rows = 0.2 * rows_for(2, 12)
    tapes = [qml.tape.make_qscript(feature_map)(row, list(range(12))) for row in rows]
    a, b = qml.execute(
        [t.copy(measurements=[qml.state()]) for t in tapes], qml.device("default.qubit")
    )
    expected = (1 - np.sqrt(1 - abs(np.vdot(a, b)) ** 2)) / 2
    data = pe.Dataset(rows, [0, 1], feature_map=feature_map)
    assert pe.cost_floor(data) == pytest.approx(expected)


class Faulty(qml.devices.DefaultQubit):
    name = "faulty.qubit"

    def __init__(self, spoil):
        super().__init__()
        self.spoil = spoil

    def execute(self, circuits, execution_config=None):
        return tuple(map(self.spoil, super().execute(circuits, execution_config)))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda z: z + 3, r"faulty.qubit must return probabilities in \[0, 1\], got -1"),
        (lambda z: np.outer(z, z), r"faulty.qubit must return a result of shape \(2,\).*\(2, 2\)"),
    ],
)
def test_an_impossible_result_names_the_device(spoil, message):
    ansatz, data = pe.Hierarchical(2), random_dataset(0, 2, 2)
    with pytest.raises(DeviceError, match=message):
        pe.model_qnode(ansatz, Faulty(spoil))(np.ones(9), data.angles)
    with pytest.raises(DeviceError, match=message):
        pe.cost_qnode(ansatz, data, device=Faulty(spoil))(np.ones(9))


def test_a_noise_model_that_matches_no_gate_warns():
    model = qml.NoiseModel({qml.noise.op_eq(qml.SX): qml.noise.partial_wires(qml.BitFlip, 0.3)})
    with pytest.warns(UserWarning, match=r"No rule of `noise` matches a gate.*\(RX, RZ\)"):
        pe.model_qnode(pe.Hierarchical(1), TREE, noise=model)(np.ones(3), [0.1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Readout errors are not supported")
def test_qiskits_noise_models_say_how_to_get_a_backends_noise():
    from qiskit_aer.noise import NoiseModel
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    aer = NoiseModel.from_backend(FakeManilaV2())
    for noise, error in (aer, TypeError), (qml.from_qiskit_noise(aer), ValueError):
        with pytest.raises(error, match="pass the backend as `device`"):
            pe.model_qnode(pe.Hierarchical(2), TREE, noise=noise)(np.ones(9), [0.1, 0.2])


def from_a_file(path, monkeypatch):
    name = str(path / "angle.npy")
    return lambda w, on: (qml.RY(w[0], on), qml.RY(np.load(name), on)), lambda t: np.save(name, t)


def from_an_attribute(path, monkeypatch):
    def circuit(w, on):
        qml.RY(w[0], on)
        qml.RY(circuit.angle, on)

    return circuit, lambda t: setattr(circuit, "angle", t)


def from_an_import(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "my_settings", module := types.ModuleType("my_settings"))

    def circuit(w, on):
        import my_settings

        qml.RY(w[0], on)
        qml.RY(my_settings.angle, on)

    return circuit, lambda t: setattr(module, "angle", t)


@pytest.mark.parametrize("source", [from_a_file, from_an_attribute, from_an_import])
def test_a_new_qnode_sees_the_function_as_it_is_now(source, tmp_path, monkeypatch):
    function, set_angle = source(tmp_path, monkeypatch)

    def circuit(w, on):
        function(w, on)

    ansatz, plain = pe.CustomAnsatz(circuit, 1, 1), pe.Hierarchical(1)
    uploads = pe.CustomAnsatz(lambda w, row, on: circuit(w, on), 1, 1, reupload=True)

    def own():
        ansatz([0.2])
        return qml.probs(0)

    for angle in 0.5, 1.5:
        set_angle(angle)
        found = [
            pe.model_qnode(ansatz, TREE)([0.2], [0.0]),
            pe.cost_qnode(ansatz, pe.Dataset([[0.0]], [0]))([0.2]),
            pe.model_qnode(uploads)([0.2], [0.0]),
            pe.model_qnode(plain, feature_map=circuit)([0, 0, 0], [0.2]),
            pe.cost_qnode(plain, pe.Dataset([[0.2]], [0], feature_map=circuit))([0, 0, 0]),
            qml.QNode(own, qml.device(TREE))()[1],
        ]
        assert_allclose(found, np.sin((0.2 + angle) / 2) ** 2)


def test_a_live_qnode_watches_a_functions_attributes():
    function, set_angle = from_an_attribute(None, None)
    model = pe.model_qnode(pe.CustomAnsatz(function, 1, 1), TREE)
    for angle in 0.5, 1.5:
        set_angle(angle)
        assert model([0.2], [0.0]) == pytest.approx(np.sin((0.2 + angle) / 2) ** 2)


def differences(finish):
    """Return a user's central difference, whose list of derivatives goes through `finish`."""

    @qml.transform
    def central(tape):
        tapes = [
            tape.bind_new_parameters([value + h], [index])
            for index, value in zip(tape.trainable_params, tape.get_parameters(), strict=True)
            for h in (1e-5, -1e-5)
        ]
        pairs = range(0, len(tapes), 2)
        return tapes, lambda r: finish([(r[k] - r[k + 1]) / 2e-5 for k in pairs])

    return central


def with_a_state(w, wires):
    qml.StatePrep(qml.math.stack([qml.math.cos(w[0]), qml.math.sin(w[0])]), wires[0])
    qml.StronglyEntanglingLayers(w[1:].reshape(1, 2, 3), wires)


@pytest.mark.slow
@pytest.mark.parametrize("device", ["default.qubit", TREE])
@pytest.mark.parametrize("finish", [tuple, list, np.array])
@pytest.mark.parametrize(
    "ansatz",
    [pe.Hierarchical(2), pe.Hierarchical(1, votes=3), pe.CustomAnsatz(with_a_state, 2, 7)],
    ids=["tree", "votes", "state"],
)
def test_a_users_own_transform_gets_scalar_parameters(ansatz, finish, device):
    data, weights = random_dataset(0, 3, ansatz.n_qubits), ansatz.initial_weights(0)
    costs = (
        pe.cost_qnode(ansatz, data, device=device, diff_method=m)
        for m in (differences(finish), "best")
    )
    assert_allclose(*(np.array(qml.grad(cost)(weights)) for cost in costs), atol=1e-8, strict=True)


@pytest.mark.slow
def test_a_users_own_transform_takes_a_batch_of_rows():
    ansatz, rows = pe.Hierarchical(2), qml.numpy.array(rows_for(3, 2))
    models = (pe.model_qnode(ansatz, diff_method=m) for m in (differences(tuple), "best"))
    ours, theirs = (qml.jacobian(model)(ansatz.initial_weights(0), rows) for model in models)
    for found, expected in zip(ours, theirs, strict=True):
        assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("finish", [sum, lambda d: d[:-1], lambda d: [np.ones(2)] * len(d)])
def test_a_gradient_of_the_wrong_shape_is_refused(finish, xor):
    cost = pe.cost_qnode(pe.Hierarchical(2), xor, diff_method=differences(finish))
    with pytest.raises(ValueError, match=r"`diff_method` must return .* but central returned"):
        pe.train(cost, np.ones(9), steps=1, progress=False)


def energy(w):
    qml.RY(w[0], 0)
    qml.CRX(w[1], [0, 1])
    return qml.expval(qml.Z(1))


@pytest.mark.filterwarnings("error:step_and_cost")
@pytest.mark.parametrize("blocking", [True, False])
def test_qnspsa_pays_for_what_the_tracker_sees(blocking):
    cost = qml.QNode(energy, qml.device("default.qubit", seed=0), shots=100)
    optimizer = qml.QNSPSAOptimizer(blocking=blocking, seed=0)
    with qml.Tracker(cost.device) as tracker:
        result = pe.train(cost, [0.5, 1.0], optimizer, steps=1, progress=False)
    # The cost twice, two circuits for the gradient, four for the metric and two for blocking.
    circuits = 8 + 2 * blocking
    assert result.circuits.sum() == tracker.totals["executions"] == circuits
    assert result.shots.sum() == tracker.totals["shots"] == 100 * circuits


def test_a_tape_that_was_preprocessed_gets_its_noise_once(xor):
    cost = pe.cost_qnode(pe.Hierarchical(2), xor, device=TREE, noise=pe.Depolarizing(0.9, "gate"))
    tape, program = cost.construct((np.ones(9),), {}), cost.device.preprocess_transforms()
    (found,) = qml.execute([tape], cost.device, transform_program=program)
    assert found == pytest.approx(float(cost(np.ones(9))))


def network(device, feature_map=qml.AngleEmbedding, diff_method="best"):
    torch.manual_seed(0)
    ansatz = pe.Hierarchical(2)
    model = pe.model_qnode(ansatz, device, feature_map=feature_map, diff_method=diff_method)
    layer = qml.qnn.TorchLayer(model, {"weights": ansatz.n_weights})
    return torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.Sigmoid(), layer)


@pytest.mark.slow
@pytest.mark.parametrize("feature_map", [None, qml.AngleEmbedding])
@pytest.mark.parametrize("device", [TREE, "default.qubit", "lightning.qubit"])
def test_a_network_can_be_copied_and_saved_after_a_backward_pass(device, feature_map):
    first, inputs = network(device, feature_map), torch.rand(4, 3)
    first(inputs).sum().backward()
    torch.save(first, file := io.BytesIO())
    copies = copy.deepcopy(first), torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    expected = first(inputs).detach()
    torch.optim.SGD(first.parameters(), lr=1).step()
    assert not torch.allclose(first(inputs), expected)
    for twin in copies:
        assert torch.allclose(twin(inputs), expected)


@pytest.mark.slow
@pytest.mark.parametrize("diff_method", ["best", pe.hadamard_test])
@pytest.mark.parametrize("feature_map", [None, qml.AngleEmbedding])
@pytest.mark.parametrize("device", [TREE, "default.qubit"])
def test_autocast(device, feature_map, diff_method):
    found = []
    for enabled in True, False:
        model, inputs = network(device, feature_map, diff_method), torch.rand(4, 3)
        with torch.autocast("cpu", enabled=enabled):
            outputs = model(inputs)
        outputs.sum().backward()
        found.append(torch.cat([outputs.detach().float(), model[2].weights.grad]))
    assert_allclose(*found, atol=0.05)  # BFloat16 has three digits.


@pytest.mark.parametrize("diff_method", ["best", "parameter-shift", pe.hadamard_test])
@pytest.mark.parametrize("wires", [None, 3])
def test_all_probabilities_after_a_reset(wires, diff_method):
    @qml.qnode(qml.device(TREE, wires=wires), diff_method=diff_method)
    def circuit(t):
        qml.RY(t, 0)
        qml.CNOT([0, 1])
        qml.measure(0, reset=True)
        return qml.probs()

    t, step = qml.numpy.array(0.8), 2 if wires else 1
    expected, slope = np.zeros((2, 4 * step))
    expected[[0, step]] = np.cos(0.4) ** 2, np.sin(0.4) ** 2
    slope[[0, step]] = -np.sin(0.8) / 2, np.sin(0.8) / 2
    assert_allclose(circuit(t), expected, atol=1e-12)
    assert_allclose(qml.jacobian(circuit)(t), slope, atol=1e-12)


def test_all_samples_after_a_measurement_that_is_read():
    @qml.qnode(qml.device(TREE, seed=0), shots=5)
    def circuit():
        qml.X(0)
        qml.cond(qml.measure(0, reset=True), qml.X)(1)
        return qml.sample(), qml.counts(), qml.probs()

    samples, counts, probabilities = circuit()
    assert (samples.tolist(), counts) == ([[0, 1]] * 5, {"01": 5})
    assert probabilities.tolist() == [0, 1, 0, 0]


@pytest.mark.parametrize("make", [qml.numpy.array, lambda x: torch.tensor(x, requires_grad=True)])
@pytest.mark.parametrize("dense", [False, True])
def test_an_applied_transform_differentiates_an_observable(dense, make):
    @qml.qnode(qml.device("default.qubit"))
    def circuit(x):
        qml.RY(x[0], 0)
        if dense:
            matrix = qml.math.convert_like(np.array([[0, 1 + 0j], [1, 0]]), x)
            return qml.expval(qml.Hermitian(x[1] * matrix, 0))
        return qml.expval(qml.Hamiltonian(x[1:], [qml.X(0), qml.I(0)]))

    found = qml.math.unwrap([pe.hadamard_test(circuit)(make(np.array([0.3, 0.4, 0.5])))])[0]
    assert_allclose(found, [0.4 * np.cos(0.3), np.sin(0.3), not dense], atol=1e-12)


def test_one_row_keeps_its_axis_on_lightning():
    model = pe.model_qnode(pe.Hierarchical(1), "lightning.qubit")
    assert_allclose(model(np.zeros(3), [[0.5]]), np.sin([0.5]) ** 2, strict=True)


def test_an_applied_transform_takes_a_variance_that_one_parameter_does_not_reach():
    @qml.qnode(qml.device("default.qubit"))
    def circuit(x):
        qml.RY(x[0], 0)
        qml.RY(x[1], 1)
        return qml.var(qml.Z(0))

    found = pe.hadamard_test(circuit)(torch.tensor([0.3, 0.4], dtype=float, requires_grad=True))
    assert_allclose(found.detach(), [np.sin(0.6), 0], atol=1e-12)


def test_an_applied_transform_refuses_a_parameter_that_has_lost_its_mark():
    @qml.qnode(qml.device("default.qubit"), diff_method=pe.hadamard_test)
    def circuit(x):
        qml.AmplitudeEmbedding(x[:3], [0, 1], pad_with=0, normalize=True)
        qml.RY(x[3], 0)
        return qml.expval(qml.Z(0))

    x = qml.numpy.array([0.3, 0.4, 0.5, 0.6])
    with pytest.raises(ValueError, match=r"cannot differentiate.*Use diff_method=hadamard_test"):
        pe.hadamard_test(circuit)(x)
    steps = 1e-6 * np.eye(4)
    expected = [(circuit(x + step) - circuit(x - step)) / 2e-6 for step in steps]
    assert_allclose(qml.jacobian(circuit)(x), expected, atol=1e-7)


@pytest.mark.parametrize("n_wires", [2, 9])
def test_an_evolution_that_is_too_wide_to_diagonalise_is_right_or_refused(n_wires):
    def gates(w, wires):
        qml.evolve(qml.prod(*map(qml.Z, wires)) + qml.X(wires[-1]), w[0])

    @qml.qnode(qml.device("default.qubit"), diff_method=pe.hadamard_test)
    def circuit(w):
        gates(w, range(n_wires))
        return qml.expval(qml.Z(n_wires - 1))

    # The two terms anticommute, so <Z> = cos^2(sqrt(2) t).
    w, slope = qml.numpy.array([0.7]), -(2**0.5) * np.sin(2 * 2**0.5 * 0.7)
    assert_allclose(qml.grad(circuit)(w), [slope], atol=1e-10)
    if n_wires <= 8:
        assert_allclose(pe.hadamard_test(circuit)(w), [slope], atol=1e-10)
    else:
        with pytest.raises(ValueError, match="hadamard_test cannot differentiate"):
            pe.hadamard_test(circuit)(w)


def test_backpropagation_through_a_wide_evolution_has_its_value_and_a_refusal():
    def gates(w, wires):
        qml.evolve(qml.prod(*map(qml.Z, wires)) + qml.X(wires[-1]), w[0])

    model = pe.model_qnode(pe.CustomAnsatz(gates, 9, 1, 8), diff_method="backprop")
    w, row = qml.numpy.array([0.7]), np.zeros(9)
    assert_allclose(model(w, row), np.sin(2**0.5 * 0.7) ** 2 / 2, atol=1e-10)
    with pytest.raises(ValueError, match="A trainable gate must have a derivative"):
        qml.grad(lambda w: model(w, row))(w)


def test_a_trainable_phase_on_no_wires_under_noise_on_lightning():
    def gates(w, wires):
        qml.RY(w[0], wires[0])
        qml.pow(qml.GlobalPhase(w[1]), -1)

    noise, w = pe.Depolarizing(0.9), qml.numpy.array([0.7, 0.3])
    ansatz = pe.CustomAnsatz(gates, 1, 2, 0)
    model = pe.model_qnode(ansatz, "lightning.qubit", noise=noise, diff_method="parameter-shift")
    # Register noise counts the power as a gate, so <Z> = lam^2 cos(w0).
    assert_allclose(model(w, [0.0]), (1 - 0.81 * np.cos(0.7)) / 2, atol=1e-10)
    slope = qml.grad(lambda w: model(w, [0.0]))(w)
    assert_allclose(slope, [0.81 * np.sin(0.7) / 2, 0], atol=1e-10)
