"""Whole fits in which one odd cell must change nothing else, raise nothing and never be quoted."""

import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import torch

from torchdpreg import PrivateLinearRegression, PrivateLogisticRegression

ROWS = 4000
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=ROWS)
AGE = RANDOM.integers(1, 100, ROWS).astype(float)


def new(**arguments):
    return PrivateLinearRegression(epsilon=2.0, seed=0, **arguments)


def bands(ages):
    return pd.DataFrame({"age": pd.cut(ages, [0, 18, 65, 100]), "y": np.nan_to_num(ages)})


def test_one_missing_age_changes_no_other_band():
    model = new().fit(bands(AGE), "y")
    assert model.feature_names_ == ["age=(0, 18]", "age=(65, 100]"]
    assert new().fit(bands(np.append(AGE, np.nan)), "y").feature_names_ == model.feature_names_
    with pytest.warns(UserWarning, match="reference level"):
        beside_a_gap = model.predict(bands([5, 30, 80, np.nan]))
    assert torch.equal(beside_a_gap[:3], model.predict(bands([5, 30, 80])))
    assert beside_a_gap[:3].tolist() == pytest.approx([9.5, 42, 82.5], abs=2)


@pytest.mark.filterwarnings("ignore:About 1 rows")
def test_one_missing_age_changes_no_other_persons_chosen_row():
    table = bands(np.append(AGE, np.nan)).assign(who=np.arange(ROWS + 1) // 4)
    table.loc[ROWS, "y"] = np.nan  # The row is read, and adds to no sum but a count.
    coefficients = [
        PrivateLinearRegression(epsilon=1e4, seed=0).fit(rows, "y", person="who").coef_
        for rows in (table, table[:ROWS])
    ]
    # Another choice of one row in four would move them by about 1.
    torch.testing.assert_close(*coefficients, rtol=0, atol=0.02)


def stamps(zone, extreme):
    ticks = np.append(np.arange(ROWS - 1) * 86_400, np.datetime64(extreme, "s").view(np.int64))
    return pd.Series(ticks.view("M8[s]")).dt.tz_localize("UTC").dt.tz_convert(zone)


@pytest.mark.parametrize(
    "column",
    [
        stamps("Europe/Oslo", "9999-12-31T23:59:59"),
        stamps("America/New_York", "0001-01-01"),
        pd.PeriodIndex.from_ordinals([*range(ROWS - 1), 2**62], freq="D"),
    ],
    ids=["Oslo", "New York", "period"],
)
def test_an_extreme_date_raises_nothing_as_a_feature_or_as_an_id(column):
    table = pd.DataFrame({"when": column, "x": X, "who": range(ROWS), "y": X})
    with warnings.catch_warnings(action="error"):
        for person, other in (("who", []), ("when", ["who"])):
            model = new().fit(table, "y", person=person, exclude=other)
            assert model.coef_[-1] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("container", ["pandas", "arrow", "parquet"])
def test_consecutive_ids_of_twelve_bytes_are_as_many_people(container):
    ids = [(2**90 + i).to_bytes(12, "big") for i in range(ROWS)]
    table = pa.table({"who": pa.array(ids, pa.binary(12)), "x": X, "y": X})
    pa.parquet.write_table(table, "rows.parquet")
    data = {"pandas": table.to_pandas(), "arrow": table, "parquet": "rows.parquet"}[container]
    model = PrivateLinearRegression(epsilon=1e4, seed=0).fit(data, "y", person="who")
    assert float(model.rows_) == pytest.approx(ROWS, abs=1)


@pytest.mark.parametrize(
    ("model", "x", "y", "cause"),
    [
        (new(), pd.DataFrame({"x": [1, 2]}), ["81234.5", "1.0"], "must name the targets"),
        (PrivateLogisticRegression(epsilon=1), ["81234 is ill", "b"], [0, 1], "are paths"),
        (PrivateLogisticRegression(epsilon=1), ["81234 is ill", "b"], ["0", "1"], "listed paths"),
        (new(), ["81234\0", "b" * 5000], "y", "listed paths"),
    ],
)
def test_no_error_quotes_what_may_be_a_cell(model, x, y, cause):
    with pytest.raises((TypeError, ValueError, FileNotFoundError), match=cause) as caught:
        model.fit(x, y)
    assert "81234" not in str(caught.getrepr(style="native")).split("Error:", 1)[1]
    assert not model.ledger.entries
