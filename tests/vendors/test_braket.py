"""Tasks, shots and prices on Braket. Its emulator validates all that is sent."""

import pickle
from types import SimpleNamespace

import calibrations
import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from zoo import recording

import pqc_embed as pe

pytest.importorskip("braket")

from braket.circuits import Gate, noises
from braket.circuits.noise_model import GateCriteria
from braket.devices import Device, LocalSimulator
from braket.pennylane_plugin.braket_device import BraketQubitDevice
from braket.program_sets import ProgramSet
from braket.schema_common import BraketSchemaBase

ROWS = np.random.default_rng(0).uniform(0, 1.5, (30, 2))
DATA = pe.Dataset(ROWS, ROWS[:, 0] > ROWS[:, 1], sample_weight=np.linspace(1, 4, 30))
ANSATZ, WEIGHTS = pe.Hierarchical(2), np.linspace(0.3, 2, 9)
SETS = calibrations.superconducting(program_sets=(100, 200_000))


class Service(Device):
    """A chip held in memory, which reads 1 on every qubit. It checks each task's limits."""

    properties = None

    def __init__(self, text):
        super().__init__("Chip", "ONLINE")
        self.properties, self.sent = BraketSchemaBase.parse_raw_schema(text), []
        self.options, self.state = None, "COMPLETED"

    def run(self, task, shots, **options):
        is_set, (least, most) = isinstance(task, ProgramSet), self.properties.service.shotsRange
        circuits = list(task) if is_set else [task]
        each, rest = divmod(shots, len(circuits))
        assert least <= each <= most and not rest
        if is_set:
            limits = self.properties.action["braket.ir.openqasm.program_set"]
            assert len(circuits) <= limits.maximumExecutables and shots <= limits.maximumTotalShots
        self.sent.append((circuits, shots))
        self.options = options
        read = [
            [i.target[0] for i in c.instructions if i.operator.name == "Measure"] for c in circuits
        ]
        found = [
            SimpleNamespace(measured_qubits=q, measurements=np.ones((each, len(q)))) for q in read
        ]
        return SimpleNamespace(
            id=str(len(self.sent)),
            state=lambda: self.state,
            metadata=lambda: {"failureReason": "it is offline"},
            result=lambda: [[entry] for entry in found] if is_set else found[0],
        )

    def run_batch(self, *args, **options):
        raise NotImplementedError


class Plugin(BraketQubitDevice):
    pass


def bill(chip):
    return len(chip.sent), sum(shots for _, shots in chip.sent)


@pytest.mark.parametrize(
    ("text", "tasks", "shots"),
    [
        (SETS, 3 + 1, 11 * 30 * 33),
        (calibrations.superconducting(program_sets=(100, 1000)), 10 + 1, 11 * 30 * 33),
        (calibrations.ion_trap(), 11 * 10, 11 * 1000),
        (calibrations.ion_trap(program_sets=(100, 200_000)), 1 + 1, 11 * 1000),
    ],
    ids=["sets", "few shots in all", "ions", "ions with sets"],
)
@pytest.mark.parametrize("wrap", [lambda chip: chip, lambda chip: Plugin(6, chip, shots=None)])
def test_a_step_takes_the_fewest_tasks_and_the_budget_knows(text, tasks, shots, wrap):
    """A step has the cost and nine Hadamard tests, and the last cost follows it."""
    cost = pe.cost_qnode(ANSATZ, DATA, device=wrap(chip := Service(text)), shots=1000, seed=0)
    plan = pe.budget(cost, steps=1)
    assert not chip.sent
    result = pe.train(cost, WEIGHTS, steps=1, progress=False)
    assert bill(chip) == (plan.jobs, plan.shots) == (tasks, shots) and result.shots.sum() == shots
    assert plan.price == shots * chip.properties.service.deviceCost.price and "$" in str(plan)


@pytest.mark.parametrize("shots", [1, 40, 3001, 7000])
@pytest.mark.parametrize("votes", [1, 9])
def test_shots_stay_in_range_and_are_all_counted(shots, votes):
    chip = Service(calibrations.ion_trap(program_sets=(7, 10_000)))
    ansatz = pe.Hierarchical(2, chip, votes=votes)
    model = pe.model_qnode(ansatz, chip, shots)
    plan = pe.budget(model, rows=5)
    assert_allclose(model(WEIGHTS, ROWS[:5]), 1)
    assert bill(chip) == (plan.jobs, plan.shots)
    chip.sent.clear()
    cost = pe.cost_qnode(ansatz, DATA[:4], "squared", device=chip, shots=shots, seed=0)
    plan = pe.budget(cost, steps=0)
    cost(WEIGHTS)
    assert bill(chip) == (plan.jobs, plan.shots)


@pytest.mark.parametrize("optimizer", ["adam", "frugal", "rotosolve", "spsa", "icans"])
def test_max_shots_holds_for_what_is_really_sent(optimizer):
    chip = Service(calibrations.ion_trap(program_sets=(100, 200_000)))
    cost = pe.cost_qnode(ANSATZ, DATA[:4], device=chip, shots=10, seed=0)
    result = pe.train(cost, WEIGHTS, optimizer, max_shots=6000, progress=False)
    assert 0 < bill(chip)[1] == result.shots.sum() <= 6000


