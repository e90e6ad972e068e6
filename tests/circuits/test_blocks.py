"""Blocks of the user's, pooling, shared weights and the QCNN, against the circuits written out."""

import pickle
import warnings

import numpy as np
import pennylane as qml
import pytest
import written_out
from numpy.testing import assert_allclose
from written_out import BLOCKS, chances, hierarchical

import pqc_embed as pe
from pqc_embed.training.rotosolve import harmonics

TREE = "pqc_embed.tree"
FORMS = [
    (4, "tree", "real"),
    (5, "qcnn", "euler"),
    (4, "qcnn", "general", None, True),
    (6, "mera", "real", "general", True),
    (5, "mera", "rotations"),
    (3, "chain", "controlled", None, True),
    (5, "qcnn", "rotations", "controlled", True),
    (4, "qcnn", "real", "measured", True),
    (3, "qcnn", "rotations", "euler"),
    (4, "tree", "ancilla", None, True),
    (3, "mera", "ancilla", "measured"),
    (3, "tree", "unitary"),
    (4, "qcnn", "by_label"),
]
SMALL = [
    (2, "qcnn", "ancilla", "measured"),
    (2, "tree", "ancilla"),
    (3, "tree", "real", None, True),
]


def name(form):
    return "-".join(map(str, form))


def problem(form, classes=1):
    rng = np.random.default_rng(0)
    rows = rng.uniform(0, np.pi / 2, (3, form[0]))
    return rows, rng.normal(size=(2, classes * written_out.sizes(*form)[2]))


def assert_matches(cost, expected, weights, direction, atol=1e-7):
    slope = (expected(weights + 1e-5 * direction) - expected(weights - 1e-5 * direction)) / 2e-5
    assert_allclose(cost(weights), expected(weights), atol=atol)
    for _ in range(2 if cost.diff_method == "best" else 1):  # The second is a compiled call.
        assert_allclose(qml.grad(cost)(qml.numpy.array(weights)) @ direction, slope, atol=atol)


@pytest.mark.parametrize("form", FORMS, ids=name)
@pytest.mark.parametrize("method", ["best", pe.hadamard_test, "parameter-shift"])
def test_a_form_equals_its_circuit(form, method):
    ansatz, (rows, (weights, direction)) = hierarchical(*form), problem(form)
    assert (ansatz.output_wire, ansatz.n_wires, ansatz.n_weights) == written_out.sizes(*form)
    cost = pe.cost_qnode(ansatz, pe.Dataset(rows, [0, 1, 1]), device=TREE, diff_method=method)
    assert_matches(
        cost, lambda w: abs(chances(w, rows, *form) - [0, 1, 1]).mean(), weights, direction
    )


@pytest.mark.parametrize("form", FORMS, ids=name)
def test_a_form_runs_in_a_users_qnode(form):
    ansatz, (rows, (weights, _)) = pickle.loads(pickle.dumps(hierarchical(*form))), problem(form)

    @qml.qnode(qml.device("default.qubit"))
    def own(weights):
        qml.AngleEmbedding(2 * rows[0], range(form[0]), "Y")
        ansatz(weights)
        return qml.probs(ansatz.output_wire)

    assert_allclose(own(weights)[1], chances(weights, rows[:1], *form)[0], atol=1e-12)


@pytest.mark.parametrize("form", SMALL, ids=name)
@pytest.mark.parametrize(
    ("device", "method"),
    [
        (TREE, "best"),
        (TREE, pe.hadamard_test),
        (TREE, "parameter-shift"),
        ("default.qubit", "best"),
    ],
)
def test_votes_and_classes(form, device, method):
    (rows, (weights, direction)), labels = problem(form, 2), np.eye(2)[[0, 1, 1]]

    def elected(weights):
        p = np.transpose([chances(w, rows, *form) for w in weights.reshape(2, -1)])
        return 3 * p**2 - 2 * p**3

    ansatz, data = hierarchical(*form, votes=3, classes=2), pe.Dataset(rows, labels)
    assert_allclose(pe.model_qnode(ansatz, device)(weights, rows), elected(weights), atol=1e-10)
    cost = pe.cost_qnode(ansatz, data, "squared", device=device, diff_method=method)
    assert_matches(cost, lambda w: np.mean((elected(w) - labels) ** 2), weights, direction)


