import pickle

import numpy as np
import pandas as pd
import pennylane as qml
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import make_blobs, make_moons
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

import pqc_embed as pe
from pqc_embed.estimators.features import pixel_order

# Fits are cut short to save time, so their costs have not levelled off.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

X, Y = make_blobs(60, centers=[[0, 0], [4, 0], [0, 4]], cluster_std=0.5, random_state=0)
QUICK = {"random_state": 0, "qubits_per_feature": 2, "max_iter": 40}


def classifier(**options):
    return pe.EmbeddedClassifier(**QUICK | options)


@pytest.mark.slow
@parametrize_with_checks([classifier(), pe.EmbeddedRegressor(**QUICK)])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("error")
def test_the_defaults_learn_curves_and_converge():
    moons, labels = make_moons(400, noise=0.15, random_state=0)
    model = pe.EmbeddedClassifier(random_state=0).fit(moons[:300], labels[:300])
    assert model.score(moons[300:], labels[300:]) > 0.93  # A straight line gets about 0.87.
    t = np.random.default_rng(0).uniform(-2, 2, (150, 1))
    model = pe.EmbeddedRegressor(random_state=0).fit(t[:100], 5 + t[:100, 0] ** 2)
    assert model.score(t[100:], 5 + t[100:, 0] ** 2) > 0.9


def test_the_papers_model_is_a_change_of_arguments(iris):
    paper = {"block": "euler", "cost": "cnot", "qubits_per_feature": 1, "max_iter": 5}
    model = classifier(**paper, diff_method=pe.hadamard_test).fit(iris.angles, iris.labels)
    cost, (weights,) = pe.cost_qnode(pe.Hierarchical(4), iris), model.weights_
    assert_allclose(model.cost_qnode(iris.angles, iris.labels)(weights), cost(weights))
    assert_allclose(
        model.model_qnode()(weights, model.angles(iris.angles)),
        model.predict_proba(iris.angles)[:, 1],
    )
    assert cost(weights) < model.loss_curve_[-1] < model.loss_curve_[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"device": "qiskit.aer", "diff_method": "hadamard-test", "shots": 200, "max_iter": 2},
        {"noise": pe.Depolarizing(0.99, "gate"), "encoding": "indexed"},
        {"optimizer": "rotosolve", "batch_size": 1},
        {"optimizer": qml.NesterovMomentumOptimizer(0.5)},
    ],
)
def test_other_ways_to_train(options):
    base = {"qubits_per_feature": 1, "block": "euler", "cost": "cnot", "learning_rate": 0.3}
    model = classifier(**base | options).fit([[0], [1]], [0, 1])
    exact = model.set_params(device="default.qubit", shots=None, noise=None, diff_method="best")
    assert exact.cost_qnode([[0], [1]], [0, 1])(model.weights_[0]) < 0.8 * model.loss_curve_[0]


@pytest.mark.slow
def test_grid_search_over_structure():
    grid = {"layout": ["tree", "mera"], "qubits_per_feature": [1, 2]}
    search = GridSearchCV(classifier(), grid, cv=2, n_jobs=2, error_score="raise").fit(X, Y)
    assert search.best_score_ > 0.95
    assert search.best_estimator_.ansatz_.layout == search.best_params_["layout"]


def test_jobs_and_pickle_change_nothing(capsys):
    alone, together = (classifier(n_jobs=n, verbose=True).fit(X, Y) for n in (None, 2))
    assert_array_equal(
        pickle.loads(pickle.dumps(together)).predict_proba(X), alone.predict_proba(X)
    )
    assert "3/3" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("labels", "kind"),
    [
        (pd.Series(Y > 0, dtype="boolean"), "b"),
        (pd.Series(Y, dtype="Int64"), "i"),
        (pd.Series(np.array(["x", "y", "z"])[Y], dtype="category"), "O"),
        (pd.Series(np.array(["x", "y", "z"])[Y], dtype="string"), "O"),
        (np.where(Y > 0, 1, -1).tolist(), "i"),
    ],
)
def test_tables_as_people_have_them(labels, kind):
    frame = pd.DataFrame(
        {
            "nullable": pd.array(X[:, 0], "Float64"),
            "category": pd.Categorical(X[:, 1].round().astype(int)),
            "constant": 7,
        }
    )
    frame.loc[0, "nullable"] = 1e9 if X[0, 0] > 2 else -1e9
    model = classifier(max_iter=100).fit(frame, labels)
    assert model.classes_.dtype.kind == kind
    assert model.score(frame, np.array(list(labels))) > 0.95


