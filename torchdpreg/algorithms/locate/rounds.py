"""Find each column's centre and scale by histograms, with no bound on either.

1. Count each column's values by octave. That finds where most of its rows lie.
2. Zoom into the columns that fill only one cell, until they spread or prove to be one value.
3. Count the outliers from what is known, by their distance from it. That finds rare values and
   long tails alike, wherever the origin is. Few rows are outliers, so it takes little noise.
"""

import math

import torch

from torchdpreg.algorithms.locate.column import Column, indicator
from torchdpreg.algorithms.locate.search import Histogram, Search
from torchdpreg.algorithms.locate.significance import FALSE_ALARM, deviations
from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.algorithms.survey.count import Source
from torchdpreg.statistics.histograms import (
    OctaveHistogram,
    OutlierHistogram,
    RangeHistogram,
)

# The first look's share is this many times sqrt(columns) / (rows * mu), and at most the second.
FIRST_COST, MOST_SHARE = 5.5, 0.2
# No look takes less: even a large table has thin tails to show.
LEAST_SHARE = 0.01
# Further looks at a required column take these parts of that share: nothing else is worth as much.
REQUIRED_PARTS = (0.5, 1.5)
# A zoom aims for counts of this many noise deviations, and all zooms take at most this share.
ZOOM_SIGNAL, ZOOMS_SHARE = 8.0, 0.15
# The part of the budget left that a count of outliers takes when every column needs it.
OUTLIER_SHARE = 0.17
# It also takes up to this much of what the solver would not miss, so that more budget shows rarer
# rows. A line that is fitted without them can be far off there.
AMPLE_SHARE = 0.06
# A second one is made if a row had this many outliers, which then hid the rarer ones.
CROWDED = 0.2
# A histogram has octaves to 1e144 each way, or to 1e38 once it would pass this many entries.
_MOST_BINS, _LEAST_BINS, _ENTRIES = 1920, 512, 2**18

Searches = dict[int, Search]


