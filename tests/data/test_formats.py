"""Zipped CSV, Feather and JSON Lines; and files that are empty, very wide or too large."""

import gzip
import io
import json
import shutil
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch

from torchdpreg import FitWarning, PrivateLinearRegression
from torchdpreg.cli import main
from torchdpreg.data import spool
from torchdpreg.data.formats import files
from torchdpreg.data.formats.files import FileRows

ROWS = 3000
RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"a": RANDOM.normal(size=ROWS).round(4), "town": RANDOM.choice(["Bø", "York"], ROWS)}
)
TABLE["y"] = (TABLE["a"] + 2 * (TABLE["town"] == "York") + RANDOM.normal(size=ROWS) / 4).round(4)
WRITERS = {
    "rows.csv.zip": lambda path: TABLE.to_csv(path, index=False),
    "rows.feather": TABLE.to_feather,
    "rows.jsonl": lambda path: TABLE.to_json(path, orient="records", lines=True),
    "rows.jsonl.gz": lambda path: TABLE.to_json(path, orient="records", lines=True),
}


def new():
    return PrivateLinearRegression(epsilon=2.0, seed=0)


def cells(path):
    return pa.concat_tables(x for x, _ in FileRows(path, "y")).to_pylist()


@pytest.mark.parametrize("name", WRITERS)
def test_a_format_fits_and_predicts_as_its_frame_does(name):
    Path("data").mkdir()
    WRITERS[name](f"data/{name}")
    with warnings.catch_warnings(action="error"):
        model = new().fit("data", "y")
        torch.testing.assert_close(model.predict(f"data/{name}"), model.predict(TABLE))
    assert model.feature_names_ == ["a", "town=York"]
    assert model.coef_.tolist() == pytest.approx([1, 2], abs=0.1)
    assert main(["check", f"data/{name}", "--target", "y"]) == 0


@pytest.mark.parametrize("name", ["rows.csv.zip", "rows.feather", "rows.jsonl.gz"])
def test_a_file_that_was_cut_short_costs_nothing(name):
    WRITERS[name](name)
    Path(name).write_bytes(Path(name).read_bytes()[:-200])
    with pytest.raises(ValueError, match=name):
        (model := new()).fit(name, "y")
    assert not model.ledger.entries


def test_a_zip_of_several_files_is_refused():
    with zipfile.ZipFile("rows.zip", "w") as archive:
        for name in ("one.csv", "two.csv"):
            archive.writestr(name, TABLE.to_csv(index=False))
    with pytest.raises(ValueError, match="exactly one file"):
        new().fit("rows.zip", "y")


ODD_LINES = [
    '{"a": "text", "town": 7, "y": true}',
    '{"a": [1], "town": {"b": 1}, "y": null}',
    '{"a": 1e999, "town": "\\ud800", "y": NaN}',
    '{"a": ' + "9" * 5000 + ', "secret key": 1}',
    '{"a": 1, "town": "cut',
    "[" * 100_000,
    "7",
]


@pytest.mark.parametrize("line", ODD_LINES, ids=range(len(ODD_LINES)))
@pytest.mark.parametrize("place", [0, 150])
def test_an_odd_json_line_is_one_record_and_changes_no_other(line, place):
    lines = list(map(json.dumps, TABLE[:300].to_dict("records")))
    Path("plain.jsonl").write_text("\n".join(lines))
    Path("odd.jsonl").write_text("\n".join([*lines[:place], line, *lines[place:]]))
    with warnings.catch_warnings(action="error"):
        read = cells("odd.jsonl")
    assert read[:place] + read[place + 1 :] == cells("plain.jsonl")


def test_a_key_that_most_records_lack_is_a_column_only_if_it_is_named():
    records = TABLE.to_dict("records")
    for record in records[::5]:
        record["rare"] = 1
    write_records(records)
    with pytest.warns(UserWarning, match="features=") as caught:
        assert list(cells("rows.jsonl")[0]) == ["a", "town"]
    assert "rare" not in str(caught[0].message)
    assert FileRows("rows.jsonl", "y", ["a", "rare"]).files[0].names[-1] == "rare"


@pytest.mark.parametrize("content", [b"", b"\xef\xbb\xbf\r\n", gzip.compress(b"", mtime=0)])
def test_an_empty_file_is_called_empty(content):
    Path("rows.csv").write_bytes(content)
    with pytest.raises(ValueError, match=r"rows\.csv is empty"):
        new().fit("rows.csv", "y")


def test_an_empty_column_makes_no_row_unusable(capsys):
    TABLE.assign(note=None).to_csv("rows.csv", index=False)
    assert main(["check", "rows.csv", "--target", "y"]) == 0
    printed = capsys.readouterr().out
    assert "3,000 rows, 0 of them unusable" in printed and "empty in every row" in printed
    with pytest.warns(FitWarning, match="left out: 'note'"):
        assert float(new().fit("rows.csv", "y").rows_) > 2800


