"""Codes, units and ranges in text columns, and what `categorical` and `na_values` declare."""

import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from tests.helpers import r2, trainer
from torchdpreg import FitWarning, PrivateLinearRegression, PrivateLogisticRegression
from torchdpreg.cli import main
from torchdpreg.data.columns.quantities import parse_quantities
from torchdpreg.lightning import PrivateFit, RegressionDataModule
from torchdpreg.sklearn import PrivateRegressor

ROWS = 8000
RANDOM = np.random.default_rng(0)
NOISE, AGE = RANDOM.normal(size=ROWS), RANDOM.integers(20, 80, ROWS)
GROUP = RANDOM.integers(4, size=ROWS)
# No line through the groups' order explains any of this.
EFFECT = np.array([0.0, 6.0, 6.0, 0.0])[GROUP]
FIT = ["fit", "rows.csv", "--target", "y", "--epsilon", "2", "--seed", "0", "--output", "model"]


def new(seed=0, **arguments):
    return PrivateLinearRegression(epsilon=2.0, seed=seed, **arguments)


def fit_file(y, options=None, **columns):
    pd.DataFrame(columns | {"y": y}).to_csv("rows.csv", index=False)
    with warnings.catch_warnings(action="error"):
        return new().fit("rows.csv", "y", **options or {})


@pytest.mark.parametrize(
    "codes",
    [
        ["02134", "02139", "10001", "94110"],
        ["250.01", "401.9", "428.2", "V57"],
        ["0", "1", "2", "3+"],
        ["1", "2", "3", "unsure"],
    ],
)
def test_codes_are_levels(codes):
    model = fit_file(EFFECT + NOISE, code=np.array(codes)[GROUP])
    assert model.feature_names_ == [f"code={code}" for code in codes[1:]]
    assert model.coef_.tolist() == pytest.approx([6, 6, 0], abs=0.3)


def test_a_measure_with_a_common_word_and_a_column_typed_as_numbers_stay_numbers():
    pd.DataFrame({"age": np.where(GROUP, AGE, "unsure"), "y": AGE}).to_csv("rows.csv", index=False)
    assert new(missing="keep").fit("rows.csv", "y").feature_names_ == ["age"]
    assert new().fit(pd.DataFrame({"g": GROUP, "y": GROUP + NOISE}), "y").feature_names_ == ["g"]


@pytest.mark.parametrize(
    ("write", "unit"),
    [
        ("{} bhp".format, "bhp"),
        ("{}.0kmpl".format, "kmpl"),
        (" {} months".format, "month"),
        (lambda n: f"{n - 2}-{n + 2}", None),
        (lambda n: {20: "< 20 years", 79: "79+ years"}.get(n, f"{n} years"), "year"),
    ],
)
def test_quantities_are_numbers(write, unit):
    model = fit_file(AGE / 10 + NOISE, size=list(map(write, AGE)))
    assert model.report().to_dict()["encoding"]["size"] == "numbers" + f" in {unit!r}" * bool(unit)
    assert model.coef_.item() == pytest.approx(0.1, abs=0.01)
    assert model.predict(pd.DataFrame({"size": [write(50)]})).item() == pytest.approx(5, abs=0.1)


@pytest.mark.parametrize(
    ("cell", "unit", "value"),
    [
        ("735-739", None, 737),
        ("< 1 year", "year", 1),
        ("10+ Years", "year", 10),
        ("65 and over", None, 65),
        ("10 to 20%", None, 0.15),
        ("$1,000 - $2,000", None, 1500),
        ("-3.5 °C", "°c", -3.5),
        ("70", "kg", 70),
        ("154 lb", "kg", None),
        ("70 kg", None, None),
        ("555-0123", None, None),
        ("2nd", "nd", None),
    ],
)
def test_one_quantity(cell, unit, value):
    assert parse_quantities(pa.array([cell]), unit)[0].as_py() == pytest.approx(value)


def test_a_cell_in_a_rarer_unit_is_missing_and_never_misread():
    weights = [
        f"{n * 2.2:.1f} lb" if g == 0 else f"{n} kg" for n, g in zip(AGE, GROUP, strict=True)
    ]
    table = pd.DataFrame({"weight": weights, "y": AGE + NOISE})
    with pytest.warns(FitWarning, match="weight"):
        model = new().fit(table, "y")
    assert model.coef_.item() == pytest.approx(1, abs=0.02)
    with pytest.warns(FitWarning, match="1 cell.* could not be read"):
        model.predict(pd.DataFrame({"weight": ["3 kg", "3 lb"]}))


@pytest.mark.filterwarnings("ignore::torchdpreg.FitWarning")
@pytest.mark.parametrize("every", [4, 25])
def test_a_level_whose_rows_are_all_lost_to_another_unit_gets_no_slope(every):
    gas = np.arange(ROWS) % every == 0
    table = pd.DataFrame({"fuel": np.where(gas, "gas", np.where(GROUP, "diesel", "petrol"))})
    table["use"] = [f"{n} km/{'kg' if g else 'l'}" for n, g in zip(AGE, gas, strict=True)]
    model = new().fit(table, AGE / 10 + 2 * (GROUP == 0) + NOISE)
    assert model.feature_names_ == ["fuel=gas", "fuel=petrol", "use"]
    assert model.coef_[0] == 0 and model.coef_[1:].tolist() == pytest.approx([2, 0.1], rel=0.1)
    assert "no usable row" in model.report().to_dict()["left_out"]["fuel=gas"]


def test_a_target_may_have_a_unit():
    model = fit_file([f"{y:.1f} kg" for y in AGE + NOISE], age=AGE)
    assert model.coef_.item() == pytest.approx(1, abs=0.02) and "'kg'" in str(model.report())


