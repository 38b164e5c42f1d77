"""A column's distribution, as far as histograms show it: intervals, and the rows in each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

# Cells that hold under this part of the rows, beyond a gap of this many times the others'
# extent, are codes or typos. They set no scale, and their rows are fenced out.
RARE, GAP = 0.03, 32.0


@dataclass(frozen=True)
class Cells:
    """Intervals in ascending order, and the rows in each. One of no width is an exact value."""

    low: np.ndarray
    high: np.ndarray
    count: np.ndarray

    @staticmethod
    def even(low: float, high: float, parts: int, rows: float) -> "Cells":
        """Equal cells from `low` to `high`, which share the `rows`."""
        edges = np.linspace(low, high, parts + 1)
        return Cells(edges[:-1], edges[1:], np.full(parts, rows / parts))

    def __len__(self) -> int:
        return len(self.count)

    def __getitem__(self, index: np.ndarray | slice | list[int]) -> "Cells":
        return Cells(self.low[index], self.high[index], self.count[index])

    def __add__(self, other: "Cells") -> "Cells":
        ours, theirs = ((c.low, c.high, c.count) for c in (self, other))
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
        return Cells(self.low, self.high, self.count * factor)

    def mean_and_deviation(self) -> tuple[float, float]:
        """The rows' mean and standard deviation, were they spread evenly in each cell."""
        weights, unit, middles = self.count / self.mass, self.extent or 1.0, self.middles
        mean = middles[0] + weights @ (middles - middles[0])
        squares = ((middles - mean) / unit) ** 2 + ((self.high - self.low) / unit) ** 2 / 12
        return float(mean), float(np.sqrt(weights @ squares) * unit)

    def quantile(self, part: float) -> float:
        """The value that this `part` of the rows lie under, were they spread evenly in a cell."""
        through = np.cumsum(self.count)
        middle = min(int(np.searchsorted(through, self.mass * part)), len(self) - 1)
        beyond = (through[middle] - self.mass * part) / self.count[middle]
        return float(self.high[middle] - beyond * (self.high[middle] - self.low[middle]))

    def without_codes(self) -> "Cells":
        """The cells that no wide gap cuts off from the bulk of the rows."""
        if len(self) < 2:
            return self
        first, last = np.searchsorted(np.cumsum(self.count) / self.mass, [RARE, 1 - RARE])
        if first == last:  # A column that is mostly one value has no extent to judge a gap by.
            return self
        while True:
            reach = GAP * (self.high[last] - self.low[first])
            near = (self.high >= self.low[first] - reach) & (self.low <= self.high[last] + reach)
            wider = np.flatnonzero(near)[[0, -1]]
            if (first, last) == tuple(wider):
                return self[first : last + 1]
            first, last = wider
