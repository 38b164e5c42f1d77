"""Reading a column's centre and scale off noisy histograms."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_dilation, binary_propagation

# Thresholds, in standard deviations of the noise. A false bin far from the data sets a wild
# scale, so the less likely a place is beforehand, the more it needs.
USUAL_PLACE, ANY_PLACE = 4.3, 5.8
OTHER_SIGN, INDICATOR, ZERO, NEIGHBOUR = 3.2, 3.0, 2.5, 1.8
# Most columns have magnitudes within 2^-24 and 2^24.
USUAL_OCTAVES = 24
# Cells that hold under this part of the rows, beyond a gap of this many times the others'
# extent, are codes or typos. They set no scale, and their rows are fenced out.
RARE, GAP = 0.02, 32.0
# The fence never comes closer than this many scales.
LEAST_FENCE = 1000.0


@dataclass(frozen=True)
class Cells:
    """Intervals in ascending order, the rows in each, and the noise of each count.

    An interval of no width is an exact value.
    """

    low: np.ndarray
    high: np.ndarray
    count: np.ndarray
    noise: np.ndarray

    def __getitem__(self, index: np.ndarray | slice) -> "Cells":
        return Cells(self.low[index], self.high[index], self.count[index], self.noise[index])

    def __add__(self, other: "Cells") -> "Cells":
        joined = Cells(*map(np.append, vars(self).values(), vars(other).values()))
        return joined[np.lexsort((joined.high, joined.low))]

    @property
    def mass(self) -> float:
        """The rows in all the cells."""
        return float(self.count.sum())

    @property
    def extent(self) -> float:
        """The distance from the lowest edge to the highest."""
        return float(self.high.max() - self.low.min())

    def centre_and_scale(self) -> tuple[float, float]:
        """The mean and standard deviation, were the rows spread evenly in each cell."""
        weights, unit = self.count / self.mass, self.extent or 1.0
        middles = self.low / 2 + self.high / 2
        centre = middles[0] + weights @ (middles - middles[0])
        squares = ((middles - centre) / unit) ** 2 + ((self.high - self.low) / unit) ** 2 / 12
        return float(centre), float(np.sqrt(weights @ squares) * unit)

    def without_codes(self) -> "Cells":
        """The cells that no wide gap cuts off from the bulk of the rows."""
        through = np.cumsum(self.count) / self.mass
        first, last = np.searchsorted(through, [RARE, 1 - RARE])
        if self.high[last] == self.low[first]:
            return self
        while True:
            reach = GAP * (self.high[last] - self.low[first])
            near = (self.high >= self.low[first] - reach) & (self.low <= self.high[last] + reach)
            wider = np.flatnonzero(near)[[0, -1]]
            if (first, last) == tuple(wider):
                return self[first : last + 1]
            first, last = wider

    def blurred(self) -> np.ndarray | None:
        """The one or two touching cells that hide the column's spread, as a mask, if any do."""
        sizes = np.where(self.high > self.low, self.count, 0.0)
        top = int(np.argmax(sizes))
        touching = np.flatnonzero((self.low == self.high[top]) | (self.high == self.low[top]))
        mask = np.arange(len(sizes)) == top
        if sizes[touching].any():
            mask[touching[np.argmax(sizes[touching])]] = True
        if sizes[mask].sum() < 0.8 * self.mass:
            return None
        heavy, others = self[mask], self[~mask].certain()
        distances = np.maximum(heavy.low[0] - others.high, others.low - heavy.high[-1])
        seen = others.count @ (distances / heavy.extent + 0.1) ** 2 / self.mass
        return mask if seen < 1 / 200 else None

    def certain(self) -> "Cells":
        """The cells that noise cannot explain."""
        return self[self.count > USUAL_PLACE * self.noise]


def _window_sums(scores: np.ndarray, width: int) -> np.ndarray:
    """Standard scores of each run of `width` bins, along the last axis."""
    sums = np.cumsum(scores, axis=-1)
    sums[..., width:] = sums[..., width:] - sums[..., :-width]
    runs: np.ndarray = sums[..., width - 1 :] / np.sqrt(width)
    return runs


