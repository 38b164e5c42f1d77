"""Clipped sums of a loss's derivatives. No per-row gradient is ever formed."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchdpreg.rows import Rows
from torchdpreg.statistics.base import Counts, Statistic
from torchdpreg.statistics.clipping import Clipped, clip_factors
from torchdpreg.statistics.frame import SHORTEST, lengths
from torchdpreg.statistics.losses import Loss, ScalarLoss, SoftmaxLoss
from torchdpreg.statistics.moments import weighted_gram, weighted_sums


@dataclass(frozen=True, eq=False)
class Gradient(Clipped):
    """The sum of outer(residual, z), each scaled down to Frobenius norm `radius`."""

    loss: Loss

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.loss.weights.shape)

    def clipped_sum(self, rows: Rows, norms: Tensor) -> tuple[Tensor, Tensor]:
        residuals, sizes = self.loss.residuals(rows)
        sizes.mul_(norms)
        factors = rows.weighed(clip_factors(sizes, self.radius))
        total = weighted_sums(residuals.mul_(factors), rows.x)
        if rows.table is None:
            return total, sizes
        looked_up = rows.table.sums(residuals, rows.places)
        return torch.cat([total[:, :-1], looked_up, total[:, -1:]], dim=1), sizes


@dataclass(frozen=True, eq=False)
class PlainGradient(Gradient):
    """A `Gradient` without the profile."""

    profiled: ClassVar[bool] = False


@dataclass(frozen=True, eq=False)
class Curvature(Clipped):
    """The Hessian of a loss whose gradients are clipped to `clip_radius`.

    Each term, curvature * outer(z, z), is scaled down to Frobenius norm `radius`. It leaves out
    the `looked_up` coordinates.
    """

    profiled: ClassVar[bool] = False
    replace_factor: ClassVar[float] = math.sqrt(2)
    loss: ScalarLoss
    clip_radius: float
    looked_up: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.loss.weights.shape[1] - self.looked_up,) * 2

    def clipped_sum(self, rows: Rows, norms: Tensor) -> tuple[Tensor, Tensor]:
        curvatures = self.loss.curvatures(rows, norms, self.clip_radius)
        sizes = curvatures * (lengths(rows.x) if self.looked_up else norms).square() + SHORTEST
        factors = rows.weighed(clip_factors(sizes, self.radius))
        return weighted_gram(rows.x, curvatures * factors), sizes


@dataclass(frozen=True, eq=False)
class LevelCurvature(Clipped):
    """The part of that Hessian that joins the levels, of which there are `looked_up`, to the rest.

    For each column of levels, a row adds curvature * z to its own level's sum. Together those are
    scaled down to norm `radius`.
    """

    profiled: ClassVar[bool] = False
    loss: ScalarLoss
    clip_radius: float
    looked_up: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.loss.weights.shape[1] - self.looked_up, self.looked_up)

    def clipped_sum(self, rows: Rows, norms: Tensor) -> tuple[Tensor, Tensor]:
        if rows.places is None or len(rows.table.bends):
            raise RuntimeError("These sums need rows with levels and no curve. This is a bug.")
        curvatures = self.loss.curvatures(rows, norms, self.clip_radius)
        sizes = curvatures * lengths(rows.x) * math.sqrt(rows.places.shape[1]) + SHORTEST
        factors = curvatures * rows.weighed(clip_factors(sizes, self.radius))
        return rows.table.tally(rows.x.T * factors, rows.places), sizes


@dataclass(frozen=True, eq=False)
class GradientSpread(Clipped):
    """For each output, the sum of outer(g, g) over gradients clipped to `sqrt(radius)`.

    The outputs' squared gradient norms sum to at most `radius`, which bounds the whole term. It
    leaves out the `looked_up` coordinates.
    """

    profiled: ClassVar[bool] = False
    replace_factor: ClassVar[float] = math.sqrt(2)
    loss: Loss
    looked_up: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        outputs, width = self.loss.weights.shape
        return (outputs, *(width - self.looked_up,) * 2)

    def clipped_sum(self, rows: Rows, norms: Tensor) -> tuple[Tensor, Tensor]:
        residuals, sizes = self.loss.residuals(rows)
        sizes.mul_(norms)
        squares = rows.weighed(residuals * clip_factors(sizes, math.sqrt(self.radius))).square()
        return torch.stack([weighted_gram(rows.x, square) for square in squares]), sizes.square()


@dataclass(frozen=True, eq=False)
class ResidualSquares(Counts):
    """For each output, the sum of min(deviance / cap, 1), fading out as clipped terms do."""

    loss: Loss
    cap: float

    @property
    def bound(self) -> float:
        return math.sqrt(self.size)

    @property
    def size(self) -> int:
        return len(self.loss.weights)

    def sum(self, rows: Rows) -> Tensor:
        squares = self.loss.deviances(rows).div_(self.cap).add_(SHORTEST)
        return rows.weighed(squares * clip_factors(squares, 1.0)).sum(dim=1)


@dataclass(frozen=True, eq=False)
class TemperatureSlopes(Statistic):
    """The loss's derivative in log(scale) as the logits take each of `scales`, within `cap`."""

    loss: SoftmaxLoss
    scales: tuple[float, ...]
    cap: float

    @property
    def bound(self) -> float:
        return self.cap * math.sqrt(self.size)

    @property
    def size(self) -> int:
        return len(self.scales)

    def sum(self, rows: Rows) -> Tensor:
        logits = self.loss.scores(rows)
        logits -= logits.gather(0, rows.y.T.long())
        scaled = (logits * scale for scale in self.scales)
        slopes = torch.stack([(each.softmax(dim=0) * each).sum(dim=0) for each in scaled])
        return rows.weighed(slopes.clamp_(-self.cap, self.cap)).sum(dim=1)


@dataclass(frozen=True, eq=False)
class InterceptDerivative(Statistic):
    """The first or `second` derivative of one output's loss in its intercept, over `cap`.

    No row's passes one in size, and far ones fade out as clipped terms do.
    """

    loss: ScalarLoss
    cap: float
    second: bool = False

    @property
    def bound(self) -> float:
        return 1.0

    @property
    def size(self) -> int:
        return 1

    def sum(self, rows: Rows) -> Tensor:
        if self.second:
            terms = self.loss.curvatures(rows, torch.ones_like(rows.y[:, 0]), math.inf) / self.cap
        else:
            terms = self.loss.residuals(rows)[0][0] / self.cap
        return rows.weighed(terms * clip_factors(terms.abs() + SHORTEST, 1.0)).sum().reshape(1)