@pytest.mark.parametrize("scope", ["register", "gate"])
@pytest.mark.parametrize("device", [TREE, "default.mixed"])
def test_noise_follows_the_gates_of_every_voter(scope, device):
    form, lam = (2, "qcnn", "rotations", "controlled"), 0.97
    (rows, (weights, direction)), noise = problem(form), pe.Depolarizing(lam, scope)
    whole = pe.CustomAnsatz(lambda w, _: written_out.circuit(w, *form), 2, len(weights))

    def expected(weights):
        p = pe.model_qnode(whole, "default.mixed", noise=noise if scope == "gate" else None)
        p = p(weights, rows)
        # There are three copies of seven gates, a majority and the label's CNOT.
        return 0.5 + lam ** (2 if scope == "gate" else 23) * np.mean(3 * p**2 - 2 * p**3 - 0.5)

    options = {"device": device, "diff_method": "parameter-shift", "noise": noise}
    cost = pe.cost_qnode(hierarchical(*form, votes=3), pe.Dataset(rows, [0] * 3), **options)
    assert_matches(cost, expected, weights, direction)


@pytest.mark.parametrize("device", [TREE, "default.qubit", "lightning.qubit"])
@pytest.mark.parametrize("cost", ["cnot", "squared"])
def test_ancillas_need_no_padding_of_states(device, cost):
    form = 3, "tree", "ancilla"
    (_, (weights, direction)), rng = problem(form), np.random.default_rng(1)
    states = np.linalg.qr(rng.normal(size=(8, 4)) + 1j * rng.normal(size=(8, 4)))[0].T
    data = pe.Dataset(states, [0] * 4, feature_map=qml.StatePrep, n_qubits=3)
    qnode = pe.cost_qnode(hierarchical(*form), data, cost, device=device, diff_method="best")

    def expected(w):
        return np.mean(chances(w, states, *form, prepare=qml.StatePrep) ** (1 + (cost != "cnot")))

    assert_matches(qnode, expected, weights, direction)


def test_reuse_takes_back_the_ancillas():
    form = 4, "chain", "ancilla"
    rows, (weights, _) = problem(form)
    model = pe.model_qnode(hierarchical(*form), qml.device("default.mixed", wires=3))
    assert_allclose(model(weights, rows), chances(weights, rows, *form), atol=1e-10)


def test_a_live_cost_follows_its_block():
    factor = [1.0]
    block = pe.CustomAnsatz(lambda w, wires: qml.RY(factor[0] * w[0], wires[1]), 2, 1)
    ansatz, data = pe.Hierarchical(4, block=block, shared=True), pe.Dataset(np.zeros((1, 4)), [0])
    gradient = qml.grad(pe.cost_qnode(ansatz, data, device=TREE, diff_method="best"))
    for factor[0] in 1.0, 1.0, 1.0, 2.0, 2.0, 2.0:
        expected = factor[0] * np.sin(factor[0] * 0.7) / 2
        assert_allclose(gradient(qml.numpy.array([0.3, 0.4])), expected)


def test_given_pairs_share_by_their_height():
    pairs = [(1, 0), (2, 0), (4, 3), (3, 0)]
    tape = qml.tape.make_qscript(pe.Hierarchical(5, pairs, BLOCKS["controlled"], shared=True))
    angles = [op.data[0] for op in tape(np.arange(6.0)) if op.name == "CRZ"]
    assert angles == [0, 2, 0, 4]