def _grow(seeds: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The seeds, and the runs of likely bins that touch them."""
    grown: np.ndarray = binary_propagation(seeds, mask=seeds | (scores > NEIGHBOUR))
    return grown


def _best_window(scores: np.ndarray, needed: np.ndarray) -> np.ndarray:
    """The run of octaves, of one sign or both, that most exceeds the score it needs."""
    seeds, best = np.zeros(scores.shape, dtype=bool), 0.0
    series = np.vstack([scores, scores.sum(axis=0) / np.sqrt(2)])
    for width in (1, 2, 4):
        excess = _window_sums(series, width) - needed[width - 1 :]
        sign, start = np.unravel_index(np.argmax(excess), excess.shape)
        if excess[sign, start] > best:
            best = excess[sign, start]
            seeds[:] = False
            seeds[slice(None) if sign == 2 else sign, start : start + width] = True
    return seeds


def magnitude_cells(counts: np.ndarray, noise: float) -> Cells:
    """The believable bins of one column of a `MagnitudeHistogram`."""
    halves = counts.reshape(2, -1)
    reach = halves.shape[1] // 2
    exponents = np.arange(1 - reach, reach - 1)
    scores = halves[:, 1:-1] / noise
    (zeros, ones), unit = halves[:, 0] / noise, reach - 1
    needed = np.where(np.abs(exponents) <= USUAL_OCTAVES, USUAL_PLACE, ANY_PLACE)
    if zeros > USUAL_PLACE:  # The zeros may be all there is, so a lone bin is less likely real.
        needed = needed + 0.5
    seeds = _best_window(scores, needed) | (scores > ANY_PLACE)
    has_ones = ones > (INDICATOR if zeros > USUAL_PLACE else USUAL_PLACE)
    if has_ones:  # Small whole numbers come together.
        seeds[0, unit + 1] |= scores[0, unit + 1] > INDICATOR
    seeds |= binary_dilation(seeds.any(axis=0), iterations=2) & (scores > OTHER_SIGN)
    found = np.array([_grow(*sign) for sign in zip(seeds, scores, strict=True)]) & (scores > 0)
    has_ones |= found[0, unit : unit + 2].any() and ones > ZERO
    has_zeros = zeros > (ZERO if has_ones else OTHER_SIGN if found.any() else USUAL_PLACE)
    # Nearly all ones, under heavy noise, is an indicator more often than a constant.
    has_zeros |= has_ones and not found.any() and ones < 50 and zeros > 0.7

    signs, octaves = np.nonzero(found)
    edges = np.ldexp(1.0, exponents[octaves]) * (1 - 2 * signs)
    exact = np.flatnonzero([has_zeros, has_ones])
    spans = Cells(
        np.minimum(edges, 2 * edges),
        np.maximum(edges, 2 * edges),
        scores[found] * noise,
        np.full(len(edges), noise),
    )
    return spans + Cells(exact * 1.0, exact * 1.0, halves[exact, 0], np.full(len(exact), noise))


def range_cells(counts: np.ndarray, noise: float, heavy: Cells) -> Cells | None:
    """The believable inner bins of a `RangeHistogram` over `heavy`, merged until they show.

    None means that the rows are spread too evenly to say more than `heavy` does.
    """
    while len(counts) >= 4:
        scores = counts / noise
        found = np.flatnonzero(_grow(scores > np.sqrt(2 * np.log(len(counts))) + 1.5, scores))
        if counts[found].sum() > 0.75 * heavy.mass:
            edges = heavy.low[0] + heavy.extent / len(counts) * np.arange(len(counts) + 1)
            return Cells(edges[found], edges[found + 1], counts[found], np.full(len(found), noise))
        counts, noise = counts.reshape(-1, 2).sum(axis=1), noise * np.sqrt(2)
    return None
