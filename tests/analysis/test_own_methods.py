"""Both comparisons with a user's own methods, optimizers and arguments."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from own_methods import (
    ANGLES,
    START,
    Normalised,
    RandomSearch,
    energy,
    half_shift,
    my_hadamard,
    qaoa,
    without_shots,
)
from reference import ramp, random_dataset

import pqc_embed as pe
from pqc_embed.analysis.race_runs import Runner

DRAW = {"repeats": 3, "seed": 0, "progress": False}
RACE = {"steps": 3, "repeats": 2, "seed": 0, "progress": False}
SHIFT = {"methods": "parameter-shift", "optimizers": "adam"}
MODES = ["reversed-hadamard", "direct-hadamard", "reversed-direct-hadamard"]


def embedded(**options):
    return pe.cost_qnode(pe.Hierarchical(1), random_dataset(0, 3, 1), **options)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("form", ["qnode", "cost", "dataset"])
def test_half_of_parameter_shift_has_half_the_norm_as_bias(form):
    given = {
        "qnode": (energy(), START),
        "cost": (embedded(), 4 * ramp(3)),
        "dataset": (pe.Hierarchical(1), random_dataset(0, 3, 1), 4 * ramp(3)),
    }[form]
    report = pe.compare_gradients(*given, shots=10**9, methods={"<half>": half_shift}, **DRAW)
    assert_allclose(report.records[0]["bias"], np.linalg.norm(report.exact) / 2, rtol=1e-3)
    assert_allclose(report.draws["<half>"], [report.exact / 2] * 3, atol=1e-4)
    assert "<half>" not in report._repr_html_()


@pytest.mark.slow
def test_a_method_with_a_random_number_of_circuits_gets_equal_shots_on_average():
    @qml.transform
    def padded(tape):
        tapes, postprocess = my_hadamard.tape_transform(tape)
        extra = tapes * 2 * np.random.randint(2)  # noqa: NPY002
        return tapes + extra, lambda results: postprocess(results[: len(tapes)])

    methods = [padded, "parameter-shift"]
    report = pe.compare_gradients(energy(), START, methods=methods, **DRAW | {"repeats": 60})
    assert_allclose(*(record["shots"] for record in report.records), rtol=0.25)


def test_every_kind_of_method_finds_the_gradient():
    methods = [*MODES, "best", pe.hadamard_test, qml.gradients.hadamard_grad, (my_hadamard, {})]
    methods += [(pe.hadamard_test, {"readout": "joint"}), ("finite-diff", {"shift": "weights"})]
    methods[-1][1]["h"] = 0.05
    report = pe.compare_gradients(energy(), START, 10**9, methods=methods, **DRAW)
    assert list(report.draws)[4:8] == [
        *("hadamard_test", "hadamard_grad", "my_hadamard", "hadamard_test, readout=joint")
    ]
    assert max(record["bias"] for record in report.records) < 0.02 * np.linalg.norm(report.exact)


@pytest.mark.slow
@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit", "pqc_embed.tree"])
def test_gradients_count_the_shots_that_the_tracker_sees(device):
    qnode = energy(device, wires=3)
    methods = ["hadamard-test", "hadamard-joint", "hadamard", *MODES, "spsa", half_shift]
    for method in [*methods, ("spsa", {"shift": "weights", "num_directions": 2})]:
        with qml.Tracker(qnode.device) as tracker:
            report = pe.compare_gradients(qnode, START, 120, methods=[method], **DRAW)
        assert tracker.totals["shots"] == 3 * report.records[0]["shots"] > 0, method
        assert "drawn on" not in str(report)


def test_a_value_that_the_gradient_needs_is_run_and_paid_for():
    @qml.qnode(qml.device("pqc_embed.tree"))
    def variance(weights):
        qml.RY(weights[0], 0)
        return qml.var(qml.Z(0))

    with qml.Tracker(variance.device) as tracker:
        report = pe.compare_gradients(variance, [0.4], 10**8, methods="parameter-shift", **DRAW)
    assert_allclose(report.draws["parameter-shift"], np.sin(0.8), atol=1e-3)
    assert tracker.totals["shots"] == 3 * report.records[0]["shots"]


OPTIMIZERS = {
    "adam": "adam",
    "rotosolve": "rotosolve",
    "frugal": "frugal",
    "natural": qml.QNGOptimizer(0.1, lam=0.1),
    "full natural": qml.QNGOptimizer(0.1, approx=None, lam=0.1),
    "qn-spsa": qml.QNSPSAOptimizer(0.05, finite_diff_step=0.3),
    "shot-adaptive": qml.ShotAdaptiveOptimizer(min_shots=10),
    "spsa": qml.SPSAOptimizer(maxiter=10),
    "momentum": qml.NesterovMomentumOptimizer(0.1),
    "mine": Normalised(),
    "search": RandomSearch(),
}


@pytest.mark.slow
@pytest.mark.parametrize("label", OPTIMIZERS)
def test_training_counts_the_shots_that_the_tracker_sees(label):
    def race(qnode):
        chosen = {label: OPTIMIZERS[label]}
        return pe.compare_training(qnode, START, 800, methods=half_shift, optimizers=chosen, **RACE)

    qnode, before = energy(wires=3), np.random.RandomState()
    before.set_state(np.random.get_state())  # noqa: NPY002
    with qml.Tracker(qnode.device) as tracker:
        report = race(qnode)
    assert tracker.totals["shots"] == sum(run["shots"][-1] for run in report.runs) > 800
    assert tracker.totals["executions"] == sum(run["circuits"][-1] for run in report.runs)
    without_gradient = ("rotosolve", "frugal", "qn-spsa", "spsa", "search")
    assert report.runs[0]["method"] == (None if label in without_gradient else "half_shift")
    first, again = race(qnode).runs, race(qnode).runs
    assert_array_equal(first[1]["weights"], again[1]["weights"])
    assert (first[0]["weights"] != first[1]["weights"]).any()
    # The global stream goes on, less the few numbers that PennyLane's devices take when made.
    assert np.random.bytes(16) in before.bytes(4000)  # noqa: NPY002
    assert OPTIMIZERS["mine"].calls == 0


def test_the_metric_tensor_is_paid_for():
    optimizers = {"plain": qml.GradientDescentOptimizer(), "natural": qml.QNGOptimizer(lam=0.1)}
    settings = RACE | {"methods": "hadamard-test", "optimizers": optimizers, "repeats": 1}
    plain, natural = pe.compare_training(energy(), START, 10**5, **settings).runs
    assert natural["circuits"][-1] > plain["circuits"][-1] + 3


@pytest.mark.parametrize("compare", [pe.compare_gradients, pe.compare_training])
@pytest.mark.parametrize("method", [without_shots, "backprop", "adjoint"])
def test_a_method_without_shots_is_refused(compare, method):
    with pytest.raises(ValueError, match=r"`methods` must run .* with shots"):
        compare(energy(), START, methods=method)


@pytest.mark.slow
def test_rates_are_tuned_on_other_seeds_and_starts():
    starts = []

    def start(rng):
        starts.append(START + rng.normal(0, 0.1, 3))
        return starts[-1]

    optimizers = {"descent": "gradient-descent", "mine": Normalised(), "roto": "rotosolve"}
    settings = RACE | {"methods": "parameter-shift", "optimizers": optimizers, "steps": 10}
    qnode = energy("pqc_embed.tree")
    with qml.Tracker(qnode.device) as tracker:
        report = pe.compare_training(qnode, start, 10**5, learning_rate=[1e-4, 30, 0.2], **settings)
    last = {r["optimizer"]: r for r in report.records}
    assert [r["learning_rate"] for r in last.values()] == [0.2, 0.2, None]
    assert not any(r["rate_at_end"] for r in last.values()) and "end of" not in str(report)
    tuning = sum(r["tuning_shots"] for r in last.values())
    assert tracker.totals["shots"] == tuning + sum(run["shots"][-1] for run in report.runs)
    assert len(np.unique(starts, axis=0)) == 2 + 3
    for run in report.runs:  # One hundredth of the budget buys no step.
        assert_allclose(run["costs"][[0, -1]], [qnode(starts[run["seed"]]), qnode(run["weights"])])
    low = pe.compare_training(qnode, START, 10**5, learning_rate=[1e-4, 1e-2], **SHIFT, **RACE)
    assert low.records[0]["rate_at_end"] and "0.01 (end of list)" in str(low)


def test_several_arguments_and_shared_weights():
    methods = {"gates": "finite-diff", "weights": ("finite-diff", {"shift": "weights", "h": 0.02})}
    report = pe.compare_gradients(qaoa(), ANGLES, 10**9, methods=methods, **DRAW)
    right = np.concatenate(qml.grad(qaoa())(*map(qml.numpy.array, ANGLES)))
    assert_allclose(report.exact, right)
    assert_allclose(report.draws["weights"].mean(axis=0), right, atol=5e-3)
    assert [(r["shifts"], r["circuits"]) for r in report.records] == [("gates", 20), ("weights", 8)]
    assert "10 gates share the 4 weights" in str(report) and "<td>gates" in report._repr_html_()
    fixed = ANGLES[0], qml.numpy.array(ANGLES[1], requires_grad=False)
    for run in pe.compare_training(
        qaoa(), fixed, 10**4, methods=methods, optimizers="adam", **RACE
    ).runs:
        assert_allclose(qaoa()(*run["weights"]), run["costs"][-1])
        assert run["costs"][-1] < run["costs"][0] and (run["weights"][1] == ANGLES[1]).all()


def test_a_tuple_of_numbers_is_one_array_unless_the_qnode_takes_several():
    def two(a, b):
        return energy().func([a, b, 0.1])

    several = qml.QNode(two, qml.device("default.qubit"))
    for qnode, start in (energy(), tuple(START)), (several, (0.9, 0.4)):
        report = pe.compare_gradients(qnode, start, methods="spsa", **DRAW)
        assert report.draws["spsa"].shape == (3, len(start))
    with pytest.raises(TypeError, match=r"`weights` must be a tuple .* \(gammas, betas\)"):
        pe.compare_gradients(qaoa(), np.ones(4))


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_finished_runs_outlive_an_interruption(error, monkeypatch):
    real, calls = Runner.run, []

    def run(*args):
        calls.append(1)
        if len(calls) == 4:
            raise error
        return real(*args)

    monkeypatch.setattr(Runner, "run", run)
    settings = RACE | {"methods": ["spsa", "parameter-shift"], "optimizers": "adam"}
    if error is KeyboardInterrupt:
        with pytest.warns(UserWarning, match="interrupted"):
            report = pe.compare_training(energy(), START, 1000, **settings)
    else:
        with pytest.raises(error) as caught:
            pe.compare_training(energy(), START, 1000, **settings)
        report = caught.value.result
    assert [run["seed"] for run in report.runs] == [0, 1, 0] and "3 of the 4" in str(report)


def test_finished_methods_outlive_ctrl_c(capsys):
    @qml.transform
    def interrupted(tape):
        if tape.shots.total_shots != 1000:  # The dry runs have that many.
            raise KeyboardInterrupt
        return half_shift.tape_transform(tape)

    with pytest.warns(UserWarning, match="interrupted"):
        report = pe.compare_gradients(energy(), START, 99, methods=["spsa", interrupted], repeats=3)
    assert list(report.draws) == ["spsa"] and len(report.records) == 1
    assert "comparing gradients" in capsys.readouterr().err


@pytest.mark.slow
def test_the_figures(plt):
    methods = {"$x$": half_shift, "hadamard": "hadamard", "hadamard-test": "hadamard-test"}
    ax = pe.compare_gradients(energy(), START, 10**6, methods=methods, **DRAW).plot()
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels == [r"\$x\$", "hadamard (PennyLane)", "hadamard-test (pqc_embed)"]
    assert {bar.get_x() for bar in ax.patches} == {0}  # No bar is stacked on another.
    report = pe.compare_training(energy(), START, 400, **RACE | {"repeats": 1})
    ax = report.plot(x="circuits")
    assert len(report.runs) == 14 and len(ax.lines) == 8 and ax.get_xlabel() == "circuits spent"
    assert ax.lines[0].get_xdata()[-1] in [run["circuits"][-1] for run in report.runs]
    assert len({(line.get_color(), line.get_marker()) for line in ax.lines}) == 8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": [half_shift, half_shift]}, "`methods` must have distinct labels"),
        ({"methods": lambda tape: tape}, "@qml.transform"),
        ({"methods": ("parameter-shift", {"shift": "weights"})}, "can shift weights"),
        ({"methods": ("spsa", {"shift": "rows"})}, "`shift`"),
        ({"optimizers": qml.AdamOptimizer}, "`optimizers` must hold names, or objects"),
        ({"learning_rate": []}, "`learning_rate`"),
        ({"learning_rate": [0.1, -1]}, "`learning_rate`"),
        ({"weights": lambda rng: np.ones(3 + rng.integers(9))}, "`weights` must give the shape"),
    ],
)
def test_bad_entrants(options, message):
    with pytest.raises(ValueError, match=message):
        pe.compare_training(energy(), **{"weights": START, "seed": 0} | options)
