"""Columns of which public rows give only the range, as a codebook does.

With the range taken as [-1, 1], a variance is at most mean(|z|) - mean(z)^2, and is that for a
column of two values. So a scale that is found here is never far too small.
"""

import math

import numpy as np
import torch

from torchdpreg.algorithms.locate.column import Column
from torchdpreg.algorithms.locate.density import GAP
from torchdpreg.algorithms.locate.refine import refine
from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.algorithms.survey.count import Source
from torchdpreg.statistics.moments import ColumnMoments

# The release aims for this noise, within these shares.
NOISE, SHARES = 0.06, (0.005, 0.07)
# Beforehand: the error of the mean of one value, and that of `ColumnMoments.TYPICAL` as mean(|z|).
MEAN_ERROR, SIZE_ERROR = 0.7, 0.3


def within_ranges(
    budget: Budget, source: Source, values: dict[int, np.ndarray]
) -> Steps[dict[int, Column]]:
    """The columns that lie between the least and the greatest of these few sorted `values`."""
    if not values:
        return {}
    low, high, usual, number = np.array(
        [[v[0], v[-1], v.mean(), len(v)] for v in values.values()]
    ).T
    middle, half = (low + high) / 2, (high - low) / 2
    radius = math.sqrt(len(values)) * math.hypot(1, 1 - ColumnMoments.TYPICAL)
    statistic = ColumnMoments(torch.tensor(list(values)), vector(middle), vector(half), radius)
    share = clamp((radius / (NOISE * source.rows * budget.mu)) ** 2, *SHARES)
    released = yield from budget.one("locate", source.view, statistic, share)
    (means, sizes), noise = (
        released.value.reshape(2, -1) / source.rows,
        released.noise / source.rows,
    )

    guess, gain = (usual - middle) / half, 1 / (1 + number * (noise / MEAN_ERROR) ** 2)
    means = (guess + gain * (means - guess)).clip(-1, 1)
    sizes = (ColumnMoments.TYPICAL + sizes / (1 + (noise / SIZE_ERROR) ** 2)).clip(abs(means), 1)
    # Noise could hide the rest of a column that seems to be all at one end.
    deviations = np.sqrt(np.maximum(sizes - means**2, min(noise, 1 / 3)))
    found = zip(values, low, high, middle + half * means, half * deviations, strict=True)
    columns = {j: _column(*map(float, parts)) for j, *parts in found}
    # That bound is exact for zeros and ones, and may be far too large for others.
    rough = {j: columns[j] for j, own in values.items() if (own[0], own[-1]) != (0, 1)}
    return columns | (yield from refine(budget, source, rough, 1.0, once=False))


def _column(low: float, high: float, centre: float, deviation: float) -> Column:
    """Its cells are the two ends, which are firm, and each side of the centre."""
    onward = clamp((centre - low) / (high - low), 0.01, 0.99)
    at = low + onward * (high - low)
    cells = [[low, low, 0.0], [low, at, 1 - onward], [at, high, onward], [high, high, 0.0]]
    reach = max(centre - low, high - centre)
    return Column(centre, deviation, reach, fence=GAP * GAP * reach, cells=cells)