@pytest.mark.slow
def test_minibatches_of_sorted_rows_with_uneven_weights():
    line = np.linspace(0, 1, 300)[:, None]
    labels, weights = line[:, 0] > 0.5, 1 + 9 * line[:, 0]
    still = classifier(batch_size=64, learning_rate=1e-9, max_iter=5).fit(line, labels, weights)
    assert_allclose(
        still.loss_curve_.mean(), still.cost_qnode(line, labels, weights)(still.weights_[0])
    )
    assert classifier(batch_size=16, max_iter=200).fit(line, labels).score(line, labels) > 0.95


@pytest.mark.slow
def test_class_weights_set_the_probability_where_classes_overlap():
    rows, labels = [[0]] * 4 + [[1]], [0, 0, 0, 1, 1]
    for class_weight, expected in (None, 1 / 4), ("balanced", 1 / 3), ({1: 3}, 1 / 2):
        model = classifier(class_weight=class_weight, max_iter=300, tol=1e-4).fit(rows, labels)
        assert_allclose(model.predict_proba([[0]])[0, 1], expected, atol=0.02)


@pytest.mark.slow
def test_partial_fit_takes_one_row_at_a_time():
    model = classifier()
    for k in np.tile(np.arange(len(X)), 3):
        model.partial_fit(X[k : k + 1], Y[k : k + 1], classes=[0, 1, 2])
    assert model.score(X, Y) > 0.9


@pytest.mark.slow
def test_warm_start_goes_on():
    twice = classifier(max_iter=20, warm_start=True).fit(X, Y).fit(X, Y)
    assert_allclose(twice.weights_, classifier().fit(X, Y).weights_)
    with pytest.raises(ValueError, match="fitted circuit"):
        twice.set_params(layout="chain").fit(X, Y)


def test_too_few_steps_warn():
    with pytest.warns(ConvergenceWarning, match="max_iter=3"):
        classifier(max_iter=3).fit(X, Y)


def test_a_fit_that_cannot_move_warns():
    with (
        pytest.warns(UserWarning, match="almost no signal"),
        pytest.warns(ConvergenceWarning, match="could not move"),
    ):
        classifier(noise=pe.Depolarizing(0.5), max_iter=100).fit(X, Y > 0)


def test_images():
    assert pixel_order((2, 4), 8).tolist() == [0, 1, 4, 5, 2, 3, 6, 7]
    assert pixel_order((1, 2, 3), 6).tolist() == list(range(6))
    model = classifier(image_shape=(1, 2), qubits_per_feature=1).fit([[0, 0], [8, 2]], [0, 1])
    assert_allclose(model.angles([[99, 2]]), [[np.pi / 2, np.pi / 8]])


FRAME = pd.DataFrame(X, columns=["a", "b"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.fit(FRAME.assign(c=np.inf), Y), "'c'.*infinity"),
        (lambda m: m.fit(FRAME, pd.Series([None, *Y[1:]], dtype="Int64")), "`y`.*missing"),
        (lambda m: m.fit(sparse.csr_array(X), Y), "[Ss]parse"),
        (lambda m: m.fit(X[:, :1], np.zeros(60)), "one class"),
        (lambda m: m.predict(FRAME[["b", "a"]]), "same order"),
        (lambda m: m.partial_fit(FRAME, Y + 1), "only the classes"),
        (lambda m: clone(m).partial_fit(FRAME, Y), "`classes`"),
        (lambda m: m.cost_qnode(FRAME, Y, circuit=3), "`circuit`"),
        *(
            (lambda m, bad=bad: clone(m).set_params(**bad).fit(FRAME, Y), f"`{next(iter(bad))}`")
            for bad in [
                {"image_shape": (3, 3)},
                {"qubits_per_feature": 0},
                {"class_weight": {0: -1}},
                {"batch_size": 0},
                {"random_state": -1},
                {"cost": "hinge"},
            ]
        ),
    ],
)
def test_bad_input_names_its_cause_and_spoils_nothing(call, message):
    model = classifier(max_iter=2).fit(FRAME, Y)
    before = model.predict_proba(FRAME)
    with pytest.raises((ValueError, TypeError), match=message):
        call(model)
    assert_array_equal(model.predict_proba(FRAME), before)


