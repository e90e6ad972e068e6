"""Dates as people write them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import pqc_embed as pe

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

MOMENTS = pd.date_range("2022-12-01", periods=60, freq="157h")
Y = np.arange(60) % 2


def fitted(column):
    model = pe.EmbeddedClassifier(qubits_per_feature=1, max_iter=1, random_state=0)
    return model.fit(pd.DataFrame({"day": column}), Y)


def angles(model, column):
    return model.angles(pd.DataFrame({"day": column}))


@pytest.mark.parametrize(
    "form",
    [
        "{0:%Y/%m/%d}",
        "{0.year}-{0.month}-{0.day}",
        "{0:%d %b %Y}",
        "{0:%d-%b-%Y}",
        "{0:%B} {0.day}, {0.year}",
        "{0:%d.%m.%Y}",
        "{0:%m/%d/%Y}",
        "{0:%d/%m/%Y} {0.hour}:00",
        "{0:%m/%d/%Y %I:%M:%S %p}",
    ],
)
def test_a_date_with_one_reading_is_that_moment(form, tmp_path):
    moments = MOMENTS if ":00" in form or "%p" in form else MOMENTS.normalize()
    written = [form.format(moment) for moment in moments]
    expected = angles(fitted(moments), moments)
    fitted(written).save(tmp_path / "model.json")
    model = pe.load(tmp_path / "model.json")
    assert_array_equal(angles(model, written), expected)
    # This row, the 7th of December, would be ambiguous on its own.
    assert_array_equal(angles(model, written[1:2]), expected[1:2])


@pytest.mark.parametrize(
    "column",
    [
        [f"{1 + k % 12}/{1 + k // 12}/2023" for k in range(60)],
        ["03/15/2023", *MOMENTS[1:].strftime("%d/%m/%Y")],
        ["31.02.2023", *MOMENTS[1:].strftime("%d.%m.%Y")],
        list(MOMENTS.strftime("%d/%m/%y")),
        list(MOMENTS.strftime("%d %b %y")),
    ],
)
def test_any_other_is_refused(column):
    with pytest.raises(ValueError, match="looks like dates"):
        fitted(column)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%Y-%m-%d"])
def test_later_rows_cannot_change_the_order(form):
    with pytest.raises(ValueError, match="must hold dates, got '03/15/2023'"):
        angles(fitted(MOMENTS.strftime(form)), ["03/15/2023"])


def test_a_spreadsheets_mark_is_a_gap():
    cells = [str(k / 2) for k in range(59)]
    marked, empty = (pl.DataFrame({"x": [gap, *cells]}) for gap in ("#N/A", None))
    model = pe.EmbeddedClassifier(qubits_per_feature=1, max_iter=1, random_state=0)
    assert_array_equal(model.fit(marked, Y).angles(marked), model.fit(empty, Y).angles(empty))
