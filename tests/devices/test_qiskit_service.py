"""Paid jobs, on Runtime's own backend and job objects, over a service that lives in memory."""

import copy
import pickle
import sys
import threading
import warnings
from contextlib import nullcontext, suppress

import cloudpickle
import numpy as np
import pennylane as qml
import pytest
import qiskit_ibm_runtime as runtime
from numpy.testing import assert_allclose
from pennylane.exceptions import DeviceError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from reference import random_dataset
from service import API_KEY, real_backend
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score

import pqc_embed as pe
from pqc_embed.vendors.qiskit import job_packing, job_waiting

pytestmark = pytest.mark.filterwarnings(
    # The installed Runtime may be an old one, and one test below checks this warning.
    "ignore:qiskit-ibm-runtime .* is old",
    # Runtime itself makes this object for each job that it sends.
    "ignore:The RuntimeOptions class is deprecated:DeprecationWarning",
    # Qiskit loads every transpiler plugin, and so this one of Runtime's, which we do not use.
    "ignore:Since backends now support.*IBMFractionalTranslationPlugin:DeprecationWarning",
)
NAME, ONE = "pqc_embed.qiskit", pe.Hierarchical(1)
WEIGHTS, ROWS = np.array([0.1, 0.2, 0.3]), np.array([[0.0], [np.pi / 2], [0.0]])
X, Y = np.array([[0.0], [0.1], [0.2], [0.8], [0.9], [1.0]]), [0, 0, 0, 1, 1, 1]


@pytest.fixture
def chip(monkeypatch):
    monkeypatch.setattr(job_waiting, "RETRY_PAUSES", (0, 0, 0))
    return real_backend()


def spent(client):
    """Return the jobs and the executions, and check that each job's pubs have equal shots."""
    assert all(len({pub[2] for pub in job.pubs}) == 1 for job in client.jobs.values())
    return len(client.jobs), sum(job.executions for job in client.jobs.values())


def predict(device):
    return pe.model_qnode(ONE, device, shots=10)(np.zeros(3), ROWS).tolist()


def first_job(**changes):
    return lambda number, job: vars(job).update({} if number else changes)


def test_an_old_client_gets_one_warning(chip):
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert predict(chip[0]) == predict(chip[0]) == [0, 1, 0]
    expected = ["is old"] * runtime.__version__.startswith("0.4")
    assert ["is old" for each in caught if "pqc_embed[ibm]" in str(each.message)] == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_rows", "shots", "equal"),
    [(7, 1000, True), (30, 1000, True), (7, 997, False), (30, 11, False)],
)
def test_the_budget_is_what_the_service_counts(chip, n_rows, shots, equal):
    (backend, client), data = chip, random_dataset(0, n_rows, 1)
    data = pe.Dataset(data.angles, data.labels) if equal else data
    cost = pe.cost_qnode(ONE, data, device=backend, shots=shots, seed=0)
    bill = pe.budget(cost, steps=2)
    assert not client.jobs
    result = pe.train(cost, WEIGHTS, steps=2, progress=False)
    assert spent(client) == (bill.jobs, bill.shots) == (3, 9 * shots) == (3, result.shots.sum())
    assert cost.device.job_ids == list(client.jobs)


@pytest.mark.slow
@pytest.mark.parametrize("local", [False, True])
def test_a_sampled_cost_is_unbiased_and_no_noisier_than_binomial(chip, local):
    from qiskit_aer import AerSimulator

    data, repeats = random_dataset(3, 7, 1), 300
    data = pe.Dataset(data.angles, data.labels)
    backend = runtime.SamplerV2(AerSimulator()) if local else chip[0]
    cost = pe.cost_qnode(ONE, data, device=backend, shots=1000, seed=0)
    repeats //= 5 if local else 1
    draws = qml.execute([cost.construct([WEIGHTS], {})] * repeats, cost.device, cache=False)
    errors = np.abs(pe.model_qnode(ONE)(WEIGHTS, data.angles) - data.labels)
    variance = np.mean(errors * (1 - errors)) / 1000  # Every row has its share of the shots.
    assert variance < errors.mean() * (1 - errors.mean()) / 1000
    assert abs(np.mean(draws) - errors.mean()) < 4 * np.sqrt(variance / repeats)
    assert np.var(draws) == pytest.approx(variance, rel=4 * np.sqrt(2 / repeats))


