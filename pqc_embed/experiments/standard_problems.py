"""The standard problems of `benchmark`. Each gives a QNode, and a function that draws its start."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pennylane as qml
import rustworkx
from pennylane import spin
from pennylane.measurements import ExpectationMP
from pennylane.operation import Operator
from sklearn.datasets import load_digits, make_circles

from pqc_embed._types import Array, Weights
from pqc_embed.circuits.ansatz import Hierarchical
from pqc_embed.circuits.dataset import Dataset
from pqc_embed.experiments.problems import iris
from pqc_embed.frontend.builders import cost_qnode
from pqc_embed.frontend.capabilities import TREE

Problem = tuple[qml.QNode, Callable[[np.random.Generator], Array]]


def _classifier(ansatz: Hierarchical, data: Dataset) -> Problem:
    return cost_qnode(ansatz, data, device=TREE), ansatz.initial_weights


def _tree(side: int) -> Problem:
    """The rows are 64 images of 3 and 5, each averaged down to `side` by `side` pixels."""
    images, digits = load_digits(return_X_y=True)
    chosen = np.flatnonzero(np.isin(digits, (3, 5)))[:64]
    pixels = images[chosen].reshape(64, side, 8 // side, side, 8 // side).mean(axis=(2, 4))
    data = Dataset(pixels.reshape(64, -1) * np.pi / 32, digits[chosen] == 5)
    return _classifier(Hierarchical(side**2, block="general"), data)


def _energy(circuit: Callable[[Weights], object], observable: Operator) -> qml.QNode:
    def energy(weights: Weights) -> ExpectationMP:
        circuit(weights)
        return qml.expval(observable)

    return qml.QNode(energy, qml.device(TREE))


def _normal(spread: float, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    return rng.normal(0, spread, shape)


def _reuploading() -> Problem:
    """The 16 rows lie in an index register, so the state is pure."""
    rows, labels = make_circles(16, noise=0.05, factor=0.3, random_state=0)

    def circuit(weights: Weights) -> None:
        for wire in range(1, 5):
            qml.H(wire)
        for layer in range(4):
            for axis, column in zip("YZ", rows.T, strict=True) if layer else ():
                qml.SelectPauliRot(column, range(1, 5), 0, rot_axis=axis)
            qml.RZ(weights[layer, 0], 0)
            qml.RY(weights[layer, 1], 0)
        qml.SelectPauliRot(np.pi * labels, range(1, 5), 0, rot_axis="Y")

    return _energy(circuit, qml.Projector([1], 0)), partial(_normal, 1, (4, 2))


def _spins(hamiltonian: Operator, n_layers: int) -> Problem:
    n = len(hamiltonian.wires)

    def circuit(weights: Weights) -> None:
        for layer in range(n_layers):
            for wire in range(n - 1) if layer else ():
                qml.CZ([wire, wire + 1])
            for wire in range(n):
                qml.RY(weights[layer, wire], wire)

    return _energy(circuit, hamiltonian), partial(_normal, 1, (n_layers, n))


def _two_electrons(hamiltonian: Operator) -> Problem:
    """The electrons leave the lowest orbital together, for any other, and then one by one."""
    singles, doubles = qml.qchem.excitations(2, len(hamiltonian.wires))
    doubles = [wires for wires in doubles if wires[2] // 2 == wires[3] // 2]

    def circuit(weights: Weights) -> None:
        for wire in 0, 1:
            qml.X(wire)
        for k, wires in enumerate([*doubles, *singles]):
            (qml.DoubleExcitation if k < len(doubles) else qml.SingleExcitation)(weights[k], wires)

    return _energy(circuit, hamiltonian), partial(_normal, 1, (len(singles) + len(doubles),))


def _hydrogen(corners: list[list[float]]) -> Problem:
    """The atoms lie at these points, in bohr, and share two electrons in the STO-3G basis."""
    molecule = qml.qchem.Molecule(["H"] * len(corners), np.array(corners), len(corners) - 2)
    hamiltonian, _ = qml.qchem.molecular_hamiltonian(molecule)
    words = [(float(np.real(c)), word) for word, c in hamiltonian.pauli_rep.items()]
    return _two_electrons(qml.sum(*(c * word.operation(wire_order=[0]) for c, word in words)))


def _maxcut(n_nodes: int, chords: list[tuple[int, int]], n_rounds: int) -> Problem:
    """The graph is a ring with some chords. The cost is minus the expected cut."""
    graph = rustworkx.generators.cycle_graph(n_nodes)
    graph.add_edges_from_no_data(chords)
    for node in range(n_nodes):
        graph[node] = node
    cut, _ = qml.qaoa.maxcut(graph)

    def circuit(weights: Weights) -> None:
        for node in range(n_nodes):
            qml.H(node)
        for gamma, beta in weights:
            for edge in graph.edge_list():
                qml.IsingZZ(gamma, edge)
            for node in range(n_nodes):
                qml.RX(2 * beta, node)

    return _energy(circuit, qml.sum(*cut.simplify())), partial(_normal, 0.3, (n_rounds, 2))


class Standard(NamedTuple):
    """A problem, with the lowest cost that exact gradients have found from many of its starts."""

    make: Callable[[], Problem]
    best: float


_TRIANGLE = [[0.0, 0, 0], [1.85, 0, 0], [0.925, 1.6, 0]]
_QCNN = Hierarchical(4, "qcnn", "real", shared=True)
PROBLEMS = {
    "iris": Standard(lambda: _classifier(Hierarchical(4), iris()), 0.181108),
    "tree16": Standard(lambda: _tree(4), 0.071259),
    "tree64": Standard(lambda: _tree(8), 0.025285),
    "qcnn": Standard(lambda: _classifier(_QCNN, iris((0, 1))[::4]), 0.036458),
    "reuploading": Standard(_reuploading, 0.093256),
    "ising": Standard(lambda: _spins(spin.transverse_ising("chain", [4], h=0.7), 3), -3.824503),
    "heisenberg": Standard(lambda: _spins(spin.heisenberg("chain", [6]), 4), -9.683606),
    "hubbard": Standard(lambda: _two_electrons(spin.fermi_hubbard("chain", [2], 1, 4)), -0.828428),
    "h2": Standard(lambda: _hydrogen([[0.0, 0, 0], [1.4, 0, 0]]), -1.137277),
    "h3+": Standard(lambda: _hydrogen(_TRIANGLE), -1.274394),
    "maxcut5": Standard(lambda: _maxcut(5, [(0, 2)], 2), -4.623431),
    "maxcut8": Standard(lambda: _maxcut(8, [(0, 4), (1, 5), (2, 7), (3, 6)], 3), -9.658211),
}
