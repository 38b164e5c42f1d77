"""What a table's open columns hold, and the levels of those that hold text."""

import math
from dataclasses import dataclass, field

import numpy as np

from torchdpreg.algorithms.protocol import Budget, Steps, clamp
from torchdpreg.algorithms.transformed import transformed
from torchdpreg.data.columns.readings import Cell, Reading
from torchdpreg.data.schema import MAX_FEATURES, Schema
from torchdpreg.data.transforms import Kinds, Texts
from torchdpreg.privacy.gate import read_levels
from torchdpreg.statistics.base import Statistic
from torchdpreg.statistics.survey import CodeCounts, LevelCounts

# Texts of one column that are remembered between passes. A level needs one row in this many.
SHORTLIST = 2048
# The commonest levels that a column keeps; the rest join "other".
MOST_LEVELS = 1000
# Noise deviations from which a count is believed. A mistake costs one column, or one idle feature.
BELIEVED = 3.0
# "Other" gets a feature on less evidence, since without one it is taken for the reference.
OTHER_BELIEVED = 2.0
# For each release: the noise that is aimed for, as a part of the rows, and the most to pay for it.
# A column that is a third full shows its kind; a level with one row in 200 clears the threshold.
# On the corpus, levels score alike at shares from 0.08 to 0.15, and worse at 0.25.
KIND_NOISE, KIND_SHARE = 0.08, 0.15
LEVEL_NOISE, LEVEL_SHARE = 0.0008, 0.1
# Where it is this cheap, the kinds are counted finely enough to see sparse columns too.
FINE_KIND_NOISE, FINE_KIND_SHARE = 0.003, 0.005
# Less than this saves nothing worth having.
LEAST_SHARE = 0.001

TOO_EMPTY = "it has too few values for this budget to tell what it holds"
NO_LEVEL = "none of its values is common enough to publish, as with ids and free text"
ONE_LEVEL = "nearly all its rows have one value"
NO_ORDER = "its dates could have the day or the month first"


@dataclass(frozen=True)
class Size:
    """Released counts of the rows that have a target, and of all rows; and the first's noise."""

    rows: float
    noise: float
    all_rows: float


@dataclass
class Column:
    """What was found of one open column, with the share of ones in each feature if it is known."""

    reading: Reading
    rates: list[float] = field(default_factory=list)
    problem: str | None = None
    # The most cells of text other than yes and no that it can hold, going by its kinds.
    most_text: float = math.inf


def share_for(budget: Budget, statistic: Statistic, noise: float, most: float) -> float:
    """The share that gives `statistic` this much noise, or `most` if that is less."""
    return clamp((budget.terms.noise_scale(statistic, 1.0) / noise) ** 2, LEAST_SHARE, most)


def settle_columns(budget: Budget, schema: Schema, size: Size) -> Steps[dict[int, Column]]:
    """Each open column's reading, by its position."""
    columns = {j: Column(reading) for j, reading in schema.readings if reading.is_open}
    unknown = tuple(j for j, column in columns.items() if column.reading.kind == "cells")
    if unknown:
        statistic = CodeCounts((len(Cell),) * len(unknown))
        share = max(
            share_for(budget, statistic, KIND_NOISE * size.rows, KIND_SHARE),
            share_for(budget, statistic, FINE_KIND_NOISE * size.rows, FINE_KIND_SHARE),
        )
        ask = budget.one("survey", None, statistic, share)
        released = yield from transformed(Kinds(schema, unknown), ask)
        for j, counts in zip(unknown, released.value.reshape(len(unknown), -1), strict=True):
            columns[j] = _kind(counts, released.noise, columns[j].reading.day_first)
    texts = {j: column for j, column in columns.items() if column.reading.is_open}
    if texts:
        columns |= yield from _find_levels(budget, schema, texts, size)
    return columns


def _kind(counts: np.ndarray, noise: float, day_first: bool | None) -> Column:
    """What most of a column's cells are, from the noisy count of each `Cell`."""
    seen = counts > BELIEVED * noise
    if not seen.any():
        return _unread(TOO_EMPTY)
    scores = np.where(seen, counts, 0.0)
    words, dates = scores[Cell.YES_OR_NO] + scores[Cell.TEXT], scores[Cell.DATE :].sum()
    if words > max(scores[Cell.NUMBER], dates):
        most_text = math.inf if seen[Cell.TEXT] else counts[Cell.TEXT] + BELIEVED * noise
        return Column(Reading("categories"), most_text=most_text)
    if scores[Cell.NUMBER] >= dates:
        return Column(Reading("numbers"))
    if day_first is None and seen[Cell.DAY_FIRST] != seen[Cell.MONTH_FIRST]:
        day_first = bool(seen[Cell.DAY_FIRST])
    if day_first is None and seen[Cell.DAY_FIRST :].any():
        return _unread(NO_ORDER)
    return Column(Reading("dates", day_first=day_first))


def _find_levels(
    budget: Budget, schema: Schema, columns: dict[int, Column], size: Size
) -> Steps[dict[int, Column]]:
    # The margin only makes it unlikely that the shortlist is of no use, which would cost memory.
    floor = 1 + int((size.all_rows + 2 * BELIEVED * size.noise) / SHORTLIST)
    statistic = LevelCounts(tuple(columns), floor)
    share = share_for(budget, statistic, LEVEL_NOISE * size.rows, LEVEL_SHARE)
    ask = budget.one("levels", None, statistic, share)
    released = yield from transformed(Texts(schema, statistic.columns), ask)
    commonest = sorted(read_levels(released.value), key=lambda found: -found[2])
    counts: dict[int, dict[str, float]] = {j: {} for j in columns}
    for j, text, count in commonest[: MAX_FEATURES - schema.width]:
        if len(counts[j]) < MOST_LEVELS:
            counts[j][text] = count
    return {j: _text_column(counts[j], columns[j].most_text, size, released.noise) for j in columns}


def _text_column(counts: dict[str, float], most_text: float, size: Size, noise: float) -> Column:
    """The reading of a column with these noisy counts of levels, the commonest first."""
    from torchdpreg.data.columns.features import truth_of  # Arrow is slow to import.

    truths = truth_of(list(counts))
    found = sum(counts.values())
    rest, rest_noise = size.rows - found, math.sqrt(size.noise**2 + len(counts) * noise**2)
    other = rest > OTHER_BELIEVED * rest_noise
    # Read as yes or no, any other text would cost its rows, so the rest must be none or not text.
    no_text = rest < BELIEVED * rest_noise or rest > 2 * most_text
    if math.isfinite(most_text) and no_text and np.isfinite(truths).all():
        yes = sum(count for count, truth in zip(counts.values(), truths, strict=True) if truth)
        return Column(Reading("yes/no"), [yes / found] if 0 < yes < found else [])
    if not counts:
        return _unread(NO_LEVEL)
    if len(counts) == 1 and not other:
        return _unread(ONE_LEVEL)
    reference, *levels = counts
    reading = Reading("levels", (reference, *sorted(levels)), other)
    ones = [counts[level] for level in reading.levels[1:]] + [rest] * other
    return Column(reading, [n / (found + rest * other) for n in ones])


def _unread(problem: str) -> Column:
    return Column(Reading("unread"), problem=problem)
