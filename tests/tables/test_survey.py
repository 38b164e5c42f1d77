"""Tables as they are: what the survey finds, what it costs, and what it keeps to itself."""

import datetime
import io
import math
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

from tests.helpers import assert_same_model
from torchdpreg import (
    FitWarning,
    PrivacyLedger,
    PrivateGaussian,
    PrivateLinearRegression,
    PrivateLogisticRegression,
)
from torchdpreg.paper import PrivLearnLinear

ROWS = 4000
RANDOM = np.random.default_rng(0)
SIZE = RANDOM.normal(size=ROWS)
TOWN = RANDOM.choice(["Leeds", "York", "Bath"], ROWS, p=[0.5, 0.3, 0.2])
PRICE = 2 * SIZE + 3 * (TOWN == "York") - 2 * (TOWN == "Bath") + RANDOM.normal(size=ROWS)
DAYS = RANDOM.integers(19_000, 20_000, ROWS)
DATES = pd.Series(pd.to_datetime(DAYS, unit="D"))
TABLE = pd.DataFrame({"size": SIZE, "town": TOWN, "price": PRICE})
# Several times the errors of these coefficients at epsilon 4, and far under the effects.
CLOSE = 0.35


def new(**arguments):
    return PrivateLinearRegression(**{"epsilon": 4.0, "seed": 0} | arguments)


def coefficients(model):
    return dict(zip(model.feature_names_, model.coef_.tolist(), strict=True))


def as_file(table):
    table.to_csv("table.csv", index=False)
    return "table.csv"


@pytest.fixture(scope="module")
def fitted():
    return new().fit(TABLE, "price")


def test_levels_are_found_and_the_commonest_is_the_reference(fitted):
    expected = {"size": 2, "town=Bath": -2, "town=York": 3}
    assert coefficients(fitted) == pytest.approx(expected, abs=CLOSE)
    assert fitted.report().levels == {"town": ["Leeds", "Bath", "York"]}
    assert "town: Leeds, Bath, York" in str(fitted.report())


@pytest.mark.parametrize(
    "form",
    [
        lambda table: table.astype({"town": object}),
        lambda table: pl.from_pandas(table),
        lambda table: pa.Table.from_pandas(table),
        lambda table: table.iloc[::-1],
        as_file,
    ],
)
def test_every_form_of_a_table_gives_one_encoding(form, fitted):
    model = new().fit(form(TABLE), "price")
    assert coefficients(model) == pytest.approx(coefficients(fitted), abs=CLOSE)
    predicted = model.predict(form(TABLE)).sort().values
    torch.testing.assert_close(predicted, model.predict(TABLE).sort().values)


def test_the_survey_is_inside_the_budget_and_its_delta_is_counted():
    ledger = PrivacyLedger(epsilon=1.0, delta=1e-6)
    report = new(epsilon=1.0, ledger=ledger).fit(TABLE, "price").report()
    (entry,) = ledger.entries
    assert entry.cost == entry.reserved and entry.released.delta == pytest.approx(1e-9)
    assert report.epsilon == 1.0 and 0.999 < ledger.epsilon() <= 1.0
    assert report.spend["survey"] + report.spend["levels"] < 0.2


def test_the_levels_leave_the_ledger_its_delta():
    assert new(delta=1e-2).fit(TABLE, "price").ledger.epsilon() < 10
    capped = PrivacyLedger(epsilon=10.0, delta=1e-12)
    assert new(ledger=capped).fit(TABLE, "price").ledger.epsilon() < 10


def test_nothing_is_paid_for_what_is_public():
    numbers = new().fit(TABLE.assign(day=DATES), "price", exclude=["town"])
    assert not {"survey", "levels"} & set(numbers.report().spend)
    declared = new().fit(TABLE, "price", levels={"town": ["Leeds", "York", "Bath"]})
    assert numbers.ledger.entries[0].cost.delta == declared.ledger.entries[0].cost.delta == 0
    assert "survey" not in new().fit(TABLE.astype({"town": "category"}), "price").report().spend


@pytest.mark.parametrize(
    "column",
    [
        lambda cells: pd.DataFrame({"town": pd.Categorical(cells, [*set(cells), "UNUSED"])}),
        lambda cells: pl.DataFrame(
            {"town": pl.Series(cells, dtype=pl.Enum([*set(cells), "UNUSED"]))}
        ),
        lambda cells: pa.table({"town": pa.array([*cells, "UNUSED"]).dictionary_encode()[:-1]}),
    ],
)
def test_neither_a_rare_level_nor_a_list_of_categories_shows(column):
    model = new(rows_per_person=3).fit(column(["SECRET"] * 3 + TOWN[3:].tolist()), PRICE)
    torch.save(model, saved := io.BytesIO())
    shown = saved.getvalue() + bytes(model.state_dict()["_extra_state"].tolist())
    assert b"York" in shown and b"SECRET" not in shown and b"UNUSED" not in shown


