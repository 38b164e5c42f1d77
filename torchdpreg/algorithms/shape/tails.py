"""Widen a frame in the directions where a heavy tail holds much of the variance.

Whitening clips close to the usual length, so it sees only the bulk of the rows. A fit to the bulk
of a column such as income has too steep a slope, and predicts badly in the tail. Here the radius
is as large as the noise allows, since only variances well above one need to show.
"""

from dataclasses import replace

import torch

from torchdpreg.algorithms.locate.column import SPARSE, Column
from torchdpreg.algorithms.protocol import Budget, Steps
from torchdpreg.algorithms.shape.profile import unpack
from torchdpreg.algorithms.shape.shape import WIDE, Shape
from torchdpreg.algorithms.shape.spectrum import noise_level, symmetric
from torchdpreg.algorithms.survey.count import Source
from torchdpreg.statistics.frame import DenseMap
from torchdpreg.statistics.moments import SecondMoment

# A round's share, and the noise level that its radius is chosen for.
SHARE, NOISE = 0.04, 1.4
# Beyond this many usual squared lengths there are typos, not tails.
FARTHEST = 100.0
# A smaller excess of variance does no harm. After twice that, more of the tail fits within the
# radius, so it is measured again.
EXCESS = 0.3


def take_in_tails(
    budget: Budget, source: Source, shape: Shape, columns: list[Column]
) -> Steps[Shape]:
    """The shape with its heavy tails counted, if the budget affords to look."""
    width = shape.frame.width
    unit = budget.terms.noise_scale(SecondMoment(1.0, width), SHARE) / source.rows
    radius = min(NOISE / noise_level(unit, width), FARTHEST * width)
    if not 1 < width <= WIDE or radius < 3 * shape.radius or not shape.frame.maps:
        return shape
    # A sparse column's other rows were counted, even if they are too few for a profile to show.
    counted = width + 2 * max((1 / c.rarity for c in columns if c.rarity < SPARSE), default=0)
    for _ in range(budget.allows(source.view, int(budget.left / 5 / SHARE), reserve=5)):
        statistic = SecondMoment(radius, width)
        released = yield from budget.one("whiten", shape.frame, statistic, SHARE)
        total, profile = unpack(statistic, released)
        moment = symmetric(total)[:-1, :-1] / source.rows
        noise = released.noise / source.rows
        level = noise_level(noise, width) + noise  # In few columns noise often passes its level.
        excess, axes = torch.linalg.eigh(moment - shape.covariance)
        excess = torch.where(excess > max(level, EXCESS), excess, 0.0)
        seen = radius * min(profile.rescaling(1 / budget.mu, source.rows), 1.0)
        shape = replace(shape, reach=max(seen, min(counted, radius), shape.radius))
        if not excess.any():
            break
        step = DenseMap.dividing(axes, (1 + excess).sqrt())
        shape = replace(
            shape,
            frame=shape.frame.moved(torch.zeros_like(excess), step),
            covariance=step.matrix @ (shape.covariance + (axes * excess) @ axes.T) @ step.matrix,
        )
        if excess[-1] < 2 * EXCESS:
            break
    return shape
