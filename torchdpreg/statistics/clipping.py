"""Clipping, and the histogram of term sizes that travels with a clipped sum.

A term shorter than the clip radius leaves room in its norm. Filling that room with a mark of the
term's size gives a histogram of sizes, the profile, for almost no budget: the bound grows by
sqrt(1 + PROFILE_ROOM), only so that clipped terms can be counted too.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchdpreg.rows import Rows
from torchdpreg.statistics.base import Statistic

# Terms longer than this many radii fade out: such a row is a code or a typo, not a tail.
FAR = 64.0
PROFILE_ROOM = 0.05
# Node j marks terms near NODE_SIZES[j] radii. A term between two nodes is shared between them,
# so that the sum is continuous in each row.
NODES = 32
NODE_SIZES = 2.0 ** ((0.5 - np.arange(NODES)) / 2)
# The tallest marks that fit. Between nodes 0 and 1 the squared norm is convex in the share given
# to node 0, and is 1 + PROFILE_ROOM at the shares 1/2 (where clipping starts) and 1. Further
# down, no term is longer than the node above it. The last mark counts faded terms.
MARKS = np.array(
    [math.sqrt(PROFILE_ROOM), math.sqrt(3 * PROFILE_ROOM), *np.sqrt(1 - NODE_SIZES[1:-1] ** 2), 1]
)


def clip_factors(sizes: Tensor, radius: float) -> Tensor:
    """Factors in [0, 1] that bring terms of these finite, positive `sizes` within `radius`."""
    room = sizes.reciprocal().mul_(radius)
    return (room * FAR).clamp_(max=1.0).mul_(room.clamp_(max=1.0))


def size_marks(sizes: Tensor, radius: float, masses: Tensor | None = None) -> Tensor:
    """The summed marks of terms of these `sizes`, each times its row's mass."""
    room = sizes.reciprocal().mul_(radius)
    near = (room * FAR).clamp_(max=1.0)
    position = room.log_().mul_(2 / math.log(2)).add_(0.5).clamp_(0, NODES - 1)
    node = position.long()
    onward, far = position.frac_(), torch.rsub(near, 1)
    if masses is not None:
        near, onward, far = near * masses, onward * masses, far * masses
    # A weighted bincount would make a device wait, and is refused where runs must repeat.
    marks = sizes.new_zeros(NODES + 1).scatter_add_(0, node, near.sub_(onward))
    marks[1:].scatter_add_(0, node, onward)
    marks[-1] = far.sum()
    return marks.mul_(_marks_on(marks.device)).mul_(radius)


@cache
def _marks_on(device: torch.device) -> Tensor:
    return torch.from_numpy(MARKS).to(device)


@dataclass(frozen=True, eq=False)
class Clipped(Statistic):
    """A sum of terms scaled down to norm `radius`, followed by their profile if `profiled`.

    The rows must come through a `Frame`, which makes them finite and gives their lengths.
    """

    profiled: ClassVar[bool] = True
    radius: float

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the clipped sum."""

    @abstractmethod
    def clipped_sum(self, rows: Rows, norms: Tensor) -> tuple[Tensor, Tensor]:
        """The clipped sum, and an upper bound on the norm of each term before clipping."""

    @property
    def bound(self) -> float:
        return self.radius * math.sqrt(1 + PROFILE_ROOM * self.profiled)

    @property
    def size(self) -> int:
        return math.prod(self.shape) + len(MARKS) * self.profiled

    def sum(self, rows: Rows) -> Tensor:
        if rows.norms is None:
            raise RuntimeError("A clipped sum needs rows that came through a Frame. This is a bug.")
        total, sizes = self.clipped_sum(rows, rows.norms)
        if not self.profiled:
            return total.reshape(-1)
        return torch.cat([total.reshape(-1), size_marks(sizes, self.radius, rows.masses)])