def locate(
    budget: Budget, source: Source, problem: Problem, wanted: list[int], factor: float
) -> Steps[dict[int, Column]]:
    """Locate the `wanted` columns, numbered features first. `factor` scales step 3's share."""
    columns = {j: indicator(problem.rates[j]) for j in wanted if j in problem.rates}
    bins = int(clamp(_ENTRIES // (problem.features + 1), _LEAST_BINS, _MOST_BINS)) // 4 * 4
    unknown = [j for j in wanted if j not in columns]
    searches = {j: Search(source.rows, bins, required=j >= problem.features) for j in unknown}
    if not searches:
        return columns
    cost = FIRST_COST * math.sqrt(len(unknown)) / (source.rows * budget.mu)
    share = clamp(cost, LEAST_SHARE, MOST_SHARE) * budget.left
    seen = yield from _look(budget, source, searches, share, problem.keep_missing)
    for j in problem.indicators & searches.keys():
        del searches[j]
        zeros, ones = seen[j].counts[[0, bins // 4]].clip(min=1)
        columns[j] = indicator(float(ones / (zeros + ones)))
    # Fewer columns mean less noise, so looking again at those still lost can find them.
    again = math.sqrt(len(_lost(searches)) / len(unknown))
    for group, part in [(searches, again), *((_required(searches), p) for p in REQUIRED_PARTS)]:
        if (lost := _lost(group)) and budget.allows(source.view, 1, reserve=9):
            yield from _look(budget, source, lost, share * part * budget.left, problem.keep_missing)
    yield from _zoom(budget, source, searches)
    placed = {j: search for j, search in searches.items() if len(search.cells)}
    rounds = 2 - source.is_wide_stream(len(placed)) if placed else 0
    least = max(
        share / 3, factor * min(budget.unmissed(source.rows, problem.features), AMPLE_SHARE)
    )
    for _ in range(budget.allows(source.view, rounds, reserve=7)):
        if not (yield from _count_outliers(budget, source, placed, least, factor)):
            break
    # Alone, a column's outliers are not crowded out.
    flat = {j: search for j, search in _required(placed).items() if not search.spread}
    if 0 < len(flat) < len(placed) and budget.allows(source.view, 1, reserve=7):
        yield from _count_outliers(budget, source, flat, 0.0, 1.0)
    # A value that a sample seldom holds may still have many rows.
    flat = {j: search for j, search in placed.items() if not search.spread}
    if flat and source.whole and budget.allows(source.whole.view, 1, reserve=7):
        part = factor * math.sqrt(len(flat) / len(placed))
        yield from _count_outliers(budget, source, flat, 0.0, part, source.whole)
    return columns | {j: search.column(source.rows) for j, search in searches.items()}


def _lost(searches: Searches) -> Searches:
    return {j: search for j, search in searches.items() if not search.explained}


def _required(searches: Searches) -> Searches:
    return {j: search for j, search in searches.items() if search.required}


def _look(
    budget: Budget, source: Source, searches: Searches, share: float, gaps: bool
) -> Steps[dict[int, Histogram]]:
    """Step 1. With `gaps`, a column may be missing in many of the rows."""
    bins, width = next(iter(searches.values())).bins, len(searches)
    statistic = OctaveHistogram(torch.tensor(list(searches)), vector([1.0] * width), bins)
    released = yield from budget.one("locate", source.view, statistic, share)
    seen, noise = {}, released.noise
    for (j, search), counts in zip(searches.items(), released.value.reshape(-1, bins), strict=True):
        seen[j] = Histogram(counts, noise)
        if gaps and counts[bins // 2] > deviations(FALSE_ALARM / width) * noise:
            search.rows = max(source.rows - counts[bins // 2], noise)
        search.read_octaves(seen[j], search.false_cell * share / width)
    return seen


def _zoom(budget: Budget, source: Source, searches: Searches) -> Steps[None]:
    """Step 2, for as long as the allowance lasts."""
    allowance = min(ZOOMS_SHARE, budget.left / 3)
    each = (ZOOM_SIGNAL / (source.rows * budget.mu)) ** 2
    while budget.allows(source.view, 1, reserve=9):
        narrow = {j: search for j, search in searches.items() if search.unresolved}
        if each * len(narrow) > 2 * allowance:
            narrow = _required(narrow)
        if not 0 < each * len(narrow) <= 2 * allowance:
            return
        share = clamp(each * len(narrow), LEAST_SHARE / 4, allowance)
        # Each zoom is less likely to be needed than the last.
        allowance = min(allowance - share, max(allowance / 2, LEAST_SHARE))
        # Rows spread over all the bins would still show in this many.
        visible = (source.rows * budget.mu / 2) ** 2 * share / len(narrow)
        most = math.log2(clamp(_ENTRIES / len(narrow), 2**6, 2**12))
        bins = 2 ** int(clamp(math.log2(visible), 4, most))
        low, width = vector([(s.cells.low[0], s.cells.extent / bins) for s in narrow.values()]).T
        statistic = RangeHistogram(
            torch.tensor(list(narrow)), torch.ones_like(low), bins + 2, low, width
        )
        released = yield from budget.one("locate", source.view, statistic, share)
        for search, counts in zip(
            narrow.values(), released.value.reshape(-1, bins + 2), strict=True
        ):
            search.read_zoom(counts[1:-1], released.noise, search.false_cell * share / len(narrow))


def _count_outliers(
    budget: Budget,
    source: Source,
    searches: Searches,
    least: float,
    factor: float,
    counted: Source | None = None,
) -> Steps[bool]:
    """Step 3. Returns whether another round could show more, now that fewer rows are outliers.

    The rows are the `source`'s, or else `counted` and scaled to its number.
    """
    flat = sum(not search.spread for search in searches.values())
    share = budget.left * max(factor * OUTLIER_SHARE * math.sqrt(flat / len(searches)), least)
    origin, near = vector([search.origin_and_near() for search in searches.values()]).T
    bins, part = next(iter(searches.values())).bins, share / len(searches)
    statistic = OutlierHistogram(torch.tensor(list(searches)), bins, origin, near)
    released = yield from budget.one("locate", (counted or source).view, statistic, share)
    rate = source.rows / (counted or source).rows
    histograms = zip(searches.values(), released.value.reshape(-1, bins) * rate, strict=True)
    found = [
        s.outliers(counts, released.noise * rate, s.false_cell * part) for s, counts in histograms
    ]
    # A row with k outliers added sqrt(k) in all, which tells by how much the counts fall short.
    mean_root = sum(cells.mass for cells in found) / source.rows
    for search, cells in zip(searches.values(), found, strict=True):
        search.add(cells.times(math.hypot(1, mean_root)))
    return mean_root > CROWDED and not all(search.spread for search in searches.values())
