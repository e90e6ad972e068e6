"""Gradient methods at equal total shots, against the exact gradient."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike
from pennylane.exceptions import DeviceError
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pqc_embed import _checks
from pqc_embed._display import Tabular, plot_text
from pqc_embed._threads import locked
from pqc_embed._types import Array, DeviceLike, Seed, Weights
from pqc_embed.analysis.methods import METHODS, Problem
from pqc_embed.analysis.sweep import sweep
from pqc_embed.circuits.ansatz import Ansatz, check_weights
from pqc_embed.circuits.dataset import Dataset, check_binary
from pqc_embed.circuits.gates import plain_gates
from pqc_embed.circuits.noise import Noise
from pqc_embed.circuits.rows import split_preparation
from pqc_embed.execution.capabilities import TREE
from pqc_embed.qnodes import cost_qnode
from pqc_embed.training.optimizers import trainable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class GradientReport(Tabular):
    """One record per method, ready for `pandas.DataFrame(report.records)`.

    Attributes:
        exact: The noiseless gradient.
        records: Dictionaries with these keys, all for one gradient:
            method;
            bias, the distance from the mean gradient to the exact one;
            bias_error, the distance that chance alone would give;
            variance, summed over the weights, and variance_error, its standard error;
            circuits and shots;
            qubits, two_qubit_gates and depth, each the most in any circuit;
            seconds.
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
            for r in self.records
        ]
        head = ["method", "bias", "variance", "circuits", "shots", "qubits", "2q gates", "depth"]
        title = f"Gradient methods; the exact norm is {np.linalg.norm(self.exact):.4f}"
        return title, [[*head, "seconds"], *rows]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot each method's variance and squared bias, and return the Matplotlib axes."""
        import matplotlib.pyplot as plt

        ax = ax or plt.subplots(layout="constrained")[1]
        names = [plot_text(record["method"]) for record in self.records]
        keys = ("variance", "variance_error", "bias", "bias_error")
        variance, error, bias, chance = np.array([[r[k] for r in self.records] for k in keys])
        ax.barh(names, variance, xerr=error, label="variance")
        ax.barh(names, (bias**2 - chance**2).clip(0), left=variance, label="squared bias")
        ax.set(
            xscale="log", xlabel="mean squared error of the gradient", ylim=(len(names) - 0.4, -0.6)
        )
        ax.set_xlim(left=variance[variance > 0].min(initial=1) / 3)
        ax.legend()
        return ax


def _small_gates(ops: Sequence[Operator]) -> Iterator[Operator]:
    for gate in plain_gates(ops):
        if len(gate.wires) > 2 and gate.has_decomposition:
            yield from _small_gates(gate.decomposition())
        else:
            yield gate


@locked
def _resources(tape: QuantumScript) -> tuple[int, int, int]:
    gates = list(_small_gates(split_preparation(tape.operations)[1]))
    depth = dict.fromkeys(tape.wires, 0)
    for gate in gates:
        depth |= dict.fromkeys(gate.wires, 1 + max(depth[wire] for wire in gate.wires))
    return len(depth), sum(len(gate.wires) > 1 for gate in gates), max(depth.values())


def _measure(
    problem: Problem, method: str, total: int, repeats: int, rng: np.random.Generator, exact: Array
) -> dict[str, str | float]:
    circuits = problem.circuits(method)
    draw = problem.sampler(method, max(1, total // len(circuits)), rng)
    gradients, seconds = [], []
    for _ in range(repeats):
        began = time.perf_counter()
        gradient, spent = draw()
        seconds.append(time.perf_counter() - began)
        gradients.append(gradient)
    mean = np.mean(gradients, axis=0)
    squares = np.sum((gradients - mean) ** 2, axis=1) * repeats / (repeats - 1)
    qubits, two_qubit_gates, depth = np.max([_resources(c) for c in circuits], axis=0).tolist()
    return {
        "method": method,
        "bias": float(np.linalg.norm(mean - exact)),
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


def compare_gradients(
    ansatz: Ansatz,
    data: Dataset,
    weights: ArrayLike,
    shots: int = 1000,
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

    Args:
        shots: Per circuit of the Hadamard test. Every method spreads the same total over its own
            circuits, rounded down, with at least one shot each.
        cost, device, noise, seed: As for `cost_qnode`.
        methods: Some of "hadamard-test" (ours), "parameter-shift", "hadamard" (PennyLane's),
            "finite-diff", "spsa" and "per-row", which computes the loss classically from each
            row's output and needs labels of 0 or 1. By default, all that apply.
        repeats: Gradients per method.
        n_jobs: Methods to run at once, as in joblib. Any but 1 or None uses a Dask client if
            there is one.

    >>> import pqc_embed as pe
    >>> data = pe.Dataset([[0.1], [1.4]], [1, 0])
    >>> report = pe.compare_gradients(pe.Hierarchical(1), data, [1, 2, 3], repeats=5, seed=0)
    >>> [(r["method"], r["circuits"], r["shots"]) for r in report.records[:2]]
    [('hadamard-test', 3, 3000), ('parameter-shift', 6, 3000)]
    """
    shots, repeats = _checks.integer("shots", shots), _checks.integer("repeats", repeats, 3)
    cost_qnode(ansatz, data, cost, device=device, diff_method=None, shots=shots, noise=noise)
    weights = check_weights(ansatz, _checks.finite_array("weights", weights))
    if methods is None:
        methods = METHODS if np.isin(data.labels, (0, 1)).all() else METHODS[:-1]
    given: list[Any] = [methods] if isinstance(methods, str) else list(methods)
    methods = list(dict.fromkeys(_checks.choice("methods", m, METHODS) for m in given or [given]))
    if "per-row" in methods:
        check_binary(data, "The 'per-row' method")
    problem = Problem(ansatz, data, weights, cost, device, noise)
    for method in methods:  # Too few wires for an ancilla must show before any shot is paid for.
        problem.sampler(method, shots, None)
    rngs = dict(zip(METHODS, _checks.generator(seed).spawn(len(METHODS)), strict=True))
    total = shots * len(problem.circuits("hadamard-test"))
    exact = _exact_gradient(ansatz, data, cost, trainable(weights))
    cases = [(problem, method, total, repeats, rngs[method], exact) for method in methods]
    return GradientReport(exact, sweep(_measure, cases, n_jobs))