def test_a_job_is_split_at_the_limit_of_instructions(chip, monkeypatch):
    backend, client = chip
    model = pe.model_qnode(ONE, backend, shots=10)
    circuit = pe.to_qiskit(model, backend=backend)(WEIGHTS, ROWS[0])
    counts = circuit.count_ops()
    price = 50 + counts["rz"] + 2 * counts["sx"] + 10
    monkeypatch.setattr(job_packing, "MAX_INSTRUCTIONS", 2 * price + 1)
    assert pe.budget(model, rows=3).jobs == 2
    assert predict(backend) == [0, 1, 0]
    assert [job.executions for job in client.jobs.values()] == [20, 10]


def test_ctrl_c_cancels_a_queued_job_and_gives_its_id(chip):
    backend, client = chip
    client.script = first_job(states=["Queued", KeyboardInterrupt()])
    with (
        pytest.warns(UserWarning, match="Job job-0 on ibm_manila was cancelled"),
        pytest.raises(KeyboardInterrupt) as caught,
    ):
        predict(backend)
    assert "job-0" in caught.value.__notes__[0] and client.jobs["job-0"].end == "Cancelled"
    assert predict(backend) == [0, 1, 0] and len(client.jobs) == 2


@pytest.mark.filterwarnings("ignore:Training was interrupted")
def test_ctrl_c_in_training_cancels_the_job_and_keeps_the_steps(chip):
    backend, client = chip
    client.script = lambda number, job: job.states.extend([KeyboardInterrupt()] * (number == 2))
    cost = pe.cost_qnode(ONE, random_dataset(0, 2, 1), device=backend, shots=10)
    with pytest.warns(UserWarning, match="Job job-2 on ibm_manila was cancelled"):
        assert pe.train(cost, WEIGHTS, progress=False).steps == 1


def test_jobs_go_out_together_and_ctrl_c_cancels_all_that_are_not_done(chip, monkeypatch):
    (backend, client), seen = chip, []
    monkeypatch.setattr(job_packing, "MAX_EXECUTIONS", 10)
    states = {
        0: [lambda: seen.append(len(client.jobs)) or "Running"],
        1: ["Running", KeyboardInterrupt()],
    }
    client.script = lambda number, job: job.states.extend(states.get(number, ()))
    with (
        pytest.warns(UserWarning, match="(?s)job-0 .* was kept.*job-1 on ibm_manila was cancelled"),
        pytest.raises(KeyboardInterrupt),
    ):
        predict(backend)
    assert seen == [3] and [job.end for job in client.jobs.values()] == [
        "Completed",
        "Cancelled",
        "Cancelled",
    ]
    assert predict(backend) == [0, 1, 0] and len(client.jobs) == 5


def samplers():
    """Runtime 0.52 has a second class, which is the only one in earlier versions."""
    found = [runtime.SamplerV2]
    with suppress(ImportError):
        from qiskit_ibm_runtime.server_side import SamplerV2

        found.append(SamplerV2)
    return found


ANY_SAMPLER = pytest.mark.parametrize("kind", samplers(), ids=lambda kind: kind.__module__)
DEPRECATED = pytest.mark.filterwarnings("ignore:The SamplerV2 class is deprecated")


