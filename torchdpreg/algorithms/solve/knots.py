"""Where each column's knots go, and what part of the rows lies at each."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import nnls

from torchdpreg.algorithms.locate.column import Column
from torchdpreg.algorithms.locate.ranges import LEAST_REACH, curve_range, has_long_tail
from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.algorithms.survey.count import Source
from torchdpreg.rows import Rows
from torchdpreg.statistics.knots import KnotCounts

# The count's share is this many times sqrt(columns) / (rows * mu), within these limits.
COUNT_COST, COUNT_SHARES = 40.0, (0.01, 0.06)
# Knots are laid so that each expects this many noise deviations of rows, and are kept from half.
KNOT_SIGNAL = 3.0
# A column has no more knots than this, nor all columns together: more only cost time.
MOST_KNOTS, ALL_KNOTS = 32, 256
# With fewer knots than this the count is not worth its share, and all columns are straight.
LEAST_KNOTS = 4
# This part of the knots is spread evenly over the rows' range, so that thin tails get some.
EVEN = 0.25
# A cell can be wide, and its rows lie towards the centre: they thin out with twice this power.
TILT = 3.0
# Rows between two knots count at both. This part of the lesser count is taken to be such rows:
# evenly spread values give a sixth, whole numbers none, and a thin tail the second number.
OVERLAP, TAIL_OVERLAP = 0.1, 0.6
# In noise deviations: the least mass of a knot, and the mass that it may have unseen.
LEAST_MASS, UNSEEN_MASS = 0.03, 0.4
# The error of a column's released centre, in its deviations.
CENTRE_ERROR = 0.1
# An end is cut off only if noise could hide no more than this part of the rows there. The rows end
# abruptly where they become this many times less dense.
MOST_LOST, CLIFF = 0.04, 3.0
# The points that stand for one of the cells in which a column was located.
_POINTS = 64


@dataclass(frozen=True)
class Knots:
    """One column's knots, ascending, and the part of the rows at each."""

    places: np.ndarray
    masses: np.ndarray
    # Of a straight line, whose two masses cannot show it: the deviation over the range.
    deviation: float = 0.0
    # The mass that any knot may have beyond its own, unseen.
    unseen: float = 0.0

    @staticmethod
    def thinness(ratio: float) -> float:
        """How far an end with this `ratio` of its neighbour's mass is a thin tail.

        A full end that is taken for one leaves that neighbour no rows, and its bend no variance.
        """
        return 1 - 2 * ratio

    def covariance(self) -> np.ndarray:
        """The covariance of the knots' hat functions over the rows."""
        steps = np.diff(np.eye(len(self.masses)), axis=0)
        if self.deviation:
            return steps.T @ steps * self.deviation**2
        overlaps = OVERLAP * np.minimum(self.masses[:-1], self.masses[1:])
        for end, inner in ((0, 1), (-1, -2)) if len(overlaps) > 1 else ():
            thinness = self.thinness(self.masses[end] / self.masses[inner])
            overlaps[end] = max(overlaps[end], TAIL_OVERLAP * thinness * self.masses[end])
        moment: np.ndarray = np.diag(self.masses) - steps.T @ (steps * overlaps[:, None])
        centring = np.eye(len(self.masses)) - self.masses
        hidden = (self.unseen - self.masses).clip(min=0)
        moment += centring.T * hidden @ centring
        moment -= np.outer(self.masses, self.masses)
        return moment

    def plain(self) -> list[list[float]]:
        """The knots as lists."""
        return [self.places.tolist(), self.masses.tolist(), [self.deviation, self.unseen]]

    @staticmethod
    def restored(plain: list[list[float]]) -> "Knots":
        """The inverse of `plain`."""
        return Knots(np.array(plain[0]), np.array(plain[1]), *plain[2])


def place_knots(
    budget: Budget, source: Source, columns: dict[int, Column], public: Rows | None
) -> Steps[list[list[list[float]]]]:
    """Plain knots for each of the `columns`: as many as a count of the rows can tell apart.

    The `public` rows are counted instead where they tell more apart.
    """
    knots = {j: _line(column) for j, column in columns.items()}
    curved = [j for j, column in columns.items() if column.cells]
    unit = math.sqrt(len(curved) or 1) / (source.rows * budget.mu)
    share = min(clamp(COUNT_COST * unit, *COUNT_SHARES), budget.left / 4)
    most = min((ALL_KNOTS - len(columns)) / max(len(curved), 1) + 2, MOST_KNOTS)
    number = int(min(math.sqrt(share) / (KNOT_SIGNAL * unit), most))
    if public is not None:
        given = {j: _from_public(public, j, columns[j], number + 1, most) for j in curved}
        knots |= {j: each for j, each in given.items() if each is not None}
        curved = [j for j in curved if given[j] is None]
    if curved and number >= LEAST_KNOTS and budget.allows(source.view, 1, reserve=4):
        tried = [_candidates(columns[j], number) for j in curved]
        padded = [np.pad(each.places, (0, number - len(each.places)), "edge") for each in tried]
        fill = vector([columns[j].centre for j in curved])
        statistic = KnotCounts(torch.tensor(curved), vector(np.array(padded)), fill)
        released = yield from budget.one("knots", source.view, statistic, share)
        for j, each, counts in zip(curved, tried, released.value.reshape(-1, number), strict=True):
            seen = counts[: len(each.places)] / source.rows
            knots[j] = _kept(columns[j], each, seen, released.noise / source.rows)
    return [each.plain() for each in knots.values()]


