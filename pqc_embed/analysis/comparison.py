"""Compares gradient methods with the exact gradient, giving each the same total of shots."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike
from pennylane.exceptions import DeviceError
from pennylane.tape import QuantumScript

from pqc_embed import _checks
from pqc_embed._compat.queue_lock import locked
from pqc_embed._display import plot_text
from pqc_embed._types import Array, DeviceLike, Seed, Weights
from pqc_embed.analysis.comparison_table import Record, Report
from pqc_embed.analysis.gradient_methods import METHODS, Problem, QNodeProblem
from pqc_embed.analysis.parallel import sweep
from pqc_embed.analysis.qnode_variants import QNODE_METHODS, REFUSALS, Variants, chosen, reason
from pqc_embed.circuits.ansatz import Ansatz, check_weights
from pqc_embed.circuits.dataset import Dataset, check_binary
from pqc_embed.circuits.noise import Noise
from pqc_embed.circuits.row_preparation import split_preparation
from pqc_embed.execution.capabilities import TREE
from pqc_embed.execution.resource_counter import counting
from pqc_embed.lowering.plain_gates import two_qubit_gates
from pqc_embed.qnodes import cost_qnode
from pqc_embed.training.optimizers import trainable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOTS = 1000
_NUMERIC_KEYS = (
    *("bias", "bias_error", "variance", "variance_error", "circuits", "shots"),
    *("qubits", "two_qubit_gates", "depth", "seconds"),
)


@dataclass(frozen=True, repr=False, eq=False)
class GradientReport(Report):
    """One record per method, ready for `pandas.DataFrame(report.records)`.

    Attributes:
        exact: The noiseless gradient.
        records: Dictionaries with these keys, all for one gradient:

            - `method`;
            - `bias`, the distance from the mean gradient to the exact one;
            - `bias_error`, the distance that chance alone would give;
            - `variance`, summed over the weights, and `variance_error`, its standard error;
            - `circuits` and `shots`;
            - `qubits`, `two_qubit_gates` and `depth`, each the most in any circuit;
            - `seconds`.

            For a QNode there is also `reason`: None, or why the method does not apply, in which
            case its numbers are NaN.
    """

    exact: Array
    records: list[dict[str, Any]]

    def _table(self) -> tuple[str, list[list[str]]]:
        counts = ("circuits", "shots", "qubits", "two_qubit_gates", "depth")
        rows = [
            [
                r["method"],
                f"{r['bias']:.4f} ± {r['bias_error']:.4f}",
                f"{r['variance']:.2e} ± {r['variance_error']:.0e}",
                *(f"{r[key]:,}" for key in counts),
                f"{r['seconds']:.3f}",
            ]
            if not r.get("reason")
            else [r["method"], r["reason"]]
            for r in self.records
        ]
        head = ["method", "bias", "variance", "circuits", "shots", "qubits", "2q gates", "depth"]
        title = f"Gradient methods; the exact norm is {np.linalg.norm(self.exact):.4f}"
        return title, [[*head, "seconds"], *rows]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot each method's variance and squared bias, and return the Matplotlib axes."""
        import matplotlib.pyplot as plt

        ax = ax or plt.subplots(layout="constrained")[1]
        records = [record for record in self.records if not record.get("reason")]
        names = [plot_text(record["method"]) for record in records]
        keys = ("variance", "variance_error", "bias", "bias_error")
        variance, error, bias, chance = np.array([[r[k] for r in records] for k in keys])
        ax.barh(names, variance, xerr=error, label="variance")
        ax.barh(names, (bias**2 - chance**2).clip(0), left=variance, label="squared bias")
        ax.set(
            xscale="log", xlabel="mean squared error of the gradient", ylim=(len(names) - 0.4, -0.6)
        )
        ax.set_xlim(left=variance[variance > 0].min(initial=1) / 3)
        ax.legend()
        return ax


@locked
def _resources(tape: QuantumScript) -> tuple[int, int, int]:
    """Return a circuit's qubits, two-qubit gates and depth, without the preparation of the rows."""
    gates = list(two_qubit_gates(split_preparation(tape.operations)[1]))
    depth = dict.fromkeys(tape.wires, 0)
    for gate in gates:
        depth |= dict.fromkeys(gate.wires, 1 + max(depth[wire] for wire in gate.wires))
    return len(depth), sum(len(gate.wires) > 1 for gate in gates), max(depth.values())


