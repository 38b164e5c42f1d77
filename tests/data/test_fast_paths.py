"""Each shortcut in reading text gives a cell just what the long way gives that cell alone."""

import json
import random
import threading
import warnings
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch

from tests.helpers import assert_same_model
from torchdpreg import PrivateLinearRegression
from torchdpreg.algorithms.survey import count
from torchdpreg.data import feed, spool
from torchdpreg.data.columns import features
from torchdpreg.data.columns.compact import NUMBERED, compact, each_text, numbered, rewritten
from torchdpreg.data.columns.convert import to_arrow
from torchdpreg.data.columns.levels import level_text, positions_in
from torchdpreg.data.columns.numbers import is_missing, plain_numbers
from torchdpreg.data.columns.parallel import in_threads
from torchdpreg.data.columns.quantities import parse_quantities, units_of
from torchdpreg.data.columns.readings import Reading
from torchdpreg.data.columns.text import BYTES, LONGEST_CELL, floats
from torchdpreg.data.formats import delimited, json_lines, records
from torchdpreg.data.formats.files import FileRows
from torchdpreg.data.formats.flat_json import flat_cells
from torchdpreg.data.schema import MAX_FEATURES, MAX_LEVELS
from torchdpreg.passes.ranks import Ranks
from torchdpreg.passes.shortlist import Shortlist
from torchdpreg.rows import Rows

PLAIN = ["1", "1.0", "-0", "-0.0", "0", "0.1", "+1", ".5", "1e3", "1E3", "2024", "999", "999.0"]
ODD = [
    *(None, "", " ", "NA", "nan", "inf", "1e999", "yes", "007", "00.0", "-01", "5.", " 1", "1 "),
    *("1,234", "12%", "74 bhp", "10-20", "2024-01-01", "3/2/2024", "1_0", "0x10", "+-1", "1e"),
    *("TRUE", " No ", "May", "e", "-", "$", "infinity", "kind a"),
    *("\uff11", "\u2460", "a  b", "9007199254740993", "0." + "1" * 300, "1\n", "1\0", f"{BYTES}1"),
]
LEVELS = [("1", "a b", "NA"), ("\u2460", "1e3", "0.1"), ("2024-01-01", "999"), ("-0.0", "yes")]


def messy(rng, rows):
    def cell():
        made = "".join(rng.choices("0011223456789..+-eE, ", k=rng.randrange(1, 6)))
        return rng.choice([rng.choice(PLAIN), rng.choice(ODD), made, repr(rng.gauss(0, 1e4))])

    return [cell() for _ in range(rows)]


def forms(cells):
    """The cells in each form, and as a slice of a longer block in each."""
    for spare in ([], ["7", "x", None]):
        text = pa.array([*spare, *cells, *spare], pa.string())
        for form in (text, text.dictionary_encode(), numbered(text, plain_numbers(text))):
            yield form[len(spare) :][: len(cells)]


def bits(values):
    values = np.asarray(values, np.float64)
    return np.where(np.isnan(values), -1, values.view(np.int64)).tolist()


def alone(read, cells):
    return [read(pa.array([cell], pa.string()))[0] for cell in cells]


@pytest.mark.parametrize("seed", range(4))
def test_a_plain_number_is_one_whatever_its_neighbours_are(seed):
    cells = [*PLAIN, *ODD, *messy(random.Random(seed), 1000)]
    each = bits(alone(lambda cell: floats(plain_numbers(cell)), cells))
    assert bits(floats(plain_numbers(pa.array(cells)))) == each
    assert -1 not in each[: len(PLAIN)] and set(each[len(PLAIN) :][:10]) == {-1}
    plain = pa.array([cell for cell, value in zip(cells, each, strict=True) if value != -1])
    values = [value for value in each if value != -1]
    assert bits(list(map(float, plain.to_pylist()))) == values
    # The shortlist rests on this: a plain number's level is a plain number, of the same value.
    assert bits(floats(plain_numbers(level_text(plain)))) == values


