"""Trees that are grown on a chip: their qubits, their circuits, and one copy for all."""

import copy
import pickle
import warnings
from dataclasses import replace
from functools import cache, partial

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from pennylane.exceptions import DeviceError
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap, InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import fake_provider

import pqc_embed as pe
from pqc_embed.vendors.qiskit import exact_chip

TREE = "pqc_embed.tree"


@cache
def fake(name):
    if not hasattr(fake_provider, name):
        pytest.skip(f"This Runtime has no {name}.")
    return getattr(fake_provider, name)()


def grid(rows=3, columns=3, **options):
    coupling = CouplingMap.from_grid(rows, columns)
    return GenericBackendV2(rows * columns, coupling_map=coupling, seed=1, **options)


@cache
def noiseless_grid():
    chip = AerSimulator.from_backend(grid())
    chip.set_options(noise_model=None)
    return chip


def exact(chip, seed=0):
    return qml.device(TREE, backend=chip, seed=seed)


def dataset(n_qubits, labels=(0, 1, 1)):
    rng = np.random.default_rng(0)
    return pe.Dataset(rng.uniform(0, np.pi / 2, (3, n_qubits)), labels, [1, 2, 3])


def gates_of(circuit):
    return [(g.name, tuple(circuit.find_bit(q).index for q in g.qubits)) for g in circuit.data]


def kill(chip, name, qubits):
    for each in {qubits, qubits[::-1]}:
        chip.target.update_instruction_properties(name, each, InstructionProperties(1e-7, 1.0))


@pytest.fixture
def circuits_run(mocker):
    """The transpiled circuits that the tree device has been asked to run."""
    spy = mocker.spy(exact_chip, "NoisyGates")
    return lambda: [call.args[0].circuit for call in spy.call_args_list]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "n"), [("FakeFez", 140), ("FakeTorino", 120), ("FakeKingston", 140)]
)
def test_a_wide_tree_needs_no_swap_no_reset_and_no_dead_coupler(name, n):
    chip = fake(name)
    ansatz = pe.Hierarchical(n, chip, "general", votes=81)
    qubits = ansatz.physical_qubits
    circuit = pe.to_qiskit(pe.model_qnode(ansatz, TREE), backend=chip)(
        ansatz.initial_weights(0), np.ones(n)
    )
    gates = gates_of(circuit)
    pairs = [on for _, on in gates if len(on) == 2]
    assert len(pairs) == 3 * (n - 1) and "reset" not in circuit.count_ops()
    assert set(map(frozenset, pairs)) == {
        frozenset((qubits[a], qubits[b])) for a, b in ansatz.layout
    }
    assert max(chip.target["cz"][pair].error for pair in pairs) < 1
    assert any(use.error == 1 for use in chip.target["cz"].values())
    assert {q for _, on in gates for q in on} == set(qubits) and len(set(qubits)) == n
    assert [on for gate, on in gates if gate == "measure"] == [(qubits[ansatz.output_wire],)]


def test_the_best_qubits_are_chosen_and_dead_ones_avoided():
    chip = grid()
    first = pe.Hierarchical(3, chip).physical_qubits
    for pair in list(chip.target["cx"]):
        if first[0] in pair:
            chip.target.update_instruction_properties("cx", pair, InstructionProperties(1e-7, 0.3))
    assert first[0] not in pe.Hierarchical(3, chip).physical_qubits
    kill(chip, "sx", (4,))
    assert 4 not in pe.Hierarchical(7, chip).physical_qubits
    with pytest.raises(ValueError, match=r"`n_qubits` must be at most 7 on generic.*, got 8"):
        pe.Hierarchical(8, chip)


@pytest.mark.parametrize("chip", [AerSimulator(), GenericBackendV2(17, seed=0)])
def test_a_chip_with_every_coupler_gets_a_shallow_tree(chip):
    ansatz, depth = pe.Hierarchical(16, chip), np.zeros(16)
    for dropped, kept in ansatz.layout:
        depth[kept] = 1 + max(depth[[dropped, kept]])
    assert depth.max() <= 6


