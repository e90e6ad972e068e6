"""A recording must equal its function, for as long as it is used."""

import functools

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose

import pqc_embed as pe
from pqc_embed.tracing.recording import UserCircuit

TREE = "pqc_embed.tree"
IDLE = pe.CustomAnsatz(lambda w, wires: qml.RZ(w[0], wires[0]), 1, 1)
ROWS = np.array([[0.5], [1.2], [-7.0]])


def caught(row):
    try:
        return row[0] // 5
    except TypeError:
        return 0.0


class Indirect:
    """Its test of a type lies in a method, which only a call on numbers can show."""

    def __call__(self, row):
        return self.angle(row)

    def angle(self, row):
        return row[0] if row.dtype == float else 0.0


ANGLES = {
    "imaginary part": lambda row: np.exp(1j * row).imag[0],
    "real part": lambda row: np.exp(1j * row).real[0],
    "dtype": lambda row: row[0] if row.dtype == float else 0.0,
    "isinstance, on a rare branch": lambda r: 1.0 if isinstance(r[0], float) and r[0] < -6 else 0.0,
    "isscalar": lambda row: row[0] * np.isscalar(row[0]),
    "a caught error": caught,
    "a mended NaN": lambda row: np.nan_to_num(np.sqrt(row + 5))[0],
    "in a method": Indirect(),
}


def chances(angle, rows, device=TREE):
    model = pe.model_qnode(IDLE, device, feature_map=lambda row, wires: qml.RY(angle(row), wires))
    return model([0.0], rows)


@pytest.mark.filterwarnings("ignore:invalid value encountered in sqrt")  # The map mends that NaN.
@pytest.mark.parametrize("name", ANGLES)
@pytest.mark.parametrize("device", [TREE, "default.qubit"])
def test_a_map_gives_what_it_gives_on_numbers(name, device):
    expected = np.sin(np.array([ANGLES[name](row) for row in ROWS]) / 2) ** 2
    assert expected.any()
    assert_allclose(chances(ANGLES[name], ROWS, device), expected, atol=1e-12)


@pytest.mark.parametrize("draw", ["normal", "coin"])
def test_each_row_has_its_own_random_number(draw):
    def angle_from(rng):
        return lambda row: row[0] + (rng.normal() if draw == "normal" else rng.random() < 0.1)

    rows, ours, theirs = np.ones((30, 1)), *(angle_from(np.random.default_rng(0)) for _ in "ab")
    assert_allclose(chances(ours, rows), [np.sin(theirs(row) / 2) ** 2 for row in rows])


def test_a_sum_over_many_features():
    rows, w = np.random.default_rng(0).normal(size=(2, 784)), qml.numpy.full(784, 0.01)
    ansatz = pe.CustomAnsatz(lambda w, x, wires: qml.RY(np.dot(w, x), wires), 1, 784, reupload=True)
    cost = pe.cost_qnode(ansatz, pe.Dataset(rows, [0, 0], n_qubits=1), device=TREE)
    assert_allclose(qml.grad(cost)(w), np.sin(rows @ np.array(w)) @ rows / 4, atol=1e-12)


def module(factor):
    names = {"qml": qml}
    exec(
        f"def helper(w, wires): qml.RY({factor} * 0.25, wires[0])\n"
        f"def circuit(w, wires): helper(w, wires); [qml.RY(w[0], 0) for _ in range({factor})]",
        names,
    )
    return names


@pytest.mark.parametrize(("name", "angle"), [("circuit", 0.25 + 0.6), ("helper", 0.5 + 0.3)])
def test_code_that_is_swapped_in_place(name, angle):
    names = module(1)
    model = pe.model_qnode(pe.CustomAnsatz(names["circuit"], 1, 1), TREE)
    assert_allclose(model([0.3], [0.0]), np.sin(0.55 / 2) ** 2)
    names[name].__code__ = module(2)[name].__code__
    assert_allclose(model([0.3], [0.0]), np.sin(angle / 2) ** 2)


@pytest.mark.parametrize("base", [dict, list, tuple, float])
def test_the_attributes_of_a_subclass(base):
    settings = type("Settings", (base,), {})()

    @functools.wraps(qml.AngleEmbedding)  # This makes it look like one of PennyLane's own.
    def turns():
        return settings.turns

    def circuit(w, wires):
        for _ in range(turns()):
            qml.RY(w[0], wires)

    model = pe.model_qnode(pe.CustomAnsatz(circuit, 1, 1), TREE)
    for settings.turns in 1, 2:
        assert_allclose(model([0.3], [0.0]), np.sin(0.15 * settings.turns) ** 2)


def test_an_unchanged_function_is_recorded_once(mocker):
    scales, calls = {"a": [2.0]}, mocker.spy(UserCircuit, "call")
    model = pe.model_qnode(IDLE, TREE, feature_map=lambda x, w: qml.RY(scales["a"][0] * x[0], w))
    model([0.0], ROWS)
    calls.reset_mock()
    assert_allclose(model([0.1], 2 * ROWS), np.sin(2 * ROWS[:, 0]) ** 2)
    assert not calls.called
