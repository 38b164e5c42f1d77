"""Reading where a column's rows lie off noisy histograms."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.ndimage import label
from scipy.special import ndtri

# The chance that noise alone shows as a cell somewhere in one release.
FALSE_ALARM = 0.01
# A bin beside a believed one is believed from this many noise deviations on.
NEIGHBOUR = 1.8
# Rows are surely there once they are this many noise deviations.
SURE = 4.0
# Cells that hold under this part of the rows, beyond a gap of this many times the others'
# extent, are codes or typos. They set no scale, and their rows are fenced out.
RARE, GAP = 0.03, 32.0
# A bin touches the next octaves, and its own of the other sign.
_TOUCHING = np.array([[0, 1, 0], [1, 1, 1], [0, 1, 0]], dtype=bool)


@dataclass(frozen=True)
class Cells:
    """Intervals in ascending order, the rows in each, and the noise of each count.

    An interval of no width is an exact value.
    """

    low: np.ndarray
    high: np.ndarray
    count: np.ndarray
    noise: np.ndarray

    @staticmethod
    def even(low: float, high: float, parts: int, rows: float) -> "Cells":
        """Equal cells from `low` to `high`, which surely hold the `rows`."""
        edges = np.linspace(low, high, parts + 1)
        return Cells(edges[:-1], edges[1:], np.full(parts, rows / parts), np.zeros(parts))

    def __len__(self) -> int:
        return len(self.count)

    def __getitem__(self, index: np.ndarray | slice | list[int]) -> "Cells":
        return Cells(self.low[index], self.high[index], self.count[index], self.noise[index])

    def __add__(self, other: "Cells") -> "Cells":
        ours, theirs = ((c.low, c.high, c.count, c.noise) for c in (self, other))
        joined = Cells(*map(np.append, ours, theirs))
        return joined[np.lexsort((joined.high, joined.low))]

    @cached_property
    def mass(self) -> float:
        """The rows in all the cells."""
        return float(self.count.sum())

    @property
    def extent(self) -> float:
        """The distance from the lowest edge to the highest."""
        return float(self.high.max() - self.low.min())

    @property
    def middles(self) -> np.ndarray:
        """The middle of each cell."""
        middles: np.ndarray = self.low / 2 + self.high / 2
        return middles

    @cached_property
    def top(self) -> int:
        """The place of the fullest cell."""
        return int(np.argmax(self.count))

    def times(self, factor: float) -> "Cells":
        """The same intervals with `factor` times the rows."""
        return Cells(self.low, self.high, self.count * factor, self.noise * factor)

    def mean_and_deviation(self) -> tuple[float, float]:
        """The rows' mean and standard deviation, were they spread evenly in each cell."""
        weights, unit, middles = self.count / self.mass, self.extent or 1.0, self.middles
        mean = middles[0] + weights @ (middles - middles[0])
        squares = ((middles - mean) / unit) ** 2 + ((self.high - self.low) / unit) ** 2 / 12
        return float(mean), float(np.sqrt(weights @ squares) * unit)

    def median(self) -> float:
        """The rows' median, were they spread evenly in each cell."""
        through = np.cumsum(self.count)
        middle = int(np.searchsorted(through, self.mass / 2))
        beyond = (through[middle] - self.mass / 2) / self.count[middle]
        return float(self.high[middle] - beyond * (self.high[middle] - self.low[middle]))

    def without_codes(self) -> "Cells":
        """The cells that no wide gap cuts off from the bulk of the rows."""
        return self._without_codes

    @cached_property
    def _without_codes(self) -> "Cells":
        first, last = np.searchsorted(np.cumsum(self.count) / self.mass, [RARE, 1 - RARE])
        if first == last:  # A column that is mostly one value has no extent to judge a gap by.
            return self
        while True:
            reach = GAP * (self.high[last] - self.low[first])
            near = (self.high >= self.low[first] - reach) & (self.low <= self.high[last] + reach)
            wider = np.flatnonzero(near)[[0, -1]]
            if (first, last) == tuple(wider):
                return self if last - first + 1 == len(self) else self[first : last + 1]
            first, last = wider


