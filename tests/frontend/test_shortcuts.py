"""Shortcuts that a size chooses give what the plain way gives."""

import re
from pathlib import Path

import pennylane as qml
from numpy.testing import assert_allclose
from reference import random_dataset

import pqc_embed as pe
from pqc_embed.frontend.steps import average_rows, simplify_pure_dataset

ROOT = Path(__file__).parents[2]


def entangled(row, wires):
    qml.IQPEmbedding(row, wires)


def run(ansatz, data, encoding):
    """Return the cost and its gradient, and the operation that prepares the device's rows."""
    cost = pe.cost_qnode(ansatz, data, "cnot", encoding, "pqc_embed.tree", "best")
    weights = qml.numpy.array(ansatz.initial_weights(0))
    with qml.Tracker(cost.device.target) as tracker:
        value = cost(weights)
    kinds = set(tracker.history["resources"][0].gate_types)
    return [value, *qml.grad(cost)(weights)], kinds


def test_a_summed_density_matrix_equals_the_rows(monkeypatch):
    plain = random_dataset(0, 6, 3)
    data = pe.Dataset(plain.angles, plain.labels, feature_map=entangled)
    short, kinds = run(pe.Hierarchical(3), data, "mixed")
    monkeypatch.setattr(average_rows, "_SUMMED_WIRES", 0)
    by_rows, other_kinds = run(pe.Hierarchical(3), data, "mixed")
    assert "SummedRows" in kinds - other_kinds
    assert_allclose(short, by_rows, atol=1e-12)


def test_an_index_that_is_traced_out_changes_nothing(monkeypatch):
    data = random_dataset(0, 4, 3)
    whole, kinds = run(pe.Hierarchical(3), data, "indexed")
    monkeypatch.setattr(simplify_pure_dataset, "_INDEXED_WIRES", 0)
    short, other_kinds = run(pe.Hierarchical(3), data, "indexed")
    assert "MixedDataset" in other_kinds - kinds
    assert_allclose(short, whole, atol=1e-12)


def test_the_manual_names_tests_that_exist():
    page = (ROOT / "docs" / "architecture.md").read_text()
    named = re.findall(r"`(\S+\.py)::(\w+)`", page)
    assert len(named) >= 10
    for path, name in named:
        assert f"def {name}(" in (ROOT / "tests" / path).read_text()
