"""Where each column's knots go, and what part of the rows lies at each."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from torchdpreg.algorithms.column import Column
from torchdpreg.algorithms.count import Source
from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.statistics.knots import KnotCounts

# The count's share is this many times sqrt(columns) / (rows * mu), within these limits.
COUNT_COST, COUNT_SHARES = 15.0, (0.01, 0.06)
# Knots are laid so that each expects this many noise deviations of rows, and are kept from half.
KNOT_SIGNAL = 3.0
# A column has no more knots than this, nor all columns together: more only cost time.
MOST_KNOTS, ALL_KNOTS = 32, 320
# With fewer knots than this the count is not worth its share, and all columns are straight.
LEAST_KNOTS = 4
# This part of the knots is spread evenly over the range, so that thin tails get some.
EVEN = 0.25
# A column is taken to reach at least this many deviations each way: a thin tail is seldom seen.
LEAST_REACH = 2.5
# Rows between two knots count at both. This part of the lesser count is taken to be such rows:
# evenly spread values give a sixth, and whole numbers none.
OVERLAP = 0.1
# The points that stand for one of the cells in which a column was located.
_POINTS = 64


@dataclass(frozen=True)
class Knots:
    """One column's knots, ascending, and the part of the rows at each."""

    places: np.ndarray
    masses: np.ndarray
    # Of a straight line, whose two masses cannot show it: the deviation over the range.
    deviation: float = 0.0

    def covariance(self) -> np.ndarray:
        """The covariance of the knots' hat functions over the rows."""
        steps = np.diff(np.eye(len(self.masses)), axis=0)
        if self.deviation:
            return steps.T @ steps * self.deviation**2
        overlaps = OVERLAP * np.minimum(self.masses[:-1], self.masses[1:])
        moment: np.ndarray = np.diag(self.masses) - steps.T @ (steps * overlaps[:, None])
        return moment - np.outer(self.masses, self.masses)

    def plain(self) -> list[list[float]]:
        """The knots as lists."""
        return [self.places.tolist(), self.masses.tolist(), [self.deviation]]

    @staticmethod
    def restored(plain: list[list[float]]) -> "Knots":
        """The inverse of `plain`."""
        return Knots(np.array(plain[0]), np.array(plain[1]), plain[2][0])


def place_knots(
    budget: Budget, source: Source, columns: dict[int, Column]
) -> Steps[list[list[list[float]]]]:
    """Plain knots for each of the `columns`: as many as a count of the rows can tell apart."""
    knots = {j: _line(column) for j, column in columns.items()}
    curved = [j for j, column in columns.items() if column.cells]
    unit = math.sqrt(len(curved) or 1) / (source.rows * budget.mu)
    share = min(clamp(COUNT_COST * unit, *COUNT_SHARES), budget.left / 4)
    room = (ALL_KNOTS - len(columns)) / max(len(curved), 1) + 2
    number = int(min(math.sqrt(share) / (KNOT_SIGNAL * unit), MOST_KNOTS, room))
    if curved and number >= LEAST_KNOTS and budget.allows(source.view, 1, reserve=4):
        tried = [_candidates(columns[j], number) for j in curved]
        padded = [np.pad(each.places, (0, number - len(each.places)), "edge") for each in tried]
        fill = vector([columns[j].centre for j in curved])
        statistic = KnotCounts(torch.tensor(curved), vector(np.array(padded)), fill)
        released = yield from budget.one("knots", source.view, statistic, share)
        for j, each, counts in zip(curved, tried, released.value.reshape(-1, number), strict=True):
            seen = counts[: len(each.places)] / source.rows
            knots[j] = _kept(each, seen, released.noise / source.rows)
    return [each.plain() for each in knots.values()]


