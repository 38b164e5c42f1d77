import bz2
import gzip
import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import assert_same_model, linear_data
from torchdpreg import PrivateLinearRegression
from torchdpreg.algorithms.survey import count
from torchdpreg.data.columns import compact
from torchdpreg.data.columns.convert import to_arrow
from torchdpreg.data.columns.features import numbers_of
from torchdpreg.data.columns.numbers import parse_numbers, plain_numbers
from torchdpreg.data.declared import Declared
from torchdpreg.data.formats import delimited
from torchdpreg.data.formats.dialect import TextOptions
from torchdpreg.data.formats.files import FileRows
from torchdpreg.data.reader import read_rows, schema_of

CLEAN = "size,owner,town,price\n1234.5,1,Zürich,-0.25\n7,0,Bern,1000000\n"
EUROPEAN = "size;owner;town;price\n1.234,5;1;Zürich;-0,25\n7;0;Bern;1.000.000\n"
LEVELS = {"town": ["Bern", "Zürich"]}
EXPECTED = [[1234.5, 1, 1, -0.25], [7, 0, 0, 1e6]]
VARIANTS = {
    "clean": CLEAN.encode(),
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252")
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "decomposed accents": CLEAN.replace("ü", "u\u0308").encode(),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr, no last line end": CLEAN.replace("\n", "\r")[:-1].encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "decimal commas": EUROPEAN.encode(),
    "thin spaces": EUROPEAN.replace(".", "\u202f").encode(),
    "excel hint": f"sep=;\n{EUROPEAN}".encode(),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("1000000", '"$1,000,000"').encode(),
    "title": f"Price,,,\nMade in May, by us\n\n{CLEAN}".encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n").encode(),
    "words": CLEAN.replace(",1,", ",Yes,").replace(",0,", ",FALSE,").encode(),
    "names": CLEAN.replace("town,price", ' Town , "PRICE"').encode(),
    "padding": CLEAN.replace(",", " , ").encode(),
    "padded quotes": CLEAN.replace(",", ", ").replace("1234.5, 1", '1234.5, "1"').encode(),
    "aligned": b"Flats by price\n" + CLEAN.replace(",", "   ").replace("\n", "\n  ").encode(),
    "single spaces": CLEAN.replace(",", " ").replace("Bern", '"Bern"').encode(),
    "row labels": CLEAN.replace(",", " ").replace("\n1", "\nA 1").replace("\n7", "\nB 7").encode(),
    "full width": CLEAN.translate({c: c + 0xFEE0 for c in b"0123456789.-"}).encode(),
    "trailing delimiters": CLEAN.replace("\n", ",\n").encode(),
    "trailing on rows only": CLEAN.replace("5\n", "5,\n").replace("0\n", "0,\n").encode(),
    "index column": "".join(
        f"{i},{line}\n" for i, line in zip(("", 0, 1), CLEAN.splitlines(), strict=True)
    ).encode(),
}


def read(content, name="table.csv", levels=LEVELS, features=None, **options):
    Path(name).write_bytes(content)
    rows = FileRows(name, "price", features, Declared.of(levels), TextOptions(**options))
    rows = rows.for_fit(compacted=True)
    schema = schema_of(*next(iter(rows)), rows.declared, None).unsurveyed()
    blocks = [read_rows(schema, x, y, None) for x, y in rows]
    return torch.cat([torch.cat([block.x, block.y], dim=1) for block in blocks])


@pytest.mark.parametrize("name", VARIANTS)
def test_files_as_people_save_them(name):
    assert read(VARIANTS[name]).tolist() == EXPECTED


def test_bad_cells_and_rows_are_unusable_and_leave_the_rest_alone():
    bad = [
        "NA,1,Bern,2",
        "#N/A,1,Bern,2",
        ",1,Bern,2",
        "1,1,Oslo,2",
        "1,1,Bern,oops",
        "1,1",
        "1,1,Bern,2,9",
    ]
    rows = read((CLEAN + "\n".join(bad)).encode())
    assert rows[:2].tolist() == EXPECTED and rows[2:].isnan().any(dim=1).tolist() == [True] * 7


