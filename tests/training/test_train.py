import io
import os
import pickle
import subprocess
import sys
import threading

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import ramp, random_dataset

import pqc_embed as pe
from pqc_embed import _display


def train(*args, **options):
    return pe.train(*args, progress=False, **options)


@pytest.fixture
def cost():
    return pe.cost_qnode(pe.Hierarchical(1), random_dataset(0, 6, 1))


@pytest.mark.slow
def test_hadamard_test_and_parameter_shift_agree_at_half_the_circuits(iris):
    ansatz = pe.Hierarchical(4)
    ours, shift = (
        train(pe.cost_qnode(ansatz, iris, diff_method=method), ansatz.initial_weights(0), steps=5)
        for method in (pe.hadamard_test, "parameter-shift")
    )
    assert_allclose(ours.weight_history, shift.weight_history, 0, 1e-6)
    assert ours.circuits.tolist() == [1] + [21 + 1] * 5
    assert shift.circuits.tolist() == [1] + [42 + 1] * 5


def test_adam_follows_its_definition():
    result = train(lambda w: qml.numpy.sum(w**4), [1.0, -2.0], learning_rate=0.1, steps=30)
    w, m, v = np.array([1.0, -2.0]), 0, 0
    for t in range(1, 31):
        m, v = 0.9 * m + 0.1 * 4 * w**3, 0.999 * v + 0.001 * (4 * w**3) ** 2
        w = w - 0.1 * m / (1 - 0.9**t) / np.sqrt(v / (1 - 0.999**t))
    assert_allclose(result.weights, w, atol=1e-6)
    assert_allclose(result.costs, np.sum(result.weight_history**4, axis=1))


@pytest.mark.parametrize(
    "make",
    [
        lambda: "adam",
        lambda: "gradient-descent",
        lambda: "rotosolve",
        lambda: qml.NesterovMomentumOptimizer(0.1),
        lambda: qml.QNGOptimizer(0.05, lam=0.01),
        qml.RotosolveOptimizer,
    ],
)
def test_every_optimizer_descends_and_calls_back(cost, make):
    calls = []
    result = train(cost, [1, 2, 3], make(), steps=3, callback=lambda *a: calls.append(a))
    assert result.costs[-1] < result.costs[0]
    assert [(step, value) for step, _, value in calls] == list(enumerate(result.costs))[1:]
    assert_allclose(cost(result.weights), result.costs[-1])


def shared_and_controlled(weights, wires):
    qml.CRY(weights[0], wires)
    qml.RX(weights[1], wires[0])
    qml.CRY(weights[1], wires)
    qml.RY(2 * weights[1], wires[1])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cnot", "squared"])
@pytest.mark.parametrize(
    "ansatz", [pe.Hierarchical(2), pe.CustomAnsatz(shared_and_controlled, 2, 2, 1)]
)
def test_rotosolve_finds_the_minimum_along_a_weight(name, ansatz):
    cost = pe.cost_qnode(ansatz, random_dataset(2, 6, 2), name)
    result = train(cost, ramp(ansatz.n_weights), "rotosolve", steps=1)
    scan = [
        cost(np.append(result.weight_history[-1, :-1], t)) for t in np.linspace(0, 4 * np.pi, 99)
    ]
    assert result.costs[-1] <= min(scan) + 1e-12
    assert abs(qml.grad(cost)(result.weights)[-1]) < 1e-7


def turns(factors):
    @qml.qnode(qml.device("default.qubit"))
    def circuit(w, offset=0.3):
        qml.RY(offset, 0)
        for factor in factors:
            qml.RY(factor * w[0], 0)
        return qml.expval(qml.Z(0))

    return circuit


@pytest.mark.parametrize(
    "factors", [[1] * 33, [0.1] * 70, [1, 40], [0.37, 1], [0.1, 0.2, 0.3], [1 / 3] * 3 + [1]]
)
def test_rotosolve_takes_any_multiples_of_one_frequency(factors):
    """The cost is cos(0.3 + w times the sum of the factors)."""
    assert train(turns(factors), [0.01], "rotosolve", steps=1).costs[-1] == pytest.approx(-1)


@pytest.mark.parametrize("factor", [np.sqrt(2), np.pi, 1e-4])
def test_rotosolve_refuses_frequencies_without_a_short_period(factor):
    with pytest.raises(ValueError, match="periodic cost"):
        train(turns([1, factor]), [0.1], "rotosolve")


@pytest.mark.parametrize("factors", [[1], [1, 2]])
def test_pennylanes_rotosolve_takes_a_keyword_argument_and_an_idle_weight(factors):
    result = train(turns(factors), [0.1, 0.2], qml.RotosolveOptimizer(), steps=1)
    assert result.costs[-1] == pytest.approx(-1)


