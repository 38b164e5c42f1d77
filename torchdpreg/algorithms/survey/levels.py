"""The releases that settle a table's open columns: their kinds of cell, then their common texts."""

from dataclasses import replace

from torchdpreg.algorithms.protocol import Budget, Steps, clamp
from torchdpreg.algorithms.public.survey import Given
from torchdpreg.algorithms.survey.kinds import (
    DETECTION_Z,
    Column,
    KindCounts,
    Size,
    TextCounts,
    by_kinds,
    by_texts,
    may_hold_levels,
)
from torchdpreg.algorithms.survey.remainder import (
    HALF,
    list_length,
    remainder_of,
    second_count,
    sketch_share,
)
from torchdpreg.algorithms.transformed import transformed
from torchdpreg.data.buckets import BUCKETS, Bucketed
from torchdpreg.data.columns.readings import Cell
from torchdpreg.data.schema import MAX_FEATURES, Schema
from torchdpreg.data.transforms import Kinds, Texts
from torchdpreg.privacy.gate import Released, planned_threshold, read_levels
from torchdpreg.statistics.base import Statistic
from torchdpreg.statistics.survey import CodeCounts, LevelCounts

# Texts of one column that are listed for the first count, which finds levels in one row of so many.
SHORTLIST = 2048
# The commonest levels that a column keeps if they are not looked up; the rest join "other".
MOST_LEVELS = 1000
# For each release: the noise that is aimed for, as a part of the rows, and the most to pay for it.
# A column that is a third full shows its kind; a level with one row in 200 clears the threshold.
# On the corpus, levels score alike at shares from 0.08 to 0.15, and worse at 0.25.
KIND_NOISE, KIND_SHARE = 0.08, 0.15
LEVEL_NOISE, LEVEL_SHARE = 0.0008, 0.1
# Where it is this cheap, the kinds are counted finely enough to see sparse columns too.
FINE_KIND_NOISE, FINE_KIND_SHARE = 0.003, 0.005
# Less than this saves nothing worth having.
LEAST_SHARE = 0.001


def share_for(budget: Budget, statistic: Statistic, noise: float, most: float) -> float:
    """The share that gives `statistic` this much noise, or `most` if that is less."""
    return clamp((budget.terms.noise_scale(statistic, 1.0) / noise) ** 2, LEAST_SHARE, most)


def settle_columns(
    budget: Budget, schema: Schema, size: Size, looked_up: int, spare_pass: bool, given: Given
) -> Steps[dict[int, Column]]:
    """What each open column and target holds, numbered as in `Schema.all_readings`."""
    schema = schema.with_readings({j: column.reading for j, column in given.columns.items()})
    readings = schema.all_readings
    unknown = tuple(j for j, reading in readings.items() if reading.kind == "cells")
    kinds = (yield from _count_kinds(budget, schema, unknown, size)) if unknown else {}
    settled = {j: by_kinds(readings[j], kinds[j]) for j in schema.open_columns if j in kinds}
    columns = {j: column for j, column in settled.items() if column is not None}
    wanted = tuple(j for j in schema.open_columns if j not in columns)
    transform = Texts(schema, wanted, tuple(j for j in kinds if kinds[j].has_units))
    texts: dict[int, TextCounts] = {}
    if transform.keys:
        texts = yield from _count_texts(
            budget, transform, kinds, size, looked_up > 0 and spare_pass
        )
    texts = within_limits({j: given.added_to(j, t) for j, t in texts.items()}, schema, looked_up)
    for j in wanted:
        columns[j] = by_texts(readings[j], kinds.get(j), texts[j], size, looked_up > 0)
    for j in schema.open_targets:
        unit = texts[j].unit(kinds[j]) if j in texts else None
        columns[j] = Column(replace(readings[j], kind="numbers", unit=unit))
    return columns | given.columns


