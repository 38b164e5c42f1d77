"""The search for one column: what the releases so far say of it, and where to look next."""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchdpreg.algorithms.locate.cells import (
    FALSE_ALARM,
    SURE,
    Cells,
    deviations,
    fullest_run,
    likely_between,
    octave_cells,
    octaves,
)
from torchdpreg.algorithms.locate.column import NOT_FOUND, Column, column_of, has_spread
from torchdpreg.algorithms.protocol import clamp

# Relative width under which float64 cannot tell a cell from one value.
RESOLUTION = 2.0**-46
# Where magnitudes usually lie. Elsewhere a bin needs a little more to be believed.
USUAL = (2.0**-6, 2.0**14)


@dataclass(frozen=True)
class Histogram:
    """One column's noisy counts by octave, about an `origin` and beyond `near`."""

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

    def cells(self, chances: np.ndarray) -> Cells:
        """The believable cells."""
        return octave_cells(self.counts, self.noise, chances, self.origin, self.near)


@dataclass
class Search:
    """A column's cells, and the rows in which it is not missing."""

    cells: Cells
    rows: float
    # Its last histograms of all rows and of strays.
    looked: Histogram
    strayed: Histogram | None = None
    # The zooms in a row that found it narrow.
    depth: int = 0
    # The cells for which `spread` was last worked out, and the answer. It is asked very often.
    _judged: tuple[Cells, bool] | None = None

    @staticmethod
    def of(looked: Histogram, rows: float, chance: float, gaps: bool = False) -> "Search":
        """Read an `OctaveHistogram`, with this `chance` of a false cell."""
        counts, noise = looked.counts, looked.noise
        zeros, missing = counts.reshape(2, -1)[:, 0]
        if gaps and missing > deviations(chance) * noise:
            rows = max(rows - missing, noise)
        cells = looked.cells(chance * likely_between(*USUAL, len(counts)))
        # Rows that no cell explains make zeros more likely.
        if zeros > deviations(chance if cells.mass > rows / 2 else FALSE_ALARM) * noise:
            cells += Cells(*np.array([0.0, 0.0, zeros, noise])[:, None])
        return Search(cells, rows, looked)

    @property
    def explained(self) -> bool:
        """Whether the cells hold most of the rows."""
        return self.cells.mass > 2 / 3 * self.rows

    @property
    def spread(self) -> bool:
        """Whether the rows surely differ."""
        if self._judged is None or self._judged[0] is not self.cells:
            self._judged = (
                self.cells,
                len(self.cells) > 1 and has_spread(self.cells.without_codes()),
            )
        return self._judged[1]

    @property
    def blurred(self) -> bool:
        """Whether one cell holds the rows, and hides whether they differ."""
        if not self.explained or self.spread:
            return False
        home = self.home()
        return bool(home.extent > RESOLUTION * abs(home.low[0]))

    def home(self) -> Cells:
        """The cells that are surely filled."""
        return self.cells.without_codes() if self.spread else self.cells[[self.cells.top]]

    def narrow(self, counts: np.ndarray, noise: float, chance: float) -> None:
        """Take in a zoom. One value would have filled one bin; if none is so full, it is spread."""
        home, run = self.home(), fullest_run(counts, noise, chance)
        if run is None and self.depth:  # Coarser bins may still show the rows.
            self.depth = 0
            return
        run, width = run or slice(0, len(counts)), home.extent / len(counts)
        low, high = (home.low[0] + width * place for place in (run.start, run.stop))
        several = run.stop - run.start > 1 and counts[run].max() < home.mass - (SURE - 1) * noise
        self.cells = Cells.even(low, high, 1 + several, self.cells.mass)
        self.depth += 1

    def origin_and_near(self) -> tuple[float, float]:
        """The commonest place, and the distance from it within which nothing is new."""
        if not len(self.cells):
            return 0.0, 0.0
        home = self.home()
        origin = float(home.middles[home.top])
        return origin, float(max(home.high.max() - origin, origin - home.low.min()))

    def strays(self, seen: Histogram, chance: float) -> Cells:
        """The cells in a histogram of strays: just past a spread, or anywhere about one value."""
        bins, near = len(seen.counts), seen.near
        if self.spread and near:  # A false cell there only makes the scale a little cautious.
            return seen.cells(FALSE_ALARM * likely_between(near, near, bins))
        places = (near, max(near, 16 * abs(seen.origin))) if near else USUAL
        # Half of all second values are those of indicators.
        return seen.cells(chance * (likely_between(*places, bins) + (octaves(bins) == 0)) / 2)

    def add(self, strays: Cells) -> None:
        """Take in rows that lie outside the home cells."""
        if len(self.cells) and len(strays):
            home = self.home()
            # They passed the test that their place called for, and need not pass another.
            strays = replace(
                strays, noise=np.minimum(strays.noise, strays.count.max() / (SURE + 1))
            )
            # The rows that do not stray are at home, as far as its own count allows.
            most = self.cells.mass + 2 * self.looked.noise
            strays += home.times(clamp(self.rows - strays.mass, self.rows / 50, most) / home.mass)
        if len(strays):
            self.cells = strays

    def column(self, rows: float, needed: bool) -> Column:
        """What was found, in a table of this many rows. A `needed` column may rest on less."""
        enough = self.spread and self.cells.mass > self.rows / 2
        enough |= needed and len(self.cells) > 0 and self.cells.extent > 0
        if not (self.explained or enough):
            return Column(problem=NOT_FOUND)
        return column_of(self.cells, self.rows / rows)
