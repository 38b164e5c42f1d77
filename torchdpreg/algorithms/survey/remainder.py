"""Whether a column's unfound levels are worth a second count, and what share that count gets.

A sketch counts a column's cells by a hash of their text. Less the found levels, its buckets sum to
the remaining rows, and their spread estimates the sum of the remaining levels' squared sizes
(Thorup and Zhang's form of the AMS sketch). The ratio is the size of a typical row's level, which
is 1 for ids.
"""

import math
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy.special import chdtri

from torchdpreg.algorithms.protocol import Budget, clamp
from torchdpreg.algorithms.survey.kinds import DETECTION_Z, Size, TextCounts
from torchdpreg.data.buckets import BUCKETS, buckets_of
from torchdpreg.privacy.gate import planned_threshold
from torchdpreg.statistics.survey import CodeCounts, LevelCounts

# The part of the levels' delta that each of two counts takes.
HALF = 0.5
# The most that the sketch and the second count cost. The solver's noise grows by 0.25% and 15%.
SKETCH_SHARE, SECOND_SHARE = 0.005, 0.25
# The sketch aims to see this part of the rows, in levels that the second count could just find.
SKETCH_PART = 0.01
# The chance that a column of ids, or one with no remainder, seems to have further levels.
FALSE_ALARM = 1e-5
# The threshold that is aimed for, and the highest that is of use, over the typical size. If sizes
# are log-normal with deviation 1, these find four fifths and one fifth of the rows.
AIM, REACH = 0.25, 1.3
# Texts that the first count lists for the second: of one column, and of all together.
LONG_LIST, ALL_LISTS = 2**16, 2**18


@dataclass(frozen=True)
class Remainder:
    """A column's rows in unfound levels, the typical size of those, and the found ones' number."""

    column: int
    rows: float
    typical: float
    found: int
    # An upper bound on `rows` but for a small chance.
    most_rows: float


def list_length(columns: int) -> int:
    """How many texts of each of so many columns the first count lists."""
    return min(LONG_LIST, ALL_LISTS // columns)


def sketch_share(budget: Budget, sketch: CodeCounts, size: Size, threshold: float) -> float:
    """The share for a sketch beside a first count with this threshold, or 0 if it is of no use."""
    # The least sum of squared sizes that would stand out, were the sketch given the whole budget.
    least = (_critical() - BUCKETS) * budget.terms.noise_scale(sketch, 1.0) ** 2
    lowest = planned_threshold(LevelCounts((0,), 1, HALF), SECOND_SHARE, budget.terms)
    if least / SKETCH_SHARE > threshold * size.rows / 2 or REACH * lowest > threshold:
        return 0.0
    return clamp(least / (SKETCH_PART * size.rows * lowest), SKETCH_SHARE / 5, SKETCH_SHARE)


def remainder_of(
    column: int, buckets: np.ndarray, noise: float, texts: TextCounts, people: int
) -> Remainder | None:
    """What a column's sketch shows, if its spread is more than ids of `people` rows would give."""
    places = buckets_of(pa.array(list(texts.levels), pa.string())).astype(np.int64)
    left = buckets - np.bincount(places, list(texts.levels.values()), BUCKETS)
    variances = noise**2 + texts.noise**2 * np.bincount(places, minlength=BUCKETS)
    error = math.sqrt(variances.sum())
    rows = max(float(left.sum()), error)
    weights = 1 / (variances + people * rows / BUCKETS)
    if weights @ (left - np.average(left, weights=weights)) ** 2 < _critical():
        return None
    squares = max(BUCKETS * float(left.var(ddof=1)) - error**2, rows)
    typical = min(squares / rows, texts.threshold)
    return Remainder(column, rows, typical, len(texts.levels), rows + 2 * DETECTION_Z * error)


def second_count(
    budget: Budget, remainders: list[Remainder], size: Size, features: int, listed: int
) -> tuple[LevelCounts, float] | None:
    """The count of as many of these columns as it can reach, and its share.

    Each column raises the others' threshold, so those with the smallest levels are given up first.
    `features` is their number so far, and `listed` the length of each column's list of texts.
    """
    chosen = sorted(remainders, key=lambda each: -each.typical)
    while chosen:
        # The found levels keep their places on a list, and the other rows share the rest.
        floor = 1 + int(max(each.most_rows / max(listed - each.found, 1) for each in chosen))
        statistic = LevelCounts(tuple(sorted(each.column for each in chosen)), floor, HALF)
        typical = chosen[-1].typical
        # The part of the threshold that is there to hide noise falls as the root of the share.
        margin = planned_threshold(statistic, 1.0, budget.terms) - floor
        wanted = (margin / max(AIM * typical - floor, margin)) ** 2
        share = min(clamp(wanted, *_fair_shares(budget, chosen, size, features)), SECOND_SHARE)
        if planned_threshold(statistic, share, budget.terms) < REACH * typical:
            return statistic, share
        chosen.pop()
    return None


def _fair_shares(
    budget: Budget, chosen: list[Remainder], size: Size, features: int
) -> tuple[float, float]:
    """The part of the rows at stake and the share that the solver would not miss, the less first.

    The less is always worth paying, for the levels that are far smaller than the typical one.
    """
    part = sum(each.rows for each in chosen) / size.rows
    levels = sum(each.rows / each.typical for each in chosen)
    spare = budget.unmissed(size.rows, features + levels)
    return min(part, spare), max(part, spare)


def _critical() -> float:
    return float(chdtri(BUCKETS - 1, FALSE_ALARM))
