"""Find each column's centre and scale, with no bound on either."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import torch

from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.migration.v1.cells import GAP, LEAST_FENCE, Cells, magnitude_cells, range_cells
from torchdpreg.migration.v1.count import Source
from torchdpreg.migration.v1.statistics import MagnitudeHistogram, SparseMagnitudeHistogram
from torchdpreg.statistics.histograms import RangeHistogram

# The first histogram's share is this many times sqrt(columns) / (rows * mu), within these limits.
FIRST_COST, FIRST_SHARES = 6.0, (0.015, 0.26)
# The target's bins count this much more than a feature's: without it there is no fit.
TARGET_WEIGHT = 1.4
# A column is found once its cells hold this part of the rows.
FOUND = 0.45
# A second look at the columns not yet found may cost this many times the first, up to a share.
RETRY_COST, MOST_RETRY = 0.6, 0.08
# And so may a look at the columns that showed only zeros.
SPARSE_COST = 0.4
# A zoom aims for counts of this many noise deviations, costs at least this share, and all zooms
# together cost at most this share.
ZOOM_SIGNAL, LEAST_ZOOM_SHARE, ALL_ZOOMS_SHARE = 13.0, 0.002, 0.12
MOST_ZOOMS = 16
# While it costs under this share, a zoom aims for this many deviations, to see thin tails too.
AMPLE_SHARE, AMPLE_SIGNAL = 0.015, 50.0
# Two cells are lopsided when one holds this part of their rows.
LOPSIDED = 0.78
# Noise deviations at which the rows on one side of a zoom are believed, and at which they are
# believed to have been inside the earlier zooms.
TOGETHER, INSIDE = 3.5, 3.0
# Relative spread under which float64 cannot tell a column from a constant.
RESOLUTION = 2.0**-46
# From this width on, similar columns share one scale, and the histograms span fewer octaves
# (1e38 each way, not 1e144) to stay small.
WIDE, OCTAVES, WIDE_OCTAVES = 128, 480, 128

NOT_FOUND = "too few rows for this budget to find its scale"
CONSTANT = "constant, or it differs in too few rows for this budget"


@dataclass
class Column:
    """Where a column lies. With a `problem` it has no usable scale."""

    centre: float = 0.0
    scale: float = 1.0
    fence: float = math.inf
    problem: str | None = None
    # For a column that is mostly one value: the part of the rows that hold another.
    rarity: float = 1.0
    has_codes: bool = False
    pooled: bool = False


class _Search:
    """What the releases so far say of one column."""

    def __init__(self, bins: int, rows: float) -> None:
        self.rows = rows
        self.counts, self.precision = np.zeros(bins), 0.0
        self.zooms, self.settled = 0, False
        # Below and above: each zoom's edge, and the rows beyond it that no cell explains.
        self.sides: tuple[list[tuple[float, float]], ...] = ([], [])

    def observe(self, counts: np.ndarray, noise: float) -> None:
        total = self.precision + noise**-2
        self.counts += (counts - self.counts) * noise**-2 / total
        self.precision = total
        self.cells = magnitude_cells(self.counts, total**-0.5)

    @property
    def found(self) -> bool:
        return self.cells.mass > FOUND * self.rows

    @property
    def all_zero(self) -> bool:
        return self.found and not (self.cells.low.any() or self.cells.high.any())

    @property
    def spread(self) -> bool:
        return self.found and self.cells.extent > 0

    def heavy(self) -> Cells | None:
        """The cells to zoom into, if they hide the column's spread."""
        if self.settled or not self.spread:
            return None
        body = self.cells.without_codes()
        mask = body.blurred()
        return None if mask is None else body[mask]

    def refine(self, heavy: Cells, counts: np.ndarray, noise: float) -> None:
        finer = range_cells(counts[1:-1], noise, heavy)
        if finer is None:
            self.settled = True
            return
        edges = (heavy.low[0], heavy.high[-1])
        outside = (self.cells[self.cells.high <= edges[0]], self.cells[self.cells.low >= edges[1]])
        for side, count in enumerate(counts[[0, -1]]):
            known = outside[side].certain()
            finer += known
            rest = count - known.mass
            # Rows that no bin showed alone may show together, and then they set the scale. They
            # lie within the last zoom that did not have them outside it.
            if rest > TOGETHER * math.hypot(noise, *known.noise):
                earlier = self.sides[side] or [(edges[side] + (2 * side - 1) * heavy.extent, 0.0)]
                end = _last_edge_around(earlier, rest, noise)
                finer += Cells(*np.array([*sorted((end, edges[side])), rest, 0.0])[:, None])
            self.sides[side].append((edges[side], rest))
        self.cells, self.zooms = finer, self.zooms + 1

    def column(self) -> Column:
        if not self.found:
            return Column(problem=NOT_FOUND)
        cells, heavy = self.cells.without_codes(), self.heavy()
        if (
            heavy is not None and self.zooms > 1 and heavy.count.max() > LOPSIDED * heavy.mass
        ):  # Zooming never found a spread: one exact value.
            value = heavy.low[[np.argmax(heavy.count)]]
            others = self.cells[~np.isin(self.cells.low, heavy.low)].certain()
            cells = Cells(value, value, np.array([heavy.mass]), heavy.noise[:1]) + others
        centre, scale = cells.centre_and_scale()
        if scale == 0:
            return Column(centre, abs(centre) or 1.0, problem=CONSTANT)
        exact = cells.count[cells.low == cells.high]
        return Column(
            centre,
            scale,
            fence=max(LEAST_FENCE * scale, GAP * cells.extent),
            rarity=1 - exact.max(initial=0.0) / cells.mass,
            has_codes=cells.extent < self.cells.extent / 2,
        )