@ANY_SAMPLER
@DEPRECATED
@pytest.mark.parametrize(
    ("count", "each", "expected"),
    [("auto", "auto", 20), (16, 200, 20), (4, 50, 4), (7, "auto", 8), ("auto", 300, 4)],
)
def test_twirling_runs_and_uses_just_the_budgets_shots(chip, kind, count, each, expected):
    backend, client = chip
    twirling = {
        "enable_measure": True,
        "num_randomizations": count,
        "shots_per_randomization": each,
    }
    sampler = kind(backend, options={"twirling": twirling})
    model = pe.model_qnode(ONE, sampler, shots=1000)
    assert_allclose(model(WEIGHTS, ROWS), [1 / expected] * 3)
    assert spent(client) == (1, pe.budget(model, rows=3).shots) == (1, 3000)
    client.jobs.clear()
    cost = pe.cost_qnode(ONE, random_dataset(0, 30, 1), device=sampler, shots=37, seed=0)
    result = pe.train(cost, WEIGHTS, max_shots=400, progress=False)
    assert (
        spent(client)[1] == result.shots.sum() == pe.budget(cost, steps=result.steps).shots <= 400
    )
    assert sampler.options.twirling.num_randomizations == count


@ANY_SAMPLER
@DEPRECATED
@pytest.mark.parametrize("limit", [None, 600])
def test_no_job_passes_its_limit_of_time(chip, kind, limit):
    (backend, client), rest = chip, 4e-3
    backend.configuration().default_rep_delay, client.simulates = rest, False
    sampler = kind(backend, options={"max_execution_time": limit} if limit else {})
    model, rows = pe.model_qnode(ONE, sampler, shots=1000), np.full((3000, 1), 0.5)
    bill = pe.budget(model, rows=rows)
    model(WEIGHTS, rows)
    (circuit, *_), *_ = client.jobs["job-0"].pubs
    each = rest + circuit.estimate_duration(backend.target)
    seconds = [2 + each * job.executions for job in client.jobs.values()]
    assert max(seconds) < (limit or 10_800) and len(seconds) == bill.jobs == (23 if limit else 2)
    assert bill.seconds == pytest.approx(sum(seconds)) and "seconds" in repr(bill)


def test_the_samplers_own_rest_and_limit(chip):
    options = {"execution": {"rep_delay": 1e-4}, "max_execution_time": 3}
    model = pe.model_qnode(ONE, runtime.SamplerV2(chip[0], options=options), shots=20_000)
    bill = pe.budget(model, rows=1)  # One row is too long for a job.
    assert bill.jobs == 3 and bill.seconds == pytest.approx(6 + 2, abs=0.2)
    model = pe.model_qnode(ONE, runtime.SamplerV2(chip[0], options={"max_execution_time": 2}), 10)
    with pytest.raises(DeviceError, match="`max_execution_time` must leave time for a shot"):
        pe.budget(model, rows=1)


@pytest.mark.parametrize("max_shots", [None, 10**6])
@pytest.mark.parametrize("method", ["parameter-shift", pe.hadamard_test])
def test_the_budget_of_a_vqe_is_what_the_service_counts(chip, method, max_shots):
    backend, client = chip

    @qml.qnode(qml.device(NAME, backend=backend), shots=100, diff_method=method)
    def energy(w):
        qml.RY(w[0], 0)
        qml.CRY(w[1], [0, 1])
        return qml.expval(qml.Z(0) @ qml.Z(1) + qml.X(0) + 0.5 * qml.X(1) + qml.Y(0) @ qml.Y(1))

    assert pe.budget(energy, [0.1, 0.2], steps=0).shots == 300
    bill, client.simulates = pe.budget(energy, weights=[0.1, 0.2], steps=2), False
    assert not client.jobs and bill.wires == 2 + (method is pe.hadamard_test)
    result = pe.train(energy, [0.1, 0.2], steps=2, max_shots=max_shots, progress=False)
    assert spent(client) == (bill.jobs, bill.shots) and result.shots.sum() == bill.shots
    assert bill.seconds > 2 * bill.jobs


@ANY_SAMPLER
@DEPRECATED
def test_a_seed_reaches_either_sampler(kind):
    def draws(seed):
        model = pe.model_qnode(ONE, kind(FakeManilaV2()), shots=100, seed=seed)
        return model(WEIGHTS, np.full((8, 1), 0.8)).tolist()

    assert draws(0) == draws(0) != draws(1) and len(set(draws(0))) > 2