def test_a_quoted_cell_cannot_forge_rows_even_across_blocks(monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK", 16)
    text = 'size,note,price\n1,"a\n9,x,9\n""b""",2\n3,5" pipe,4\n5,,6\n'
    assert read(text.encode(), levels=None, features=["size"]).tolist() == [[1, 2], [3, 4], [5, 6]]


@pytest.mark.parametrize(
    ("content", "message", "option", "expected"),
    [
        (b"size;price\n1.234;5\n", "decimal=", {"decimal": ","}, [[1234, 5]]),
        (b"size\tprice\n1,234\t5\n", "decimal=", {"decimal": "."}, [[1234, 5]]),
        (b"size:price\n1:5\n", "delimiter=", {"delimiter": ":"}, [[1, 5]]),
        (
            ("town,price\n" + "Омск,5\n").encode("cp1251"),
            "encoding=",
            {"encoding": "cp1251"},
            [[1, 5]],
        ),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(content, message, option, expected):
    levels = {"town": ["Казань", "Омск"]} if b"town" in content else None
    with pytest.raises(ValueError, match=message):
        read(content, levels=levels)
    assert read(content, levels=levels, **option).tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf\r\n", "is empty"),
        (b"size,size,price\n1,2,3\n", "Several columns"),
        (b"size,price\n" + b"1,5,2,5\n" * 3, "more or fewer cells"),
        (gzip.compress(b"size,price\n" + b"1,2\n" * 9000)[:-9], "truncated"),
        (b"PAR1 SECRET", "Parquet"),
        (b"PK\x03\x04", "workbook"),
        (b"price" + b",c" * 9000, "at most 8,192"),
        (b"<stata_dta><header>size,price\n", "Stata"),
        (b"\x72\x02\x01\x00 SECRET", "Stata"),
        (bz2.compress(b"size,price\n1,2\n"), "not with gzip"),
        (np.random.default_rng(0).bytes(20_000), "not a text file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_file_is_refused_before_any_spend_and_quotes_no_value(content, message):
    Path("table.csv").write_bytes(content)
    model = PrivateLinearRegression(epsilon=1.0)
    with pytest.raises((TypeError, ValueError), match=message) as caught:
        model.fit(FileRows("table.csv", "price"))
    assert "SECRET" not in str(caught.value) and not model.ledger.entries


@pytest.fixture
def frame():
    x, y = linear_data(3000)
    return pd.DataFrame(np.c_[x, y], columns=list("abcy"))


def test_every_format_gives_the_model_that_memory_does(frame):
    def fit(*data):
        return PrivateLinearRegression(epsilon=1.0, seed=0).fit(*data)

    frame.to_csv("all.csv.gz", index=False)
    frame.set_index(frame.index * 7 % 3001).to_parquet("all.parquet", row_group_size=700)
    np.save("all.npy", frame.to_numpy())
    Path("parts").mkdir()
    frame[:1000].to_csv("parts/1.tsv", sep="\t", index=False)
    frame[1000:].iloc[:, ::-1].rename(columns=str.upper).to_parquet("parts/2.parquet")
    expected = fit(frame[list("abc")], frame.y)
    # A text file has no dtypes, so it is surveyed as a frame of strings is.
    surveyed = fit(frame[list("abc")].astype(str), frame.y.astype(object))
    for paths, target, model in (
        ("all.csv.gz", "y", surveyed),
        ("all.parquet", "y", expected),
        ("all.npy", 3, expected),
        ("parts", "y", surveyed),
        ("parts/*", "y", surveyed),
    ):
        assert_same_model(fit(paths, target), model)
    torch.testing.assert_close(expected.predict("all.csv.gz"), expected.predict(frame))
    with pytest.raises(ValueError, match="none twice"):
        FileRows(["parts", "parts/../parts/1.tsv"], "y")


@pytest.mark.parametrize("parts", [1, 2, 5])
def test_parts_hold_each_row_once(frame, parts, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK", 2**14)
    frame[:1000].to_csv("1.csv", index=False)
    frame[1000:].to_parquet("2.parquet", row_group_size=300)
    rows = FileRows(["1.csv", "2.parquet"], "y")
    seen = [
        value
        for part in range(parts)
        for _, y in rows.shard(part, parts)
        for value in numbers_of(to_arrow(y))
    ]
    assert sorted(seen) == sorted(frame.y)


@pytest.mark.parametrize("cache", [True, False])
def test_numbers_are_parsed_once_where_a_cache_is_allowed(frame, cache, monkeypatch):
    frame.to_csv("all.csv", index=False)
    monkeypatch.setattr(count, "KEPT_BYTES", 0)
    monkeypatch.setattr("torchdpreg.estimators.driving.STREAM_SPARE_BYTES", 0)
    parsed = []
    monkeypatch.setattr(
        compact, "plain_numbers", lambda cells: parsed.append(len(cells)) or plain_numbers(cells)
    )
    PrivateLinearRegression(epsilon=1.0, seed=0).fit(FileRows("all.csv", "y", cache=cache))
    assert (parsed.count(len(frame)) == len(frame.columns)) == cache


@given(cell=st.one_of(st.floats().map(repr), st.text("0123456789.,+-eEx_ infa", max_size=7)))
@settings(max_examples=300)
def test_a_cell_reads_the_same_whatever_its_neighbours_hold(cell):
    alone, beside = (
        parse_numbers(pa.array(cells), ".")[0].as_py() for cells in ([cell], [cell, "oops"])
    )
    assert alone == beside or not any(
        value is not None and np.isfinite(value) for value in (alone, beside)
    )


def _binary_samples():
    parquet, array = io.BytesIO(), io.BytesIO()
    pd.DataFrame({"size": [1.0, 2.0], "price": [3, 4]}).to_parquet(parquet)
    np.save(array, np.zeros(2, [("size", float), ("price", int)]))
    return [parquet.getvalue(), array.getvalue()]


@given(sample=st.sampled_from([*VARIANTS.values(), *_binary_samples() * 4]), data=st.data())
@settings(max_examples=400)
def test_fuzzed_files_are_read_or_clearly_refused(sample, data):
    start = data.draw(st.integers(0, len(sample)))
    junk = data.draw(
        st.one_of(st.binary(max_size=4), st.sampled_from([b'"', b"\n", b",", b";", b"\0"]))
    )
    content = sample[:start] + junk + sample[start + data.draw(st.sampled_from([0, 1, 5, 10**6])) :]
    try:
        with warnings.catch_warnings(action="ignore"):
            assert (
                read(content, levels=None if sample[:1] in b"P\x93" else LEVELS).dtype
                == torch.float64
            )
    except (ValueError, TypeError) as error:
        assert type(error) in (ValueError, TypeError)
        assert "table.csv" in str(error) or "olumn" in str(error) or "numeric" in str(error)
