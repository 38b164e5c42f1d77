"""The releases that settle a table's open columns: their kinds of cell, then their common texts."""

from dataclasses import replace

from torchdpreg.algorithms.protocol import Budget, Steps, clamp
from torchdpreg.algorithms.survey.kinds import (
    DETECTION_Z,
    Column,
    KindCounts,
    Size,
    TextCounts,
    by_kinds,
    by_texts,
)
from torchdpreg.algorithms.transformed import transformed
from torchdpreg.data.columns.readings import Cell
from torchdpreg.data.schema import MAX_FEATURES, Schema
from torchdpreg.data.transforms import Kinds, Texts
from torchdpreg.privacy.gate import read_levels
from torchdpreg.statistics.base import Statistic
from torchdpreg.statistics.survey import CodeCounts, LevelCounts

# Texts of one column that are remembered between passes. A level needs one row in this many.
SHORTLIST = 2048
# The commonest levels that a column keeps; the rest join "other".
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


def settle_columns(budget: Budget, schema: Schema, size: Size) -> Steps[dict[int, Column]]:
    """What each open column and target holds, numbered as in `Schema.all_readings`."""
    readings = schema.all_readings
    unknown = tuple(j for j, reading in readings.items() if reading.kind == "cells")
    kinds = (yield from _count_kinds(budget, schema, unknown, size)) if unknown else {}
    settled = {j: by_kinds(readings[j], kinds[j]) for j in schema.open_columns if j in kinds}
    columns = {j: column for j, column in settled.items() if column is not None}
    wanted = tuple(j for j in schema.open_columns if j not in columns)
    transform = Texts(schema, wanted, tuple(j for j in kinds if kinds[j].has_units))
    texts = (yield from _count_texts(budget, transform, size)) if transform.keys else {}
    for j in wanted:
        columns[j] = by_texts(readings[j], kinds.get(j), texts[j], size)
    for j in schema.open_targets:
        unit = texts[j].unit(kinds[j]) if j in texts else None
        columns[j] = Column(replace(readings[j], kind="numbers", unit=unit))
    return columns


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


def _count_texts(budget: Budget, texts: Texts, size: Size) -> Steps[dict[int, TextCounts]]:
    # The margin only makes it unlikely that the shortlist is of no use, which would cost memory.
    floor = 1 + int((size.all_rows + 2 * DETECTION_Z * size.noise) / SHORTLIST)
    statistic = LevelCounts(texts.keys, floor)
    share = share_for(budget, statistic, LEVEL_NOISE * size.rows, LEVEL_SHARE)
    released = yield from transformed(texts, budget.one("levels", None, statistic, share))
    found = {j: TextCounts({}, {}, released.noise) for j in (*texts.columns, *texts.units)}
    room = MAX_FEATURES - texts.schema.width
    for key, text, count in sorted(read_levels(released.value), key=lambda level: -level[2]):
        if key < 0:
            found[~key].units[text] = count
        elif room and len(found[key].levels) < MOST_LEVELS:
            found[key].levels[text], room = count, room - 1
    return found
