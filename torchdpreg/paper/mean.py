"""The stability-based histogram, and the Karwa-Vadhan mean, which needs no bound on the mean."""

import math

import numpy as np
import torch
from torch import Tensor

from torchdpreg.algorithms.protocol import Budget, Steps, vector
from torchdpreg.paper.covariance import Preconditioner
from torchdpreg.paper.errors import NoEstimateError
from torchdpreg.statistics.pairs import ClampedSum, Projected, SparseHistogram
from torchdpreg.statistics.views import View

# The part of a mean's epsilon that finds its range.
HISTOGRAM_SHARE = 0.4


def stable_modes(
    budget: Budget, view: View, width: int, bin_width: float, share: float
) -> Steps[Tensor]:
    """The middle of each coordinate's fullest bin, out of bins that cover the whole line."""
    released = yield from budget.one("range", view, SparseHistogram(width, bin_width), share)
    columns, bins, counts = released.value.reshape(-1, 3).T
    if len(np.unique(columns)) < width:
        raise NoEstimateError(
            "No histogram bin passed its threshold, so the mean's range is unknown. More rows, a "
            "larger epsilon, or a kappa that truly bounds the covariance would help."
        )
    modes = [bins[columns == j][np.argmax(counts[columns == j])] for j in range(width)]
    return vector(modes) * bin_width


def karwa_vadhan_mean(
    budget: Budget, view: View, width: int, rows: int, deviation: float, share: float
) -> Steps[Tensor]:
    """The mean of each coordinate, given a bound on its sub-gaussian `deviation`.

    The coordinates share two releases, which costs the same as running them one by one.
    """
    modes = yield from stable_modes(budget, view, width, deviation, share * HISTOGRAM_SHARE)
    # The mean is within 1.5 bins of the mode, and few rows are further than this from the mean.
    reach = deviation * (1.5 + math.sqrt(math.log(rows + 1)))
    statistic = ClampedSum(modes, reach)
    released = yield from budget.one("mean", view, statistic, share * (1 - HISTOGRAM_SHARE))
    return modes + vector(released.value) / rows


def learn_mean(
    budget: Budget,
    rows: View,
    count: int,
    start: int,
    known: Preconditioner,
    tails: float,
    share: float,
) -> Steps[Tensor]:
    """The mean of the columns from `start`: coordinate-wise on A x, then mapped back."""
    view = Projected(parent=rows, matrix=known.matrix, start=start)
    deviation = math.sqrt(known.kappa * tails)
    mean = yield from karwa_vadhan_mean(budget, view, len(known.matrix), count, deviation, share)
    restored: Tensor = torch.linalg.solve(known.matrix, mean)
    return restored