@pytest.mark.parametrize("form", [FORMS[2], FORMS[6], FORMS[7]], ids=name)
def test_rotosolve_finds_the_minimum_along_a_shared_weight(form):
    ansatz, (rows, (weights, _)) = hierarchical(*form), problem(form)
    cost = pe.cost_qnode(ansatz, pe.Dataset(rows, [0, 1, 1]), "squared", device=TREE)
    moved = weights.copy()
    moved[0] = pe.train(cost, weights, "rotosolve", steps=1, progress=False).weights[0]
    scan = [cost(np.append(t, weights[1:])) for t in np.linspace(0, 4 * np.pi, 100)]
    assert cost(moved) <= min(scan) + 1e-12


def test_the_degree_of_a_weight_counts_blocks_and_voters():
    ansatz = hierarchical(4, "tree", "controlled", shared=True, votes=3)
    cost = pe.cost_qnode(ansatz, pe.Dataset(np.zeros((1, 4)), [0]), device=TREE)
    assert_allclose(harmonics(cost, np.zeros(4)), [(0.5, 12), (1, 12), (0.5, 6), (1, 6)])


def measure_then(later, **options):
    def block(w, wires):
        qml.cond(qml.measure(wires[0], **options), qml.RY)(w[0], wires[1])
        qml.X(wires[later])

    return pe.CustomAnsatz(block, 2, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block": written_out.rotations}, "`block` must be a known option.*CustomAnsatz"),
        ({"pool": "none"}, "`pool` must be a known option"),
        ({"block": pe.CustomAnsatz(print, 1, 1)}, "`block` must have at least 2 qubits"),
        ({"pool": pe.CustomAnsatz(print, 2, 1, reupload=True)}, "`pool` must.*take no row"),
        ({"block": BLOCKS["measured"]}, "`block` may measure only its ancillas"),
        ({"pool": measure_then(0)}, "`pool` may measure only wires.0."),
        ({"pool": measure_then(1, postselect=1)}, "without postselection"),
        ({"pool": pe.CustomAnsatz(lambda w, _: qml.RY(w[0], 7), 2, 1)}, "`pool` must only apply"),
        ({"pool": pe.CustomAnsatz(written_out.ancilla, 2, 3)}, "`pool` must use only its 2 wires"),
        ({"n_qubits": 1, "block": BLOCKS["rotations"]}, "`n_qubits` must be at least 2"),
    ],
)
def test_a_bad_block_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        pe.Hierarchical(**{"n_qubits": 4, "layout": "qcnn"} | options)


@pytest.mark.parametrize("n_qubits", [64, 256])
def test_a_wide_qcnn_is_refused(n_qubits):
    ansatz = pe.Hierarchical(n_qubits, "qcnn", "general", shared=True)
    with pytest.raises(qml.exceptions.DeviceError, match="needs a cluster of"):
        pe.model_qnode(ansatz, TREE)(ansatz.initial_weights(0), np.zeros(n_qubits))


def test_a_drawing_shows_the_blocks_and_then_their_gates():
    ansatz = hierarchical(4, "qcnn", "real", "measured")
    weights = ansatz.initial_weights(0)
    text = qml.draw(ansatz, max_length=999)(weights)
    assert (text.count("╭real"), text.count("╭measured")) == (5, 3)

    @qml.qnode(qml.device("default.qubit"))
    def own(weights):
        ansatz(weights)
        return qml.expval(qml.Z(0))

    assert qml.draw(own, level="device", max_length=999)(weights).count("H") == 3


def test_the_legend_names_every_kind_of_line():
    ax = pe.Hierarchical(8, "qcnn").plot()
    assert len(ax.get_legend().get_texts()) == len(ax.collections) == 5


def test_a_slow_default_says_so_once_before_it_runs(monkeypatch):
    rng, ansatz = np.random.default_rng(0), pe.Hierarchical(8)
    cost = pe.cost_qnode(ansatz, pe.Dataset(rng.random((600, 8)), rng.integers(2, size=600)))
    monkeypatch.setattr(cost.device.target, "execute", qml.device("null.qubit").execute)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            qml.grad(cost)(ansatz.initial_weights(0))
    assert len(caught) == 1 and "Use device='pqc_embed.tree'" in str(caught[0].message)