@pytest.mark.parametrize(("cost", "shots"), [("cnot", 300), ("cnot", 3100), ("squared", 200)])
def test_a_cost_on_some_of_the_rows_is_unbiased(cost, shots):
    chip = BraketSchemaBase.parse_raw_schema(calibrations.ion_trap(program_sets=(100, 10**6)))
    exact = pe.cost_qnode(ANSATZ, DATA, cost, device=qml.device("pqc_embed.tree", backend=chip))
    sampled = pe.cost_qnode(ANSATZ, DATA, cost, device=chip, shots=shots, seed=0)
    values = [sampled(WEIGHTS) for _ in range(80)]
    assert abs(np.mean(values) - exact(WEIGHTS)) < 4 * np.std(values) / 80**0.5


@pytest.mark.parametrize("text", [SETS, calibrations.ion_trap("MS")], ids=["sets", "ions"])
def test_the_emulator_runs_a_tree_on_its_own_qubits(text):
    ansatz = pe.Hierarchical(3, emulator := recording(text), "general")
    args = np.linspace(-3, 4, ansatz.n_weights), np.linspace(0, 1.5, 9).reshape(3, 3)
    exact = pe.model_qnode(ansatz, qml.device("pqc_embed.tree", backend=emulator))(*args)
    assert_allclose(pe.model_qnode(ansatz, emulator, 3000)(*args), exact, atol=0.05)
    task, _ = emulator.sent[0]
    assert set((task[0] if text is SETS else task).qubits) == set(ansatz.physical_qubits)


def test_a_plain_qnode_needs_the_fewest_shots():
    device = qml.device("pqc_embed.qiskit", backend=Service(calibrations.ion_trap()))
    with pytest.raises(qml.exceptions.DeviceError, match="at least 100 on Chip, got 10"):
        qml.QNode(lambda: qml.probs(0), device, shots=10)()


def test_a_simulator_takes_plain_gates():
    found = pe.model_qnode(ANSATZ, LocalSimulator(), 20_000)(WEIGHTS, ROWS[:2])
    assert_allclose(found, pe.model_qnode(ANSATZ)(WEIGHTS, ROWS[:2]), atol=0.02)


def test_the_plugin_keeps_its_options_and_its_tracker():
    plugin = Plugin(4, chip := Service(SETS), shots=None, tags={"a": "b"})
    model = pe.model_qnode(ANSATZ, plugin, 100)
    with qml.Tracker(plugin) as tracker:
        model(WEIGHTS, ROWS[:3])
    assert tracker.totals["shots"] == 300 and chip.options == {"tags": {"a": "b"}}


def test_a_failed_task_is_named():
    chip = Service(SETS)
    chip.state = "FAILED"
    with pytest.raises(qml.exceptions.DeviceError, match=r"Job 1 on Chip failed.*it is offline"):
        pe.model_qnode(ANSATZ, chip, 100)(WEIGHTS, ROWS[0])


def test_a_service_is_shared_and_never_written_out(tmp_path):
    model = pe.EmbeddedClassifier(layout=(chip := Service(SETS)), random_state=0)
    assert clone(model).layout is chip
    with pytest.raises(pickle.PicklingError, match="API key"):
        pickle.dumps(model)
    model.fit(ROWS, DATA.labels).save(tmp_path / "model")
    assert pe.load(tmp_path / "model").score(ROWS, DATA.labels) == model.score(ROWS, DATA.labels)


def test_a_new_calibration_takes_effect_at_once(tmp_path):
    path, chip, emulator = tmp_path / "chip.json", Service(SETS), recording(SETS)
    path.write_text(SETS)
    devices = [qml.device("pqc_embed.tree", backend=each) for each in (path, chip, emulator)]
    models = [pe.model_qnode(ANSATZ, device) for device in devices]
    before = [model(WEIGHTS, ROWS[0]) for model in models]
    path.write_text(text := calibrations.superconducting(seed=1))
    chip.properties = BraketSchemaBase.parse_raw_schema(text)
    emulator.noise_model.add_noise(noises.PhaseFlip(0.1), GateCriteria(Gate.PRx))
    after = [model(WEIGHTS, ROWS[0]) for model in models]
    assert np.ptp(before) == 0 and after[0] == after[1] and not np.isclose(before, after).any()


def test_noise_that_depends_on_the_phase_leaves_no_rz_virtual():
    from zoo import Braket

    vendor = Braket(SETS)
    vendor.emulator.noise_model.add_noise(noises.BitFlip(0.05), GateCriteria(Gate.PRx))
    model = pe.model_qnode(ANSATZ, qml.device("pqc_embed.tree", backend=vendor.emulator))
    assert_allclose(model(WEIGHTS, ROWS[0]), vendor.chances(model, WEIGHTS, ROWS[0])[1], atol=1e-9)


def test_a_file_must_hold_a_calibrated_chip(tmp_path):
    (path := tmp_path / "chip.json").write_text("[1]")
    with pytest.raises(ValueError, match="must hold the properties of a Braket device"):
        pe.Hierarchical(2, path)
    path.write_text(
        BraketSchemaBase.parse_raw_schema(SETS).copy(update={"standardized": None}).json()
    )
    with pytest.raises(ValueError, match="must have a calibration"):
        pe.Hierarchical(2, path)


def test_without_a_reset_the_advice_is_fewer_features():
    with pytest.raises(ValueError, match=r"no reset. Fit on fewer features.*layout=chip"):
        pe.model_qnode(pe.Hierarchical(16), Service(SETS), 100)


def test_an_ion_trap_has_a_balanced_tree():
    chip = BraketSchemaBase.parse_raw_schema(calibrations.ion_trap(n_qubits=9))
    depth = dict.fromkeys(range(8), 0)
    for pair in pe.Hierarchical(8, chip).layout:
        depth |= dict.fromkeys(pair, 1 + max(depth[wire] for wire in pair))
    assert max(depth.values()) == 3
