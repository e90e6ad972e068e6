"""What a user sees of a fit that takes long, is interrupted, or gets doubtful input."""

import pytest
from numpy.testing import assert_array_equal
from sklearn.datasets import make_blobs

import pqc_embed as pe
from pqc_embed import _display
from pqc_embed.training.optimizers import Stepper

# Fits are cut short to save time, so their costs have not levelled off.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

X, Y = make_blobs(60, centers=[[1, 1], [5, 1], [1, 5]], cluster_std=0.5, random_state=0)


def classifier(**options):
    return pe.EmbeddedClassifier(random_state=0, qubits_per_feature=2, max_iter=40, **options)


def fail_at(monkeypatch, call, error):
    begin, calls = Stepper.begin, iter(range(10**6))

    def failing(*args, **kwargs):
        if next(calls) == call:
            raise error
        return begin(*args, **kwargs)

    monkeypatch.setattr(Stepper, "begin", failing)


@pytest.mark.slow
def test_ctrl_c_keeps_the_work(monkeypatch):
    whole, model = classifier().fit(X, Y), classifier(warm_start=True)
    fail_at(monkeypatch, 50, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt), pytest.warns(UserWarning, match="warm_start"):
        model.fit(X, Y)
    assert_array_equal(model.weights_[0], whole.weights_[0])
    assert model.fit(X, Y).n_iter_ > whole.n_iter_ and model.score(X, Y) > 0.95


def test_a_failed_job_hands_over_the_finished_steps(monkeypatch):
    model = classifier()
    fail_at(monkeypatch, 8, ConnectionError)
    with pytest.raises(ConnectionError) as caught:
        model.fit(X, Y)
    assert caught.value.estimator.n_iter_ == 7 and not hasattr(model, "ansatz_")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("verbose", "watched", "patience", "shown"),
    [
        (None, True, 1e-9, True),
        (None, True, 99, False),
        (None, False, 0, False),
        (False, True, 0, False),
    ],
)
def test_the_bar_waits_and_needs_a_watcher(monkeypatch, capsys, verbose, watched, patience, shown):
    monkeypatch.setattr(_display, "_is_watched", lambda: watched)
    monkeypatch.setattr(_display, "_PATIENCE", patience)
    classifier(verbose=verbose).fit(X, Y)
    assert ("fitting" in capsys.readouterr().err) == shown


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning")
def test_other_units_and_drowning_noise_warn():
    model = classifier().fit(X, Y)
    model.predict(1.1 * X)
    with pytest.warns(UserWarning, match="outside the range.*units"):
        model.predict(1000 * X)
    wide = pe.EmbeddedClassifier(qubits_per_feature=32, max_iter=1).fit(X, Y > 0)
    wide.set_params(noise=pe.Depolarizing(0.99, "gate")).predict(X)
    with pytest.warns(UserWarning, match="almost no signal"):
        wide.set_params(noise=pe.Depolarizing(0.99)).predict(X)
