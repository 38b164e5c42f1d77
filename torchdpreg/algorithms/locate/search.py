"""The search for one column: what each release says of it, and where to look next.

Each method that reads a release is given the `chance` that its tests may pass on noise alone.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from torchdpreg.algorithms.locate import significance as tests
from torchdpreg.algorithms.locate.column import CONSTANT, NOT_FOUND, Column, column_of
from torchdpreg.algorithms.locate.density import Cells
from torchdpreg.algorithms.locate.significance import deviations, exponents, prior

# Relative width under which float64 cannot tell a cell from one value.
RESOLUTION = 2.0**-46
# A required column known to lie within this part of its size is taken to be constant, and so is any
# other within the second.
RESOLVED, UNRESOLVED = 1e-9, 0.02
# Where magnitudes usually lie. Elsewhere a bin needs a little more to be accepted.
USUAL = (2.0**-6, 2.0**14)


@dataclass(frozen=True)
class Histogram:
    """One column's noisy counts by octave, about an origin and beyond a distance from it."""

    counts: np.ndarray
    noise: float
    origin: float = 0.0
    near: float = 0.0

    def joined(self, other: "Histogram | None") -> "Histogram":
        """The best estimate from both, if `other` counted the same bins."""
        if other is None or (other.origin, other.near) != (self.origin, self.near):
            return self
        weight = other.noise**2 / (other.noise**2 + self.noise**2)
        counts = weight * self.counts + (1 - weight) * other.counts
        return Histogram(counts, self.noise * math.sqrt(weight), self.origin, self.near)

    def cells(
        self, chance: float, weights: np.ndarray, more: np.ndarray | float = 0.0, one: float = 1.0
    ) -> Cells:
        """The accepted bins other than zero.

        Half of the `chance` of a false one goes to the octaves by their `weights`, and each may
        have `more`. The other half, times `one`, goes to an indicator's second value.
        """
        sizes = np.ldexp(1.0, exponents(len(self.counts)))
        counts = self.counts.reshape(2, -1)[:, 1:-1] * (sizes * math.sqrt(2) > self.near)
        found = tests.accepted(counts / self.noise, tests.thresholds(chance / 2 * weights + more))
        found[0] |= (sizes == 1) & (counts[0] > deviations(one * chance / 2) * self.noise)
        signs, places = np.nonzero(found)
        edges = np.maximum(np.outer([1 / math.sqrt(2), math.sqrt(2)], sizes[places]), self.near)
        low, high = np.sort(self.origin + edges * (1 - 2 * signs), axis=0)
        return Cells(low, high, counts[signs, places])[np.argsort(low)]