def _last_edge_around(zooms: list[tuple[float, float]], rows: float, noise: float) -> float:
    """The edge of the last zoom that surely had these `rows` inside it, or else of the first.

    Too near an edge would give a tiny scale to a column that is mostly one value.
    """
    for count in range(len(zooms), 1, -1):
        edge, beyond = zooms[count - 1]
        usual = sum(outside for _, outside in zooms[:count]) / count
        if beyond < rows / 2 and rows - usual > INSIDE * noise * math.sqrt(1 + 1 / count):
            return edge
    return zooms[0][0]


def locate(
    budget: Budget, source: Source, features: int, targets: int, indicators: Collection[int]
) -> Steps[list[Column]]:
    """Locate the features, then the targets. `indicators` are known to be 0 or 1."""
    columns = [Column(0.5, 0.5) for _ in range(features + targets)]
    unknown = [j for j in range(features + targets) if j not in indicators]
    if not unknown:
        return columns
    bins = 4 * (WIDE_OCTAVES if len(columns) >= WIDE else OCTAVES)
    searches = {j: _Search(bins, source.rows) for j in unknown}

    def look(chosen: list[int], share: float) -> Steps[None]:
        weights = vector([TARGET_WEIGHT if j >= features else 1.0 for j in chosen])
        statistic = MagnitudeHistogram(torch.tensor(chosen), weights, bins)
        released = yield from budget.one("locate", source.view, statistic, share)
        rows = zip(chosen, released.value.reshape(-1, bins), weights.tolist(), strict=True)
        for j, counts, weight in rows:
            searches[j].observe(counts / weight, released.noise / weight)

    share = clamp(FIRST_COST * math.sqrt(len(unknown)) / (source.rows * budget.mu), *FIRST_SHARES)
    yield from look(unknown, share)
    zeros = [j for j in unknown if searches[j].all_zero and features < WIDE]
    if zeros and share < FIRST_SHARES[1] and budget.allows(source.view, 1, reserve=11):
        ones = vector([1.0] * len(zeros))
        sparse = SparseMagnitudeHistogram(
            torch.tensor(zeros), ones, bins, 1 + int(math.sqrt(len(zeros)) / 3)
        )
        released = yield from budget.one("locate", source.view, sparse, SPARSE_COST * share)
        for j, counts in zip(zeros, released.value.reshape(-1, bins), strict=True):
            searches[j].observe(np.append(searches[j].counts[0], counts[1:]), released.noise)
    missing = [j for j in unknown if not searches[j].found]
    # Fewer columns mean less noise; a second look must at least double the precision.
    if missing and len(missing) < 0.6 * len(unknown) and budget.allows(source.view, 1, 10):
        yield from look(missing, min(RETRY_COST * share, MOST_RETRY))
    lost = [j for j in unknown if j >= features and not searches[j].found]
    if lost:
        yield from look(lost, budget.left / 2)
    yield from _zoom(budget, source, searches)
    for j, search in searches.items():
        columns[j] = search.column()
    _pool(columns, {j: search for j, search in searches.items() if j < features}, source.rows)
    return columns