def _measure(
    problem: Problem | QNodeProblem,
    method: str,
    total: int,
    repeats: int,
    rng: np.random.Generator,
    exact: Array,
) -> Record:
    """Draw `repeats` gradients with about `total` shots each, and return the method's record."""
    circuits = problem.circuits(method)
    draw = problem.sampler(method, max(1, total // len(circuits)), rng)
    gradients, seconds = [], []
    for _ in range(repeats):
        began = time.perf_counter()
        gradient, spent = draw()
        seconds.append(time.perf_counter() - began)
        gradients.append(gradient.ravel())
    mean = np.mean(gradients, axis=0)
    squares = np.sum((gradients - mean) ** 2, axis=1) * repeats / (repeats - 1)
    qubits, two_qubit_gates, depth = np.max([_resources(c) for c in circuits], axis=0).tolist()
    return {
        "method": method,
        "bias": float(np.linalg.norm(mean - exact.ravel())),
        "bias_error": float(np.sqrt(squares.mean() / repeats)),
        "variance": float(squares.mean()),
        "variance_error": float(squares.std(ddof=1) / np.sqrt(repeats)),
        "circuits": spent.circuits,
        "shots": spent.shots,
        "qubits": qubits,
        "two_qubit_gates": two_qubit_gates,
        "depth": depth,
        "seconds": float(np.median(seconds)),
    }


def _exact_gradient(ansatz: Ansatz, data: Dataset, cost: str, weights: Weights) -> Array:
    def on(device: str, method: str) -> Array:
        return np.array(qml.grad(cost_qnode(ansatz, data, cost, "mixed", device, method))(weights))

    try:
        return on(TREE, "best")
    except DeviceError:
        return on("lightning.qubit", "adjoint")


def _method_rngs(seed: Seed) -> dict[str, np.random.Generator]:
    """Return a generator for each method, so that no method's draws depend on the others."""
    return dict(zip(METHODS, _checks.generator(seed).spawn(len(METHODS)), strict=True))


def _why_not_applicable(problem: QNodeProblem, method: str) -> str | None:
    """Return why the method does not apply, or None. It uses a dry run, which spends no shots."""
    try:
        with counting(dry_run=True):
            problem.sampler(method, 1, 0)()
        return None if problem.circuits(method) else "No weight can affect the measurement."
    except REFUSALS as error:
        return reason(error)


def _compare_on_qnode(
    variants: Variants,
    shots: int,
    methods: Sequence[str],
    repeats: int,
    seed: Seed,
    n_jobs: int | None,
) -> GradientReport:
    problem, rngs, exact = QNodeProblem(variants), _method_rngs(seed), variants.exact_gradient()
    try:
        total = shots * len(problem.circuits("hadamard-test"))
    except REFUSALS:
        total = shots * variants.weights.size
    refusals = {method: _why_not_applicable(problem, method) for method in methods}
    cases = [(problem, m, total, repeats, rngs[m], exact) for m in methods if not refusals[m]]
    found, blank = iter(sweep(_measure, cases, n_jobs)), dict.fromkeys(_NUMERIC_KEYS, np.nan)
    records = [
        {"method": method, **(blank if why else next(found)), "reason": why}
        for method, why in refusals.items()
    ]
    return GradientReport(exact, records)


def _qnode_arguments(
    second_argument: Dataset | ArrayLike | None, third_argument: ArrayLike | None, shots: int
) -> tuple[object, object]:
    """Return the weights and the shots of a call `compare_gradients(qnode, weights, shots)`.

    Such a call has no dataset, so positional arguments arrive one place early: the weights as
    `data`, and the shots as `weights`.
    """
    if second_argument is None or third_argument is None:
        return third_argument if second_argument is None else second_argument, shots
    if isinstance(second_argument, Dataset) or shots != _SHOTS:
        raise TypeError(
            "A QNode must be followed by `weights` and `shots` alone, got a further argument. "
            "Call compare_gradients(qnode, weights, shots=...)."
        )
    return second_argument, third_argument


def compare_gradients(
    ansatz: Ansatz | qml.QNode,
    data: Dataset | ArrayLike | None = None,
    weights: ArrayLike | None = None,
    shots: int = _SHOTS,
    *,
    cost: str = "cnot",
    device: DeviceLike = TREE,
    noise: Noise = None,
    methods: Sequence[str] | None = None,
    repeats: int = 50,
    seed: Seed = None,
    n_jobs: int | None = None,
) -> GradientReport:
    """Draw the gradient at `weights` many times with each method, at equal total shots.

    Call it as `compare_gradients(ansatz, data, weights)` for an embedded cost, or as
    `compare_gradients(qnode, weights)` for any QNode from weights to one number. A QNode runs on
    its own device, with its shots and gradient method replaced. A method that does not apply to
    it gets a record that says why.

    Args:
        shots: The shots for each circuit of the Hadamard test. Every method spreads the same total
            over its own circuits, rounded down, with at least one shot each.
        cost, device, noise: As for `cost_qnode`. A QNode has its own.
        methods: Some of "hadamard-test" (ours), "parameter-shift", "hadamard" (PennyLane's),
            "finite-diff", "spsa", "per-row" and "hadamard-joint" (ours, with the joint readout).
            "per-row" computes the loss classically from each row's output, and needs a dataset
            with labels of 0 or 1. By default, all that apply.
        repeats: How many gradients to draw with each method.
        seed: Seeds every draw, the shots of a QNode's simulator included.
        n_jobs: How many methods to run at once, as in joblib. Any value but 1 or None uses a Dask
            client if there is one.

    >>> import pqc_embed as pe
    >>> data = pe.Dataset([[0.1], [1.4]], [1, 0])
    >>> report = pe.compare_gradients(pe.Hierarchical(1), data, [1, 2, 3], repeats=5, seed=0)
    >>> [(r["method"], r["circuits"], r["shots"]) for r in report.records[:2]]
    [('hadamard-test', 3, 3000), ('parameter-shift', 6, 3000)]
    """
    repeats = _checks.integer("repeats", repeats, 3)
    if isinstance(ansatz, qml.QNode):
        if (cost, device, noise) != ("cnot", TREE, None):
            raise ValueError(
                "`cost`, `device` and `noise` must be left out for a QNode, got "
                f"{cost!r}, {device!r} and {noise!r}. Build the QNode with them instead."
            )
        start, each = _qnode_arguments(data, weights, shots)
        shots, methods = _checks.integer("shots", each), chosen("methods", methods, QNODE_METHODS)
        variants = Variants.checked(ansatz, start, seed)
        return _compare_on_qnode(variants, shots, methods, repeats, seed, n_jobs)
    if not isinstance(data, Dataset) or weights is None:
        raise TypeError(
            "The arguments must be (ansatz, data, weights) with a Dataset, or (qnode, weights), "
            f"got {', '.join(type(each).__name__ for each in (ansatz, data, weights))}. "
            "Pass a pe.Dataset, or the QNode itself and not a function of it."
        )
    shots = _checks.integer("shots", shots)
    cost_qnode(ansatz, data, cost, device=device, diff_method=None, shots=shots, noise=noise)
    weights = check_weights(ansatz, _checks.finite_array("weights", weights))
    if methods is None and (data.labels.ndim > 1 or not np.isin(data.labels, (0, 1)).all()):
        methods = QNODE_METHODS
    methods = chosen("methods", methods, METHODS)
    if "per-row" in methods:
        check_binary(data, "The 'per-row' method")
    problem = Problem(ansatz, data, weights, cost, device, noise)
    # Each sampler is built once here, so that a device with no wire for an ancilla is refused
    # before any shots are spent.
    for method in methods:
        problem.sampler(method, shots, None)
    rngs = _method_rngs(seed)
    total = shots * len(problem.circuits("hadamard-test"))
    exact = _exact_gradient(ansatz, data, cost, trainable(weights))
    cases = [(problem, method, total, repeats, rngs[method], exact) for method in methods]
    return GradientReport(exact, sweep(_measure, cases, n_jobs))
