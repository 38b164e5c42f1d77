"""Widen a frame in the directions where a heavy tail holds much of the variance.

Whitening clips close to the usual length, so it sees only the bulk of the rows. A fit to the bulk
of a column such as income has too steep a slope, and predicts badly in the tail. Here the radius
is as large as the noise allows, since only variances well above one need to show.
"""

from dataclasses import replace

import torch

from torchdpreg.algorithms.protocol import Budget, Steps, vector
from torchdpreg.migration.v1.count import Source
from torchdpreg.migration.v1.locate import WIDE
from torchdpreg.migration.v1.profile import unpack
from torchdpreg.migration.v1.spectrum import noise_level, symmetric
from torchdpreg.migration.v1.whiten import Shape
from torchdpreg.statistics.frame import DenseMap
from torchdpreg.statistics.moments import SecondMoment

# A round's share, and the noise level that its radius is chosen for.
SHARE, NOISE = 0.04, 1.4
# Under this rows * mu / width, noise costs a fit more than any tail does.
LEAST_SIGNAL = 70.0
# A round is skipped unless its radius is this many times the whitening's. Beyond the second
# number of squared lengths there are typos, not tails.
LEAST_GAIN, FARTHEST = 2.0, 100.0
# A smaller excess of variance does no harm. After a larger one, more of the tail fits within the
# radius, so it is measured again, up to this many rounds.
LEAST_EXCESS, LARGE_EXCESS, MOST_ROUNDS = 0.3, 0.7, 4


def take_in_tails(budget: Budget, source: Source, shape: Shape) -> Steps[Shape]:
    """The shape with its heavy tails counted, if the budget affords to look."""
    width = shape.frame.width
    if not 1 < width <= WIDE or source.rows * budget.mu < LEAST_SIGNAL * width:
        return shape
    unit = budget.terms.noise_scale(SecondMoment(1.0, width), SHARE) / source.rows
    reach = min(NOISE / noise_level(unit, width), FARTHEST * width)
    if reach < LEAST_GAIN * shape.radius:
        return shape
    for _ in range(budget.allows(source.view, MOST_ROUNDS, reserve=5)):
        if budget.left < 6 * SHARE:
            break
        statistic = SecondMoment(reach, width)
        released = yield from budget.one("whiten", shape.frame, statistic, SHARE)
        moment = symmetric(unpack(statistic, released)[0])[:-1, :-1] / source.rows
        level = noise_level(released.noise / source.rows, width)
        excess, axes = torch.linalg.eigh(moment - shape.covariance)
        excess = torch.where(excess > max(level, LEAST_EXCESS), excess, 0.0)
        if not excess.any():
            return replace(shape, reach=reach)
        step = DenseMap.dividing(axes, (1 + excess).sqrt())
        shape = replace(
            shape,
            frame=shape.frame.moved(vector([0.0] * (width - 1)), step),
            covariance=step.matrix @ (shape.covariance + (axes * excess) @ axes.T) @ step.matrix,
            reach=reach,
            heavy_tailed=True,
        )
        if excess[-1] < LARGE_EXCESS:
            break
    return shape
