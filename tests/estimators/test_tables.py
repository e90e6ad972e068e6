"""Tables with gaps, text, categories and dates."""

import datetime

import numpy as np
import pandas as pd
import pennylane as qml
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import pqc_embed as pe

# Fits are cut short to save time, so their costs have not levelled off.
pytestmark = pytest.mark.filterwarnings("error", "ignore::sklearn.exceptions.ConvergenceWarning")

N = 120
RNG = np.random.default_rng(0)
SIZE, Y = RNG.uniform(0, 1, N), np.arange(N) % 2
TOWNS = RNG.choice(["Oslo", "Rome", "Lima"], N)
DAYS = [datetime.datetime(2020, 1, 1) + datetime.timedelta(hours=7 * k) for k in range(N)]
COLUMNS = {
    "size": [None if k % 7 == 0 else x for k, x in enumerate(SIZE.tolist())],
    "town": [None if k % 11 == 0 else name for k, name in enumerate(TOWNS.tolist())],
    "paid": [None if k % 13 == 0 else k % 3 == 0 for k in range(N)],
    "day": [None if k == 5 else day for k, day in enumerate(DAYS)],
    "wait": [datetime.timedelta(minutes=k % 9) for k in range(N)],
    "zone": [f"zone {k % 15}" for k in range(N)],
}
FRAME = pd.DataFrame(COLUMNS)


def quick(kind=pe.EmbeddedClassifier, **options):
    return kind(**{"random_state": 0, "qubits_per_feature": 1, "max_iter": 2} | options)


def angles(table, rows=None, y=Y):
    return quick().fit(table, y).angles(table if rows is None else rows)


def test_every_container_gives_the_same_angles(tmp_path):
    FRAME.drop(columns="wait").to_csv(tmp_path / "table.csv", index=False)
    rows = [list(row) for row in zip(*COLUMNS.values(), strict=True)]
    typed = FRAME.astype({"size": "Float64", "town": "category", "paid": "boolean"})
    polars = pl.DataFrame(COLUMNS)
    enum = polars.cast({"town": pl.Enum(["Rome", "Lima", "Oslo"]), "zone": pl.Categorical})
    for table in typed, typed.to_numpy(), polars, enum, rows, np.array(rows, object):
        assert_allclose(angles(table), angles(FRAME), atol=1e-9)
    for read in pd.read_csv, pl.read_csv:
        assert_allclose(angles(read(tmp_path / "table.csv")), angles(FRAME.drop(columns="wait")))


def test_the_features_by_hand():
    table = pd.DataFrame({"x": [0, 1, 4, None], "c": ["b", "a", "c", "a"], "two": list("nyn ")})
    expected = [[0, 0, 0, 1, 0, 0, 0], [0.25, 0, 1, 0, 0, 1, 0], [1, 0, 0, 0, 1, 0, 0]]
    expected += [[0.25, 1, 1, 0, 0, 1 / 3, 1]]
    assert_allclose(angles(table, y=[0, 0, 1, 1]), np.pi / 2 * np.array(expected))
    with pytest.warns(UserWarning, match="'c' mostly has unknown"):
        unknown = angles(table, table.assign(c="d")[:1], [0, 0, 1, 1])
    assert_allclose(unknown[0, 2:5], np.pi / 2 * np.array([0.5, 0.25, 0.25]))


