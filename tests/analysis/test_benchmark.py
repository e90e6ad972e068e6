"""Studies, their problems, and the files of all reports."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy.optimize import minimize

import pqc_embed as pe
from pqc_embed.analysis.race_runs import Runner
from pqc_embed.cli import main
from pqc_embed.experiments import verdicts
from pqc_embed.experiments.standard_problems import PROBLEMS

FIXTURES = Path(__file__).parents[1] / "fixtures"


def energy(factor=1):
    @qml.qnode(qml.device("default.qubit"))
    def circuit(w):
        qml.RY(w[0], 0)
        return qml.expval(factor * qml.Z(0))

    return circuit


class Walk:
    """It measures once and moves by `pace`, whatever it sees."""

    def __init__(self, pace):
        self.pace = pace

    def step(self, cost, weights):
        return np.minimum(weights + self.pace, np.pi)


OWN = {"<mine>": (energy(), [1.0])}
study = partial(pe.benchmark, shots=40, repeats=2, seed=0, progress=False)
race = partial(
    pe.compare_training,
    weights=[1.0],
    shots=200,
    steps=5,
    repeats=2,
    optimizers="spsa",
    progress=False,
)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["iris", "reuploading", "ising", "hubbard", "h2", "maxcut5"])
def test_the_best_known_cost_can_be_reached(name):
    (qnode, start), rng = PROBLEMS[name].make(), np.random.default_rng(0)
    qnode = qnode.update(diff_method="best")
    shape = start(rng).shape
    both = qml.grad(lambda w: qnode(w.reshape(shape)), argnums=0)
    gaps = (
        minimize(lambda w: qnode(w.reshape(shape)), np.ravel(start(rng)), jac=both).fun
        - PROBLEMS[name].best
        for _ in range(5)
    )
    assert any(0 <= gap < 1e-4 for gap in gaps)


@pytest.mark.parametrize("name", ["hubbard", "h2", "h3+"])
def test_two_electrons_reach_their_ground_state(name):
    qnode, start = PROBLEMS[name].make()
    hamiltonian = qnode.construct([start(np.random.default_rng(0))], {}).measurements[0].obs
    matrix = qml.matrix(hamiltonian, range(len(hamiltonian.wires)))
    two = np.bitwise_count(np.arange(len(matrix))) == 2
    assert_allclose(np.linalg.eigvalsh(matrix[np.ix_(two, two)])[0], PROBLEMS[name].best, atol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_every_problem_runs(name):
    found = study([name], optimizers="frugal", shots=600, repeats=1)
    assert found.verdicts[0]["best"] == PROBLEMS[name].best < found.records[-1]["cost"]


def test_verdicts_follow_from_the_runs(plt):
    found = study(OWN, optimizers={"fast": Walk(1), "twin": Walk(1), "still": Walk(1e-3)})
    assert [(r["optimizer"], r["mean_rank"], r["ties"]) for r in found.ranking] == [
        ("fast", 1.5, True),
        ("twin", 1.5, True),
        ("still", 3, False),
    ]
    fast, _, still = found.verdicts
    assert (fast["best"], fast["excess"], still["shots"]) == (-1, 0, np.inf) and fast["shots"] < 10
    keys = "problem noise optimizer method seed shots circuits cost"
    assert len(found.records) == 3 * 2 * 21 and list(found.records[0]) == keys.split()
    assert "&lt;mine&gt;" in found._repr_html_()
    assert [line.get_ydata()[-1] for line in found.plot().axes[1].lines] == [1, 1, 0]


def test_a_paired_interval_sees_through_the_problems_spread():
    rng = np.random.default_rng(0)
    values = rng.normal(0, 10, (8, 5, 1)) + np.array([0, 0.1])
    samples = verdicts.resampled_means(values)
    assert samples[:, 0].std() > 1
    assert_allclose(np.diff(samples), 0.1)


def test_each_noise_has_its_block():
    found = study(OWN, optimizers="frugal", noise=[None, pe.Depolarizing(0.5)])
    assert [r["noise"] for r in found.verdicts] == [None, "Depolarizing(0.5, 'register')"]


@pytest.mark.slow
def test_processes_give_the_same_records():
    options = {"optimizers": ["spsa", "frugal"], "shots": 200}
    assert study(OWN, **options, n_jobs=2).records == study(OWN, **options).records


def test_a_killed_study_goes_on_and_a_new_entrant_costs_only_its_runs(tmp_path, mocker):
    calls, real = [], Runner.run
    run = partial(study, OWN | {"other": (energy(2), [1.0])}, checkpoint=tmp_path / "f")

    def failing(self, *args):
        if len(calls) == 3:
            calls.append(None)
            raise KeyboardInterrupt
        calls.append(self.entrant.key[0])
        return real(self, *args)

    mocker.patch.object(Runner, "run", failing)
    with pytest.warns(UserWarning, match="interrupted"):
        assert len(run(optimizers="frugal", seed=None).verdicts) == 1
    seed = pe.load(tmp_path / "f").provenance["seed"]
    found = run(optimizers=["frugal", Walk(1)], seed=None)
    assert calls[4:] == ["Walk"] * 2 + ["frugal"] + ["Walk"] * 2
    assert found.records == run(optimizers=["frugal", Walk(1)], checkpoint=None, seed=seed).records


@pytest.mark.parametrize(
    "change",
    [
        {"qnode": energy(2)},
        {"weights": [1.1]},
        {"seed": 1},
        {"shots": 201},
        {"noise": pe.Depolarizing(0.5)},
        {"optimizers": {"own": Walk(0.2)}},
        {"optimizers": {"own": type("Walk", (Walk,), {"step": lambda s, c, w: w - s.pace})(0.1)}},
    ],
)
def test_a_checkpoint_gives_no_run_of_anything_else(tmp_path, mocker, change):
    options = {"qnode": energy(), "seed": 0, "optimizers": {"own": Walk(0.1)}}
    runs = mocker.spy(Runner, "run")
    for each in {}, {}, change, {}:
        race(**options | each, checkpoint=tmp_path / "f")
    assert runs.call_count == 4


def reports():
    methods = ["parameter-shift", ("finite-diff", {"approx_order": 3})]
    return {
        "gradients": pe.compare_gradients(
            energy(), [1.0], methods=methods, repeats=3, seed=0, progress=False
        ),
        "training": race(energy(), seed=0),
        "study": study(OWN, optimizers="frugal"),
    }


def test_reports_are_saved_whole_as_plain_json(tmp_path):
    for report in reports().values():
        report.save(tmp_path / "f")
        json.loads((tmp_path / "f").read_text(), parse_constant=pytest.fail)
        assert_equal(vars(pe.load(tmp_path / "f")), vars(report))
        assert report.provenance["seed"] == 0
        assert report.provenance["versions"]["pennylane"] == qml.__version__
        with pytest.raises(ValueError, match="got the saved report"):
            race(energy(), checkpoint=tmp_path / "f")


@pytest.mark.parametrize(("name", "n_records"), [("gradients", 2), ("training", 21), ("study", 42)])
def test_version_1_still_opens(plt, name, n_records):
    report = pe.load(FIXTURES / f"report-v1-{name}.json")
    assert len(report.records) == n_records and "no noise" in str(report) and report.plot()


def test_the_command_saves_its_study(tmp_path, capsys, plt):
    flags = "--problems h2 --optimizers frugal --shots 500 --repeats 1 --n-jobs 1 --lam 1 0.99"
    assert main(["benchmark", *flags.split(), "--output", str(tmp_path)]) == 0
    assert str(pe.load(tmp_path / "benchmark.json")) in capsys.readouterr().out
    assert (tmp_path / "benchmark.png").exists()


@pytest.mark.parametrize("problems", [["h4"], [(energy(), [1.0])], [], ["h2", "h2"]])
def test_bad_problems_are_refused(problems):
    with pytest.raises((TypeError, ValueError), match="`problems` must"):
        study(problems)
