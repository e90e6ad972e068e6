"""The comparisons' shortcuts against plain PennyLane, for angles that are drawn classical code."""

import numpy as np
import pennylane as qml
import pytest
from autograd.tracer import getval, isbox
from numpy.testing import assert_allclose
from pennylane import numpy as pnp

import pqc_embed as pe
from pqc_embed.analysis.methods import read_method
from pqc_embed.analysis.qnode_variants import Variants
from pqc_embed.frontend.compiled_cost import CompiledCost
from pqc_embed.tracing.affine import affine_map, is_identity, on_symbols
from pqc_embed.tracing.symbols import unpacked

SHOTS = 10**14
DATA = pnp.array([0.7, -1.3], requires_grad=False)


def caught(x):
    try:
        return -x if x < 0 else x
    except TypeError:
        return x


# Each is a function of two numbers.
AFFINE = {
    "scaled": lambda x, y: 0.3 - 1.5 * x,
    "shared": lambda x, y: x - y / 2,
    "long sum": lambda x, y: sum((x, y)[k % 2] / 40 for k in range(60)),
    "data": lambda x, y: DATA[0] * x + y * DATA[1],
}
# Most of these are affine for small positive numbers, where the comparisons start.
OTHER = {
    "arccos": lambda x, y: pnp.arccos(0.999 * pnp.cos(x)),
    "root": lambda x, y: (x**2) ** 0.5,
    "abs": lambda x, y: abs(x),
    "modulo": lambda x, y: x % 7,
    "clip": lambda x, y: pnp.maximum(x, -1.0),
    "product": lambda x, y: x * y / 9,
    "phase": lambda x, y: 3 * pnp.angle(pnp.exp(1j * x / 3)),
    "imaginary": lambda x, y: pnp.imag(pnp.exp(1j * x)),
    "branch": lambda x, y: x if x > -1 else y,
    "where": lambda x, y: pnp.where(x > -1, x, y),
    "caught": lambda x, y: caught(x),
    "dtype": lambda x, y: y if getattr(x, "dtype", None) == np.float64 and x < 0 else x,
    "isinstance": lambda x, y: abs(x) if isbox(x) or isinstance(x, float | np.ndarray) else x,
    "unboxed": lambda x, y: y if isinstance(getval(x), float | np.ndarray) and getval(x) < 0 else x,
    "data branch": lambda x, y: x if DATA[0] * x > 0 else y,
}


def is_affine(angle):
    return bool(on_symbols(lambda w: affine_map([unpacked(getval(angle(w)))], 2), (2,), True))


def drawn_angle(rng, parts):
    """Return a function of three weights, which feeds one drawn part into another."""
    inner, outer = (list(parts.values())[k] for k in rng.integers(len(parts), size=2))
    i, j, k = rng.integers(3, size=3).tolist()
    return lambda w: outer(inner(w[i], w[j]), w[k])


def drawn_qnode(angles):
    @qml.qnode(qml.device("default.qubit"))
    def cost(w):
        qml.RY(angles[0](w), 0)
        qml.CRX(angles[1](w), [0, 1])
        qml.RY(w[2], 1)
        return qml.expval(qml.Z(1) + 0.5 * qml.X(0))

    return cost


def checked_cost(qnode, rng, method="parameter-shift"):
    """Return the cost that a comparison would draw from, once it has matched backpropagation."""
    variants = Variants.checked(qnode, np.array([0.1, 0.15, 0.05]), 0)
    cost = variants.cost(read_method(method), SHOTS, rng, True)
    for point in -rng.uniform(1, 3, 3), rng.uniform(-12, 12, 3):
        found, right = (
            np.append(f(pnp.array(point)), qml.grad(f)(pnp.array(point))) for f in (cost, qnode)
        )
        assert_allclose(found, right, atol=1e-4, rtol=1e-4)
    return cost


