"""The losses, as per-row derivatives at public weights (outputs, width)."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdpreg.rows import Rows
from torchdpreg.statistics.clipping import clip_factors
from torchdpreg.statistics.frame import LONGEST, SHORTEST
from torchdpreg.statistics.lookups import products

# A squared-loss row stops adding curvature over this last part of the way to the clip radius.
# A ramp, not a step, keeps the sum continuous in each row.
_RAMP = 0.1


@dataclass(frozen=True, eq=False)
class Loss(ABC):
    """A row's gradient is outer(residual, z), so its norm is a product of two lengths."""

    weights: Tensor

    @abstractmethod
    def residuals(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Finite residuals (outputs, rows), and a positive upper bound on each row's length."""

    def scores(self, rows: Rows) -> Tensor:
        """Finite predictions (outputs, rows)."""
        return products(self.weights, rows).nan_to_num_(0.0).clamp_(-LONGEST, LONGEST)


@dataclass(frozen=True, eq=False)
class ScalarLoss(Loss):
    """A loss whose outputs all share one second derivative."""

    @abstractmethod
    def curvatures(self, rows: Rows, norms: Tensor, clip_radius: float) -> Tensor:
        """Each row's second derivative, in [0, 1], once its gradient is clipped."""


def _lengths(residuals: Tensor) -> Tensor:
    if len(residuals) == 1:
        return residuals[0].abs().add_(SHORTEST)
    return residuals.square().sum(dim=0).sqrt_().add_(SHORTEST)


@dataclass(frozen=True, eq=False)
class SquaredLoss(ScalarLoss):
    """Least squares, with each target's residual in its own `units`.

    A row whose squared length passes `leverage` is weighted down to it, as a second moment would
    clip it. A few far rows then cannot add curvature that the whitening never saw.
    """

    units: Tensor
    leverage: float = math.inf

    def residuals(self, rows: Rows) -> tuple[Tensor, Tensor]:
        residuals = self.scores(rows).sub_(rows.y.T).div_(self.units[:, None])
        residuals.clamp_(-LONGEST, LONGEST).mul_(self._row_weights(rows))
        return residuals, _lengths(residuals)

    def curvatures(self, rows: Rows, norms: Tensor, clip_radius: float) -> Tensor:
        sizes = self.residuals(rows)[1] * norms / clip_radius
        return ((1 - sizes) / _RAMP + 0.5).clamp_(0, 1).mul_(self._row_weights(rows))

    def _row_weights(self, rows: Rows) -> Tensor | float:
        return 1.0 if rows.norms is None else (self.leverage / rows.norms.square()).clamp_(max=1.0)


@dataclass(frozen=True, eq=False)
class BinaryLoss(ScalarLoss):
    """The logistic loss of one logit.

    A row is sized by the larger of the residuals that its two labels would give. Its clip factor
    then does not depend on its label, so clipping reweights rows without biasing the logits, even
    when one class is rare.
    """

    def residuals(self, rows: Rows) -> tuple[Tensor, Tensor]:
        chances = self.scores(rows).sigmoid_()
        return chances - rows.y.T.clamp(0, 1), torch.maximum(chances, 1 - chances)[0]

    def curvatures(self, rows: Rows, norms: Tensor, clip_radius: float) -> Tensor:
        chances = self.scores(rows).sigmoid_()[0]
        factors = clip_factors(torch.maximum(chances, 1 - chances) * norms, clip_radius)
        return 4 * chances * (1 - chances) * factors


@dataclass(frozen=True, eq=False)
class SoftmaxLoss(Loss):
    """The cross-entropy of one logit for each class."""

    def residuals(self, rows: Rows) -> tuple[Tensor, Tensor]:
        residuals = _less_labels(self.scores(rows).softmax(dim=0), rows)
        return residuals, _lengths(residuals)


@dataclass(frozen=True, eq=False)
class LabelBlindSoftmaxLoss(SoftmaxLoss):
    """The same, with each row sized as a `BinaryLoss` sizes it: by the worst of all its labels.

    Otherwise clipping would spare the rows that are right, and the logits would grow too large.
    """

    def residuals(self, rows: Rows) -> tuple[Tensor, Tensor]:
        chances = self.scores(rows).softmax(dim=0)
        sizes = longest_residuals(chances)
        return _less_labels(chances, rows), sizes


def longest_residuals(chances: Tensor) -> Tensor:
    """The length of each residual at `chances` (classes, rows), had it the least likely label."""
    return (chances.square().sum(dim=0) - 2 * chances.amin(dim=0) + 1).sqrt_()


def _less_labels(chances: Tensor, rows: Rows) -> Tensor:
    labels = rows.y.T.long()
    return chances.scatter_add_(0, labels, chances.new_full(labels.shape, -1.0))


@dataclass(frozen=True, eq=False)
class LabelsLoss(Loss):
    """The sum of the logistic losses of several labels, each with its own logit."""

    def residuals(self, rows: Rows) -> tuple[Tensor, Tensor]:
        residuals = self.scores(rows).sigmoid_().sub_(rows.y.T.clamp(0, 1))
        return residuals, _lengths(residuals)
