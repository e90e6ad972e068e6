"""A value means the same, whichever type a reader gives its column."""

import datetime
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pqc_embed as pe

# The fits take two steps, since these tests are about the encoding.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

BIG = 2**53
TOP = np.pi / 2
READERS = {
    "pandas": pd.read_csv,
    "nullable": lambda file: pd.read_csv(file, dtype_backend="numpy_nullable"),
    "arrow": lambda file: pd.read_csv(file, engine="pyarrow", dtype_backend="pyarrow"),
    "polars": pl.read_csv,
    "polars with dates": lambda file: pl.read_csv(file, try_parse_dates=True),
}


def fit(table):
    model = pe.EmbeddedClassifier(random_state=0, qubits_per_feature=1, max_iter=2)
    return model.fit(table, np.arange(len(table)) % 2)


def frame(values, dtype=None):
    return pd.DataFrame({"c": pd.Series(values, dtype=dtype)})


def read(reader, lines):
    return READERS[reader](io.BytesIO("\n".join(lines).encode() + b"\n"))


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    "names",
    [
        ["01", "02", "X9"],
        ["False", "True", "Unknown"],
        ["FALSE", "TRUE", "Unknown"],
        ["1.50", "2.00", "other"],
        ["1e3", "2E3", "A1"],
        [str(BIG), str(BIG + 1), "lost"],
        ["2024-01-05", "2024-01-06T10:00:00", "never"],
        ["09:30", "10:00", "closed"],
    ],
)
def test_a_file_without_the_only_word_keeps_its_categories(names, reader):
    model = fit(read(reader, ["c", *names * 4]))
    assert_array_equal(model.angles(read(reader, ["c", *names[:2]])), TOP * np.eye(3)[:2])


@pytest.mark.parametrize(
    "values",
    [
        [False, True],
        [BIG, BIG + 1],
        [0.1 + 0.2, 2.0],
        [Decimal("1.50"), Decimal("2.25")],
        [datetime.date(2024, 1, 5), datetime.date(2024, 1, 6)],
        [datetime.datetime(2024, 1, 5), datetime.datetime(2024, 1, 6)],
        [datetime.timedelta(minutes=5), datetime.timedelta(days=2)],
    ],
)
def test_a_categorical_type_matches_plain_values(values, tmp_path):
    fit(frame(values * 4, "category")).save(tmp_path / "model.json")
    model, plain = pe.load(tmp_path / "model.json"), frame(values)
    lines = plain.to_csv(index=False).splitlines()
    named = [plain, plain.astype(object), plain.astype(str), pl.DataFrame({"c": values})]
    for table in *named, pa.table({"c": values}), *(read(reader, lines) for reader in READERS):
        assert_array_equal(model.angles(table), [[0], [TOP]])
    model = fit(frame(values * 4, "category").rename(columns={"c": 0}))
    for table in plain.to_numpy(), [[value] for value in values]:
        assert_array_equal(model.angles(table), [[0], [TOP]])


def test_booleans_and_numbers_stay_apart():
    model = fit(frame(["0", "1", "False", "True", "other"] * 2))
    assert_array_equal(model.angles(frame([0, 1])), TOP * np.eye(5)[:2])
    assert_array_equal(model.angles(frame([False, True])), TOP * np.eye(5)[2:4])


@pytest.mark.parametrize(
    ("names", "number"),
    [(["3.1", "3.10"], 3.1), (["01", "1"], 1), ([str(BIG), str(BIG + 1)], float(BIG))],
)
def test_a_number_that_may_be_either_of_two_categories_is_refused(names, number):
    model = fit(frame([*names, "x"] * 4))
    assert_array_equal(model.angles(frame(names)), TOP * np.eye(3)[:2])
    with pytest.raises(ValueError, match=f"'c' must tell .*'{names[1]}'.* apart.*dtype=str"):
        model.predict(frame([number]))


def test_other_text_for_a_known_number_is_another_category():
    with pytest.warns(UserWarning, match=r"unknown.*'3\.10'"):
        fit(frame(["3.1", "3.2", "x"] * 4)).predict(frame(["3.10"]))


def test_a_column_that_was_read_in_chunks_of_two_types():
    table = frame(["01", "02", "X9", 1, 2, 1], object)
    assert_array_equal(fit(table).angles(table), TOP * np.eye(3)[[0, 1, 2, 0, 1, 0]])


def random_lines(rng, n_rows):
    """Return a CSV file whose columns change their type when some rows are left out."""
    pools = [
        ["01", "02", "007", "", "X9"],
        ["True", "False", "", "Unknown"],
        ["true", "false", "maybe"],
        ["1.50", "2.0", "-3", "0.30000000000000004", "other"],
        [str(BIG + 1), str(BIG + 2), str(BIG + 3), "lost"],
        ["2024-01-05", "2024-02-29", "", "never"],
        ["09:30:00", "17:00:00", "closed"],
        [*(f"{k:03}" for k in range(5)), *"ABCDEFG"],
        ["1", "2", "5", "", "2.5"],
        ["0.25", "1.5", "4", "?"],
        ["True", "False", ""],
        ["2024-01-05", "2024-03-01", "2024-07-19", ""],
    ]
    columns = [rng.permutation(np.resize(pool, n_rows)) for pool in pools]
    return [
        ",".join(f"c{k}" for k in range(len(pools))),
        *map(",".join, zip(*columns, strict=True)),
    ]