@pytest.mark.parametrize("seed", range(12))
def test_drawn_angles_give_the_plain_numbers_across_a_change(seed):
    rng = np.random.default_rng(seed)
    method = ["parameter-shift", "hadamard-test", "hadamard-joint"][seed % 3]
    angles = [drawn_angle(rng, AFFINE) for _ in range(2)]
    qnode = drawn_qnode(angles)
    assert isinstance(checked_cost(qnode, rng, method), CompiledCost)
    angles[seed % 2] = drawn_angle(rng, AFFINE | OTHER)
    checked_cost(qnode, rng, method)


@pytest.mark.parametrize("name", OTHER)
def test_each_kind_of_code_is_seen_not_to_be_affine(name):
    def angle(w):
        return OTHER[name](w[0], w[1])

    assert not is_affine(angle) and is_affine(lambda w: AFFINE["data"](w[0], w[1]))
    checked_cost(drawn_qnode([angle, lambda w: w[1]]), np.random.default_rng(0))


def test_a_change_of_code_in_place_is_seen():
    def angle(w):
        return w[0]

    qnode, rng = drawn_qnode([angle, angle]), np.random.default_rng(0)
    assert isinstance(checked_cost(qnode, rng), CompiledCost)
    angle.__code__ = (lambda w: (w[0] ** 2) ** 0.5).__code__
    checked_cost(qnode, rng)


def test_a_gate_may_depend_on_a_weight():
    @qml.qnode(qml.device("default.qubit"))
    def cost(w):
        if isbox(w) and w[0] < 0:
            qml.X(0)
        qml.RY(w[0] + w[1] + w[2], 0)
        return qml.expval(qml.Z(0))

    checked_cost(cost, np.random.default_rng(0))


def test_a_slope_that_autograd_misses_is_not_frozen():
    checked_cost(
        drawn_qnode([lambda w: w[0] + getval(w[1]), lambda w: w[1]]), np.random.default_rng(0)
    )


@pytest.mark.parametrize("fold", [lambda x: pnp.arccos(pnp.cos(x)), lambda x: (x**2) ** 0.5])
def test_a_race_follows_the_closed_form_across_a_fold(fold):
    @qml.qnode(qml.device("default.qubit"))
    def cost(w):
        qml.RY(fold(w[0]), 0)
        return qml.expval(qml.X(0))

    options = {"methods": "parameter-shift", "optimizers": "gradient-descent", "progress": False}
    (run,) = pe.compare_training(
        cost, [0.2], SHOTS, learning_rate=0.3, steps=6, repeats=1, seed=0, **options
    ).runs
    right = 0.2
    for _ in range(6):  # The cost is sin |w|.
        right -= 0.3 * np.sign(right) * np.cos(right)
    assert_allclose(run["weights"], [right], atol=1e-5)


def test_two_fixed_points_do_not_make_an_identity():
    assert is_identity(lambda x: 1.0 * x + 0)
    assert not any(map(is_identity, [abs, lambda x: max(x, 0), lambda x: 2 * x]))


def folded(tape):
    return [tape], lambda results: abs(results[0])


def scaled_by_weight(tape):
    return [tape], lambda results: results[0] * (tape.data[0] - 1)


def to_variance(tape):
    return [tape.copy(measurements=[qml.var(qml.Z(0))])], lambda results: results[0]


@pytest.mark.parametrize(
    ("transform", "slope"),
    [(folded, np.sin(2)), (scaled_by_weight, np.cos(2) - np.sin(2)), (to_variance, np.sin(4))],
)
def test_a_transform_that_needs_the_value_gets_it(transform, slope):
    @qml.transform(transform)
    @qml.qnode(qml.device("default.qubit"))
    def cost(w):
        qml.RY(w[0], 0)
        return qml.expval(qml.Z(0))

    report = pe.compare_gradients(
        cost, [2.0], 10**9, methods="parameter-shift", repeats=3, seed=0, progress=False
    )
    assert_allclose(report.draws["parameter-shift"], slope, atol=1e-3)
