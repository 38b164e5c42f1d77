"""`torchdpreg fit` on a table as it is, and `torchdpreg predict` from what it saved."""

import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors
import safetensors.torch

from tests.helpers import ROOT
from torchdpreg import PrivateLinearRegression
from torchdpreg.cli import main, predict
from torchdpreg.cli.outputs import inert
from torchdpreg.lightning import RegressionDataModule

FIXTURES = ROOT / "tests" / "fixtures"
FIT = ["fit", "rows.csv", "--target", "y", "--epsilon", "2", "--seed", "0", "--output", "model"]


@pytest.fixture
def frame():
    rng, n = np.random.default_rng(0), 4000
    size, days = rng.normal(size=n), rng.integers(0, 12, n)
    town, gap = rng.choice(["Yes", "No", "No internet"], n), rng.random(n) < 0.3
    y = np.where(gap, 3, size) + 2 * (town == "No internet") + days / 4 + rng.normal(size=n) / 4
    table = pd.DataFrame({"id": [f"p{i}" for i in range(n)], "size": np.where(gap, np.nan, size)})
    table = table.assign(town=town, seen=[f"{day + 1}/1/2024" for day in days], y=y)
    table.to_csv("rows.csv", index=False)
    return table


def predicted(model, rows, *more):
    assert main(["predict", str(model), rows, "--output", "out.csv", "--overwrite", *more]) == 0
    return pd.read_csv("out.csv")


def test_the_export_predicts_as_the_model_does(frame, monkeypatch, capsys):
    monkeypatch.setattr(predict, "_BATCH_ENTRIES", 5000)
    assert main([*FIT, "--exclude", "id", "--missing", "keep", "--day-first"]) == 0
    model = PrivateLinearRegression(epsilon=2, seed=0, missing="keep")
    model.fit(RegressionDataModule.from_files("rows.csv", "y", exclude=["id"], day_first=True))
    lines = predicted("model", "rows.csv")
    np.testing.assert_allclose(lines.prediction, model.predict("rows.csv"), atol=1e-8)
    # The noise in y has a deviation of 0.25, and each column alone explains over 0.8.
    assert (lines.prediction - frame.y).std() < 0.5 and list(lines.row) == [*range(1, 4001)]
    frame.iloc[:, ::-1].to_csv("bare.csv", index=False, header=False)
    assert predicted("model", "bare.csv", "--names", *frame.columns[::-1]).equals(lines)
    assert main(["predict", "model", "bare.csv", "--output", "other.csv"]) == 2
    assert "--names" in capsys.readouterr().err and not list(Path().glob("*other.csv*"))