def test_complete_numbers_stay_as_they_are():
    numbers = np.c_[np.exp(5 * SIZE), Y]
    as_text = pd.DataFrame(numbers).map(repr)
    for table in as_text, numbers.astype(str), numbers.astype(object), np.ma.array(numbers):
        assert_array_equal(angles(table), angles(numbers))
    masked, gaps = np.ma.masked_greater(numbers, 100), np.where(numbers > 100, np.nan, numbers)
    assert_array_equal(angles(masked), angles(gaps))
    assert_array_equal(angles(as_text.mask(numbers > 100, "N/A")), angles(gaps))
    middle = np.sort(numbers[:, 0])[N // 2 - 1]
    with pytest.warns(UserWarning, match="0 is mostly missing, but was complete"):
        assert_array_equal(angles(numbers, [[np.nan, 1]]), angles(numbers, [[middle, 1]]))


def test_categorical_types():
    codes = pd.DataFrame({"c": pd.Categorical(np.arange(N) % 3 * 10)})
    assert_allclose(angles(codes)[:3], np.pi / 2 * np.eye(3))
    assert_array_equal(angles(codes, pd.DataFrame({"c": [10.0]})), angles(codes)[1:2])
    # A circuit of a given width takes them as numbers.
    assert quick(ansatz=pe.Hierarchical(1)).fit(codes, Y).angles(codes).shape == (N, 1)
    sizes = pd.Categorical(["small", "large", "medium"] * 40, ["small", "medium", "large"], True)
    assert_allclose(angles(pd.DataFrame({"c": sizes}))[:3, 0], [0, np.pi / 2, np.pi / 4])


def test_a_time_zone_does_not_move_a_moment():
    table = pd.DataFrame({"day": pd.to_datetime(DAYS, utc=True)})
    moved = pd.DataFrame({"day": table["day"].dt.tz_convert(datetime.timezone(DAYS[1] - DAYS[0]))})
    assert_array_equal(angles(table, moved), angles(np.array(DAYS, "datetime64[ns]")[:, None]))


@pytest.mark.slow
@pytest.mark.parametrize("what", ["gap", "category", "weekday", "hour", "long tail"])
def test_the_default_model_learns_from(what):
    rng = np.random.default_rng(1)
    x, zone = rng.normal(size=600), rng.integers(30, size=600)
    day = pd.Series(pd.Timestamp("2021") + pd.to_timedelta(rng.uniform(0, 300, 600), "D"))
    column, y = {
        "gap": (np.where(zone < 12, np.nan, x), zone < 12),
        "category": ([f"zone {k}" for k in zone], zone % 2),
        "weekday": (day.astype(str), day.dt.weekday > 4),
        "hour": (day, day.dt.hour > 11),
        "long tail": (np.where(zone == 0, np.nan, np.exp(6 * x)), np.abs(x + 0.7) < 0.5),
    }[what]
    table = pd.DataFrame({"c": column, "noise": rng.normal(size=600)})
    model = pe.EmbeddedClassifier(random_state=0).fit(table[:400], y[:400])
    assert model.score(table[400:], y[400:]) > 0.9


def test_no_row_sees_its_own_target():
    """The names say nothing, so no circuit can beat the cost 0.25 of guessing by much."""
    rng = np.random.default_rng(2)
    table, y = [[f"name {k}"] for k in rng.integers(300, size=600)], rng.integers(2, size=600)
    model = pe.EmbeddedClassifier(random_state=0).fit(table, y)
    assert model.cost_qnode(table, y)(model.weights_[0]) > 0.23
    assert model.set_params(warm_start=True).fit(table, y).loss_curve_[-20:].mean() > 0.23


@pytest.mark.slow
@pytest.mark.parametrize("kind", [pe.EmbeddedClassifier, pe.EmbeddedRegressor])
def test_a_saved_model_predicts_and_trains_the_same(kind, tmp_path):
    table, y = FRAME.assign(empty=None, tail=np.exp(30 * SIZE)), np.arange(N) % 3
    model = quick(kind).fit(table, y)
    model.save(tmp_path / "model.json")
    loaded = pe.load(tmp_path / "model.json")
    assert_array_equal(loaded.angles(table), model.angles(table))
    assert_array_equal(loaded.partial_fit(table, y).weights_, model.partial_fit(table, y).weights_)
    assert loaded.n_features_in_ == 8


def test_rows_without_weight_teach_nothing():
    extra = pd.concat([FRAME, FRAME[:1].assign(size=1e6, town="Bern", wait=None)])
    model = quick().fit(extra, [*Y, 0], sample_weight=[1] * N + [0])
    assert_array_equal(model.angles(FRAME), angles(FRAME))


def test_unknown_categories():
    model, rows = quick().fit(FRAME, Y), FRAME[:3]
    with pytest.warns(UserWarning, match="'town' is mostly missing, but had 9.2% gaps"):
        missing = model.predict_proba(rows.assign(town=None))
    with pytest.warns(UserWarning, match="'town' mostly has unknown.*'Bern'"):
        assert_array_equal(model.predict_proba(rows.assign(town="Bern")), missing)
    with pytest.warns(UserWarning, match="'town' has ' rome', .* 'Rome' only by case"):
        assert_array_equal(model.predict_proba(rows.assign(town=" rome")), missing)
    with pytest.warns(UserWarning, match="'town' mostly has unknown"):
        model.predict(FRAME.assign(town=1))


def test_a_stream_says_what_its_first_batch_lacked():
    first = pd.DataFrame({"x": SIZE, "town": "Rome", "empty": np.nan})
    later = pd.DataFrame({"x": COLUMNS["size"], "town": TOWNS, "empty": 1.0})
    with pytest.warns(UserWarning, match="(?s)'x' had no gaps.*'town' has new.*'empty' was empty"):
        quick().partial_fit(first, Y, [0, 1]).partial_fit(later, Y)
    declared = first[["town"]].astype(pd.CategoricalDtype(["Lima", "Oslo", "Rome"]))
    model = quick().partial_fit(declared, Y, [0, 1]).partial_fit(later[["town"]], Y)
    assert len(np.unique(model.angles(later[["town"]]), axis=0)) == 3


def test_all_bad_columns_are_named_at_once():
    bad = {
        "name": ([f"person {k}" for k in range(N)], "120 distinct names"),
        "price": ([f"${k},000" for k in range(N)], r"looks like numbers, but '\$0,000'"),
        "typo": (["ten", *map(str, range(1, N))], "looks like numbers, but 'ten'"),
        "when": ([f"{day:%d/%m/%y}" for day in DAYS], "looks like dates"),
        "huge": (np.inf, "infinity"),
        "wave": (1j, "complex"),
        "lists": ([[k] for k in range(N)], "one value"),
    }
    for container in pd.DataFrame, pd.DataFrame.to_numpy:
        table = FRAME.assign(**{name: values for name, (values, _) in bad.items()})
        with pytest.raises((ValueError, TypeError)) as caught:
            quick().fit(container(table), Y)
        for position, (name, (_, problem)) in enumerate(bad.items(), len(COLUMNS)):
            caught.match(f"column ('{name}'|{position}) .*{problem}")


def test_a_column_must_keep_its_kind():
    with pytest.raises(
        ValueError, match=r"(?s)'size' must hold numbers, got 'big'.*'day' must hold"
    ):
        quick().fit(FRAME, Y).predict(FRAME.assign(size="big", day=3.0))


@pytest.mark.parametrize("options", [{"scale": False}, {"image_shape": (1, 2)}])
def test_angles_and_pixels_must_be_complete_numbers(options):
    with pytest.raises(ValueError, match=r"(?s)'size' has missing.*'town' must hold numbers"):
        quick(**options).fit(FRAME[["size", "town"]], Y)
    assert not quick(**options).__sklearn_tags__().input_tags.allow_nan


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"cost": "cnot", "device": "default.qubit", "diff_method": "hadamard-test", "shots": 50},
        {"cost": "fredkin", "encoding": "indexed", "device": "lightning.qubit"},
        {"noise": pe.Depolarizing(0.99, "gate"), "votes": 3, "optimizer": "rotosolve"},
        {"feature_map": qml.AngleEmbedding},
    ],
)
def test_any_model_equals_that_of_the_table_encoded_by_hand(options):
    table = pd.DataFrame({"x": [0, 1, 4, None], "c": list("nyyn")})
    by_hand, y = [[0, 0, 0], [1, 0, 1], [4, 0, 1], [1, 1, 0]], [0, 1, 1, 0]
    model = quick(block="euler", **options | {"max_iter": 1})
    expected = clone(model).fit(by_hand, y).predict_proba(by_hand)
    assert_array_equal(model.fit(table, y).predict_proba(table), expected)