def test_a_column_that_is_left_out_is_named():
    table = pd.DataFrame({"note": [f"note {i}" for i in range(ROWS)], "age": AGE, "y": AGE})
    with pytest.warns(FitWarning, match="left out: 'note'\\."):
        new().fit(table, "y")


CODED = pd.DataFrame(
    {
        "age": np.where(RANDOM.random(ROWS) < 0.03, 999, AGE),
        "region": GROUP + 1,
        "y": AGE / 10 + EFFECT + NOISE,
    }
)
DECLARED = {"categorical": ["region"], "na_values": {"age": [999]}}


def by_trainer(module, data):
    trainer(logger=False, enable_checkpointing=False).fit(module, data)
    return module.estimator


DRIVERS = {
    "frame": lambda: new().fit(CODED, "y", **DECLARED),
    "one list": lambda: new().fit(CODED, "y", categorical=["region"], na_values=["999"]),
    "file": lambda: new().fit("rows.csv", "y", **DECLARED),
    "data module": lambda: by_trainer(
        PrivateFit(new()), RegressionDataModule.from_files("rows.csv", "y", **DECLARED)
    ),
    "Lightning module": lambda: by_trainer(
        PrivateFit(new(), **DECLARED), RegressionDataModule.from_files("rows.csv", "y")
    ),
    "scikit-learn": lambda: (
        PrivateRegressor(epsilon=2.0, seed=0)
        .fit(CODED.drop(columns="y"), CODED["y"], **DECLARED)
        .model_
    ),
}


@pytest.mark.filterwarnings("ignore::torchdpreg.FitWarning")
@pytest.mark.parametrize("driver", DRIVERS)
def test_declared_codes_and_gaps(driver):
    CODED.to_csv("rows.csv", index=False)
    model = DRIVERS[driver]()
    assert model.feature_names_ == ["age", "region=2", "region=3", "region=4"]
    assert model.coef_[0] == pytest.approx(0.1, abs=0.01)
    coded, gap = (pd.DataFrame({"age": [age], "region": [2.0]}) for age in (999, np.nan))
    assert model.predict(coded) == model.predict(gap) == pytest.approx(11, abs=0.3)


def test_check_suggests_the_flags_that_mend_a_fit(capsys):
    CODED.to_csv("rows.csv", index=False)
    assert main(["check", "rows.csv", "--target", "y"]) == 0
    printed = capsys.readouterr().out
    flags = ["--na-values", "age", "999", "--categorical", "region"]
    assert " ".join(flags[:3]) in printed and " ".join(flags[3:]) in printed
    assert main(["check", "rows.csv", "--target", "y", *flags]) == 0
    printed = capsys.readouterr().out
    assert "numbers from 20 to 79" in printed and "--na-values" not in printed
    assert main([*FIT, *flags]) == main(["predict", "model", "rows.csv", "--output", "out"]) == 0
    # The noise has a variance of 1, and the 3% of ages that are unknown add 0.09.
    assert (pd.read_csv("out").prediction - CODED.y).var() < 1.2


def test_na_values_replace_the_usual_marks_so_that_na_can_be_a_level():
    country = np.array(["DE", "NA", "US", ""])[GROUP]
    y = np.array([0.0, 6.0, 3.0, -3.0])[GROUP] + NOISE
    assert fit_file(y, country=country).feature_names_ == ["country=US", "country=(other)"]
    model = fit_file(y, {"na_values": {"country": []}}, country=country)
    assert model.feature_names_ == ["country=NA", "country=US", "country=(other)"]
    assert r2(model, "rows.csv", y) > 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"categorical": ["regio"]}, "regio"),
        ({"categorical": "region"}, "list"),
        ({"na_values": {"years": [999]}}, "years"),
        ({"na_values": [[999]]}, "list of values"),
    ],
)
def test_a_wrong_declaration_costs_nothing(options, message):
    CODED.to_csv("rows.csv", index=False)
    model = new()
    for data in (CODED, "rows.csv"):
        with pytest.raises((TypeError, ValueError), match=message):
            model.fit(data, "y", **options)
    with pytest.raises(ValueError, match="data frame"):
        model.fit(AGE[:, None], NOISE, na_values=[999])
    assert not model.ledger.entries


def test_the_reference_of_equally_common_levels_is_always_the_same():
    table = pd.DataFrame({"side": np.tile(["right", "left"], 1000), "y": np.tile([0, 1], 1000)})
    assert {new(seed).fit(table, "y").feature_names_[0] for seed in range(8)} == {"side=right"}


@pytest.mark.parametrize(
    ("labels", "classes"),
    [(pd.Series(["Y", "N"], dtype="string"), {}), (np.array([1, 2]), {"classes": ["a", "b"]})],
)
def test_labels_whose_dtype_is_not_the_classes_are_refused_before_the_spend(labels, classes):
    model = PrivateLogisticRegression(epsilon=1.0, **classes)
    with pytest.raises(TypeError, match="classes="):
        model.fit(np.zeros((2, 1)), labels)
    assert not model.ledger.entries


@pytest.mark.filterwarnings("ignore::torchdpreg.FitWarning")
@pytest.mark.parametrize("labels", [[1, 2], ["T1", "T2"]])
def test_other_labels_than_the_classes_give_a_warning_and_no_flattering_score(labels):
    y = np.array(labels)[(AGE > 50).astype(int)]
    pd.DataFrame({"age": AGE, "y": y}).to_csv("rows.csv", index=False)
    with pytest.warns(FitWarning, match="classes="):
        model = PrivateLogisticRegression(epsilon=1.0, seed=0).fit("rows.csv", "y")
    assert not model.accuracy_ > 0.6