def _count_kinds(
    budget: Budget, schema: Schema, columns: tuple[int, ...], size: Size
) -> Steps[dict[int, KindCounts]]:
    statistic = CodeCounts((len(Cell),) * len(columns))
    share = max(
        share_for(budget, statistic, KIND_NOISE * size.rows, KIND_SHARE),
        share_for(budget, statistic, FINE_KIND_NOISE * size.rows, FINE_KIND_SHARE),
    )
    ask = budget.one("survey", None, statistic, share)
    released = yield from transformed(Kinds(schema, columns), ask)
    counts = released.value.reshape(len(columns), -1)
    return {j: KindCounts(row, released.noise) for j, row in zip(columns, counts, strict=True)}


def _count_texts(
    budget: Budget, texts: Texts, kinds: dict[int, KindCounts], size: Size, twice: bool
) -> Steps[dict[int, TextCounts]]:
    """Find the common texts, and if `twice` allows it, the rarer ones that a sketch points to."""
    # The margin only makes it unlikely that the shortlist is of no use, which would cost memory.
    floor = 1 + int((size.all_rows + 2 * DETECTION_Z * size.noise) / SHORTLIST)
    counts = LevelCounts(texts.keys, floor)
    share = share_for(budget, counts, LEVEL_NOISE * size.rows, LEVEL_SHARE)
    sketched = tuple(j for j in texts.columns if twice and j not in texts.units)
    sketch = CodeCounts((BUCKETS,) * len(sketched))
    threshold = planned_threshold(counts, share, budget.terms)
    extra = sketch_share(budget, sketch, size, threshold) if sketched else 0.0
    if not extra:
        return (yield from _count_once(budget, texts, counts, share))

    counts, listed = replace(counts, delta_share=HALF), list_length(len(texts.keys))
    bucketed = Bucketed(texts.schema, texts.columns, texts.units, sketched, shortlist=listed)
    ask = budget.ask("levels", None, (counts, share), (sketch, extra))
    levels, buckets = yield from transformed(bucketed, ask)
    found, people = _read(budget, counts, share, levels), budget.terms.rows_per_person
    remainders = [
        remainder
        for j, row in zip(sketched, buckets.value.reshape(-1, BUCKETS), strict=True)
        if (remainder := remainder_of(j, row, buckets.noise, found[j], people))
        and may_hold_levels(kinds.get(j), found[j])
    ]
    features = texts.schema.width + sum(len(each.levels) for each in found.values())
    if plan := second_count(budget, remainders, size, features, listed):
        again = yield from _count_once(budget, Texts(texts.schema, plan[0].columns, ()), *plan)
        found |= {j: replace(new, levels=found[j].levels | new.levels) for j, new in again.items()}
    return found


def _count_once(
    budget: Budget, texts: Texts, counts: LevelCounts, share: float
) -> Steps[dict[int, TextCounts]]:
    released = yield from transformed(texts, budget.one("levels", None, counts, share))
    return _read(budget, counts, share, released)


def _read(
    budget: Budget, counts: LevelCounts, share: float, released: Released
) -> dict[int, TextCounts]:
    threshold = planned_threshold(counts, share, budget.terms)
    found = {
        max(key, ~key): TextCounts({}, {}, released.noise, threshold) for key in counts.columns
    }
    for key, text, count in read_levels(released.value):
        (found[~key].units if key < 0 else found[key].levels)[text] = count
    return found


def within_limits(
    found: dict[int, TextCounts], schema: Schema, looked_up: int
) -> dict[int, TextCounts]:
    """The commonest levels that there is room for."""
    most, room = MOST_LEVELS, MAX_FEATURES - schema.width
    if looked_up:
        most, room = looked_up, looked_up - sum(map(len, schema.levels_by_name.values()))
    kept = {j: replace(each, levels={}) for j, each in found.items()}
    every = [(j, *level) for j, each in found.items() for level in each.levels.items()]
    for j, text, count in sorted(every, key=lambda level: -level[2]):
        if room > 0 and len(kept[j].levels) < most:
            kept[j].levels[text], room = count, room - 1
    return kept
