"""Find each column's centre and scale, with no bound on either.

1. Count each column's values by octave. That finds where most of its rows lie.
2. Zoom into the columns that fill only one cell, until they spread or prove to be one value.
3. Count the rows that stray from what is known, by their distance from it. That finds rare values
   and long tails alike, wherever the origin is. Few rows stray, so it takes little noise.
"""

import math
from collections.abc import Mapping

import torch

from torchdpreg.algorithms.locate.cells import FALSE_ALARM, SURE
from torchdpreg.algorithms.locate.column import Column, indicator
from torchdpreg.algorithms.locate.search import Histogram, Search
from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.algorithms.survey.count import Source
from torchdpreg.statistics.histograms import OctaveHistogram, RangeHistogram, StrayHistogram

# The first look's share is this many times sqrt(columns) / (rows * mu), and at most the second.
FIRST_COST, MOST_SHARE = 5.5, 0.2
# No look takes less: even a large table has thin tails to show.
LEAST_SHARE = 0.01
# A zoom aims for counts of this many noise deviations, and all zooms take at most this share.
ZOOM_SIGNAL, ZOOMS_SHARE = 11.0, 0.15
# The part of the budget left that a look for strays takes when every column needs it.
STRAY_SHARE = 0.17
# A second one is made if a row had this many strays, which then hid the rarer ones.
CROWDED = 0.2
# A histogram has octaves to 1e144 each way, or to 1e38 once it would pass this many entries.
_MOST_BINS, _LEAST_BINS, _ENTRIES = 1920, 512, 2**18

Searches = dict[int, Search]


def locate(
    budget: Budget, source: Source, problem: Problem, wanted: list[int]
) -> Steps[dict[int, Column]]:
    """Locate the `wanted` columns, which are numbered features first."""
    columns = {j: indicator(problem.rates[j]) for j in wanted if j in problem.rates}
    unknown = [j for j in wanted if j not in columns]
    if not unknown:
        return columns
    cost = FIRST_COST * math.sqrt(len(unknown)) / (source.rows * budget.mu)
    share = clamp(cost, LEAST_SHARE, MOST_SHARE) * budget.left
    searches = yield from _look(budget, source, problem, dict.fromkeys(unknown), share)
    for j in problem.indicators & searches.keys():
        cells = searches.pop(j).cells
        columns[j] = indicator(cells.mean_and_deviation()[0] if len(cells) else 0.5)
    # Fewer columns mean less noise, so a second look at those still lost can find them. A third
    # is for the targets alone.
    for first in (0, problem.features):
        lost = {j: s.looked for j, s in searches.items() if j >= first and not s.explained}
        if lost:
            part = max(len(lost) / len(unknown), 1 / 4 if first else 0) ** 0.5
            searches |= yield from _look(budget, source, problem, lost, share * part * budget.left)
    yield from _zoom(budget, source, searches, problem.features)
    rounds = 2 - source.is_dear(len(searches)) if searches else 0
    for _ in range(budget.allows(source.view, rounds, reserve=7)):
        if not (yield from _find_strays(budget, source, searches, share / 3, problem.thrift)):
            break
    flat = {j: s for j, s in searches.items() if j >= problem.features and not s.spread}
    if flat and len(flat) < len(searches):  # Alone, a target's strays are not crowded out.
        yield from _find_strays(budget, source, flat, 0.0, 1.0)
    return columns | {j: s.column(source.rows, j >= problem.features) for j, s in searches.items()}


def _look(
    budget: Budget,
    source: Source,
    problem: Problem,
    earlier: Mapping[int, Histogram | None],
    share: float,
) -> Steps[Searches]:
    """Step 1, for the columns in `earlier`. A target counts double: without it there is no fit."""
    bins = int(clamp(_ENTRIES // (problem.features + 1), _LEAST_BINS, _MOST_BINS)) // 4 * 4
    weights = vector([math.sqrt(2) if j >= problem.features else 1.0 for j in earlier])
    statistic = OctaveHistogram(torch.tensor(list(earlier)), weights, bins)
    released = yield from budget.one("locate", source.view, statistic, share)
    searches = {}
    for j, counts, weight in zip(
        earlier, released.value.reshape(-1, bins), weights.tolist(), strict=True
    ):
        looked = Histogram(counts / weight, released.noise / weight).joined(earlier[j])
        searches[j] = Search.of(
            looked, source.rows, FALSE_ALARM / len(earlier), problem.keep_missing
        )
    return searches


def _zoom(budget: Budget, source: Source, searches: Searches, features: int) -> Steps[None]:
    """Step 2, for as long as the allowance lasts."""
    allowance = min(ZOOMS_SHARE, budget.left / 3)
    each = (ZOOM_SIGNAL / (source.rows * budget.mu)) ** 2
    while budget.allows(source.view, 1, reserve=9):
        blurred = {j: search.home() for j, search in searches.items() if search.blurred}
        if each * len(blurred) > 2 * allowance:
            blurred = {j: cells for j, cells in blurred.items() if j >= features}
        if not blurred or each * len(blurred) > 2 * allowance:
            return
        share = clamp(each * len(blurred), LEAST_SHARE / 4, allowance)
        # Each zoom is less likely to be needed than the last.
        allowance = min(allowance - share, max(allowance / 2, LEAST_SHARE))
        # Rows spread over all the bins would still show in this many. A column that stays narrow
        # is likely to be much narrower still, and is split finer.
        visible = (source.rows * budget.mu / SURE) ** 2 * share / len(blurred)
        depth = min(searches[j].depth for j in blurred)
        most = math.log2(clamp(_ENTRIES / len(blurred), 2**6, 2**12))
        bins = 2 ** int(clamp(math.log2(visible) + 2 + 2 * depth, 4, most))
        statistic = RangeHistogram(
            torch.tensor(list(blurred)),
            vector([1.0] * len(blurred)),
            bins + 2,
            low=vector([cells.low[0] for cells in blurred.values()]),
            width=vector([cells.extent / bins for cells in blurred.values()]),
        )
        released = yield from budget.one("locate", source.view, statistic, share)
        for j, counts in zip(blurred, released.value.reshape(-1, bins + 2), strict=True):
            searches[j].narrow(counts[1:-1], released.noise, FALSE_ALARM / len(blurred))


def _find_strays(
    budget: Budget, source: Source, searches: Searches, least: float, thrift: float
) -> Steps[bool]:
    """Step 3. Returns whether another look could show more, now that fewer rows stray."""
    needy = sum(not search.spread for search in searches.values())
    share = max(thrift * STRAY_SHARE * budget.left * math.sqrt(needy / len(searches)), least)
    places = {j: search.origin_and_near() for j, search in searches.items()}
    origin, near = vector(list(places.values())).T
    bins = len(next(iter(searches.values())).looked.counts)
    statistic = StrayHistogram(torch.tensor(list(searches)), near * 0 + 1, bins, origin, near)
    released = yield from budget.one("locate", source.view, statistic, share)
    found = {}
    for (j, search), counts in zip(searches.items(), released.value.reshape(-1, bins), strict=True):
        search.strayed = Histogram(counts, released.noise, *places[j]).joined(search.strayed)
        found[j] = search.strays(search.strayed, FALSE_ALARM / max(needy, 1))
    # A row with k strays added sqrt(k) in all, which tells by how much the counts fall short.
    mean_root = sum(cells.mass for cells in found.values()) / source.rows
    for j, cells in found.items():
        searches[j].add(cells.times(math.hypot(1, mean_root)))
    return mean_root > CROWDED and not all(search.spread for search in searches.values())