def test_rare_unseen_and_missing_values_share_one_level():
    towns = [
        f"hamlet {i}" if i % 10 == 0 else None if i % 10 == 1 else t for i, t in enumerate(TOWN)
    ]
    price = np.where(np.arange(ROWS) % 10 < 2, 2 * SIZE + 5, PRICE)
    model = new().fit(TABLE.assign(town=towns, price=price), "price")
    assert coefficients(model)["town=(other)"] == pytest.approx(5, abs=CLOSE)
    rows = pd.DataFrame({"size": 0.0, "town": ["hamlet 0", "Paris", None, "NA", "York", " york"]})
    predicted = model.predict(rows).tolist()
    assert len(set(predicted[:4])) == len(set(predicted[4:])) == 1


def test_ids_and_free_text_are_left_out_and_not_needed_to_predict():
    table = TABLE.assign(id=[f"id-{i}" for i in range(ROWS)], note="word " * 100)
    model = new().fit(table, "price")
    assert {name for name, why in model.report().left_out.items() if "ids" in why} == {"id", "note"}
    assert torch.equal(model.predict(TABLE), model.predict(table))
    alone = new().fit(table, "price", features=["id"])
    assert alone.coef_.tolist() == [0] and abs(alone.intercept_ - PRICE.mean()) < CLOSE


@pytest.mark.parametrize(
    ("answers", "features"),
    [
        (["No", "No", "Yes"], ["q"]),
        (["No", "No", "Yes", "No internet"], ["q=No internet", "q=Yes"]),
        (["No", "No", "No", "Good", "Fair"], ["q=Fair", "q=Good"]),
        (["No"] * 30 + ["Yes"] * 10 + ["", "", ""], ["q"]),
        (["1.5", "2", "", "7"], ["q"]),
    ],
)
@pytest.mark.filterwarnings("ignore::torchdpreg.FitWarning")
def test_a_column_is_what_most_of_it_is_whatever_comes_first(answers, features):
    cells = np.resize(answers, ROWS)
    first = pd.DataFrame({"q": ["?"] * 2500, "price": np.nan})
    table = pd.concat([first, pd.DataFrame({"q": cells, "price": PRICE})])
    assert new().fit(as_file(table), "price").feature_names_ == features


def test_objects_are_read_one_by_one():
    size = pd.Series(SIZE, dtype=object)
    size[:8] = [[1], {}, 1j, 10**5000, "\ud800", b"\xff", Decimal("sNaN"), pd.NaT]
    size[8:11] = [Decimal("0.5"), " 0.5", np.float32(0.5)]
    table = TABLE.assign(size=size, price=TABLE["price"].astype(object))
    model = new().fit(table, "price")
    assert coefficients(model)["size"] == pytest.approx(2, abs=CLOSE)
    assert len(set(model.predict(table[8:11].assign(town="York")).tolist())) == 1