def test_booleans_as_text():
    flags = pd.DataFrame({"paid": Y > 0})
    assert_array_equal(angles(flags, flags.astype(str)), angles(flags.astype(str), flags))


def test_times_with_and_without_a_zone_do_not_mix():
    zoned = pd.DataFrame({"day": pd.to_datetime(DAYS, utc=True)})
    for fitted, given in (zoned, FRAME[["day"]]), (FRAME[["day"]], zoned.astype(str)):
        with pytest.raises(ValueError, match=r"'day' must have \w+ time zone"):
            angles(fitted, given)


@pytest.mark.parametrize(
    ("values", "message"), [(10 + SIZE, r"columns \['c'\].* outside"), (None, "'c' is mostly")]
)
def test_one_column_that_has_changed_is_named(values, message):
    table = FRAME.assign(a=SIZE, b=SIZE, c=SIZE)
    with pytest.warns(UserWarning, match=message):
        angles(table, table.assign(c=values))


@pytest.mark.parametrize(
    ("table", "y", "message"),
    [
        (FRAME["town"], Y, "2D table"),
        (FRAME.to_dict("records"), Y, "for records"),
        (FRAME.to_records(), Y, "for records"),
        (pl.LazyFrame(COLUMNS), Y, "collect"),
        (FRAME, FRAME["town"].tolist(), "`y` must have no missing"),
        (FRAME, pl.Series(COLUMNS["town"]), "`y` must have no missing"),
    ],
)
def test_what_is_no_table(table, y, message):
    with pytest.raises((TypeError, ValueError), match=message):
        quick().fit(table, y)