def test_a_fit_takes_the_newest_calibration(chip):
    backend, client = chip
    model = pe.EmbeddedClassifier(layout=backend, qubits_per_feature=2, random_state=0).fit(X, Y)
    for entry in (entry for qubit in client.properties["qubits"] for entry in qubit):
        entry["value"] = 0.25 if entry["name"] == "readout_error" else entry["value"]
    assert model.partial_fit(X, Y)._calibration.error_of((0,), ["measure"]) == 0.25


def test_fine_tuning_takes_one_job_and_no_more_than_its_shots(chip):
    backend, client = chip
    model = pe.EmbeddedClassifier(layout=backend, qubits_per_feature=2, random_state=0).fit(X, Y)
    model.set_params(device=backend)
    with pytest.raises(ValueError, match="`y` must hold only the classes"):
        model.fine_tune(X, [0, 0, 0, 1, 1, 2], max_shots=5000)
    assert not client.jobs
    model.fine_tune(X, Y, max_shots=5000)
    assert spent(client) == (1, 4992) and model.device is backend and model.score(X, Y) == 1


def test_an_error_while_polling_is_retried(chip):
    backend, client = chip
    client.script = first_job(states=[OSError(), OSError(), "Queued", OSError(), OSError()])
    assert predict(backend) == [0, 1, 0] and len(client.jobs) == 1


def test_a_job_out_of_reach_is_not_sent_again(chip):
    backend, client = chip
    client.script = first_job(states=["Queued", *[OSError("no route")] * 4])
    with pytest.raises(DeviceError, match=r"job-0 .*no route.*last seen queued") as caught:
        predict(backend)
    assert "again" not in str(caught.value)
    assert predict(backend) == [0, 1, 0] and len(client.jobs) == 1


def test_a_retry_pays_only_for_the_job_that_failed(chip, monkeypatch):
    backend, client = chip
    monkeypatch.setattr(job_packing, "MAX_EXECUTIONS", 10)
    client.script = lambda number, job: vars(job).update({"end": "Failed"} if number == 2 else {})
    with pytest.raises(DeviceError, match=r"Job job-2 on ibm_manila failed.*no luck"):
        predict(backend)
    assert predict(backend) == [0, 1, 0] and len(client.jobs) == 4
    assert [job.reads for job in client.jobs.values()] == [1, 1, 0, 1]  # A private job allows one.
    assert predict(backend) == [0, 1, 0] and len(client.jobs) == 7  # A new call has new shots.


def test_a_retry_draws_the_same_rows_again(chip, monkeypatch):
    backend, client = chip
    monkeypatch.setattr(job_packing, "MAX_EXECUTIONS", 3)
    client.script = lambda number, job: vars(job).update({"end": "Failed"} if number == 2 else {})
    cost = pe.cost_qnode(ONE, random_dataset(0, 100, 1), device=backend, shots=9, seed=0)
    with pytest.raises(DeviceError, match="job-2"):
        cost(WEIGHTS)
    cost(WEIGHTS)
    assert spent(client) == (4, 12)


def test_a_wait_shows_and_lets_other_threads_work(chip, capsys):
    (backend, client), found = chip, []

    def work():
        found.append(float(pe.model_qnode(ONE)(np.zeros(3), [np.pi / 2])))

    def meanwhile():
        (thread := threading.Thread(target=work, daemon=True)).start()
        thread.join(20)
        found.append("polled")
        return "Queued"

    client.script = first_job(states=[meanwhile])
    assert predict(backend) == [0, 1, 0] and found == [1, "polled"]
    assert "Waiting: Job job-0 on ibm_manila is queued" in capsys.readouterr().err
    assert not qml.QueuingManager.recording()


def test_a_wait_needs_no_working_display(chip, monkeypatch):
    backend, client = chip
    client.script = first_job(states=["Queued", "Queued", "Running"])
    monkeypatch.setattr(sys, "stderr", object())
    assert predict(backend) == [0, 1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["spsa", "finite-diff"])