def test_too_small_a_disk_is_refused_before_the_spend(monkeypatch):
    TABLE.to_csv("rows.csv", index=False)
    monkeypatch.setattr(spool, "SPARE_BYTES", 2 * shutil.disk_usage(".").total)
    with pytest.raises(OSError, match=r"no space in .* cache=False"):
        (model := new()).fit("rows.csv", "y")
    assert not model.ledger.entries
    assert model.fit("rows.csv", "y", cache=False).coef_[0] == pytest.approx(1, abs=0.1)


def test_the_first_read_of_a_file_shows_on_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    TABLE.to_csv("{rows}.csv", index=False)
    monkeypatch.setattr(files, "PROGRESS_DELAY", 0)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    cells("{rows}.csv")
    assert "Reading '{rows}.csv'" in terminal.getvalue()


@pytest.mark.parametrize("name", [*WRITERS, "rows.csv", "rows.parquet"])
def test_progress_is_the_share_of_a_file_that_has_been_read(name):
    TABLE.to_csv("rows.csv", index=False)
    TABLE.to_parquet("rows.parquet", row_group_size=1000)
    WRITERS.get(name, str)(name)
    shares = []
    list(FileRows(name, "y").files[0].verify(0, 1, shares.append))
    assert shares == sorted(shares) and shares[-1] >= 1


def test_two_features_of_a_file_whose_header_is_megabytes_long():
    names = [f"expression_of_gene_{j}" for j in range(60_000)]
    records = (",".join(map(str, range(i, i + len(names) + 1))) for i in range(5))
    Path("rows.csv").write_text("\n".join([",".join([*names, "y"]), *records]))
    tables = [x for x, _ in FileRows("rows.csv", "y", [names[7], names[-1]])]
    assert pa.concat_tables(tables).to_pylist()[4] == {names[7]: "11", names[-1]: "60003"}


def test_a_wide_record_is_never_quoted_as_a_header():
    records = [[f"w{i}_{j}" if j != 280 else "same" for j in range(300)] for i in range(20)]
    records[0][0] = "y"
    Path("rows.csv").write_text("\n".join(map(",".join, records)))
    with pytest.raises(ValueError, match="No header"):
        new().fit("rows.csv", "y", features=["x"])


def test_a_folder_is_never_read_in_two_formats_nor_with_a_datasets_cache():
    Path("data").mkdir()
    for name in ("data-00000-of-00001.arrow", "cache-1f.arrow"):
        TABLE.to_feather(f"data/{name}")
    with pytest.raises(FileNotFoundError):
        new().fit("data", "y")
    assert len(cells("data/data-*.arrow")) == ROWS
    for name in ("rows.feather", "rows.csv.zip"):
        WRITERS[name](f"data/{name}")
    with pytest.raises(ValueError, match="several formats"):
        new().fit("data", "y")


def write_records(records):
    Path("rows.jsonl").write_text("\n".join(map(json.dumps, records)))


def test_one_persons_many_records_choose_no_key():
    others = TABLE.assign(who=range(ROWS)).to_dict("records")
    write_records([{"who": "x", "secret": i} for i in range(2500)] + others)
    with warnings.catch_warnings(action="error"):
        assert new().fit("rows.jsonl", "y", person="who").feature_names_ == ["a", "town=York"]
    with pytest.raises(ValueError, match="no column 'whom'") as caught:
        new().fit("rows.jsonl", "y", person="whom")
    assert "secret" not in str(caught.value)


def test_a_lone_records_key_is_no_name_but_the_record_has_a_prediction():
    model = new().fit(TABLE, "y")
    write_records([{"secret": 1, "a": 1, "town": "York", "y": 2}])
    with pytest.raises(ValueError, match="at least one feature") as caught:
        new().fit("rows.jsonl", "y")
    assert "secret" not in str(caught.value)
    assert model.predict("rows.jsonl").item() == pytest.approx(3, abs=0.1)


def test_a_first_record_does_not_choose_the_format():
    write_records([[{"a": 1}], *TABLE.to_dict("records")])
    assert len(cells("rows.jsonl")) == ROWS + 1
    with pytest.raises(ValueError, match="leave out names="):
        new().fit("rows.jsonl", "y", names=["town", "a", "y"])
    Path("rows.csv").write_text('{"a": 1},1\n' + "2,3\n" * 9)
    assert sum(len(x) for x, _ in FileRows("rows.csv", "y", names=["a", "y"])) == 10
    Path("rows.txt").write_text(TABLE.to_json(orient="records"))
    with pytest.raises(ValueError, match="not JSON Lines"):
        new().fit("rows.txt", "y")
