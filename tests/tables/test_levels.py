"""The threshold on levels, and the shortlist that keeps their count in flat memory."""

import math
from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch

from tests.helpers import assert_same_model
from torchdpreg import PrivacyLedger, PrivateLinearRegression
from torchdpreg.algorithms.survey.levels import SHORTLIST
from torchdpreg.passes.ranks import Ranks
from torchdpreg.passes.shortlist import Shortlist
from torchdpreg.privacy.gate import Gate, Terms, read_levels
from torchdpreg.privacy.records import Cost
from torchdpreg.rows import Rows
from torchdpreg.statistics.survey import LevelCounts


def release(counts, statistic, delta, mu=1.0, **terms):
    gate = Gate.reserve(PrivacyLedger(), Terms(Cost(mu, 0.0, delta), "add-remove", **terms), "test")
    return gate, read_levels(gate.release("levels", statistic, 0.5, Counter(counts)).value)


@pytest.mark.parametrize(("people", "columns", "floor"), [(1, 1, 1), (3, 2, 1), (2, 1, 50)])
def test_a_level_that_one_person_lifts_to_the_floor_shows_as_often_as_delta_allows(
    people, columns, floor
):
    trials, delta = 40_000, 0.1
    counts = {(0, str(i)): floor - 1 + people for i in range(trials)}
    statistic = LevelCounts(tuple(range(columns)), floor)
    shown = release(counts, statistic, delta, rows_per_person=people, seed=0)[1]
    expected = trials * delta / (people * columns)
    assert abs(len(shown) - expected) < 4 * math.sqrt(expected)


def test_texts_come_back_in_their_own_order_and_none_under_the_floor():
    counts = {(1, "b"): 900, (1, "a\0é"): 500, (0, "z"): 700, (0, "rare"): 9}
    gate, shown = release(counts, LevelCounts((0, 1), 10), 0.999, mu=100.0, seed=0)
    assert [(j, text, round(count)) for j, text, count in shown] == [
        (0, "z", 700),
        (1, "a\0é", 500),
        (1, "b", 900),
    ]
    with pytest.raises(RuntimeError, match="No delta"):
        gate.release("levels", LevelCounts((0,), 1), 0.1, Counter())


def as_rows(texts):
    nothing = torch.zeros(len(texts), 0)
    return Rows(nothing, nothing, cells=pa.table({"0": texts}))


def test_the_shortlist_is_short_and_loses_no_count_that_reaches_the_floor():
    ids = [f"id {i}" for i in range(60_000)]
    floor = 1 + 61_000 // SHORTLIST
    # One text comes a row at a time among the ids, so that each merge is tempted to forget it.
    ids[:: len(ids) // floor] = ["thin"] * len(ids[:: len(ids) // floor])
    rows, shortlist = as_rows([*ids, *["late"] * 1000]), Shortlist(SHORTLIST)
    for chunk in rows.split(1000):
        shortlist.add(chunk)
    shortlist.finish(Ranks())
    counts = LevelCounts((0,), floor).sum(shortlist.narrow(rows, floor))
    assert len(counts) <= SHORTLIST
    assert (counts[0, "thin"], counts[0, "late"]) == (ids.count("thin"), 1000)
    # With a floor that its error could reach, the list is not used.
    assert shortlist.narrow(rows, 2).cells["0"].null_count == 0


def test_the_order_of_many_ids_changes_nothing():
    random = np.random.default_rng(0)
    texts = np.where(
        random.random(20_000) < 0.7, random.integers(0, 2**60, 20_000), np.arange(20_000) % 5
    )
    table = pd.DataFrame({"code": [f"c{text}" for text in texts], "y": texts % 5.0})
    one, other = (
        PrivateLinearRegression(epsilon=1.0, seed=0).fit(rows, "y")
        for rows in (table, table.sort_values("code"))
    )
    assert len(one.report().levels["code"]) == 5
    assert_same_model(one, other)