def test_the_tree_is_plain_data_and_runs_anywhere():
    ansatz = pe.Hierarchical(5, grid(), "general")
    assert b"qiskit" not in pickle.dumps(ansatz)
    assert pickle.loads(pickle.dumps(ansatz)) == copy.deepcopy(ansatz) == ansatz
    assert replace(ansatz, votes=3).physical_qubits == ansatz.physical_qubits
    pairs, w, rows = (
        pe.Hierarchical(5, list(ansatz.layout), "general"),
        ansatz.initial_weights(0),
        np.ones((2, 5)),
    )
    expected = pe.model_qnode(pairs)(w, rows)
    wrapped = pe.CustomAnsatz(ansatz, 5, ansatz.n_weights, ansatz.output_wire)
    for device in TREE, "lightning.qubit", "default.mixed", exact(noiseless_grid()):
        assert_allclose(pe.model_qnode(ansatz, device)(w, rows), expected)
        assert_allclose(pe.model_qnode(wrapped, device)(w, rows), expected)


@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit", TREE, "chip"])
@pytest.mark.parametrize("method", ["best", "parameter-shift", pe.hadamard_test])
def test_in_a_qnode_of_ones_own(device, method, circuits_run):
    chip, wires = noiseless_grid(), ["a", "b", "c"]
    ansatz = pe.Hierarchical(3, chip)

    def gradient(ansatz, device, method):
        def circuit(w):
            ansatz(w, wires)
            return qml.expval(qml.Z(wires[ansatz.output_wire]))

        return qml.grad(qml.QNode(circuit, device, diff_method=method))(ansatz.initial_weights(0))

    expected = gradient(
        pe.Hierarchical(3, list(ansatz.layout)), qml.device("default.qubit"), "best"
    )
    ours = exact(chip) if device == "chip" else qml.device(device, wires=[*wires, "spare"])
    assert_allclose(gradient(ansatz, ours, method), expected, atol=1e-10)
    for circuit in circuits_run():
        assert circuit.layout.initial_index_layout()[:3] == list(ansatz.physical_qubits)


@pytest.mark.parametrize("part", ["qubit", "coupler"])
def test_a_tree_keeps_a_gate_that_has_gone_stale(part):
    """On a line, the qubits that are still joined are too few for the tree."""
    chip = grid(1, 5)
    ansatz = pe.Hierarchical(4, chip)
    model, qubits = pe.model_qnode(ansatz, chip, 10), ansatz.physical_qubits
    model(ansatz.initial_weights(0), np.ones(4))
    dead = tuple(qubits[wire] for wire in ansatz.layout[0])
    kill(chip, *(("sx", dead[:1]) if part == "qubit" else ("cx", dead)))
    for qnode in model, pe.model_qnode(ansatz, exact(chip)):
        with pytest.warns(UserWarning, match="error of 1 for .* benchmark is stale"):
            qnode(ansatz.initial_weights(0), np.ones(4))
    circuit = pe.to_qiskit(model, backend=chip)(ansatz.initial_weights(0), np.ones(4))
    assert circuit.layout.initial_index_layout()[:4] == list(qubits)


def test_a_coupler_that_has_left_the_target_is_dead():
    ansatz = pe.Hierarchical(4, grid())
    gone = {ansatz.physical_qubits[wire] for wire in ansatz.layout[0]}
    edges = [edge for edge in CouplingMap.from_grid(3, 3) if set(edge) != gone]
    model = pe.model_qnode(ansatz, GenericBackendV2(9, coupling_map=CouplingMap(edges)), 10)
    with pytest.raises(DeviceError, match=r"the coupler .* has died since. Fit again"):
        model(ansatz.initial_weights(0), np.ones(4))


