"""Caution about outliers that are too few to see, which costs nothing as epsilon grows.

Errors with a heavy tail suggest typos as well, and a few would break a near-exact relation between
columns. They would flatten the non-private slope along it. We do the same, but only to slopes that
explain a negligible part of the fit and are not far above the noise.

Under a log link a far row's loss grows exponentially, so that one or two set a long-tailed column's
non-private slope. Clipping takes their say, and we give it back within the slope's noise.
"""

import math

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from torchdpreg.algorithms.locate.column import Column
from torchdpreg.algorithms.locate.ranges import LONG_REACH
from torchdpreg.algorithms.protocol import clamp, vector
from torchdpreg.algorithms.shape.profile import Profile
from torchdpreg.algorithms.shape.shape import WIDE
from torchdpreg.algorithms.solve.basis import Basis

# Gradients' 99th percentile over their median: at most the first for Gaussian rows and errors, and
# surely heavy-tailed from the second.
TAIL_RATIOS = (5.5, 8.0)
# The variance that outliers add in standard units, the part of a fit that is negligible, and the
# most times the noise's variance that is given up.
OUTLIER_VARIANCE, NEGLIGIBLE, MOST_LOST = 0.005, 0.002, 600.0
# A far row lies this many times as far out as any that was seen, and counts for the second number
# over mu of a row. It moves a slope by at most the third number of noise deviations.
FAR_REACHES, FAR_ROWS, MOST_GIVEN = 5.0, 0.1, 2.5
_MOST_SCORE = 100.0


def hedged(weights: Tensor, privacy: Tensor, basis: Basis, profile: Profile, rows: float) -> Tensor:
    """`weights`, given their variances from `privacy` noise and the `profile` of the gradients."""
    problem = basis.prepared.problem
    lines = len(basis.spreads)
    has_tails = not problem.classes and problem.quantile is None
    if not has_tails or problem.curves or not basis.whitened or lines >= WIDE:
        return weights
    ratio = profile.rescaling(rows / 100, rows) / profile.rescaling(rows / 2, rows)
    chance = float(np.interp(ratio, TAIL_RATIOS, (0.0, 1.0)))
    if not chance:
        return weights
    axes, stretches, _ = torch.linalg.svd(basis.slopes() * basis.base.scale, full_matrices=False)
    along = weights[:, :lines] @ axes
    squares = along.square()
    risk = torch.minimum(
        OUTLIER_VARIANCE * stretches.square() * squares, NEGLIGIBLE * squares.sum(1, keepdim=True)
    ).minimum(MOST_LOST * privacy[:, :lines].median(dim=1, keepdim=True).values)
    slopes = (along * squares / (squares + chance * risk + 1e-300)) @ axes.T
    return torch.cat([slopes, weights[:, lines:]], dim=1)


def tempered(weights: Tensor, privacy: Tensor, basis: Basis, mu: float) -> Tensor:
    """Under a log link: `weights`, as if each long-tailed column had a far row of usual target."""
    prepared, lines = basis.prepared, len(basis.spreads)
    power, columns = prepared.problem.power, basis.base.columns.tolist()
    far = vector([_far_offset(prepared.features[j]) for j in columns])
    if power is None or prepared.problem.curves or not lines or not far.any():
        return weights
    part = min(FAR_ROWS / mu, 1.0) / prepared.census.everything.rows
    most, slopes = MOST_GIVEN * float(privacy[0, :lines].median()) ** 0.5, weights[0, :lines]
    for row in (basis.slopes() * far).T[far != 0]:
        length = max(float(row.norm()), 1e-300)
        score = clamp(float(slopes @ row), -_MOST_SCORE, _MOST_SCORE)
        change = _pulled(score, part * length**2, power) - score
        slopes = slopes + row / length * clamp(change / length, -most, most)
    return torch.cat([slopes[None], weights[:, lines:]], dim=1)


def _far_offset(column: Column) -> float:
    """How far from a column's centre its far row lies, or 0 if it shows no long tail."""
    if len(column.cells) < 4 or column.reach < LONG_REACH * column.deviation:
        return 0.0
    side = column.cells[0][0] + column.cells[-1][1] - 2 * column.centre
    return math.copysign(FAR_REACHES * column.reach, side)


def _pulled(score: float, say: float, power: float) -> float:
    """Where a far row's `score` comes to rest, if its own loss has this `say` beside the rest."""

    def slope(at: float) -> float:
        return at - score + say * (math.exp((2 - power) * at) - math.exp((1 - power) * at))

    return float(brentq(slope, min(score, 0.0), max(score, 0.0), disp=False)) if score else 0.0