def test_person_keeps_at_most_so_many_rows_of_each(frame, capsys):
    frame.assign(id=frame.index // 4).dropna().to_csv("rows.csv", index=False)
    assert main([*FIT, "--exclude", "seen", "--person", "id", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    # There are 2,800 rows of about 990 people, and the count's noise is about 25.
    assert abs(printed["report"]["rows"] - 990) < 150 and "id" not in printed["features"]


def test_a_row_with_no_prediction_keeps_its_line(capsys):
    Path("rows.csv").write_text("c,B,a\n0,0,0\n1,2\n1,,3\n1,2,3\n")
    lines = predicted(FIXTURES / "export-v1.safetensors", "rows.csv")
    layer = safetensors.torch.load_file(FIXTURES / "export-v1.safetensors")
    bias, weight = float(layer["bias"]), layer["weight"][0].numpy()
    np.testing.assert_allclose(lines.prediction, [bias, np.nan, np.nan, bias + weight @ [3, 2, 1]])
    assert "2 of 4 rows have no prediction" in capsys.readouterr().err


def test_a_version_1_classifier_with_levels_predicts():
    Path("rows.csv").write_text("a=b,Town\n0,Bern\n0,x=y\n2,Oslo\n0,Rome\n")
    lines = predicted(FIXTURES / "export-v1-levels.safetensors", "rows.csv")
    layer = safetensors.torch.load_file(FIXTURES / "export-v1-levels.safetensors")
    logits = [[0, 0, 0], [0, 1, 0], [0, 0, 1]] @ layer["weight"][0].numpy() + float(layer["bias"])
    logits[2] += 2 * float(layer["weight"][0, 0])
    np.testing.assert_allclose(lines["P(yes)"], [*1 / (1 + np.exp(-logits)), np.nan])
    assert list(lines.prediction[:3]) == list(np.where(logits > 0, "yes", "no"))


def test_a_version_2_export_opens():
    Path("rows.csv").write_text("size,town,seen\n1,No,5/1/2024\n,No internet,2024-01-09\n")
    lines = predicted(FIXTURES / "export-v2.safetensors", "rows.csv")
    # It was fitted to the table above, whose true values these are.
    np.testing.assert_allclose(lines.prediction, [1 + 1, 3 + 2 + 2], atol=0.3)


def test_a_version_4_export_opens():
    Path("rows.csv").write_text("power,age,region\n80 bhp,40,1\n100 BHP,999,2.0\n1e9,40,3\n")
    lines = predicted(FIXTURES / "export-v4.safetensors", "rows.csv", "--clamp")
    # It was fitted to power / 10 + age / 10, and 5 more in region 2. Ages have a mean of 50, and
    # powers run from 50 to 150.
    np.testing.assert_allclose(lines.prediction[:2], [8 + 4, 10 + 5 + 5], atol=0.3)
    assert 15 + 4 - 1 < lines.prediction[2] < 30


def test_a_version_5_export_opens():
    Path("rows.jsonl").write_text('{"town": "Oslo", "e": [1, 1, 2]}\n' * 2)
    lines = predicted(FIXTURES / "export-v5.safetensors", "rows.jsonl")
    # It was fitted to 4 + e[0] - 2 e[1] + e[2] / 2, and 2 more in Oslo.
    np.testing.assert_allclose(lines.prediction, [6, 6], atol=0.3)


def test_a_label_cannot_become_a_formula(frame):
    labels = ["=1+1", "@SUM(A1)", "a;=2", "-1"]
    frame.assign(y=pd.qcut(frame["size"], 4, labels)).to_csv("rows.csv", index=False)
    assert main([*FIT, "--features", "size", "--classes", *labels]) == 0
    predicted("model", "rows.csv")
    header, *lines = csv.reader(Path("out.csv").read_text().splitlines())
    assert header == ["row", "P(=1+1)", "P(@SUM(A1))", "P(a;'=2)", "P(-1)", "prediction"]
    assert {line[-1] for line in lines} == {"'=1+1", "'@SUM(A1)", "a;'=2", "-1"}
    for text in ("+A1", "-2+3", " =1", "\t1", "\uff1d1"):
        assert inert(text).startswith("'")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": "99"}, "Upgrade"),
        ({"format": "other"}, "not a model"),
        ({"encoding": "{}"}, "damaged"),
        ({"missing_weight": "[[]]"}, "do not match"),
        ({"classes": '["a", "b", "c"]'}, "do not match"),
    ],
)
def test_a_damaged_or_newer_export_is_refused(change, message, capsys, frame):
    with safetensors.safe_open(FIXTURES / "export-v2.safetensors", "pt") as file:
        tensors = {name: file.get_tensor(name) for name in ("weight", "bias")}
        safetensors.torch.save_file(tensors, "model", file.metadata() | change)
    assert main(["predict", "model", "rows.csv", "--output", "out.csv"]) == 2
    assert message in capsys.readouterr().err and not Path("out.csv").exists()


def test_predict_replaces_no_input_and_names_swapped_arguments(capsys, frame):
    model = str(FIXTURES / "export-v2.safetensors")
    assert main(["predict", model, "r*.csv", "--output", "rows.csv", "--overwrite"]) == 2
    assert main(["predict", "rows.csv", model, "--output", "out.csv"]) == 2
    error = capsys.readouterr().err
    assert "names an input" in error and "model comes first" in error