def test_a_stale_rzz_costs_no_qubit():
    chip = grid(basis_gates=["cz", "rzz", "rx", "rz", "sx"])
    wanted = pe.Hierarchical(8, chip).physical_qubits
    for pair in chip.target["rzz"]:
        kill(chip, "rzz", pair)
    assert pe.Hierarchical(8, chip).physical_qubits == wanted


def test_a_missing_readout_error_counts_as_the_worst():
    chip = grid(2, 2)
    ansatz = pe.Hierarchical(1, chip)
    (root,), uses = ansatz.physical_qubits, chip.target["measure"]
    for (qubit,), use in uses.items():
        error = None if qubit == root else 0.1 + 0.01 * qubit
        chip.target.update_instruction_properties(
            "measure", (qubit,), InstructionProperties(use.duration, error)
        )
    worst = max(use.error or 0 for use in uses.values())
    assert pe.Hierarchical(1, chip).physical_qubits != (root,)
    for device, shots in (exact(chip), None), (chip, 10**5):
        found = pe.model_qnode(ansatz, device, shots, seed=0)(np.zeros(3), [0.0])
        assert found == pytest.approx(worst, abs=0.005)


@pytest.mark.filterwarnings("ignore:.* has no calibration")
def test_on_another_chip_the_tree_moves_with_a_warning():
    ansatz = pe.Hierarchical(4, grid(4, 4))
    w, ring = (
        ansatz.initial_weights(0),
        GenericBackendV2(5, coupling_map=CouplingMap.from_ring(5), noise_info=False),
    )
    with pytest.warns(UserWarning, match="was grown on generic_backend_16q"):
        found = pe.model_qnode(ansatz, exact(ring))(w, np.ones(4))
    assert_allclose(found, pe.model_qnode(ansatz)(w, np.ones(4)))


@pytest.mark.parametrize("method", ["best", "parameter-shift", "hadamard-test", "hadamard-joint"])
@pytest.mark.parametrize(
    ("cost", "options", "labels"),
    [
        ("cnot", {}, [0, 1, 1]),
        ("fredkin", {}, [0.2, 1, 0.6]),
        ("squared", {}, [0, 1, 1]),
        ("least-squares", {"votes": 9}, [0.2, 1, 0.6]),
        ("cnot", {"votes": 81}, [0, 1, 1]),
        ("fredkin", {"votes": 3}, [0.2, 1, 0.6]),
        ("squared", {"votes": 3, "classes": 2}, [[0, 1], [1, 0], [1, 0]]),
        ("fredkin", {"classes": 2}, [[0, 1], [1, 0], [1, 0]]),
    ],
)
def test_one_copy_equals_the_whole_circuit(cost, options, labels, method, circuits_run):
    ansatz, data = pe.Hierarchical(2, noiseless_grid(), **options), dataset(2, labels)
    w, whole = (
        ansatz.initial_weights(0),
        pe.cost_qnode(ansatz, data, cost, device=TREE, diff_method="best"),
    )
    ours = pe.cost_qnode(ansatz, data, cost, device=exact(noiseless_grid()), diff_method=method)
    assert_allclose(ours(w), whole(w), atol=1e-12)
    assert_allclose(qml.grad(ours)(w), qml.grad(whole)(w), atol=1e-11)
    for circuit in circuits_run():
        assert circuit.layout.initial_index_layout()[:2] == list(ansatz.physical_qubits)
    if options or "squared" in cost:
        assert pe.budget(ours, steps=0).wires == 2 + ("hadamard" in method)


