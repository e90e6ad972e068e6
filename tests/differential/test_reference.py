"""The differential tests' own machinery: the reference, the drawing and the even shots."""

import os
import subprocess
import sys
from pathlib import Path

import builder_cases
import catalogue
import differential
import numpy as np
import pennylane as qml
import plain_cases
import pytest
import sizes
from drawing import Draw
from folding import contracted, fold
from numpy.testing import assert_allclose

# This prints the circuits of some seeds, and works out some answers, with the product out of reach.
ALONE = """
import sys, warnings
sys.modules["pqc_embed"] = None
warnings.simplefilter("ignore")
import builder_cases, hierarchical_cases, plain_cases, pennylane as qml
for seed in range(len(plain_cases.RECIPES)):
    for kind in plain_cases.Case, builder_cases.Case:
        case = kind(seed, 0, "wide" if seed % 4 else "qiskit")
        try:
            tape = qml.tape.make_qscript(case.circuit)(case.x)
        except Exception:
            continue
        print(case, tape.wires, [(op.name, op.wires, op.data) for op in tape.operations[-9:]])
for kind in plain_cases.Case, builder_cases.Case, hierarchical_cases.Case:
    print(kind(0, 0, "medium").answer().direction)
print(builder_cases.Case(0, noise="gate").answer().value.round(9))
"""


@pytest.mark.slow
def test_the_reference_needs_neither_the_product_nor_a_hash_seed():
    def printed(hash_seed):
        options = {"cwd": Path(__file__).parent, "env": os.environ | {"PYTHONHASHSEED": hash_seed}}
        return subprocess.check_output([sys.executable, "-c", ALONE], text=True, **options)

    assert printed("1").splitlines() == printed("2").splitlines()


@pytest.mark.parametrize("edge", sizes.EDGES, ids=lambda edge: f"{edge.unit} {edge.last}")
def test_each_edge_is_drawn_on_both_sides(edge):
    drawn = {
        "wires": {*sizes.WIDTHS["medium"], *sizes.WIDTHS["wide"]},
        "qiskit wires": set(sizes.WIDTHS["qiskit"]),
        "gate wires": {kind.num_wires for kind in catalogue.PLAIN.values()},
        "rows": {*sizes.batches("wide", 12), 32},  # Any smaller batch fits in one tile as well.
    }
    for unit, size in *sizes.SPANS, *sizes.LONG_OBSERVABLES:
        drawn.setdefault(unit, set()).add(size)
    assert {edge.last, edge.last + 1} <= drawn[edge.unit]


def folded(seed, further):
    d = Draw(np.random.default_rng(seed), np.ones(3))
    return qml.tape.make_qscript(fold)(d, further, [0]).operations


def density_matrix(ops, device="default.qubit"):
    return qml.execute([qml.tape.QuantumScript(ops, [qml.density_matrix(0)])], qml.device(device))[
        0
    ]


@pytest.mark.parametrize("seed", range(4))
def test_a_contracted_fold_leaves_the_state_of_the_whole_one(seed):
    further = list(range(1, 6))
    pure = folded(seed, further)
    noisy = [each for op in pure for each in (op, builder_cases.depolarize(0.9, op.wires))]
    assert_allclose(density_matrix(contracted(pure, further, True)), density_matrix(pure))
    pair = contracted(noisy, further, False), noisy
    assert_allclose(*(density_matrix(ops, "default.mixed") for ops in pair))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_every_wire_of_a_fold_shows_in_the_core(seed):
    further = list(range(1, 13))
    ops = folded(seed, further)
    for wire in further:
        flipped = [ops[0], qml.X(wire), *ops[1:]]
        first, second = (density_matrix(contracted(each, further, True)) for each in (ops, flipped))
        assert np.abs(first - second).max() > 0.01


def test_a_gate_without_a_reference_is_reported_and_never_swapped(monkeypatch):
    name = plain_cases.Case(0).gates[0]
    monkeypatch.setitem(catalogue.RECIPES, name, lambda d, w: 1 / 0)
    line = differential.outcome(0).line()
    assert line == f"narrow 0 | {name} | no reference | {name}: ZeroDivisionError"


@pytest.mark.parametrize("mode", ["Aer", "cz chip", "ecr chip"])
def test_even_shots_err_by_a_few_shots(mode):
    from even_shots import backend
    from qiskit import QuantumCircuit, transpile
    from qiskit.circuit import Parameter

    simulator, angle, circuit = backend(mode, 3), Parameter("t"), QuantumCircuit(3, 2)
    circuit.ry(angle, 0)
    circuit.cx(0, 2)
    circuit.measure([2, 1], [1, 0])
    options = {"parameter_binds": [{angle: [0.5, 2.0]}], "shots": 5000, "memory": True}
    result = simulator.run(transpile(circuit, simulator), **options).result()
    for k, value in enumerate([0.5, 2.0]):
        assert result.get_counts(k)["10"] == result.get_memory(k).count("10")
        assert abs(result.get_counts(k)["10"] - 5000 * np.sin(value / 2) ** 2) < 4
