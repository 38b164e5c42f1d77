"""The range over which a column's curve runs, and the range that predictions are held to."""

import math

import numpy as np

from torchdpreg.algorithms.locate.column import Column
from torchdpreg.algorithms.protocol import clamp

# A range reaches at least this many deviations from the centre, since a thin tail is seldom seen;
# and at most this many scales, since a far cell may be a false alarm.
LEAST_REACH, MOST_REACH = 4.0, 5.5
# Rows seen beyond this many deviations mark a long tail, whose range is this many times as long.
LONG_REACH, STRETCH = 3.0, 4.0
# Predictions may pass the range in which the target was seen by this part of it.
MARGIN = 0.5


def has_long_tail(column: Column) -> bool:
    """Whether its rows thin out slowly, so that more lie beyond those that were seen."""
    far = column.reach > LONG_REACH * column.deviation
    return column.long_tailed or (far and column.rarity == 1)


def curve_range(column: Column) -> tuple[float, float]:
    """Where a feature's rows are taken to lie. One with no cells holds zeros and ones."""
    if not column.cells:
        return 0.0, 1.0
    return _range(column, STRETCH if has_long_tail(column) else 1.0)


def target_range(target: Column) -> tuple[float, float]:
    """The least and the greatest prediction."""
    if target.problem:
        return target.centre, target.centre
    if not target.cells:
        reach = LEAST_REACH * target.scale
        return target.centre - reach, target.centre + reach
    return _range(target, STRETCH if target.long_tailed else 1 + MARGIN)


def _range(column: Column, stretch: float) -> tuple[float, float]:
    edges = np.array(column.cells)[:, :2]
    low = 0.0 - _upper_end(column, -column.centre, -edges[:, ::-1], stretch)
    return low, _upper_end(column, column.centre, edges, stretch)


def _upper_end(column: Column, centre: float, edges: np.ndarray, stretch: float) -> float:
    """A repeated value is a firm end, and so is zero if no row was seen beyond it."""
    low, high = edges.max(axis=0).tolist()
    if low == high > centre:
        return float(high)
    reach = clamp(high - centre, LEAST_REACH * column.deviation, MOST_REACH * column.scale)
    end = max(centre + reach * stretch, math.nextafter(centre, math.inf))
    return min(end, 0.0) if high <= 0 and centre < 0 else end