@pytest.mark.parametrize("method", ["best", "parameter-shift"])
@pytest.mark.parametrize("rows", [(2,), (1, 2), (3, 2)])
@pytest.mark.parametrize("classes", [1, 3])
def test_a_prediction_from_one_copy_and_its_gradient(classes, rows, method):
    ansatz = pe.Hierarchical(2, votes=9, classes=classes)
    w, x = ansatz.initial_weights(0), qml.numpy.array(np.random.default_rng(0).random(rows))
    whole = pe.model_qnode(ansatz, TREE)
    ours = pe.model_qnode(ansatz, exact(noiseless_grid()), diff_method=method)
    assert np.shape(ours(w, x)) == np.shape(whole(w, x))
    assert_allclose(ours(w, x), whole(w, x), atol=1e-12)
    found, expected = (
        qml.grad(lambda w, x, q=q: qml.math.sum(q(w, x) ** 2))(w, x) for q in (ours, whole)
    )
    assert_allclose(found[0], expected[0], atol=1e-11)
    assert_allclose(found[1], expected[1], atol=1e-11)


@pytest.mark.parametrize("kind", ["own ansatz", "feature map", "re-uploading"])
def test_one_copy_of_a_users_circuit(kind):
    def layer(w, wires):
        qml.StronglyEntanglingLayers(qml.math.reshape(w, (1, 2, 3)), wires)

    def embed(row, wires):
        qml.IQPEmbedding(row, wires)

    ansatz = pe.CustomAnsatz(layer, 2, 6)
    if kind == "re-uploading":
        ansatz = pe.CustomAnsatz(
            lambda w, x, wires: (embed(x, wires), layer(w, wires)), 2, 6, reupload=True
        )
    data = pe.Dataset(
        dataset(2).angles, [0, 1, 1], feature_map=embed if kind == "feature map" else None
    )
    w, whole = ansatz.initial_weights(0), pe.cost_qnode(ansatz, data, "squared", diff_method="best")
    for method in "best", "parameter-shift":
        ours = pe.cost_qnode(
            ansatz, data, "squared", device=exact(noiseless_grid()), diff_method=method
        )
        assert_allclose(ours(w), whole(w), atol=1e-12)
        assert_allclose(qml.grad(ours)(w), qml.grad(whole)(w), atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cost", "labels", "shots"), [("squared", [0, 1, 1], 2), ("fredkin", [0.3, 0.5, 1], 3)]
)
def test_a_few_shots_of_one_copy_give_cost_and_gradient_without_bias(cost, labels, shots):
    ansatz, data = pe.Hierarchical(1, votes=3), dataset(1, labels)
    w, whole = ansatz.initial_weights(1), pe.cost_qnode(ansatz, data, cost, device=TREE)
    options = {"device": exact(noiseless_grid()), "diff_method": "parameter-shift", "shots": shots}
    gradient = qml.grad(pe.cost_qnode(ansatz, data, cost, **options, seed=0))
    draws = np.array([[*gradient(w), gradient.forward] for _ in range(150)])
    errors = draws.std(axis=0) / np.sqrt(len(draws))
    assert (np.abs(draws.mean(axis=0) - [*qml.grad(whole)(w), whole(w)]) < 4 * errors).all()
    assert errors.max() < 0.03


def test_a_shot_is_one_run_for_each_copy():
    chip = grid()
    ansatz = pe.Hierarchical(3, chip, votes=9)
    cost = pe.cost_qnode(ansatz, dataset(3), "squared", device=chip, shots=60, seed=0)
    with qml.Tracker(cost.device) as tracker:
        cost(ansatz.initial_weights(0))
    assert tracker.totals["shots"] == pe.budget(cost, steps=0).shots == 60 * 18
    assert len(cost.device.job_ids) == 1
    assert len(qml.workflow.construct_tape(cost, "user")(ansatz.initial_weights(0)).wires) == 56
    circuit = pe.to_qiskit(cost, backend=chip)(ansatz.initial_weights(0))
    assert circuit.num_nonlocal_gates() == 2 and len(circuit.parameters) == 3


