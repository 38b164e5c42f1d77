"""`predict` gives one result a record, says what it could not read, and clamps on request."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import r2_score

from tests.helpers import FIXTURES, binary_data, linear_data
from torchdpreg import FitWarning, PrivateLinearRegression, PrivateLogisticRegression
from torchdpreg.cli import main
from torchdpreg.sklearn import PrivateRegressor

ROWS = 4000
RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame({"a": RANDOM.normal(size=ROWS), "b": RANDOM.normal(size=ROWS)})
TABLE["y"] = TABLE["a"] - TABLE["b"] + RANDOM.normal(size=ROWS) / 10
FAR = pd.DataFrame({"a": [0.5, 2.0**31 - 1, -1e9], "b": 0.0})


def new(**arguments):
    return PrivateLinearRegression(epsilon=2.0, seed=0, **arguments)


def quietly(call, *arguments, **options):
    with warnings.catch_warnings(action="error"):
        return call(*arguments, **options)


@pytest.fixture(scope="module")
def model():
    return new().fit(TABLE, "y")


@pytest.fixture(scope="module")
def grouped():
    groups = RANDOM.integers(1, 4, ROWS)
    return new().fit(pd.DataFrame({"g": pd.Categorical(groups), "y": 10 * groups}), "y")


def test_a_level_matches_its_number_however_that_is_written(grouped):
    Path("rows.csv").write_text("g\n1.0\n2.0\n3.0\n03\n")
    for data in ("rows.csv", pd.DataFrame({"g": [1.0, 2.0, 3.0, 3.0]})):
        assert quietly(grouped.predict, data).tolist() == pytest.approx([10, 20, 30, 30], abs=0.2)


def test_a_level_that_the_fit_never_saw_is_warned_of(grouped):
    with pytest.warns(FitWarning, match="1 cell.* of 'g' .* never saw"):
        grouped.predict(pd.DataFrame({"g": [1, 4]}))


def test_a_header_that_names_replace_is_no_row(model):
    TABLE.set_axis(["a", "a", "y"], axis=1).to_csv("rows.csv", index=False)
    with pytest.raises(ValueError, match="Several columns"):
        model.predict("rows.csv")
    with warnings.catch_warnings(action="ignore"):
        predicted = model.predict("rows.csv", names=["a", "b", "y"])
    torch.testing.assert_close(predicted, model.predict(TABLE))


def test_a_row_of_units_is_no_row(model):
    Path("rows.csv").write_text("a,b,y\ncm,kg,s\n" + TABLE.to_csv(index=False, header=False))
    with pytest.warns(UserWarning, match="Line 2 .* row of units"):
        torch.testing.assert_close(model.predict("rows.csv"), model.predict(TABLE))


def test_empty_and_malformed_records_keep_their_places(model):
    Path("rows.csv").write_text("a,b\n1,0\n,\n1,2,3\nmany,1\n2,0\n3,0\n\n")
    with pytest.warns(FitWarning) as caught:
        predicted = model.predict("rows.csv")
    assert predicted.tolist() == pytest.approx([1, 0, 0, -1, 2, 3], abs=0.1)
    said = " ".join(str(warning.message) for warning in caught)
    assert "3 cell(s) of 'a', 'b' could not be read" in said and "1 record(s) have nothing" in said


@pytest.mark.parametrize("fitted_on", ["frame", "file"])
def test_durations_read_the_same_in_a_frame_and_in_its_csv(fitted_on):
    table = TABLE.assign(a=pd.to_timedelta(TABLE["a"], unit="D").dt.round("s"))
    table.to_csv("rows.csv", index=False)
    model = quietly(new().fit, table if fitted_on == "frame" else "rows.csv", "y")
    assert model.coef_.tolist() == pytest.approx([1, -1], abs=0.05)
    torch.testing.assert_close(quietly(model.predict, "rows.csv"), model.predict(table))


def test_a_few_gaps_get_a_prediction_as_common_ones_do():
    table = TABLE.assign(a=TABLE["a"].where(TABLE.index >= 20))
    model = new().fit(table, "y")
    with pytest.warns(FitWarning, match="missing value in 'a'"):
        predicted = model.predict(table[:20])
    assert predicted.tolist() == pytest.approx(list(-table["b"][:20]), abs=0.15)


def test_the_warning_about_far_rows_names_clamp_which_holds_them(model):
    with pytest.warns(FitWarning, match="'a'.*clamp=True"):
        free = model.predict(FAR)
    held = quietly(model.predict, FAR, clamp=True)
    ends = model.predict(FAR.assign(a=[0.5, model.high_[0].item(), model.low_[0].item()]))
    assert free[1] > 1e9 and 2 < held[1] < 10
    torch.testing.assert_close(held, ends)
    torch.testing.assert_close(model.to_module(clamp=True)(FAR)[:, 0], held)
    torch.testing.assert_close(model.to_module()(FAR)[:, 0], free)


def test_clamp_mends_a_fit_whose_own_rows_hold_a_rare_huge_code():
    table = pd.concat([TABLE] * 5, ignore_index=True)
    table.loc[::1000, "a"] = 2_147_483_647
    model = PrivateLinearRegression(epsilon=1.0, seed=0).fit(table, "y")
    with pytest.warns(FitWarning, match="'a'.*clamp=True"):
        free = model.predict(table)
    assert r2_score(table["y"], free) < -1e6
    assert r2_score(table["y"], quietly(model.predict, table, clamp=True)) > 0.97


def test_clamping_leaves_a_gap_a_gap():
    table = TABLE.assign(a=TABLE["a"].where(TABLE.index % 3 > 0))
    model, gaps = new(missing="keep").fit(table, "y"), FAR.assign(a=[np.nan, np.inf, -np.inf])
    assert torch.equal(model.predict(gaps, clamp=True), model.predict(gaps))
    torch.testing.assert_close(model.to_module(clamp=True)(gaps)[:, 0], model.predict(gaps))


def test_classifiers_curves_and_scikit_learn_clamp_too():
    far = np.array([[1e9, 0, 0], [1e12, 0, 0]])
    classifier = PrivateLogisticRegression(epsilon=2.0, seed=0).fit(*binary_data())
    chances = quietly(classifier.predict_proba, far, clamp=True)
    assert chances[0, 1] == chances[1, 1] < 1 and classifier.predict(far, clamp=True).all()
    curves = new(curves=True).fit(*linear_data())
    assert torch.equal(curves.predict(far, clamp=True), curves.predict(far))
    wrapped = PrivateRegressor(epsilon=2.0, seed=0).fit(*linear_data())
    assert (quietly(wrapped.predict, far, clamp=True) < 20).all()


def test_the_command_clamps_as_the_model_does(capsys):
    TABLE.to_csv("rows.csv", index=False)
    FAR.to_csv("far.csv", index=False)
    fit = ["fit", "rows.csv", "--target", "y", "--epsilon", "2", "--seed", "0", "--output", "model"]
    predict = ["far.csv", "--output", "out.csv", "--overwrite"]
    assert main(fit) == main(["predict", "model", *predict]) == 0
    assert "--clamp" in capsys.readouterr().err
    assert main(["predict", "model", *predict, "--clamp"]) == 0 and not capsys.readouterr().err
    expected = new().fit("rows.csv", "y").predict(FAR, clamp=True)
    np.testing.assert_allclose(pd.read_csv("out.csv").prediction, expected)
    assert main(["predict", str(FIXTURES / "export-v2.safetensors"), *predict, "--clamp"]) == 2
    assert "earlier release" in capsys.readouterr().err