@dataclass
class Search:
    """A column's accepted cells. It has more than one only if a test shows that its rows differ."""

    # The rows in which it is not missing, and the bins of its histograms by octave.
    rows: float
    bins: int
    # Whether there is no fit without it, so that it gets rounds of its own when the others fail.
    required: bool = False
    cells: Cells = field(default_factory=lambda: Cells(*np.zeros((3, 0))))
    # The last count of the fullest cell alone. While there is one cell, `cells` gives it all rows.
    fullest: float = 0.0
    # Its last histograms, of all rows and of outliers.
    looked: Histogram | None = None
    outlying: Histogram | None = None

    @property
    def false_cell(self) -> float:
        """The chance of a false cell that all columns like it have together."""
        return tests.FALSE_TARGET if self.required else tests.FALSE_FEATURE

    @property
    def explained(self) -> bool:
        """Whether the cells hold most of the rows."""
        return self.cells.mass > 2 / 3 * self.rows

    @property
    def spread(self) -> bool:
        """Whether the rows surely differ."""
        return len(self.cells) > 1

    @property
    def unresolved(self) -> bool:
        """Whether one cell holds the rows, and hides whether they differ."""
        if not self.explained or self.spread:
            return False
        return bool(self.cells.extent > RESOLUTION * abs(self.cells.low[0]))

    def read_octaves(self, seen: Histogram, chance: float) -> None:
        """Take in an `OctaveHistogram`."""
        self.looked = seen = seen.joined(self.looked)
        weights, zeros = self._prior(*USUAL), Cells.even(0.0, 0.0, 1, seen.counts[0])
        cells = strict = seen.cells(chance, weights)
        if not self.required:
            cells = seen.cells(chance * tests.FEATURE_ODDS, weights)
            # The bin of one is named in advance, so the test of a difference can vouch for it.
            strict = seen.cells(chance, weights, one=tests.FEATURE_ODDS)
        # Rows that no cell explains make zeros more likely. A false zero cannot make the scale
        # greater than the values themselves.
        zero_chance = chance if cells.mass > self.rows / 2 else tests.FALSE_ALARM
        if zeros.mass > deviations(zero_chance) * seen.noise:
            cells, strict = cells + zeros, strict + zeros
        self.fullest = cells.count.max(initial=0.0)
        if len(cells) > 1 and not self._differ(
            strict if len(strict) else cells, seen.noise, chance
        ):
            top = cells[[cells.top]]
            cells = top.times(cells.mass / top.mass)
        self.cells = cells

    def _differ(self, cells: Cells, noise: float, chance: float) -> bool:
        """Whether the fullest cell surely lacks some rows. Else the scale could be far too small.

        The other cells count those rows, and so does the fullest one's shortfall.
        """
        top, others = cells.count[cells.top], len(cells) - 1
        # Each is weighted by its precision. The number of rows is about as noisy as a count.
        weight = 1 / others if others else 0.0
        both = ((cells.mass - top) * weight + (self.rows - top) / 2) / math.sqrt(weight + 1 / 2)
        second = np.sort(cells.count)[-2] if others else 0.0
        return bool(max(both, second) > deviations(chance) * noise)

    def read_zoom(self, counts: np.ndarray, noise: float, chance: float) -> None:
        """Take in equal bins of the one cell. The rows differ if no bin holds them all."""
        cell, run = self.cells, tests.fullest_run(counts, noise, chance)
        differ = counts.max() < min(self.fullest, self.rows) - deviations(chance) * noise
        if run is None and not differ:  # Noise may have hidden the one full bin.
            return
        self.fullest = counts[run].sum() if run else self.fullest
        run, width = run or slice(0, len(counts)), cell.extent / len(counts)
        low, high = (cell.low[0] + width * place for place in (run.start, run.stop))
        self.cells = Cells.even(low, high, 1 + bool(differ and run.stop - run.start > 1), cell.mass)

    def origin_and_near(self) -> tuple[float, float]:
        """The commonest place, and the distance from it beyond which a value is an outlier."""
        body = self.cells.without_codes()
        origin = float(body.middles[body.top])
        return origin, float(max(body.high.max() - origin, origin - body.low.min()))

    def outliers(self, counts: np.ndarray, noise: float, chance: float) -> Cells:
        """The cells in an `OutlierHistogram` about `origin_and_near`."""
        origin, near = self.origin_and_near()
        self.outlying = Histogram(counts, noise, origin, near).joined(self.outlying)
        weights = self._prior(*((near, max(near, 16 * abs(origin))) if near else USUAL))
        if not self.spread:
            return self.outlying.cells(chance, weights)
        # A false cell just past the others only makes the scale a little cautious.
        nearby = prior(near, near, self.bins) * (
            exponents(self.bins) < math.log2(near) + tests.NEARBY
        )
        return self.outlying.cells(chance, weights, tests.FALSE_ALARM * nearby)

    def add(self, outliers: Cells) -> None:
        """Take in outliers. The other rows are taken to lie in the known cells.

        If most rows are outliers from cells that explained few, those cells may have been false.
        """
        if len(outliers) and (self.explained or outliers.mass < self.rows / 2):
            body, inside = (
                self.cells.without_codes(),
                max(self.rows - outliers.mass, self.rows / 50),
            )
            self.cells = outliers + body.times(inside / body.mass)

    def column(self, rows: float) -> Column:
        """What was found, in a table of this many rows."""
        if not self.explained:
            return Column(problem=NOT_FOUND)
        column = column_of(self.cells, self.rows / rows)
        # A cell that was not resolved is the column's scale. Not so near the origin, where a
        # feature may be a standardised one whose few other rows lie a thousand such cells away.
        least = RESOLVED if self.required else UNRESOLVED if column.centre**2 > 2 else math.inf
        may_vary = column.problem == CONSTANT and column.deviation > least * abs(column.centre)
        if not may_vary:
            return column
        body = self.cells.without_codes()
        cells = [] if self.required else np.c_[body.low, body.high, body.count].tolist()
        return replace(column, problem=None, cells=cells)

    def _prior(self, low: float, high: float) -> np.ndarray:
        """Half of the weight goes to sizes near one, as a standardised column's are."""
        weights: np.ndarray = (prior(low, high, self.bins) + prior(1.0, 1.0, self.bins)) / 2
        return weights