def test_differences_share_the_job_of_the_cost(chip, method):
    """With one weight, both take the central difference of the cost sin^2(w / 2 + angle)."""
    (backend, client), data = chip, pe.Dataset([[0.2], [0.5]], [0, 0])
    ansatz = pe.CustomAnsatz(lambda weights, wires: qml.RY(weights[0], wires[0]), 1, 1)
    options = {"diff_method": method, "gradient_kwargs": {"h": 1.0, "strategy": "center"}}
    options["gradient_kwargs"]["approx_order"] = 2
    cost = pe.cost_qnode(ansatz, data, device=backend, shots=4000, seed=0, **options)
    result = pe.train(cost, [0.6], "gradient-descent", 1, steps=1, progress=False)
    slope = np.sin(1.0) * np.sin(0.6 + 2 * data.angles).mean() / 2
    assert_allclose(result.weights, [0.6 - slope], atol=0.04)
    assert spent(client) == (2, 4 * 4000)


def test_two_threads_wait_at_once(chip):
    (backend, client), barrier, found = chip, threading.Barrier(2, timeout=20), []
    client.script = lambda _, job: job.states.append(lambda: (barrier.wait(), "Running")[1])
    threads = [threading.Thread(target=lambda: found.append(predict(backend))) for _ in range(2)]
    for action in threading.Thread.start, threading.Thread.join:
        for thread in threads:
            action(thread)
    assert found == [[0, 1, 0]] * 2 and not barrier.broken and not qml.QueuingManager.recording()


@pytest.mark.slow
@pytest.mark.parametrize(("votes", "runs"), [(1, 1000), (9, 999), (81, 972)])
def test_a_prediction_takes_about_1000_runs_a_row(chip, votes, runs):
    backend, client = chip
    model = pe.EmbeddedClassifier(qubits_per_feature=1, votes=votes, random_state=0).fit(X, Y)
    exact = model.predict_proba(X)
    bill = pe.budget(model.set_params(device=backend).model_qnode(), rows=len(X))
    assert_allclose(model.predict_proba(X), exact, atol=0.1)
    assert spent(client) == (bill.jobs, bill.shots) == (1, runs * len(X))


HOLDERS = {
    "backend": lambda backend: backend,
    "session": runtime.Session,
    "sampler": runtime.SamplerV2,
    "device": lambda backend: qml.device(NAME, backend=runtime.Batch(backend)),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
# Each fold of these six rows holds values beyond the range of the other fold.
@pytest.mark.filterwarnings("ignore:.*outside the range seen in training:UserWarning")
def test_clones_share_a_real_backend(chip, hold):
    backend, client = chip
    options = {"qubits_per_feature": 1, "cost": "cnot", "shots": 6, "max_iter": 1}
    model = pe.EmbeddedClassifier(device=hold(backend), random_state=0, **options)
    assert clone(model).device is copy.deepcopy(model).device is model.device
    assert len(cross_val_score(model, X, Y, cv=2, error_score="raise")) == 2
    GridSearchCV(model, {"learning_rate": [0.1]}, cv=2, error_score="raise").fit(X, Y)
    assert len(client.jobs) == 3 * 4 + 2  # A fit of one step takes two jobs, and a score one.


@pytest.mark.slow
@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
def test_no_file_or_pickle_holds_the_key(chip, hold, tmp_path):
    backend, client = chip
    client.lock = nullcontext()  # Then only our refusal stands between the key and a pickle.
    model = pe.EmbeddedClassifier(qubits_per_feature=1, random_state=0).fit(X, Y)
    cost = model.set_params(device=hold(backend), shots=6).cost_qnode(X, Y)
    for value in model, cost, cost.device.target:
        for dumps in pickle.dumps, cloudpickle.dumps:
            with pytest.raises(pickle.PicklingError, match="A pickle must hold no API key"):
                dumps(value)
    with pytest.warns(UserWarning, match="Set it again with set_params after loading.$"):
        model.save(tmp_path / "model.json")
    pe.train(cost, model.weights_[0], steps=1, progress=False, checkpoint=tmp_path / "run.json")
    assert [API_KEY in path.read_text() for path in tmp_path.iterdir()] == [False, False]