@pytest.mark.parametrize(
    "options", [{"noise": pe.Depolarizing(0.99)}, {"encoding": "indexed"}, {"max_diff": 2}]
)
def test_copies_that_cannot_share_the_trees_qubits_are_refused(options):
    ansatz = pe.Hierarchical(2, grid())
    with pytest.raises(ValueError, match=r"must run there as one copy.*reuse=True"):
        pe.cost_qnode(ansatz, dataset(2), "squared", device=grid(), shots=10, **options)


@pytest.mark.slow
@pytest.mark.parametrize("framework", ["torch", "jax", "jax.jit"])
@pytest.mark.parametrize("shots", [None, 30_000])
def test_one_copy_under_other_frameworks(framework, shots):
    module = pytest.importorskip(framework.split(".")[0])
    ansatz, data = pe.Hierarchical(1, votes=3), dataset(1)
    w, whole = ansatz.initial_weights(0), pe.cost_qnode(ansatz, data, "squared", device=TREE)
    options = {"device": exact(noiseless_grid()), "diff_method": "best", "shots": shots, "seed": 0}
    cost = pe.cost_qnode(ansatz, data, "squared", **options)
    if framework == "torch":
        x = module.tensor(np.array(w), requires_grad=True)
        (value := cost(x)).backward()
        found = [value.item(), *x.grad.tolist()]
    else:
        both = module.value_and_grad(cost)
        value, slopes = (module.jit(both) if "jit" in framework else both)(module.numpy.array(w))
        found = [value, *slopes]
    assert_allclose(found, [whole(w), *qml.grad(whole)(w)], atol=0.01 if shots else 1e-6)


def test_a_transform_of_the_users_gets_the_whole_circuit():
    ansatz, data = pe.Hierarchical(4), dataset(4)
    w, cost = (
        ansatz.initial_weights(0),
        pe.cost_qnode(ansatz, data, "squared", device=exact(noiseless_grid())),
    )
    whole = pe.cost_qnode(ansatz, data, "squared", device=TREE)
    assert_allclose(qml.transforms.cancel_inverses(cost)(w), whole(w))


def test_the_swap_test_finds_room_beside_a_tree_that_fills_the_chip():
    chip = AerSimulator.from_backend(
        GenericBackendV2(12, coupling_map=CouplingMap.from_line(12), seed=3)
    )
    chip.set_options(noise_model=None)
    ansatz, data = pe.Hierarchical(10, chip, "general"), dataset(10, [0.2, 0.5, 1])
    w, cost = (
        ansatz.initial_weights(0),
        pe.cost_qnode(ansatz, data, "fredkin", device=exact(chip), diff_method="best"),
    )
    assert_allclose(cost(w), pe.cost_qnode(ansatz, data, "fredkin", device=TREE)(w))
    assert pe.to_qiskit(cost, backend=chip)(w).num_nonlocal_gates() <= 3 * 9 + 14


@pytest.mark.slow
def test_the_ancilla_takes_a_finished_neighbour(circuits_run):
    chip = AerSimulator.from_backend(
        GenericBackendV2(8, coupling_map=CouplingMap.from_line(8), seed=3)
    )
    chip.set_options(noise_model=None)
    ansatz, data = pe.Hierarchical(6, chip), dataset(6)
    w, cost = (
        ansatz.initial_weights(0),
        pe.cost_qnode(ansatz, data, device=exact(chip), diff_method="hadamard-joint"),
    )
    assert_allclose(qml.grad(cost)(w), qml.grad(pe.cost_qnode(ansatz, data))(w), atol=1e-11)
    # Five blocks, the label's gate and the ancilla's own make seven: there is no SWAP.
    with_reset = [c.num_nonlocal_gates() for c in circuits_run() if "reset" in c.count_ops()]
    assert with_reset.count(7) >= 12


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimizer", "method"),
    [("frugal", "best"), ("adam", "parameter-shift"), ("adam", "hadamard-joint")],
)
def test_training_on_the_chip(optimizer, method):
    chip, data = grid(), pe.Dataset([[0, 0], [1.5, 1.5]], [1, 0])
    ansatz = pe.Hierarchical(2, chip, votes=3)
    w, options = ansatz.initial_weights(3), {"device": chip, "shots": 20, "seed": 0}
    cost = pe.cost_qnode(ansatz, data, "squared", diff_method=method, **options)
    steps = 1000 if optimizer == "frugal" else 12  # It paces itself over the whole budget.
    result = pe.train(cost, w, optimizer, 0.3, steps, max_shots=40_000, progress=False)
    judge = pe.cost_qnode(ansatz, data, "squared", device=exact(chip))
    assert judge(result.weights) < 0.6 * judge(w)
    assert len(cost.device.job_ids) <= result.steps + 2