def extent(column: Column) -> tuple[float, float]:
    """The range in which a column's rows are taken to lie. A repeated value is a firm end."""
    if not column.cells:
        return 0.0, 1.0
    cells, reach = np.array(column.cells), LEAST_REACH * column.deviation
    low, high = float(cells[:, 0].min()), float(cells[:, 1].max())
    # Most columns keep to one side of zero.
    if cells[:, 1].min() > low or low >= column.centre:
        low = max(min(low, column.centre - reach), 0.0 if low >= 0 < column.centre else -math.inf)
    if cells[:, 0].max() < high or high <= column.centre:
        high = min(max(high, column.centre + reach), 0.0 if high <= 0 > column.centre else math.inf)
    return low, high


def _line(column: Column) -> Knots:
    low, high = extent(column)
    onward = clamp((column.centre - low) / (high - low), 0.0, 1.0)
    deviation = clamp(column.deviation / (high - low), 1e-6, 0.5)
    return Knots(np.array([low, high]), np.array([1 - onward, onward]), deviation)


def _candidates(column: Column, number: int) -> Knots:
    """At most `number` knots near the quantiles of the located cells, with the masses expected."""
    low, high = extent(column)
    cells, inside = np.array(column.cells), (np.arange(_POINTS) + 0.5) / _POINTS
    points = (cells[:, :1] + (cells[:, 1:2] - cells[:, :1]) * inside).reshape(-1)
    weights = np.repeat(cells[:, 2].clip(min=0) / cells[:, 2].clip(min=0).sum(), _POINTS) / _POINTS
    mixed = np.r_[points, np.linspace(low, high, _POINTS)]
    order = np.argsort(mixed, kind="stable")
    through = np.cumsum(np.r_[weights * (1 - EVEN), np.full(_POINTS, EVEN / _POINTS)][order])
    edges = np.interp((np.arange(number - 1) + 0.5) / (number - 1), through, mixed[order])
    places = np.unique([low, *map(_roundest, edges[:-1], edges[1:]), high])
    hats = np.eye(len(places))
    return Knots(places, np.array([np.interp(points, places, hat) @ weights for hat in hats]))


def _roundest(low: float, high: float) -> float:
    """The multiple of the greatest power of two in [low, high], so whole numbers get knots."""
    if high <= low:
        return low
    step = 2.0 ** math.ceil(math.log2(high - low))
    coarse, fine = (math.ceil(low / each) * each for each in (step, step / 2))
    return min(coarse if coarse <= high else fine, high)


def _kept(expected: Knots, seen: np.ndarray, noise: float) -> Knots:
    """The knots at which rows were `seen`, and the ends, unless those proved empty."""
    first = _empty_end(expected.masses, seen, noise)
    last = len(seen) - _empty_end(expected.masses[::-1], seen[::-1], noise)
    if last - first < 2:
        first, last = 0, len(seen)
    # Where noise hides a thin tail, the cells say more than the count does.
    gains = np.maximum(expected.masses, seen - 2 * noise) ** 2
    gains /= gains + noise**2
    masses = (expected.masses + gains * (seen - expected.masses))[first:last]
    places = expected.places[first:last]
    while len(places) > 2 and masses[1:-1].min() < KNOT_SIGNAL / 2 * noise:
        k = 1 + int(masses[1:-1].argmin())
        onward = (places[k] - places[k - 1]) / (places[k + 1] - places[k - 1])
        masses[[k - 1, k + 1]] += masses[k] * np.array([1 - onward, onward])
        places, masses = np.delete(places, k), np.delete(masses, k)
    masses = masses.clip(min=noise / 8)
    return Knots(places, masses / masses.sum())


def _empty_end(expected: np.ndarray, seen: np.ndarray, noise: float) -> int:
    """The number of first knots at which many rows were expected, and none were seen."""
    filled = np.flatnonzero(seen > KNOT_SIGNAL * noise)
    count = int(filled[0]) if len(filled) else 0
    margin = 2 * noise * math.sqrt(count)
    found = float(seen[:count].sum())
    return count if found < margin and 2 * (max(found, 0) + margin) < expected[:count].sum() else 0
