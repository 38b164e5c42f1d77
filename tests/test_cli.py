import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors
import torch

from tests.helpers import COEF, linear_data, run_python
from torchdpreg import PrivacyLedger, plan
from torchdpreg.cli import main

FIT = ["fit", "rows.csv", "--target", "y", "--epsilon", "1"]


@pytest.fixture(autouse=True)
def frame(scratch_folder):
    x, y = linear_data()
    table = pd.DataFrame(x, columns=list("abc")).assign(y=y)
    table.to_csv("rows.csv", index=False)
    return table


def test_fit_prints_and_saves(capsys, frame):
    assert main([*FIT, "--json", "--output", "layer.safetensors", "--ledger", "ledger.json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(printed["coef"], COEF, atol=0.2)
    with safetensors.safe_open("layer.safetensors", "pt") as file:
        assert torch.equal(
            file.get_tensor("weight"), torch.tensor([printed["coef"]], dtype=torch.float64)
        )
        facts = {
            key: json.loads(file.metadata()[key])
            for key in ("features", "epsilon", "delta", "private")
        }
    assert facts == {"features": list("abc"), "epsilon": 1.0, "delta": 1e-6, "private": True}
    assert PrivacyLedger(path="ledger.json").epsilon() == pytest.approx(1.0)


@pytest.mark.parametrize("labels", [["no", "yes"], ["low", "mid", "high"]])
def test_fit_with_classes_and_levels(labels, capsys, frame):
    frame.assign(
        y=pd.qcut(frame.y, len(labels), labels), c=np.where(frame.c > 0, "up", "down")
    ).to_csv("rows.csv", index=False)
    assert main([*FIT, "--classes", *labels, "--levels", "c", "down", "up", "--seed", "0"]) == 0
    output = capsys.readouterr()
    assert "c=up" in output.out and "PrivateLogisticRegression" in output.out and not output.err


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--output", "rows.csv", "--overwrite"], "names an input"),
        (["--output", "earlier"], "--overwrite"),
        (["--output", "missing/layer"], "can be written"),
        (["--target", "z"], "'z'"),
        (["--epsilon", "0"], "epsilon must"),
        (["--levels", "a"], "at least two"),
    ],
)
def test_an_error_is_one_line_and_spends_nothing(more, message, capsys):
    Path("earlier").write_text("kept")
    assert main([*FIT, "--ledger", "ledger.json", *more]) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1
    assert not PrivacyLedger(path="ledger.json").entries and Path("earlier").read_text() == "kept"


def test_check_counts_exactly_and_says_it_is_not_private(capsys):
    Path("rows.csv").write_text("Title\na;town;y\n1,5;Bern;2\nNA;Bern;3\n4;Bern\n")
    assert main(["check", "rows.csv"]) == 0
    output = capsys.readouterr().out
    assert output.startswith("NOT PRIVATE") and "Bern" not in output
    for fact in (
        "3 rows, 2 of them unusable",
        "decimal mark ','",
        "header on line 2",
        "text, 1 values",
    ):
        assert fact in output


def test_a_closed_pipe_does_not_lose_the_model(monkeypatch):
    closed = io.StringIO()
    closed.close()
    monkeypatch.setattr("sys.stdout", closed)
    assert main([*FIT, "--output", "layer"]) == 2 and Path("layer").exists()


def test_plan(capsys):
    assert main(["plan", "--rows", "20000", "--features", "10", "--epsilon", "1", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["rows_needed"] == plan(20_000, 10, 1.0).rows_needed


def test_help_and_plan_do_not_import_torch():
    program = (
        "import sys; from torchdpreg.cli import main; "
        "main('plan --rows 900 --features 2 --epsilon 1'.split()); print('torch' in sys.modules)"
    )
    assert run_python("-c", program).split()[-1] == "False"


def test_an_error_names_the_flag_that_settles_it_and_no_other(capsys):
    Path("rows.csv").write_text("a;y\n1.234;5\n")
    assert main(FIT) == 2
    assert "(On the command line: --decimal)" in capsys.readouterr().err
    assert main([*FIT, "--exclude", "encoding="]) == 2
    assert "--encoding" not in capsys.readouterr().err


def test_check_tells_kinds_apart(capsys):
    lines = [
        f"p{i},0{i % 9 + 1}/02/2024,2024-02-03,{'Yes' if i % 2 else 'No'}" for i in range(1100)
    ]
    Path("rows.csv").write_text("\n".join(["id,seen,born,ill", *lines, "x,,?,No internet"]))
    assert main(["check", "rows.csv"]) == main(["check", "rows.csv", "--day-first"]) == 0
    output = capsys.readouterr().out
    for fact in (
        "id    text, over 1,000 values",
        "seen  dates whose order is unclear",
        "seen  dates, day first, from 2024-02-01 to 2024-02-09; 1 missing",
        "born  dates from 2024-02-03",
        "ill   text, 3 values",
    ):
        assert fact in output


@pytest.mark.parametrize("name", ["rows.dta", "stata.csv", "junk.csv", "few.csv", "zeros.csv"])
def test_check_refuses_what_is_no_table(name, capsys, frame):
    junk = np.random.default_rng(0).bytes(9000)
    made = {"junk.csv": junk, "few.csv": b"\x07\x03a,b\x01\n\x02,c", "zeros.csv": bytes(999)}
    Path(name).write_bytes(made[name]) if name in made else frame.to_stata(name)
    assert main(["check", name]) == 2
    assert ("Stata" in capsys.readouterr().err) == (name not in made)


def test_a_file_with_no_header_needs_names(capsys, frame):
    frame.assign(y=frame.y > 3).astype({"y": int}).to_csv("rows.csv", index=False, header=False)
    assert main([*FIT, "--target", "1", "--ledger", "ledger.json"]) == 2
    error = capsys.readouterr().err
    assert "--names" in error and str(frame.a[0])[:6] not in error
    assert not PrivacyLedger(path="ledger.json").entries
    assert main([*FIT, "--names", *"abcy", "--exclude", "b", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["features"] == ["a", "c"]