def _zoom(budget: Budget, source: Source, searches: dict[int, _Search]) -> Steps[None]:
    """Split the cells of the columns that fill only one or two, until their spread shows."""
    allowance = min(ALL_ZOOMS_SHARE, budget.left / 3)
    strength = source.rows * budget.mu
    for zoom in range(budget.allows(source.view, MOST_ZOOMS, reserve=8)):
        blurred = {j: heavy for j, search in searches.items() if (heavy := search.heavy())}
        blurred = {j: h for j, h in blurred.items() if h.extent > RESOLUTION * abs(h.low[0])}
        if len(blurred) * (ZOOM_SIGNAL / strength) ** 2 > 0.01:
            # When a zoom is dear, trust two well-filled cells to show the spread.
            blurred = {j: h for j, h in blurred.items() if h.count.max() > LOPSIDED * h.mass}
        share = max(len(blurred) * (ZOOM_SIGNAL / strength) ** 2, LEAST_ZOOM_SHARE)
        share = max(
            share, min(len(blurred) * (AMPLE_SIGNAL / strength) ** 2, AMPLE_SHARE, allowance / 4)
        )
        if not blurred or share > 1.5 * allowance:
            return
        share = min(share, allowance)
        allowance -= share
        signal = strength * math.sqrt(share / len(blurred))
        # A column that stays narrow is likely to be much narrower still, so split it finer.
        bins = 2 ** int(
            clamp(math.log2(signal) - 1 + min(zoom, 4), 4, 8 if len(blurred) > WIDE else 12)
        )
        statistic = RangeHistogram(
            torch.tensor(list(blurred)),
            vector([1.0] * len(blurred)),
            bins + 2,
            low=vector([heavy.low[0] for heavy in blurred.values()]),
            width=vector([heavy.extent / bins for heavy in blurred.values()]),
        )
        released = yield from budget.one("locate", source.view, statistic, share)
        for (j, heavy), counts in zip(
            blurred.items(), released.value.reshape(-1, bins + 2), strict=True
        ):
            searches[j].refine(heavy, counts, released.noise)


def _pool(columns: list[Column], searches: dict[int, _Search], rows: float) -> None:
    """Give one scale to the many similar columns of an embedding or an image.

    Their mean histogram is far less noisy than any one's, and their own relative scales say more
    about where the signal lies than equal scales would.
    """
    unfound = sum(not search.found for search in searches.values())
    if len(searches) < WIDE and unfound < max(8, len(searches) / 2):
        return
    scales = [columns[j].scale for j in searches if columns[j].problem is None]
    usual = float(np.median(scales)) if scales else math.nan

    def apart(column: Column) -> bool:
        if column.problem is not None:
            return column.centre != 0
        return column.scale > 16 * usual or (column.scale < usual / 128 and column.rarity > 0.5)

    alike = [j for j in searches if not apart(columns[j])]
    if len(alike) < 0.8 * len(searches):
        return
    noise = math.sqrt(sum(1 / searches[j].precision for j in alike)) / len(alike)
    cells = magnitude_cells(np.mean([searches[j].counts for j in alike], axis=0), noise)
    if cells.mass < 0.7 * rows or cells.extent == 0:
        return
    centre, scale = cells.without_codes().centre_and_scale()
    if len(scales) > len(alike) / 2:
        scale = min(scale, 1.5 * usual)
    elif scale > 16 * _median_magnitude(cells):
        return  # The columns are of mixed sizes, and which has which is unknown.
    for j in alike:
        own = centre if columns[j].problem == NOT_FOUND else columns[j].centre
        columns[j] = Column(own, scale, LEAST_FENCE * scale, pooled=True)


def _median_magnitude(cells: Cells) -> float:
    sizes = np.maximum(np.abs(cells.low), np.abs(cells.high))
    order = np.argsort(sizes)[np.count_nonzero(sizes == 0) :]
    through = np.cumsum(cells.count[order])
    return float(sizes[order][np.searchsorted(through, through[-1] / 2)])
