"""Plots of fitted models, drawings of huge circuits, and summaries in notebooks."""

import numpy as np
import pandas as pd
import pennylane as qml
import pytest
from numpy.testing import assert_allclose

import pqc_embed as pe
from pqc_embed.estimators.model_plot import slopes

# Fits are cut short to save time, so their costs have not levelled off.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

X = pd.DataFrame({"$a^$": [0.0, 1, 2, 3, 4, None], "_b": list("xyzxyz"), "c" * 99: range(6)})
Y = ["$\\no$", "$\\no$", "b", "b", "c", "c"]


def fitted(**options):
    return pe.EmbeddedClassifier(max_iter=2, random_state=0, **options).fit(X, Y)


@pytest.mark.slow
def test_leaves_have_their_columns_colours(plt):
    ax = fitted(qubits_per_feature=2).plot(circuit=1)
    ax.figure.canvas.draw()
    legend = ax.get_legend()
    labels = [text.get_text() for text in legend.get_texts()]
    assert labels[:3] == ["qubit", "block that drops a qubit", "output"]
    assert labels[3:] == [r"\$a^\$", " _b", "c" * 27 + "…"]
    assert ax.get_title() == r"\$\no\$ or c: 12 qubits"
    colours = [tuple(handle.get_facecolor()[0]) for handle in legend.legend_handles[3:]]
    assert [colours.index(bar.get_facecolor()) for bar in ax.patches] == [0, 0, 1, 1, 1, 2] * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"multi_class": "joint"}, {"layout": "mera"}, {"feature_map": qml.AngleEmbedding}]
)
def test_every_tree_has_a_plot(plt, options):
    ax = fitted(**options).plot()
    assert ax.figure.get_figwidth() <= 9 and bool(ax.patches) != ("feature_map" in options)


def test_the_bars_are_the_outputs_slopes():
    angles = np.array([[0.2], [0.9]])  # Without weights, the output is sin^2 of the angle.
    found = slopes(pe.Hierarchical(1), np.zeros(3), angles)
    assert_allclose(found, np.sqrt(np.mean(np.sin(2 * angles) ** 2)))


def test_what_cannot_be_plotted():
    own = pe.CustomAnsatz(lambda weights, wires: qml.RY(weights[0], wires[0]), 6, 1)
    with pytest.raises(ValueError, match="draw_mpl"):
        fitted(ansatz=own).plot()
    with pytest.raises(ValueError, match="`circuit` must be below 3"):
        fitted(ansatz=own).plot(circuit=3)


@pytest.mark.filterwarnings("error")
def test_a_huge_drawing_points_to_the_plot():
    def drawing(ansatz):
        model = pe.model_qnode(ansatz, "pqc_embed.tree")
        return qml.draw(model)(ansatz.initial_weights(0), np.zeros(ansatz.n_qubits))

    with pytest.warns(UserWarning, match=r"model\.plot\(\)"):
        assert len(drawing(pe.Hierarchical(96, block="general", votes=81))) < 20_000
    assert drawing(pe.Hierarchical(2, votes=3)).count("RZ") == 9


def test_summaries():
    def feature_map(row, wires):
        qml.RY(row[0], wires[0])

    feature_map.__name__ = "<b>"
    data = pe.Dataset([[0.1], [0.2], [0.3]], [0, 1, 1], feature_map=feature_map)._repr_html_()
    assert "1 zeros and 2 ones" in data and "&lt;b&gt;" in data
    chain = pe.Hierarchical(500, [(k, k + 1) for k in range(499)], votes=3)._repr_html_()
    assert "<th>votes</th><td>3" in chain and len(chain) < 500
    assert "0.366" in pe.Depolarizing(0.99)._repr_html_()
