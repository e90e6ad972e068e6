import pickle

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from reference import IRIS_GRADIENT, iris_gates, noisy_reading, ramp, random_dataset

import pqc_embed as pe

DEVICES = ["default.qubit", "default.mixed", "lightning.qubit", "pqc_embed.tree"]


@pytest.mark.slow
@pytest.mark.parametrize("device", DEVICES)
def test_reference_values(device, xor, iris):
    assert_allclose(
        pe.cost_qnode(pe.Hierarchical(2), xor, device=device)(ramp(9)), 0.7699411161, 0, 1e-9
    )
    values = {"cnot": 0.5031490604, "fredkin": 0.2515745302, "squared": 0.3111786907}
    for cost, value in list(values.items())[: 2 if device == "default.mixed" else 3]:
        assert_allclose(
            pe.cost_qnode(pe.Hierarchical(4), iris, cost, device=device)(ramp(21)), value, 0, 1e-9
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("device", "method"),
    [
        *(("default.qubit", m) for m in (pe.hadamard_test, "parameter-shift", "best", "hadamard")),
        ("default.qubit", qml.gradients.hadamard_grad),
        ("lightning.qubit", "adjoint"),
    ],
)
def test_reference_gradient(device, method, iris):
    cost = pe.cost_qnode(pe.Hierarchical(4), iris, device=device, diff_method=method)
    assert_allclose(
        qml.grad(cost)(ramp(21))[list(IRIS_GRADIENT)], list(IRIS_GRADIENT.values()), 0, 1e-9
    )


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("rows", [1, 2, 3, 4])
def test_model_matches_a_density_matrix(device, rows):
    angles = random_dataset(rows, rows, 4).angles
    expected = [noisy_reading(iris_gates(ramp(21)), row[None], [1], 2) for row in angles]
    model = pe.model_qnode(pe.Hierarchical(4), device)
    assert_allclose(model(ramp(21), angles), expected, atol=1e-12, strict=True)
    assert_allclose(model(ramp(21), angles[0]), expected[0], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("cost", ["cnot", "fredkin", "squared"])
@pytest.mark.parametrize("rows", [1, 4, 7])
def test_encodings(cost, rows):
    data, ansatz = random_dataset(0, rows, 2), pe.Hierarchical(2)
    error = np.abs(pe.model_qnode(ansatz)(ramp(9), data.angles) - data.labels)
    expected = data.sample_weight @ {"cnot": error, "fredkin": error / 2, "squared": error**2}[cost]
    mixed, indexed, unindexed = (
        pe.cost_qnode(ansatz, data, cost, each) for each in ("mixed", "indexed", "unindexed")
    )
    assert_allclose([mixed(ramp(9)), indexed(ramp(9))], expected, 0, 1e-10)
    assert_allclose(qml.grad(indexed)(ramp(9)), qml.grad(mixed)(ramp(9)), 0, 1e-10)
    assert (abs(unindexed(ramp(9)) - expected) > 1e-3) == (rows > 1)


def test_the_index_register_is_prepared_by_elementary_gates(iris):
    cost = pe.cost_qnode(pe.Hierarchical(4), iris, encoding="indexed")
    elementary = qml.transforms.decompose(
        cost, gate_set={"RX", "RY", "RZ", "CNOT", "H", "S", "Adjoint(S)"}
    )
    assert_allclose(elementary(np.array(ramp(21))), 0.5031490604, 0, 1e-9)


def test_fredkin_takes_continuous_labels():
    data = random_dataset(1, 5, 1, binary=False)
    expected = data.sample_weight @ np.sin(data.angles[:, 0] - np.pi / 2 * data.labels) ** 2 / 2
    assert_allclose(pe.cost_qnode(pe.Hierarchical(1), data, "fredkin")([0, 0, 0]), expected)


@pytest.mark.slow
def test_rows_beyond_one_batch(monkeypatch):
    data, ansatz = random_dataset(0, 7, 2), pe.Hierarchical(2)
    cost, model = pe.cost_qnode(ansatz, data, diff_method="best"), pe.model_qnode(ansatz)
    whole = qml.grad(cost)(ramp(9)), model(ramp(9), data.angles)
    monkeypatch.setattr("pqc_embed.frontend.steps.average_rows._BATCH_BYTES", 3 * 16 * 8)
    assert_allclose(qml.grad(cost)(ramp(9)), whole[0], atol=1e-12)
    assert_allclose(model(ramp(9), data.angles), whole[1], atol=1e-12)


def test_gradient_circuits_are_the_papers(iris):
    cost = pe.cost_qnode(pe.Hierarchical(4), iris)
    tapes, _ = qml.workflow.construct_batch(pe.hadamard_test(cost), level="user")(ramp(21))
    assert len(tapes) == 21
    added = [(op.name, op.wires.tolist()) for op in tapes[19].operations if 5 in op.wires]
    assert added == [
        ("Hadamard", [5]),
        ("CZ", [5, 2]),
        ("CZ", [5, 2]),
        ("Hadamard", [5]),
        ("RX", [5]),
    ]
    assert all(tape.measurements == [qml.expval(qml.Z(5))] for tape in tapes)


def test_drawing(xor, plt):
    cost = pe.cost_qnode(pe.Hierarchical(2), xor)
    assert qml.draw(cost, level="device", decimals=None)(ramp(9)).count("RX") == 6
    assert (
        qml.draw(pe.hadamard_test(cost), level="device", decimals=None)(ramp(9)).count("<Z>") == 9
    )
    _, ax = qml.draw_mpl(cost, level="device")(ramp(9))
    assert [text.get_text() for text in ax.texts].count("RZ") == 3


@pytest.mark.parametrize("method", [pe.hadamard_test, "hadamard"])
def test_named_and_fixed_wires(xor, method):
    ansatz, device = pe.Hierarchical(2), qml.device("default.qubit", wires=["p", 7, "q", "r"])
    named = pe.cost_qnode(ansatz, xor, device=device, diff_method=method)
    assert_allclose(
        qml.grad(named)(ramp(9)), qml.grad(pe.cost_qnode(ansatz, xor))(ramp(9)), 0, 1e-12
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", [pe.hadamard_test, "best"])
def test_frameworks_and_pickle(xor, jax, method):
    import torch

    cost = pickle.loads(pickle.dumps(pe.cost_qnode(pe.Hierarchical(2), xor, diff_method=method)))
    expected = qml.grad(cost)(ramp(9))
    assert_allclose(jax.jit(jax.grad(cost))(jax.numpy.array(ramp(9))), expected, atol=1e-12)
    weights = torch.tensor(np.array(ramp(9)), requires_grad=True)
    cost(weights).backward()
    assert_allclose(weights.grad, expected, atol=1e-12)


def test_hessian(xor):
    cost = pe.cost_qnode(pe.Hierarchical(2), xor)
    ours, backprop = (
        cost.update(max_diff=2),
        pe.cost_qnode(pe.Hierarchical(2), xor, diff_method="best"),
    )
    assert_allclose(*(qml.jacobian(qml.grad(f))(ramp(9)) for f in (ours, backprop)), atol=1e-10)


TWO = pe.Hierarchical(2)
GOOD = pe.Dataset([[0.1, 0.2]], [1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: pe.Dataset([[np.nan]], [0]), ValueError, r"finite, got angles\[0, 0\] = nan"),
        (lambda: pe.Dataset([[0, 2.0]], [0]), ValueError, r"angles\[0, 1\] = 2.*MinMaxScaler"),
        (lambda: pe.Dataset([[1j]], [0]), ValueError, "complex"),
        (lambda: pe.Dataset([[0], [0, 1]], [0, 1]), ValueError, "rectangular"),
        (lambda: pe.Dataset([0.1], [0]), ValueError, "reshape"),
        (lambda: pe.Dataset([[0.1]], [0, 1]), ValueError, r"`labels` must have shape \(1,\)"),
        (lambda: pe.Dataset([[0.1]], [-1]), ValueError, r"labels\[0\] = -1"),
        (lambda: pe.Dataset(np.zeros((0, 2)), []), ValueError, "empty"),
        (lambda: pe.Dataset([[0.1]], [0], [-1]), ValueError, "negative"),
        (lambda: pe.Dataset([[0.1]], [0], [0]), ValueError, "all zero"),
        (lambda: pe.Hierarchical(0), ValueError, "n_qubits"),
        (lambda: pe.Hierarchical(2, "ring"), ValueError, "'ring'.*'tree'"),
        (lambda: pe.cost_qnode(TWO, pe.Dataset([[0, 0]], [0.5])), ValueError, "0.5.*fredkin"),
        (lambda: pe.cost_qnode(pe.Hierarchical(3), GOOD), ValueError, "2 features for 3"),
        (lambda: pe.cost_qnode(print, GOOD), TypeError, "CustomAnsatz"),
        (lambda: pe.cost_qnode(TWO, GOOD, "hinge"), ValueError, "`cost`.*'hinge'"),
        (lambda: pe.cost_qnode(TWO, GOOD, encoding="pure"), ValueError, "`encoding`.*'pure'"),
        (lambda: pe.cost_qnode(TWO, GOOD, device="nope"), ValueError, "`device`.*'nope'"),
        (lambda: pe.cost_qnode(TWO, GOOD, diff_method="x"), ValueError, "`diff_method`.*'x'"),
        (lambda: pe.cost_qnode(TWO, GOOD, shots=0), ValueError, "`shots`"),
        (lambda: pe.cost_qnode(TWO, GOOD, seed=-1), ValueError, "`seed`"),
        (lambda: pe.cost_qnode(TWO, GOOD)(np.zeros(8)), ValueError, r"\(9,\), got \(8,\)"),
        (lambda: pe.cost_qnode(TWO, GOOD)(ramp(9) * np.nan), ValueError, "finite"),
        (lambda: pe.model_qnode(TWO)(ramp(9), [[0.1]]), ValueError, r"\(rows, 2\)"),
        (lambda: pe.model_qnode(TWO)(ramp(9), [[0.1, 3]]), ValueError, "pi/2"),
        (
            lambda: pe.cost_qnode(TWO, GOOD, device=qml.device("default.qubit", wires=3)),
            ValueError,
            "at least 4 wires",
        ),
        (lambda: pe.model_qnode(pe.Hierarchical(2000)), MemoryError, "2000 qubits"),
        (
            lambda: pe.model_qnode(pe.Hierarchical(22), "default.mixed", reuse=False),
            MemoryError,
            "22 qubits",
        ),
        (
            lambda: pe.cost_qnode(
                pe.Hierarchical(20), random_dataset(0, 5000, 20), diff_method="best"
            )(ramp(117)),
            MemoryError,
            "backprop",
        ),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def hessian(framework, function, weights, jax):
    if framework == "autograd":
        return qml.jacobian(qml.grad(function))(qml.numpy.array(weights))
    if framework == "jax":
        return jax.hessian(function)(jax.numpy.array(weights))
    import torch

    return torch.autograd.functional.hessian(function, torch.tensor(weights, dtype=torch.float64))


@pytest.mark.slow
@pytest.mark.parametrize("framework", ["autograd", "jax", "torch"])
@pytest.mark.parametrize(
    ("device", "method"),
    [
        (qml.device("default.qubit", wires=4), pe.hadamard_test),
        ("lightning.qubit", "best"),
        ("pqc_embed.tree", "best"),
    ],
)
def test_second_derivatives_are_right_or_refused(jax, framework, device, method):
    ansatz, weights = pe.Hierarchical(1), [0.1, 0.2, 0.3]

    def closed_form(w):  # The Bloch vector (sin 0.4, 0, cos 0.4) after RX, RZ and RX.
        (sa, sb, sc), (ca, cb, cc) = jax.numpy.sin(w), jax.numpy.cos(w)
        y = sb * np.sin(0.4) - cb * sa * np.cos(0.4)
        return (1 - sc * y - cc * ca * np.cos(0.4)) / 2

    def both(**options):
        options |= {"device": device, "diff_method": method}
        model = pe.model_qnode(ansatz, **options)
        return pe.cost_qnode(ansatz, pe.Dataset([[0.2]], [0]), **options), lambda w: model(w, [0.2])

    expected = hessian("jax", closed_form, weights, jax)
    for function in both(max_diff=2):
        assert_allclose(hessian(framework, function, weights, jax), expected, atol=1e-9)
    for function in both():
        with pytest.raises(ValueError, match="max_diff=2"):
            hessian(framework, function, weights, jax)


def test_max_diff_covers_mixed_derivatives_and_spares_backprop():
    def mixed(model):
        slope = qml.grad(lambda w, x: model(w, x), argnums=0)
        return qml.jacobian(slope, argnums=1)(qml.numpy.zeros(3), qml.numpy.array([0.2]))

    ansatz = pe.CustomAnsatz(lambda w, wires: qml.RY(w[0], wires[0]), 1, 3)
    for options in {}, {"device": "pqc_embed.tree", "max_diff": 2}:
        assert_allclose(mixed(pe.model_qnode(ansatz, **options))[0], np.cos(0.4))
    with pytest.raises(ValueError, match="max_diff=2"):
        mixed(qml.set_shots(pe.model_qnode(ansatz).update(cache=False), 10))
    with pytest.raises(ValueError, match="`max_diff` must be 1"):
        pe.model_qnode(ansatz, diff_method="hadamard", max_diff=2)


def branching(weights, wires, postselect=None):
    qml.RY(weights[0], wires[1])
    qml.cond(qml.measure(wires[1], postselect=postselect), qml.RY)(weights[1], wires[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("device", "method", "shots"),
    [
        *((device, "parameter-shift", None) for device in DEVICES),
        ("pqc_embed.tree", "best", 100_000),
        ("pqc_embed.tree", "parameter-shift", 100_000),
        ("default.qubit", "best", 200),
    ],
)
def test_a_conditional_gate_is_shifted(device, method, shots):
    data = pe.Dataset([[0.2, 0.4], [1, 0.3]], [0, 1])

    def closed_form(w):
        target, control = data.angles.T
        taken = qml.numpy.sin(control + w[0] / 2) ** 2
        one = taken * qml.numpy.sin(target + w[1] / 2) ** 2 + (1 - taken) * np.sin(target) ** 2
        return (one[0] + 1 - one[1]) / 2

    ansatz, weights = pe.CustomAnsatz(branching, 2, 2), qml.numpy.array([1, 0.7])
    cost = pe.cost_qnode(ansatz, data, device=device, diff_method=method, shots=shots, seed=0)
    tolerance = 1.2 / np.sqrt(shots) if shots else 1e-9
    assert_allclose(qml.grad(cost)(weights), qml.grad(closed_form)(weights), atol=tolerance)


@pytest.mark.parametrize(
    ("ansatz", "reuse"), [(pe.CustomAnsatz(branching, 4, 2), False), (pe.Hierarchical(4), True)]
)
def test_rows_with_pauli_rotations_run_shot_by_shot(ansatz, reuse):
    def feature_map(row, wires):
        qml.AngleEmbedding(row, wires, rotation="Y")
        qml.MultiRZ(row[0] * row[1], wires[:2])
        qml.PauliRot(row[2], "XY", wires[:2])

    rows, weights = np.random.default_rng(0).uniform(0, 2, (3, 4)), ansatz.initial_weights(0)
    exact = pe.model_qnode(ansatz, "pqc_embed.tree", feature_map=feature_map)(weights, rows)
    model = pe.model_qnode(ansatz, shots=100, seed=0, feature_map=feature_map, reuse=reuse)
    assert_allclose(model(weights, rows), exact, atol=0.15)


def test_a_rotation_without_a_rule_is_shifted_by_its_generator():
    class Unruly(qml.RY):
        grad_method = "F"

    ansatz = pe.CustomAnsatz(lambda w, wires: Unruly(w[0], wires[0]), 1, 1)
    model = pe.model_qnode(ansatz, shots=10_000, seed=0)
    found = qml.grad(model)(qml.numpy.array([1.0]), [0.2])
    assert_allclose(found, [np.sin(1.4) / 2], atol=0.02)


def test_parameter_shift_refuses_what_it_has_no_rule_for():
    for circuit, message in [
        (lambda w, wires: qml.PhaseDamping(w[1], wires[0]), "trainable gate, got PhaseDamping"),
        (lambda w, wires: branching(w, wires, postselect=1), "postselection"),
    ]:
        model = pe.model_qnode(pe.CustomAnsatz(circuit, 2, 2), "default.mixed", shots=20, seed=0)
        with pytest.raises(ValueError, match=message):
            qml.grad(model)(qml.numpy.array([1, 0.7]), [0.2, 0.4])


@pytest.mark.parametrize("device", ["default.qubit", "pqc_embed.tree"])
@pytest.mark.parametrize(
    "tool",
    [
        lambda cost: lambda w: qml.QNSPSAOptimizer(seed=0).step_and_cost(cost, w)[0],
        lambda cost: qml.metric_tensor(cost, aux_wire=9),
        qml.adjoint_metric_tensor,
        lambda cost: qml.matrix(cost, wire_order=range(3)),
    ],
)
def test_tools_for_pure_states_need_the_index(device, tool):
    ansatz, data = pe.Hierarchical(1), pe.Dataset([[0.2], [1.1]], [0, 1])
    weights = ansatz.initial_weights(0)
    with pytest.raises(Exception, match="encoding='indexed'"):
        tool(pe.cost_qnode(ansatz, data, device=device))(weights)

    @qml.qnode(qml.device("default.qubit"))
    def by_hand(w):
        qml.RY(np.pi / 2, 2)
        for row, turns in enumerate([(0.4, 0.0), (2.2, np.pi)]):
            for wire, turn in enumerate(turns):
                qml.ctrl(qml.RY, 2, control_values=[row])(turn, wire)
        for k, gate in enumerate([qml.RX, qml.RZ, qml.RX]):
            gate(w[k], 0)
        qml.CNOT([1, 0])
        return qml.expval(qml.Projector([1], 0))

    cost = pe.cost_qnode(ansatz, data, encoding="indexed", device=device)
    assert_allclose(tool(cost)(weights), tool(by_hand)(weights), atol=1e-8)


def test_a_wide_index_stays_when_it_is_measured():
    ansatz, rng = pe.Hierarchical(2), np.random.default_rng(0)
    data = pe.Dataset(rng.uniform(0, 1.5, (20, 2)), np.arange(20) % 2)
    cost = pe.cost_qnode(ansatz, data, encoding="indexed", device="pqc_embed.tree")
    ops = qml.workflow.construct_tape(cost)(ramp(9)).operations
    (found,) = qml.execute([qml.tape.QuantumScript(ops, [qml.probs(wires=3)])], cost.device)
    assert_allclose(found, [16 / 20, 4 / 20])


def test_openqasm_of_one_row(xor):
    model = pe.model_qnode(pe.Hierarchical(1))
    assert "\nry(0.4) q[0];\nrx(0.1) q[0];" in qml.to_openqasm(model)([0.1, 0.2, 0.3], [[0.2]])
    assert model([0, 0, 0], [[0.2]]).shape == model([0, 0, 0], angles=[[0.2]]).shape == (1,)
    slopes = qml.jacobian(model, argnums=1)([0, 0, 0], qml.numpy.array([[0.2]]))
    assert_allclose(slopes, np.full((1, 1, 1), np.sin(0.4)), strict=True)
    with pytest.raises(ValueError, match="encoding='indexed'"):
        qml.to_openqasm(pe.cost_qnode(pe.Hierarchical(2), xor))(ramp(9))