@pytest.mark.parametrize(
    "written",
    [
        DATES,
        DATES.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        DATES.dt.date,
        *(DATES.dt.strftime(form) for form in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y")),
    ],
)
def test_dates_are_days(written):
    model = new().fit(pd.DataFrame({"when": written}), (DAYS - 19_500) / 100 + SIZE)
    assert float(model.coef_) == pytest.approx(0.01, rel=0.1)
    day = pd.DataFrame({"when": [datetime.date(2023, 5, 23)]})  # Day 19,500.
    assert abs(model.predict(day)) < CLOSE
    assert model.predict(day) == model.predict(day.astype("datetime64[s]"))


def test_bins_and_durations_are_read():
    waits = pd.Series([datetime.timedelta(hours=12 * (i % 5)) for i in range(ROWS)], dtype=object)
    table = pd.DataFrame({"bin": pd.cut(SIZE, [-9, 0.5, 9]), "wait": waits})
    encoder = new().fit(table, PRICE).to_module().encoder
    assert encoder.feature_names == ["bin=(0.5, 9.0]", "wait"]
    assert encoder(table[:3])[:, 1].tolist() == [0, 0.5, 1]


def test_dates_that_could_be_swapped_need_an_order():
    table = TABLE.assign(when=[f"{1 + i % 12}/{1 + i % 11}/2024" for i in range(ROWS)])
    with pytest.warns(FitWarning, match="'when'.*day_first"):
        assert "when" in new().fit(table, "price").report().left_out
    encoder = new().fit(table, "price", day_first=True).to_module().encoder
    assert encoder(table.assign(when="2/1/1970"))[0, -1] == 1


def test_a_declared_level_that_matches_no_row_is_left_out():
    model = new().fit(TABLE, "price", levels={"town": ["Leeds", "Hull", "York", "Bath"]})
    assert coefficients(model)["town=Hull"] == 0 and list(model.report().left_out) == ["town=Hull"]
    assert coefficients(model)["town=York"] == pytest.approx(3, abs=CLOSE)
    assert model.conf_int()[1].tolist() == [-math.inf, math.inf]


def test_no_odd_cell_raises_where_levels_or_classes_are_declared():
    towns = pd.Series(TOWN, dtype=object)
    towns[:3] = [10**5000, np.void(b"a"), [[1], [1, 2]]]
    model = PrivateLogisticRegression(epsilon=4.0, classes=["Leeds", "York", "Bath"], seed=0)
    model.fit(pd.DataFrame({"town": towns}), towns, levels={"town": ["Leeds", "York", "Bath"]})
    assert model.predict(TABLE[3:20]).tolist() == TOWN[3:20].tolist()


def test_no_arrow_text_raises():
    chunks = [["York"] * 2000 + [None] + [f"{part} {i}" for i in range(99)] for part in "ab"]
    small = pa.dictionary(pa.int8(), pa.string())
    towns = pa.chunked_array([pa.array(chunk).dictionary_encode().cast(small) for chunk in chunks])
    model = new().fit(
        pa.table({"town": towns}),
        np.resize(np.arange(2100) >= 2000, len(towns)) * 5.0 + np.resize(SIZE, len(towns)),
    )
    assert model.report().levels == {"town": ["York"]}
    broken = pa.table({"town": pa.array([b"\xff", *TOWN[1:]], pa.binary()).view(pa.string())})
    model = new().fit(broken, PRICE, levels={"town": ["Leeds", "York", "Bath"]})
    assert coefficients(model)["town=York"] == pytest.approx(3, abs=CLOSE)


def test_a_text_target_in_a_file_points_to_the_classifier():
    with pytest.warns(FitWarning) as caught:
        new().fit(as_file(TABLE), "town")
    assert any("PrivateLogisticRegression" in str(warning.message) for warning in caught)


def test_classifiers_and_gaussians_find_levels_too():
    table = TABLE.assign(price=np.where(PRICE > 0, "dear", "cheap"))
    model = PrivateLogisticRegression(epsilon=4.0, classes=["cheap", "dear"], seed=0)
    assert (model.fit(as_file(table), "price").predict(table) == table["price"]).mean() > 0.85
    gaussian = PrivateGaussian(epsilon=4.0, seed=0).fit(TABLE, exclude=["price"])
    assert gaussian.mean_.tolist() == pytest.approx([0, 0.2, 0.3], abs=0.06)


def test_a_cached_stream_of_frames_is_surveyed(fitted, tmp_path):
    for cache in (True, tmp_path):
        parts = (TABLE[start : start + 700] for start in range(0, ROWS, 700))
        batches = ((part[["size", "town"]], part["price"]) for part in parts)
        assert_same_model(new().fit(batches, cache=cache), fitted)


def test_columns_are_picked_by_name():
    assert new().fit(TABLE, "price", features=["town", "size"]).feature_names_[-1] == "size"
    assert new().fit(TABLE, ["price", "size"]).coef_.shape == (2, 2)
    TABLE.to_csv("bare.csv", index=False, header=False)
    model = new().fit("bare.csv", "y", names=["a", "b", "y"], exclude=["b"])
    assert model.feature_names_ == ["a"]
    assert model.predict("bare.csv", names=["a", "b", "y"]).shape == (ROWS,)


def test_a_person_has_at_most_so_many_rows():
    people = np.minimum(np.arange(ROWS), ROWS // 2)
    table = TABLE.assign(who=people, town=np.where(people == ROWS // 2, "SECRET", TOWN))
    for data in (table, as_file(table)):
        model = new(rows_per_person=2).fit(data, "price", person="who")
        assert model.feature_names_ == ["size", "town=Bath", "town=York"]
        assert "one person in who, of whose rows at most 2" in str(model.report())
        assert abs(model.rows_ - ROWS / 2) < 100  # Over four deviations of the count.


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ((TABLE, "cost"), {}, "no column 'cost'"),
        ((TABLE, "price"), {"exclude": ["id"]}, "no column 'id'"),
        ((TABLE, "price"), {"exclude": "town"}, "must be a list"),
        ((TABLE, "price"), {"features": ["size", "price"]}, "no column twice"),
        ((TABLE, "price"), {"exclude": ["size", "town"]}, "at least one feature"),
        ((TABLE, "price"), {"names": ["a", "b", "c"]}, "no header"),
        ((TABLE, "price"), {"person": "who"}, "no column 'who'"),
        ((TABLE, "price"), {"day_first": "yes"}, "day_first must"),
        ((TABLE, "price"), {"decimal": ","}, "for text files"),
        ((TABLE, "town"), {}, "use a classifier"),
        ((SIZE[:, None], "price"), {}, "must be a data frame"),
        ((SIZE[:, None], PRICE), {"person": 0}, "data frame"),
        ((pa.table({"a": [["b"]]}), [1.0]), {}, "neither numbers, text nor dates"),
        (("table.csv",), {}, "Name the target"),
    ],
)
def test_a_wrong_call_costs_nothing(data, options, message):
    model = new()
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(*data, **options)
    assert not model.ledger.entries


def test_people_need_add_remove_and_the_paper_needs_declared_levels():
    with pytest.raises(ValueError, match="add-remove"):
        new(neighbours="replace").fit(TABLE, "price", person="town")
    with pytest.raises(TypeError, match="declare its levels"):
        PrivLearnLinear(epsilon=1.0, kappa=10.0).fit(TABLE, "price")