@pytest.mark.parametrize(
    "gate",
    [
        lambda t: qml.CRY(t, [0, 1]),
        lambda t: qml.CRX(t, [1, 0]),
        lambda t: qml.ctrl(qml.RY(t, 1), 0, control_values=0),
        lambda t: qml.PhaseShift(t, 0),
        lambda t: qml.ControlledPhaseShift(t, [0, 1]),
        lambda t: qml.IsingXX(t, [0, 1]),
        lambda t: qml.SingleExcitationPlus(t, [0, 1]),
        lambda t: qml.PauliRot(2 * t, "XY", [0, 1]),
        lambda t: qml.Rot(t, 0.3, 2 * t, 1),
    ],
)
def test_the_full_natural_gradient_follows_its_definition(gate):
    def gates(w):
        qml.RX(0.4, 1)
        qml.RY(w[0], 0)
        gate(w[1])
        qml.RY(w[2], 1)

    @qml.qnode(qml.device("default.qubit"), diff_method="parameter-shift")
    def circuit(w):
        gates(w)
        return qml.expval(qml.X(0) @ qml.Z(1))

    w, state = np.array([0.7, 0.9, 0.5]), qml.matrix(gates, wire_order=[0, 1])
    psi = state(w)[:, 0]
    slopes = np.array([state(w + h)[:, 0] - state(w - h)[:, 0] for h in 1e-5 * np.eye(3)]) / 2e-5
    overlaps = slopes.conj() @ psi
    metric = (slopes.conj() @ slopes.T - np.outer(overlaps, overlaps.conj())).real
    gradient = 2 * (slopes.conj() @ qml.matrix(qml.X(0) @ qml.Z(1)) @ psi).real
    result = train(circuit, w, qml.QNGOptimizer(0.1, approx=None, lam=0.01), steps=1)
    expected = w - 0.1 * np.linalg.solve(metric + 0.01 * np.eye(3), gradient)
    assert_allclose(result.weights, expected, atol=1e-7)


def test_stops(cost):
    whole = train(cost, ramp(3), steps=8)
    early = train(cost, ramp(3), steps=8, target_cost=whole.costs[4])
    assert (early.steps, early.stop_reason) == (4, "target cost")
    assert train(cost, ramp(3), callback=lambda step, *_: step == 2).steps == 2
    assert train(cost, ramp(3), steps=0).costs.tolist() == [whole.costs[0]]


def failing(cost, error):
    calls = iter(range(100))

    def wrapped(weights):
        if next(calls) == 4:
            raise error
        return cost(weights)

    return wrapped


def test_interruptions_keep_the_run_so_far(cost):
    expected = train(cost, ramp(3), steps=3).weight_history
    with pytest.warns(UserWarning, match="interrupted after 3 of 300 steps"):
        result = train(failing(cost, KeyboardInterrupt), ramp(3))
    assert result.stop_reason == "interrupted"
    assert_array_equal(result.weight_history, expected)
    with pytest.raises(ConnectionError) as caught:
        train(failing(cost, ConnectionError), ramp(3))
    assert_array_equal(caught.value.result.weight_history, expected)


def test_nan_is_an_error():
    with pytest.raises(FloatingPointError, match="nan"):
        train(lambda w: w[0] * np.nan, [1.0])


def test_a_run_that_cannot_move_says_so(iris):
    with pytest.warns(UserWarning, match="gradient is zero"):
        result = train(pe.cost_qnode(pe.Hierarchical(4), iris), np.zeros(21))
    assert result.stop_reason == "stalled"


def test_a_foreign_qnode_is_counted():
    @qml.qnode(qml.device("default.qubit", seed=0), shots=50)
    def circuit(w):
        qml.RX(w[0], 0)
        return qml.expval(qml.Z(0))

    assert train(circuit, [1.0], steps=2).shots.tolist() == [50, 150, 150]


def test_display(cost, plt, capsys):
    result = pe.train(cost, ramp(3), steps=2)
    last = f"{result.costs[-1]:.6f}"
    assert f"cost={last}" in capsys.readouterr().err
    assert last in str(result) and f"<td>{last}</td>" in result._repr_html_()
    ax = result.plot(x="circuits", label=r"_$\oops$", floor=0.1)
    ax.figure.canvas.draw()
    assert ax.lines[0].get_xdata().tolist() == [1, 5, 9]
    assert len(ax.get_legend().texts) == 2


class BrokenStream(io.StringIO):
    def write(self, text):
        raise BrokenPipeError


def closed_stream():
    (stream := io.StringIO()).close()
    return stream


@pytest.mark.parametrize("make", [BrokenStream, closed_stream, object, lambda: None])
def test_a_broken_display_ends_no_run(monkeypatch, make):
    def run():
        with _display.progress_bar(2, 0, None) as bar, _display.status_line() as show:
            bar.update()
            for status in "queued", "queued", "running":
                show(status)
        steps.append(pe.train(lambda w: w[0], [1.0], steps=2).steps)

    steps = []
    monkeypatch.setattr(sys, "stderr", make())
    run()
    # Another thread would wait for ever if the failure had left tqdm's lock held.
    (thread := threading.Thread(target=run, daemon=True)).start()
    thread.join(20)
    assert steps == [2, 2]


@pytest.mark.slow
def test_tqdm_disable_hides_every_bar():
    script = """
import pqc_embed as pe
with pe._display.status_line() as show:
    show("queued"), show("queued"), show("running")
pe.train(lambda w: w[0], [1.0], steps=2)
"""
    environment = os.environ | {"TQDM_DISABLE": "1"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.parametrize(
    "options",
    [
        {"optimizer": "sgd"},
        {"optimizer": qml.AdamOptimizer},
        {"learning_rate": 0},
        {"steps": 1.5},
        {"target_cost": np.nan},
    ],
)
def test_bad_options(cost, options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        train(cost, ramp(3), **options)


def test_spsa_and_pickling_afterwards(cost):
    assert train(cost, ramp(3), qml.SPSAOptimizer(2), steps=2).circuits.tolist() == [1, 3, 3]
    result = train(cost, ramp(3), steps=1)
    assert_allclose(pickle.loads(pickle.dumps(cost))(result.weights), result.costs[-1])