@pytest.mark.slow
def test_rare_classes_are_not_outliers():
    labels = np.repeat([0, 1, 2], [90, 5, 5])
    line = (15 * labels + np.random.default_rng(0).normal(size=100))[:, None]
    model = classifier(class_weight="balanced", max_iter=100).fit(line, labels)
    assert model.predict([[0], [15], [30]]).tolist() == [0, 1, 2]


def test_outliers_that_are_not_clipped_are_reported():
    flag = np.append(Y[:-1] > 0, 1e6)
    with pytest.warns(UserWarning, match=r"`X` in the columns \[2\]"):
        classifier(max_iter=1).fit(np.c_[X, flag], Y)
    with pytest.warns(UserWarning, match="`X` squeeze"):
        classifier(max_iter=1, image_shape=(1, 3)).fit(np.c_[X, flag], Y)
    with pytest.warns(UserWarning, match="`y` squeeze"):
        pe.EmbeddedRegressor(**QUICK).fit(X, flag)


def test_a_misspelt_auto_is_refused():
    with pytest.raises(ValueError, match="'auto'"):
        classifier(qubits_per_feature="Auto").fit(X, Y)


@pytest.mark.slow
def test_a_sorted_stream_widens_the_scaling():
    line, model = np.linspace(0, 1, 3000), pe.EmbeddedRegressor(**QUICK)
    for batch in np.split(line, 6) * 10:
        model.partial_fit(batch[:, None], batch)
    assert_allclose(model.predict([[0.1], [0.5], [0.9]]), [0.1, 0.5, 0.9], atol=0.1)


@pytest.mark.slow
def test_weights_count_between_partial_fits():
    model = classifier(class_weight={0: 1, 1: 4}, learning_rate=0.01)
    model.partial_fit([[0], [1]], [0, 1], classes=[0, 1])
    for _ in range(100):
        model.partial_fit([[0]], [0]).partial_fit([[0]], [1])
    assert_allclose(model.predict_proba([[0]])[0, 1], 0.8, atol=0.1)


def test_another_optimizer_starts_afresh():
    model = classifier(max_iter=2).fit(X, Y)
    for optimizer in qml.MomentumOptimizer(), "adam", qml.RMSPropOptimizer():
        model.set_params(optimizer=optimizer).partial_fit(X, Y)
    assert model.n_iter_ == 5


@pytest.mark.parametrize(
    ("labels", "class_weight"),
    [
        (["0", "1"], {"0": 1, "1": 5}),
        (["0", "1"], {"1": 5}),
        (["0", "1"], {1: 5}),
        (["01", "1"], {"1": 5}),
        (["a", "b"], {"a": 1, "b": 5, "absent": 2}),
        ([False, True], {1: 5}),
    ],
)
def test_class_weights_find_their_labels(labels, class_weight):
    rows, y = [[0], [1], [2], [3]], np.repeat(labels, 2)
    model = pe.EmbeddedClassifier(qubits_per_feature=1, max_iter=3, random_state=0)
    expected = model.fit(rows, y, sample_weight=[1, 1, 5, 5]).weights_
    assert_allclose(model.set_params(class_weight=class_weight).fit(rows, y).weights_, expected)
    with pytest.raises(ValueError, match=r"`class_weight` must have keys among .* got \['c'\]"):
        model.set_params(class_weight={"c": 2}).fit(rows, y)