def deviations(chance: np.ndarray | float) -> np.ndarray:
    """The standard score that noise passes with this chance."""
    scores: np.ndarray = -ndtri(chance)
    return scores


def octaves(bins: int) -> np.ndarray:
    """The exponent of each inner bin in one half of an `OctaveHistogram`."""
    return np.arange(1 - bins // 4, bins // 4 - 1)


@lru_cache(maxsize=64)
def likely_between(low: float, high: float, bins: int) -> np.ndarray:
    """A chance for each octave: even from `low` to `high`, and falling slowly outside."""
    first, last = math.log2(low), math.log2(high)
    outside = np.abs(octaves(bins) - np.clip(octaves(bins), first, last))
    chances: np.ndarray = (1 + outside) ** -3
    chances /= chances.sum()
    chances.flags.writeable = False  # It is shared.
    return chances


def believed_octaves(scores: np.ndarray, needed: np.ndarray) -> np.ndarray:
    """Which bins (signs, octaves) hold rows, given the score that each octave `needed`.

    Rows too thinly spread to show in any one bin may show in a run of them, of one sign or both.
    """
    seeds: np.ndarray = scores > needed
    series, best, run = np.vstack([scores, scores.sum(axis=0) / math.sqrt(2)]), 0.0, None
    sums = series
    for width in (1, 2, 4):
        sums = sums[:, : -(width // 2)] + sums[:, width // 2 :] if width > 1 else series
        excess = sums / math.sqrt(width) - needed[: sums.shape[1]]
        sign, start = divmod(int(excess.argmax()), excess.shape[1])
        if excess[sign, start] > best:
            best = excess[sign, start]
            run = (slice(None) if sign == 2 else sign, slice(start, start + width))
    if run is not None:
        seeds[run] = True
    return _grown(seeds, scores)


def _grown(seeds: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The seeds, and the runs of likely bins that touch them."""
    if not seeds.any():
        return seeds
    runs, count = label(seeds | (scores > NEIGHBOUR), _TOUCHING)
    seeded = np.zeros(count + 1, dtype=bool)
    seeded[runs[seeds]] = True
    grown: np.ndarray = seeded[runs]
    grown &= scores > 0
    return grown


def octave_cells(
    counts: np.ndarray,
    noise: float,
    chances: np.ndarray,
    origin: float = 0.0,
    near: float = 0.0,
) -> Cells:
    """The believable inner bins of one column of an `OctaveHistogram`, as cells about `origin`.

    `chances` is the chance of a false cell that each octave is allowed.
    """
    sizes = np.ldexp(1.0, octaves(len(counts)))
    scores = counts.reshape(2, -1)[:, 1:-1] / noise * (sizes * math.sqrt(2) > near)
    # Two signs and their runs are about six tries in each octave.
    signs, places = np.nonzero(believed_octaves(scores, deviations(chances / 6)))
    edges = np.maximum(np.outer([1 / math.sqrt(2), math.sqrt(2)], sizes[places]), near)
    low, high = np.sort(origin + edges * (1 - 2 * signs), axis=0)
    cells = Cells(low, high, scores[signs, places] * noise, np.full(len(low), noise))
    return cells[np.argsort(low)]


def fullest_run(counts: np.ndarray, noise: float, chance: float) -> slice | None:
    """The run of equal bins that stands out most, if any does beyond that `chance` of noise."""
    through, best = np.append(0.0, np.cumsum(counts)), None
    most = float(deviations(chance / len(counts))) * noise
    for width in 2 ** np.arange(int(math.log2(len(counts)))):
        sums = (through[width:] - through[:-width]) / math.sqrt(width)
        if sums.max() > most:
            most, best = sums.max(), slice(int(sums.argmax()), int(sums.argmax() + width))
    return best
