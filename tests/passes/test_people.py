import math
import os
import uuid
from collections import Counter
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchdpreg.data.columns.containers import columns_of
from torchdpreg.data.columns.convert import to_arrow
from torchdpreg.passes import people
from torchdpreg.passes.people import cap_people
from torchdpreg.passes.ranks import Ranks

RECORDS = st.lists(st.tuples(st.integers(0, 5), st.integers(0, 3), st.sampled_from("ab")))


def listed(column):
    return to_arrow(column).to_pylist()


def kept(records, limit, size=7, folder=None):
    """The records (person, number, text) that are used. y carries the person through."""
    frame = pd.DataFrame(records, columns=["id", "number", "text"])
    batches = [(frame[i : i + size], frame.id[i : i + size]) for i in range(0, len(frame), size)]
    capped = cap_people(batches, "id", limit, Ranks(), folder)
    first, second = (
        [
            row
            for x, y in capped
            for row in zip(*map(listed, (y, x["number"], x["text"])), strict=True)
        ]
        for _ in range(2)
    )
    assert first == second
    return Counter(first)


def count(*columns):
    """The rows that are left of some batches of ids, at one row a person."""
    batches = [
        (pd.DataFrame({"id": pd.Series(ids, dtype=object), "a": 0}), None)
        if isinstance(ids, list)
        else (pa.table({"id": ids, "a": [0] * len(ids)}), None)
        for ids in columns
    ]
    return sum(len(x) for x, _ in cap_people(batches, "id", 1, Ranks()))


@given(records=RECORDS, limit=st.integers(1, 3), data=st.data())
def test_a_persons_rows_are_chosen_from_their_own_alone_in_any_order(records, limit, data):
    used = kept(records, limit)
    assert used <= Counter(records)
    assert kept(data.draw(st.permutations(records)), limit, size=3) == used
    for person in {record[0] for record in records}:
        own = [record for record in records if record[0] == person]
        alone = kept(own, limit)
        assert alone.total() == min(len(own), limit)
        assert alone == Counter({row: n for row, n in used.items() if row[0] == person})


def test_notes_in_a_file_give_the_same_rows(monkeypatch, tmp_path):
    records = [(i * i % 401, i % 11, "a") for i in range(3000)]
    in_memory = kept(records, 2, size=100)
    monkeypatch.setattr(people, "_HELD_NOTES", 256)
    assert kept(records, 2, size=100, folder=tmp_path) == in_memory and not os.listdir(tmp_path)


def test_every_row_of_a_person_is_equally_likely():
    used = kept([(i // 4, i % 4 == 0, "a") for i in range(8000)], 1, size=8000)
    # A binomial of 2,000 at one in four, within four deviations.
    assert abs(sum(number for _, number, _ in used) - 500) < 4 * math.sqrt(2000 * 3 / 16)


def test_one_id_in_many_spellings_is_one_person():
    texts = ["1", " 1 ", "1.0", "001", "+1", "\N{FULLWIDTH DIGIT ONE}"]
    typed = [pa.array([1]), pa.array([1.0]), pa.array(["1"]).dictionary_encode()]
    assert count(texts, [1, 1.0, Decimal("1.00"), b"1", np.int8(1)], *typed) == 1
    assert count([10**16, 1e16, "1e+16"]) == count(["é", "e\N{COMBINING ACUTE ACCENT}"]) == 1
    assert count([(name := uuid.UUID(int=2**127)), str(name)]) == 1


def test_distinct_ids_stay_distinct():
    ids = ["aB", "Ab", "1.1", "1.10", "0e12", "0e13", "-1", "1", 2**63, 2**63 + 1, b"\xff", b"\xfe"]
    assert count(ids) == len(ids)
    assert count(pa.array([2**60, 2**60 + 1, None])) == 2


def test_rows_with_no_id_are_left_out_and_no_id_raises():
    gaps = [None, math.nan, math.inf, pd.NA, pd.NaT, "", " ", "NA", "a\ufffd", 10**5000]
    assert count([*gaps, Decimal("NaN")], pa.array([None, None])) == 0
    assert count(["\ud800", [1], {}, "9" * 5000], pa.array([2**31 - 1], pa.date32())) == 5


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("target", [np.array, torch.tensor, pd.Series, pl.Series, pa.array])
def test_each_library_keeps_its_rows_and_targets_together(table, target):
    numbers = list(range(12))
    batch = table({"a": numbers, "ID": list("abc" * 4), "b": list("xy" * 6)}), target(numbers)
    ((x, y),) = cap_people([batch], "id", 2, Ranks())
    names, columns = columns_of(x)
    assert names == ["a", "b"] and len(x) == 6
    assert listed(columns[0]) == listed(y)


def test_rows_that_change_or_cannot_be_read_again_are_refused():
    batches = [(pd.DataFrame({"id": [1, 1, 2], "a": 0}), None)]
    capped = cap_people(batches, "id", 1, Ranks())
    batches[0] = batches[0][0][::-1], None
    with pytest.raises(RuntimeError, match="changed"):
        list(capped)
    with pytest.raises(TypeError, match="not a stream"):
        cap_people(iter(batches), "id", 1, Ranks())
    with pytest.raises(TypeError, match="names a column"):
        cap_people([(np.zeros((3, 2)), None)], "id", 1, Ranks())


@pytest.mark.parametrize(
    ("ids", "distinct"),
    [
        (["000001", b"000001", b" 1 ", 1], 1),
        (["12345678", "1.2345678E7", 12345678.0], 1),
        ([b"   ", b" NA"], 0),
        ([b"\x007", b"\x00 7", b"\x007 ", b"7\n", b"7\t"], 5),
        ([Decimal("12345678901234567.01"), Decimal("12345678901234567.020")], 2),
        ([torch.tensor(2**60), np.array(2**60 + 1), 2**60, 2**60 + 2], 3),
    ],
)
def test_ids_are_one_person_if_they_are_one_value(ids, distinct):
    assert count(ids) == distinct