def _from_public(public: Rows, j: int, column: Column, least: int, most: float) -> Knots | None:
    """Column `j`'s knots, if the public rows afford the `least`. A count's error is its root."""
    known = int(public.x[:, j].isfinite().sum())
    number = int(min(known / KNOT_SIGNAL**2, most))
    if column.disputed or number < max(least, LEAST_KNOTS):
        return None
    tried = _candidates(column, number)
    counts = KnotCounts(torch.tensor([j]), vector(tried.places)[None], vector([column.centre]))
    return _kept(column, tried, counts.sum(public).numpy() / len(public), (number * known) ** -0.5)


def _line(column: Column) -> Knots:
    low, high = curve_range(column)
    onward = clamp((column.centre - low) / (high - low), 0.0, 1.0)
    deviation = clamp(column.deviation / (high - low), 1e-6, 0.5)
    return Knots(np.array([low, high]), np.array([1 - onward, onward]), deviation)


def _candidates(column: Column, number: int) -> Knots:
    """At most `number` knots near the quantiles of the located cells, with the masses expected."""
    low, high = curve_range(column)
    cells, inside = np.array(column.cells), (np.arange(_POINTS) + 0.5) / _POINTS
    points = cells[:, :1] + (cells[:, 1:2] - cells[:, :1]) * inside
    tilts = (1 + ((points - column.centre) / column.deviation / 2).clip(-1e6, 1e6) ** 2) ** -TILT
    weights = (tilts * cells[:, 2:].clip(min=0) / tilts.sum(axis=1, keepdims=True)).reshape(-1)
    points, weights = points.reshape(-1).clip(low, high), weights / weights.sum()
    mixed = np.r_[points, np.linspace(points.min(), points.max(), _POINTS)]
    order = np.argsort(mixed, kind="stable")
    through = np.cumsum(np.r_[weights * (1 - EVEN), np.full(_POINTS, EVEN / _POINTS)][order])
    edges = np.interp((np.arange(number - 1) + 0.5) / (number - 1), through, mixed[order])
    places = np.unique([low, *map(_roundest, edges[:-1].tolist(), edges[1:].tolist()), high])
    hats = np.eye(len(places))
    return Knots(places, np.array([np.interp(points, places, hat) @ weights for hat in hats]))


def _roundest(low: float, high: float) -> float:
    """The multiple of the greatest power of two in [low, high], so whole numbers get knots."""
    if high <= low:
        return low
    step = 2.0 ** math.ceil(math.log2(high - low))
    coarse, fine = (math.ceil(low / each) * each for each in (step, step / 2))
    return min(coarse if coarse <= high else fine, high)


def _kept(column: Column, expected: Knots, seen: np.ndarray, noise: float) -> Knots:
    """The knots at which rows were `seen`, and the ends, unless those proved empty."""
    first, last = 0, len(seen)
    # A long tail is never cut off, but such a column's other end may be.
    near = np.abs(expected.places[[0, -1]] - column.centre) < LEAST_REACH * column.deviation
    if not has_long_tail(column) or near[0]:
        first += _empty_end(expected.places, seen, noise)
    if not has_long_tail(column) or near[1]:
        last -= _empty_end(expected.places[::-1], seen[::-1], noise)
    inside = slice(first, last) if last - first > 1 else slice(None)
    places = expected.places[inside]
    masses = _masses(column, Knots(places, expected.masses[inside]), seen[inside], noise)
    while (k := _weakest(masses, noise)) is not None:
        onward = (places[k] - places[k - 1]) / (places[k + 1] - places[k - 1])
        masses[[k - 1, k + 1]] += masses[k] * np.array([1 - onward, onward])
        places, masses = np.delete(places, k), np.delete(masses, k)
    masses = masses.clip(min=noise * LEAST_MASS)
    return Knots(places, masses / masses.sum(), unseen=UNSEEN_MASS * noise)


def _weakest(masses: np.ndarray, noise: float) -> int | None:
    """The inner knot that is likeliest to be empty, if any is. Beside a repeated value most are."""
    inner = masses[1:-1]
    dwarfed = CLIFF**2 * inner < np.maximum(masses[:-2], masses[2:])
    margins = inner / np.where(dwarfed, KNOT_SIGNAL, KNOT_SIGNAL / 2)
    return 1 + int(margins.argmin()) if (margins < noise).any() else None


def _empty_end(places: np.ndarray, seen: np.ndarray, noise: float) -> int:
    """The number of first knots that surely hold next to no rows.

    The innermost of them is spared, for a thin tail, unless the rows end abruptly.
    """
    margins = 2 * noise * np.sqrt(np.arange(1, len(seen) + 1))
    empty = (np.cumsum(seen) < margins) & (seen < 2 * noise)
    count = int(np.argmin(empty))
    if not count or margins[count - 1] > MOST_LOST:
        return 0
    widths = np.abs(np.gradient(places))
    outside = (max(seen[count - 1], 0) + 2 * noise) / widths[count - 1]
    return count - int(seen[count] / widths[count] < CLIFF * outside)


def _masses(column: Column, expected: Knots, seen: np.ndarray, noise: float) -> np.ndarray:
    """The masses that agree best with the count, with the cells, and with the column's centre."""
    errors = np.maximum(expected.masses, seen - 2 * noise).clip(min=noise * LEAST_MASS)
    offsets = (expected.places - column.centre) / column.deviation
    ones, identity = np.ones_like(seen), np.eye(len(seen))
    system = np.vstack([identity / noise, identity / errors, offsets / CENTRE_ERROR, ones / noise])
    wanted = np.r_[seen / noise, expected.masses / errors, 0.0, 1 / noise]
    masses: np.ndarray = nnls(system, wanted, maxiter=100 * len(seen))[0]
    return masses
