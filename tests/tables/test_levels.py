"""The threshold on levels, and the shortlist that keeps their count in flat memory."""

import math
from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

from tests.helpers import assert_same_model
from torchdpreg import PrivacyLedger, PrivateLinearRegression
from torchdpreg.algorithms.survey.levels import SHORTLIST
from torchdpreg.data.buckets import BUCKETS, Bucketed, buckets_of
from torchdpreg.data.columns.readings import Reading
from torchdpreg.data.schema import Schema
from torchdpreg.passes.ranks import Ranks
from torchdpreg.passes.shortlist import Shortlist
from torchdpreg.privacy.gate import Gate, Terms, planned_threshold, read_levels
from torchdpreg.privacy.records import Cost
from torchdpreg.rows import Rows
from torchdpreg.statistics.survey import CodeCounts, LevelCounts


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


def test_two_counts_share_the_delta_and_each_threshold_follows_its_part():
    trials, delta = 40_000, 0.1
    counts, half = {(0, str(i)): 1 for i in range(trials)}, LevelCounts((0,), 1, 0.5)
    gate, first = release(counts, half, delta, seed=0)
    second = gate.release("levels", half, 0.25, Counter(counts))
    expected = trials * delta / 2
    for shown, share in ((first, 0.5), (read_levels(second.value), 0.25)):
        assert abs(len(shown) - expected) < 4 * math.sqrt(expected)
        least = min(count for *_, count in shown)
        assert 0 < least - planned_threshold(half, share, gate.terms) < 0.01
    (entry,) = gate.ledger.entries
    assert entry.released.delta == delta and entry.cost == entry.reserved
    with pytest.raises(RuntimeError, match="No delta"):
        gate.release("levels", LevelCounts((0,), 1, 0.01), 0.1, Counter())


@pytest.mark.parametrize("part", [0.0, -0.5, 1.5, math.nan])
def test_a_threshold_takes_a_true_part_of_the_delta(part):
    with pytest.raises(RuntimeError, match="No delta"):
        release({}, LevelCounts((0,), 1, part), 0.1)


def test_one_long_text_does_not_lengthen_the_others_in_a_release():
    counts = Counter({(0, f"shop {i}"): 100 for i in range(50_000)} | {(0, "é" * 256): 100})
    gate = Gate.reserve(PrivacyLedger(), Terms(Cost(1.0, 0.0, 0.1), "add-remove", seed=0), "test")
    value = gate.release("levels", LevelCounts((0,), 1), 0.5, counts).value
    assert len(read_levels(value)) == 50_001 and value.nbytes < 50 * 50_001


TEXTS = st.lists(st.none() | st.text(max_size=300), min_size=1, max_size=8)


@given(TEXTS)
def test_a_bucket_depends_on_its_own_text_alone(texts):
    column = pa.array(["before", *texts], pa.string())[1:]
    alone = np.concatenate([buckets_of(pa.array([text], pa.string())) for text in texts])
    np.testing.assert_array_equal(buckets_of(column), alone)
    assert np.isnan(alone).tolist() == [text is None for text in texts]


@given(TEXTS, TEXTS)
def test_one_row_moves_a_sketch_by_at_most_its_sensitivity(one, other):
    schema = Schema(2, readings=((0, Reading("cells")), (1, Reading("cells"))))
    transform, sketch = Bucketed(schema, (0, 1), (), (0, 1)), CodeCounts((BUCKETS,) * 2)

    def term(texts):
        cells = pa.table({str(j): pa.array([texts[-j]], pa.string()) for j in (0, 1)})
        return sketch.sum(transform.apply(Rows(torch.zeros(1, 2), torch.zeros(1, 1), cells=cells)))

    assert term(one).norm() <= sketch.sensitivity("add-remove")
    assert (term(one) - term(other)).norm() <= sketch.sensitivity("replace")


@pytest.mark.parametrize("form", ["{}", "customer-{:09}", "{:x}é"])
def test_consecutive_ids_fill_the_buckets_as_chance_would(form):
    texts = pa.array([form.format(i) for i in range(64_000)])
    counts = np.bincount(buckets_of(texts).astype(int), minlength=BUCKETS)
    assert 1e-4 < chisquare(counts).pvalue < 1 - 1e-4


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