# A few random rows may well be mostly gaps in one column.
@pytest.mark.filterwarnings("ignore:In `X`, the column 'c.*' is mostly missing")
@pytest.mark.parametrize("seed", range(len(READERS)))
def test_any_rows_of_a_csv_file_get_the_same_predictions_from_any_reader(seed, tmp_path):
    rng, path = np.random.default_rng(seed), tmp_path / "table.csv"
    header, *rows = random_lines(rng, 40)
    path.write_text("\n".join([header, *rows]))
    whole = list(READERS.values())[seed](path)
    model = fit(whole)
    angles, expected = model.angles(whole), model.predict_proba(whole)
    for size in 1, 1, 2, 2, 3, 5, 10:
        chosen = rng.choice(len(rows), size, replace=False)
        path.write_text("\n".join([header, *(rows[k] for k in chosen)]))
        for reader in READERS.values():
            assert_allclose(model.angles(reader(path)), angles[chosen], atol=1e-12)
            assert_allclose(model.predict_proba(reader(path)), expected[chosen], atol=1e-12)


@pytest.mark.parametrize(
    ("fitted", "given", "message"),
    [
        (["a", "b"], ["x", "y", "a"], "mostly has unknown categories, such as 'x'"),
        (["a", "b"], ["x", None, "a"], "mostly has unknown categories or gaps"),
        (["a", "b"], [None, None, "a"], "is mostly missing, but was complete"),
        ([1.0, 2.0], [None, None, 1.0], "is mostly missing, but was complete"),
        ([*range(9), None], [None] * 3, "is mostly missing, but had 10% gaps"),
    ],
)
def test_three_rows_that_are_mostly_lost_warn(fitted, given, message, tmp_path):
    model = fit(frame(fitted * 4))
    model.save(tmp_path / "model.json")
    for each in model, pe.load(tmp_path / "model.json"):
        with pytest.warns(UserWarning, match=f"'c' {message}"):
            each.predict(frame(given))


@pytest.mark.filterwarnings("error:In `X`")
@pytest.mark.parametrize(
    ("fitted", "given"),
    [
        (["a", "b"], ["x", "b", "a"]),
        ([*range(9), None], [None]),
        (["a", "b", *[None] * 8], ["a", *[None] * 8] * 10),
        ([1, 2, *[None] * 8], [None] * 3),
    ],
)
def test_losses_that_are_few_or_usual_do_not_warn(fitted, given):
    fit(frame(fitted * 4)).predict(frame(given))


@pytest.mark.parametrize("frequency", ["D", "M", "Q", "h"])
def test_a_period_is_its_first_moment(frequency):
    periods = pd.period_range("2020-01-01", periods=30, freq=frequency)
    table, starts = frame(periods), frame(periods.to_timestamp())
    assert_array_equal(fit(table).angles(table), fit(starts).angles(starts))


def test_a_model_that_took_periods_for_categories_still_knows_them():
    periods = frame(pd.period_range("2020", periods=3, freq="Q").tolist() * 2)
    assert_array_equal(fit(periods.astype(str)).angles(periods[:3]), TOP * np.eye(3))


def at(hour, offset):
    return datetime.time(hour, tzinfo=datetime.timezone(datetime.timedelta(hours=offset)))


def test_a_time_of_day_keeps_its_zone():
    model = fit(frame([at(2, 2), at(5, 0), at(10, -5), at(20, 0)]))
    times = frame([at(12, 2), at(10, 0), at(10, 2), at(1, 7)])
    for table in times, times.astype(str):
        assert_allclose(model.angles(table)[:, 0], TOP * np.array([10, 10, 8, 18]) / 20)
    plain = frame([datetime.time(hour) for hour in (0, 5, 15, 20)])
    with pytest.raises(ValueError, match="'c' must have a time zone"):
        model.predict(plain)
    with pytest.raises(ValueError, match="'c' has some times with a zone and some without"):
        fit(pd.concat([times, plain]))
    with pytest.warns(UserWarning, match="'c' has times of day with a zone, which is ignored"):
        assert_allclose(fit(plain).angles(times)[:, 0], TOP * np.array([12, 10, 10, 1]) / 20)


def test_an_arrow_dictionary_keeps_its_order():
    sizes = pa.DictionaryArray.from_arrays([0, 2, 1], ["small", "medium", "large"], ordered=True)
    arrow = pa.table({"c": pa.chunked_array([sizes, sizes])})
    for table in arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype), arrow.to_batches()[0]:
        assert_allclose(fit(table).angles(table)[:3], [[0], [TOP], [TOP / 2]])
