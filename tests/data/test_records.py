"""One record of a file changes no other row and no message, and never becomes the header."""

import csv
import io
import random
import warnings
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from torchdpreg import PrivateLinearRegression
from torchdpreg.data.columns.convert import to_arrow
from torchdpreg.data.columns.features import numbers_of
from torchdpreg.data.columns.text import LONGEST_CELL
from torchdpreg.data.declared import Declared
from torchdpreg.data.formats import delimited, records
from torchdpreg.data.formats.files import FileRows

NAMES = ["size", "note", "town", "price"]
PIECES = [
    *("1", "2.5", "1,5", "1.234", "1,234", "-3e400", "NA", "yes", "Омск", "ü", "price", "size"),
    *("", " ", "  ", ",", ";", "\t", "|", '"', '""', "\n", "\r\n", "\n9,x,Bern,9\n"),
    *("\0", "\0" * 300, "\ufeff", "\x1a", "\x01", "\u2028", "PAR1", "x" * (LONGEST_CELL + 1)),
]


def values(column, as_numbers):
    cells = to_arrow(column)
    return (pa.array(numbers_of(cells), from_pandas=True) if as_numbers else cells).to_pylist()


def read(content, target="price", numbers=(), levels=None, **options):
    """Each row's cells, and all that was said on the way."""
    Path("table.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        rows = FileRows("table.csv", target, declared=Declared.of(levels), **options)
        cells = [
            row
            for x, y in rows
            for row in zip(
                *(values(x[name], name in numbers) for name in x.column_names),
                values(y, target in numbers),
                strict=True,
            )
        ]
    return cells, [rows.selection.features, *(str(warning.message) for warning in said)]


def written(rows, delimiter, encoding):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(rows)
    return text.getvalue().encode(encoding)


@pytest.mark.parametrize("seed", range(12))
def test_one_record_changes_no_other_row_and_no_message(seed, monkeypatch):
    rng = random.Random(seed)
    monkeypatch.setattr(delimited, "BLOCK", rng.choice([2**9, 2**22]))
    dialect = rng.choice(",;\t|"), rng.choice(["utf-8", "utf-8", "utf-16"])
    size = ["{}", "{}.5", "{},5"][seed % 3]
    header, options = ([NAMES], {}) if seed % 2 else ([], {"names": NAMES})
    options |= {"numbers": ["size"], "levels": {"town": ["Bern", "Омск"]}}
    options |= {"exclude": rng.choice([[], ["note"]])}

    def odd():
        cells = ["".join(rng.choices(PIECES, k=rng.choice([0, 1, 1, 3]))) for _ in NAMES]
        cells[rng.randrange(4)] += "z"  # A line with nothing in it is no record.
        return cells

    table = [[size.format(i), rng.choice(["a", 'b"\nc']), "Bern", i] for i in range(120)]
    table[60:60] = [odd()]
    rows, said = read(written(header + table, *dialect), **options)
    assert len(rows) == len(table)
    for _ in range(10):
        at = rng.choice([0, 0, 1, rng.randrange(len(table)), len(table) - 1])
        added, removed = rng.choice([(1, 0), (1, 1), (1, 1), (0, 1)])
        other = table[:at] + [odd()] * added + table[at + removed :]
        changed, said_then = read(written(header + other, *dialect), **options)
        assert changed[:at] + changed[at + added :] == rows[:at] + rows[at + removed :]
        assert said_then == said and len(changed) == len(other)


@pytest.mark.parametrize("block", [7, 2**22])
@pytest.mark.parametrize(
    "record",
    [b'1,"open,2', b"1,2", b"1,a,2,3", b'1,"a\nb","open', b'1,"a\n9,x,9\n"', b"\xd0", b",,,,x"],
)
def test_a_malformed_record_is_one_row_of_nulls_in_its_place(record, block, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK", block)
    for after in (b'3,"b",4\n', b"3,b,4\n"):
        content = b"size,note,price\n\n1,a,2\n,,\n \n" + record + b"\n\n" + after * 2
        assert read(content)[0] == [("1", "a", "2"), (None,) * 3, *[("3", "b", "4")] * 2]


@pytest.mark.parametrize("block", [7, 2**22])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r\r\n"])
def test_a_bare_carriage_return_in_a_cell_makes_no_rows(end, block, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK", block)
    content = end.join(["size,note,price", "1," + "a\r" * 50 + ",2", "3,b,4", ""])
    assert read(content)[0] == [("1", "a" * 50, "2"), ("3", "b", "4")]


def test_an_old_mac_file_may_have_line_feeds_in_its_cells():
    assert read('note,price\r"a\nb",2\rc,4\r')[0] == [("a\nb", "2"), ("c", "4")]


def test_a_record_with_only_unwanted_cells_stays():
    rows = read("id,size,price\n7,,\n,,\n8,1,2\n", features=["size"], numbers=["size", "price"])[0]
    assert rows == [(None, None), (1, 2)]


def test_a_bad_byte_spoils_its_own_cell_alone():
    lines = [b"town,note,price\n", *["Омск,a,1\n".encode()] * 200]
    options = {"features": ["town"], "levels": {"town": ["Казань", "Омск"]}}
    clean = read(b"".join(lines), **options)
    lines[150] = lines[150].replace(b"a", b"\xd0")
    assert read(b"".join(lines), **options) == clean


@pytest.mark.parametrize("text", ["a,b\n1,2\n,\n\n3,4\n", 'a\n1\n\n"\n\n3"\n', 'a\n1\n""\n3\n'])
def test_a_blanked_record_can_be_made_to_count(text):
    Path("table.csv").write_text(text)
    rows = FileRows("table.csv", None, ["a"])
    for source, expected in ((rows, [1, 3]), (rows.with_empty_rows(), [1, None, 3])):
        assert [value for x, _ in source for value in values(x["a"], True)] == expected


def test_another_code_page_is_not_misread_in_silence():
    text = "town,price\n" + "{},1\n" * 2
    assert read(text.format("Zürich", "Genève").encode("cp1252"))[1] == [("town",)]
    for town, encoding in (("Омск", "cp1251"), ("東京", "cp932"), ("北京", "gbk")):
        assert "encoding=" in read(text.format(town, town).encode(encoding))[1][-1]


def test_one_stray_comma_does_not_multiply_the_other_rows():
    text = "size,price\n" + "1.234,5\n" * 100 + '"1,5",5\n'
    assert read(text, numbers=["size"])[0][:100] == [(1.234, "5")] * 100


@pytest.mark.parametrize("cache", [True, False])
def test_a_record_past_the_limit_is_refused_before_any_spend(cache, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK", 2**8)
    monkeypatch.setattr(records, "LONGEST_RECORD", 2**9)
    Path("table.csv").write_text("size,price\n" + "1,2\n" * 3000 + '"SECRET,2\n' + "1,2\n" * 300)
    model = PrivateLinearRegression(epsilon=1.0)
    with pytest.raises(ValueError, match="never closed") as caught:
        model.fit(FileRows("table.csv", "price", cache=cache))
    assert "SECRET" not in str(caught.value) and not model.ledger.entries


def test_parquet_text_is_plain_and_a_bad_cell_is_alone():
    cells = pa.array([b"Bern", b"\xff", b"x" * (LONGEST_CELL + 1), None]).view(pa.string())
    pq.write_table(pa.table({"a": cells.dictionary_encode(), "b": [1, 2, 3, 4]}), "table.parquet")
    empty, (x, _) = FileRows("table.parquet", "y", names=["town", "y"])
    assert x.schema == empty[0].schema == pa.schema({"town": pa.string()})
    assert x["town"].to_pylist() == ["Bern", "\ufffd", None, None]


def test_a_damaged_parquet_page_is_refused_before_any_spend():
    pq.write_table(pa.table({"a": range(4000), "y": range(4000)}), "a.parquet", row_group_size=999)
    content = bytearray(Path("a.parquet").read_bytes())
    start = pq.read_metadata("a.parquet").row_group(3).column(0).data_page_offset
    content[start : start + 40] = b"\xff" * 40
    Path("a.parquet").write_bytes(content)
    model = PrivateLinearRegression(epsilon=1.0)
    with pytest.raises(ValueError, match="Save it again"):
        model.fit(FileRows("a.parquet", "y"))
    assert not model.ledger.entries


NUMBERS = "52,61800,29.4,1\n47,39000,22.1,0\n0,1,2,3\n33,52000,31.0,1\n"
MIXED = "39, Clerk, 61800, low\n50, Nurse, 83311, high\n38, Cook, 2156, low\n41, Cook, 7, low\n"
WORDS = "Ada,Clerk,ill\nBob,Nurse,well\nCy,Cook,ill\nDi,Cook,ill\n"


@pytest.mark.parametrize(
    ("content", "target", "features"),
    [
        *((NUMBERS, target, None) for target in (1, 0, 3, "y")),
        (NUMBERS, 1, [52]),
        (NUMBERS.replace(",", "  "), 1, None),
        *((MIXED, target, None) for target in ("low", "high", 39, 3, "Clerk")),
        (MIXED, "low", ["Clerk", "absent"]),
        ("Ada,2018,2019,2020\n" + "Bob,2018,2020,2021\n" * 2, 2020, None),
        ("0,yes,NA\n1,no,5\n", 0, None),
        ("0,,1\n1,4,5\n", 0, None),
        *((f"{gaps},1\n1,4,5\n", 1, None) for gaps in ("<5,<9", "refused,refused", "low,7")),
        ("Ada,Clerk,1\nBob,Cook,0\n", 1, None),
        ("1,2,3\nAda,price,7\n4,5,6\n", "price", None),
        *(
            ("Ada,unsure,ill\n" + "Bob,unsure,ill\nCy,5,ill\nDi,7,well\n" * 2, target, None)
            for target in ("ill", "unsure")
        ),
        (WORDS, "ill", None),
        (WORDS, "Ada", None),
        ("Ada,2024-01-05,yes\nBob,2024-02-11,no\n", "yes", None),
    ],
)
def test_a_record_is_never_taken_for_the_header(content, target, features):
    with pytest.raises(ValueError, match="names=") as caught:
        read(content, target, features=features)
    with pytest.raises(ValueError) as other:
        read("97531,86420\n" * 3, target, features=features)
    assert str(caught.value) == str(other.value)


@pytest.mark.parametrize(
    ("header", "record", "target"),
    [
        ("0,1,2", "0,1,2", 2),
        (",0,1", "0,5,6", 1),
        ("0,1,label", "5,6,cat", "label"),
        ("land,1990,2004,gdp", "Peru,5,6,7", "gdp"),
        ("1990,2000,2010,kind", "5,6,7,cat", "kind"),
        ("land,2018,2019,2020", "Peru,5,6,7", 2020),
        ("age,size,2020", "5,6,7", 2020),
        ("0,age,size", "5,6,7", 0),
        ("Report,2024,Q1\nage,size,y", "5,6,7", "y"),
        ("No,Na,kind", "1,2,cat", "kind"),
        ("age,smoker", "52,smoker", "smoker"),
        ("town,job", "Bern,cook", "job"),
    ],
)
def test_odd_names_are_still_a_header(header, record, target):
    assert len(read(header + f"\n{record}" * 3, target)[0]) == 3


def test_joined_files_still_have_a_header():
    assert len(read("town,job\nBern,cook\nOslo,clerk\n" * 4, "job")[0]) == 11


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " ", "   "])
def test_names_stand_for_a_header_or_vouch_for_one(delimiter):
    text = "7,5,kind\n1,2,cat\n3,4,dog\n".replace(",", delimiter)
    assert len(read(text, "y", names=["a", "b", "y"])[0]) == 3
    assert read(text, "kind", names=[7, 5, "kind"])[0] == [("1", "2", "cat"), ("3", "4", "dog")]
    for names in (["a", "y"], ["a", "b", "c", "y"]):
        with pytest.raises(ValueError, match="names="):
            read(text, "y", names=names)