@pytest.mark.slow
def test_a_fake_that_aer_cannot_hold_runs_on_the_tree_engine():
    chip = fake("FakeFez")
    ansatz, rows = pe.Hierarchical(40, chip, "general"), np.random.default_rng(0).random((6, 40))
    w, chain = ansatz.initial_weights(0), pe.Hierarchical(40, "chain", "general")
    for each in ansatz, chain:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            model = pe.model_qnode(each, chip, 20_000, seed=0)
            found = model(w, rows)
        assert not model.device.plan.reuse and len(model.device.job_ids) == 1
        assert_allclose(found, pe.model_qnode(each, exact(chip))(w, rows), atol=0.016)
    assert_allclose(pe.model_qnode(chain, chip, 20_000, seed=0)(w, rows), found, atol=0)
    assert np.abs(found - pe.model_qnode(chain, TREE)(w, rows)).max() > 0.02


def test_the_picture_on_the_chip():
    chip = grid()
    chip.name = r"$\nonsense{$"
    ansatz = pe.Hierarchical(5, chip)
    ax = ansatz.plot()
    ax.figure.canvas.draw()
    by_label = {each.get_label(): each.get_offsets() for each in ax.collections}
    assert_allclose(by_label["leaf"], by_label["unused"][list(ansatz.physical_qubits)])
    # A grid is drawn as one: coupled qubits are nearer than any others.
    distances = np.linalg.norm(by_label["unused"][:, None] - by_label["unused"], axis=-1)
    coupled = chip.coupling_map.distance_matrix
    assert distances[coupled == 1].max() < distances[coupled > 1].min()
    plt.close(ax.figure)


def test_the_largest_tree_leaves_no_room_for_an_ancilla():
    chip = grid(2, 2)
    with pytest.raises(ValueError, match=r"must have 5 qubits .* got 4.*'parameter-shift'"):
        pe.cost_qnode(pe.Hierarchical(3, chip), dataset(3), device=exact(chip))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cost", "votes", "labels"),
    [
        ("cnot", 1, [0, 1]),
        ("fredkin", 1, [0.3, 1]),
        ("squared", 9, [0, 1]),
        ("fredkin", 3, [0.3, 1]),
    ],
)
def test_a_repeated_call_equals_the_first_and_follows_the_calibration(cost, votes, labels):
    chip, data = grid(), pe.Dataset([[0.2, 0.4], [1.5, 1.1]], labels)
    ansatz = pe.Hierarchical(2, chip, "general", votes=votes)
    build = partial(pe.cost_qnode, ansatz, data, cost, device=exact(chip), diff_method="best")
    repeated = build()
    for seed in range(4):
        w, found, expected = ansatz.initial_weights(seed), qml.grad(repeated), qml.grad(build())
        assert_allclose(found(w), expected(w), atol=1e-13)
        assert_allclose(found.forward, expected.forward, atol=1e-13)
        if seed == 2:
            for use in chip.target["measure"].values():
                use.error = 0.2
            assert abs(repeated(w) - found.forward) > 1e-3
    assert len(set(pe.train(build(), w, steps=4, progress=False).circuits[:-1])) == 1