@pytest.mark.parametrize("seed", range(3))
def test_each_form_reads_as_its_cells_do_alone(seed):
    rng = random.Random(seed)
    cells = [*PLAIN, *ODD, *messy(rng, 60)]
    rng.shuffle(cells)
    text = features.text_of
    numbers = bits(alone(lambda cell: floats(parse_quantities(text(cell), "bhp")), cells))
    gaps = alone(lambda cell: is_missing(text(cell)).to_pylist(), cells)
    kinds = bits(alone(lambda cell: floats(features._kinds(text(cell))), cells))
    units = alone(lambda cell: units_of(text(cell)).to_pylist(), cells)
    levels = alone(lambda cell: level_text(text(cell)).to_pylist(), cells)
    for form in forms(cells):
        assert to_arrow(form).to_pylist() == cells
        assert bits(features.numbers_of(form, "bhp")) == numbers
        assert features.is_gap(form).tolist() == gaps
        trimmed = features.compact_text(form)
        assert bits(features.kinds_of(trimmed)) == kinds
        assert features.units_in(trimmed).to_pylist() == units
        assert each_text(trimmed, level_text).to_pylist() == levels


@pytest.mark.parametrize("levels", LEVELS, ids=str)
def test_each_form_matches_levels_as_its_cells_do_alone(levels):
    cells = [*PLAIN, *ODD, *messy(random.Random(0), 30)]
    readings = [
        Reading("levels", levels),
        Reading("numbers", na_values=levels),
        Reading("dates", day_first=True, na_values=levels),
    ]
    reads = [partial(features.values_of, reading=reading) for reading in readings]
    for read in (partial(positions_in, levels), *reads):
        expected = bits(alone(read, cells))
        assert all(bits(read(form)) == expected for form in forms(cells))


def test_equal_levels_of_other_types_are_not_confused():
    cells = pa.array(["1", "True"])
    assert positions_in([1], cells, truth=False)[0] == 0
    assert np.isnan(positions_in([True], cells, truth=False)[0])


@pytest.mark.parametrize("first", [0, 10**15, 10**30])
def test_the_shortlist_of_numbers_is_short_and_joins_all_spellings(first):
    rng, size = random.Random(first), 64
    cells = [str(first + 100 + i) for i in range(12_000)]
    floor = 1 + (len(cells) + 400) // size
    # It reaches the floor only if no spelling and no form is counted apart.
    cells += [rng.choice(["12", "12.0", " 12", "\uff11\uff12"]) for _ in range(floor)]
    rng.shuffle(cells)
    shortlist, nothing = Shortlist(size), torch.zeros(0, 0)
    for start in range(0, len(cells), 500):
        form = rng.choice(list(forms(cells[start : start + 500])))
        levels = rewritten(features.compact_text(form), level_text)
        shortlist.add(Rows(nothing, nothing, cells=pa.table({"0": levels})))
    shortlist.finish(Ranks())
    rows = Rows(nothing, nothing, cells=pa.table({"0": level_text(pa.array(cells))}))
    kept = Counter(shortlist.narrow(rows, floor).cells["0"].drop_null().to_pylist())
    assert kept["12"] == floor and len(kept) <= 2 * size


@pytest.mark.parametrize("layout", [*map(records.Layout, ",\t? "), *records.ALIGNED], ids=repr)
def test_strictly_quoted_records_are_cut_as_any_are(layout, monkeypatch):
    rng, mark, strict = random.Random(0), layout.delimiter, records._strict_records
    good = ["1", "", "ü", '"a"', '""', f'"a{mark}b"', '"a\nb"', '"a""b"', '"\n""\n"']
    bad = ['"', 'a"', '"a"b', ' "a"', '"a" ', '"a\n', '"a"ü', 'ü"a"']
    taken = 0
    for _ in range(1500):
        cells = rng.choices(good * 4 + bad, k=rng.randrange(1, 14))
        lines = "".join(cell + rng.choice([mark, mark, "\n"]) for cell in cells) + "\n"
        taken += strict(lines, layout)
        for last in (False, True):
            monkeypatch.setattr(records, "_strict_records", strict)
            quick = records._whole_records(lines, layout, last)
            monkeypatch.setattr(records, "_strict_records", lambda *_: 0)
            assert quick == records._whole_records(lines, layout, last)
    assert taken


@pytest.mark.parametrize("seed", range(3))
def test_flat_json_lines_read_as_the_decoder_reads_them(seed):
    rng, keys = random.Random(seed), ["a", "ü,", "y"]
    good = [
        *("1", "-0", "1.50", "1E+5", "null", "true", "false", '""', '"null"', '" a, }"', '"ü\t:"'),
        *('"{"', '"a, "', f'"{"x" * (LONGEST_CELL + 1)}"'),
    ]
    bad = ["01", "NaN", "1.", "[1]", '{"y":1}', '":"', r'"\""', r'"\ud800"', '"a', "", "1 2", "-"]

    def line():
        used = rng.choice([keys] * 12 + [keys[::-1], keys[1:], [*keys, "a"], ["ba", *keys[1:]]])
        pairs = (f'"{key}":{rng.choice(["", " "])}{rng.choice(good * 6 + bad)}' for key in used)
        end = rng.choice(["}\n"] * 12 + ["} \r\n", "}", "\n", "}}\n", ",}\n"])
        return "{" + rng.choice([",", ", ", " , "]).join(pairs) + end

    Path("rows.jsonl").write_text((json.dumps(dict.fromkeys(keys, 1)) + "\n") * 9)
    file, lines = FileRows("rows.jsonl", "y").files[0], [line() for _ in range(2000)]
    assert 500 < len(flat_cells(lines, keys, [0])[0]) < 1500
    for some in (lines, lines[:1], ["{}\n"], [*lines[:9], '{"a":"\ud800"}']):
        assert file._columns(some) == file._decoded(some)


def test_threads_keep_the_order_and_look_only_a_little_ahead(monkeypatch):
    monkeypatch.setattr(pa, "cpu_count", lambda: 3)
    before, blocks = threading.active_count(), iter(range(100))
    results = in_threads(lambda block: block, blocks)
    assert [next(results) for _ in range(10)] == list(range(10)) and next(blocks) <= 14
    results.close()
    assert threading.active_count() == before


@pytest.fixture
def table(monkeypatch):
    monkeypatch.setattr(count, "KEPT_BYTES", 0)
    monkeypatch.setattr("torchdpreg.estimators.driving.STREAM_SPARE_BYTES", 0)
    rng = np.random.default_rng(0)
    a, town = rng.normal(size=4000).round(3), rng.choice(["York", "Bath", "Hull"], 4000)
    return pd.DataFrame({"a": a, "town": town, "y": (a + (town == "York")).round(3)})


def fit(rows, **options):
    return PrivateLinearRegression(epsilon=1.0, seed=0).fit(rows, "y", **options)


@pytest.mark.parametrize("name", ["rows.csv", "rows.jsonl", "rows.parquet", "frame"])
def test_packed_rows_are_kept_and_change_nothing(table, name, monkeypatch):
    table.to_csv("rows.csv", index=False)
    table.to_json("rows.jsonl", orient="records", lines=True)
    table.to_parquet("rows.parquet")
    monkeypatch.setattr(delimited, "BLOCK", 2**15)
    monkeypatch.setattr(json_lines, "_BATCH_CHARACTERS", 2**16)
    rows, packed, real = table if name == "frame" else name, [], feed.read_rows

    def read_rows(schema, x, *rest):
        packed.append(len(x) * (not schema.is_open))
        return real(schema, x, *rest)

    monkeypatch.setattr(feed, "read_rows", read_rows)
    filters, kept = list(warnings.filters), fit(rows)
    assert sum(packed) == len(table) and warnings.filters == filters
    assert_same_model(fit(rows, cache=False), kept)
    assert sum(packed) > 3 * len(table)


def test_a_disk_that_fills_in_mid_fit_costs_only_time(table, monkeypatch):
    table.to_csv("rows.csv", index=False)
    expected, real = fit("rows.csv"), feed.Feed.start

    def start(*arguments):
        real(*arguments)
        monkeypatch.setattr(spool, "SPARE_BYTES", 2**80)

    monkeypatch.setattr(feed.Feed, "start", start)
    assert_same_model(fit("rows.csv"), expected)


def test_a_fit_caches_compact_text_and_a_loader_gives_strings(table):
    table.to_csv("rows.csv", index=False)
    rows = FileRows("rows.csv", "y")
    (_, (x, _)), (_, (plain, _)) = rows.for_fit(compacted=True), rows
    assert x["a"].type == NUMBERED and pa.types.is_dictionary(x["town"].type)
    assert set(plain.schema.types) == {pa.string()}
    assert compact(to_arrow(plain["a"])) == x["a"].chunk(0)


def test_declared_levels_have_a_limit_of_their_own(table):
    def described(levels):
        declared = feed.Declared.of({"town": list(range(levels))})
        options = {"supervised": True, "classes": None, "survey": True, "declared": declared}
        return feed.Feed(table[["town"]], table.y, **options).describe()

    assert described(MAX_LEVELS + 1).width == MAX_LEVELS > MAX_FEATURES
    with pytest.raises(ValueError, match="at most 65,536 levels"):
        described(MAX_LEVELS + 2)
