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
# Under a log link, the logarithm of a mean is held within this of zero.
_FARTHEST_LOG = 100.0


@dataclass(frozen=True, eq=False)
class Loss(ABC):
    """A row's gradient is outer(residual, z), so its norm is a product of two lengths."""

    weights: Tensor

    @abstractmethod
    def residuals(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Finite residuals (outputs, rows), and a positive upper bound on each row's length."""

    @property
    def curvature_unit(self) -> float:
        """The second derivative that a curvature of one stands for."""
        return 1.0

    def deviances(self, rows: Rows) -> Tensor:
        """How badly each row is fitted, as (outputs, rows): by default, its squared residual."""
        return self.residuals(rows)[0].square_()

    def scores(self, rows: Rows) -> Tensor:
        """Finite predictions (outputs, rows)."""
        return products(self.weights, rows).nan_to_num_(0.0).clamp_(-LONGEST, LONGEST)


@dataclass(frozen=True, eq=False)
class ScalarLoss(Loss):
    """A loss whose outputs all share one second derivative."""

    @abstractmethod
    def curvatures(self, rows: Rows, norms: Tensor, clip_radius: float) -> Tensor:
        """Each row's second derivative, in its `curvature_unit`, once its gradient is clipped."""


def _unclipped(sizes: Tensor) -> Tensor:
    """One for gradients whose `sizes`, in radii, are under one, and zero for the others."""
    return ((1 - sizes) / _RAMP + 0.5).clamp_(0, 1)


def _leverage_weights(rows: Rows, leverage: float) -> Tensor | float:
    return 1.0 if rows.norms is None else (leverage / rows.norms.square()).clamp_(max=1.0)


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
        residuals.clamp_(-LONGEST, LONGEST).mul_(_leverage_weights(rows, self.leverage))
        return residuals, _lengths(residuals)

    def curvatures(self, rows: Rows, norms: Tensor, clip_radius: float) -> Tensor:
        sizes = self.residuals(rows)[1] * norms / clip_radius
        return _unclipped(sizes).mul_(_leverage_weights(rows, self.leverage))


@dataclass(frozen=True, eq=False)
class BinaryLoss(ScalarLoss):
    """The logistic loss of one logit.

    A row is sized by the larger of the residuals that its two labels would give. Its clip factor
    then does not depend on its label, so clipping reweights rows without biasing the logits, even
    when one class is rare.
    """

    @property
    def curvature_unit(self) -> float:
        return 0.25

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


@dataclass(frozen=True, eq=False)
class TweedieLoss(ScalarLoss):
    """Half the deviance under a log link, for a variance that follows the mean to this `power`.

    That is 1 for Poisson and 2 for gamma. A second column of y holds each row's exposure. Rows
    past the `leverage` are weighted down, as for least squares.
    """

    power: float
    leverage: float = math.inf

    def residuals(self, rows: Rows) -> tuple[Tensor, Tensor]:
        expected, observed = self.sides(rows)
        residuals = expected.sub_(observed).mul_(_leverage_weights(rows, self.leverage))
        return residuals, _lengths(residuals)

    def curvatures(self, rows: Rows, norms: Tensor, clip_radius: float) -> Tensor:
        expected, observed = (side[0] for side in self.sides(rows))
        weights = _leverage_weights(rows, self.leverage)
        sizes = (expected - observed).abs_() * weights * norms / clip_radius
        return expected.lerp_(observed, self.power - 1).mul_(_unclipped(sizes)).mul_(weights)

    def sides(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """The mean and the target, both times mean^(1 - power). They are (1, rows), and finite."""
        logs = self._logs(rows)
        observed = _amounts(rows) * (logs * (1 - self.power)).exp_()
        return logs.mul_(2 - self.power).exp_(), observed.clamp_(max=LONGEST)

    def deviances(self, rows: Rows) -> Tensor:
        expected, observed = self.sides(rows)
        gaps = _amounts(rows).clamp_(min=SHORTEST).log_() - self._logs(rows)
        halves = observed * _box_cox(gaps, 1 - self.power) - expected * _box_cox(
            gaps, 2 - self.power
        )
        return halves.mul_(2).clamp_(0, LONGEST)

    def _logs(self, rows: Rows) -> Tensor:
        logs = self.scores(rows)
        if rows.y.shape[1] > 1:
            logs += rows.y[:, 1].log().nan_to_num_(0.0)
        return logs.clamp_(-_FARTHEST_LOG, _FARTHEST_LOG)


def _amounts(rows: Rows) -> Tensor:
    return rows.y.T[:1].nan_to_num(0.0).clamp_(0, LONGEST)


def _box_cox(logs: Tensor, power: float) -> Tensor:
    return (logs * power).expm1_().div_(power) if power else logs


@dataclass(frozen=True, eq=False)
class PinballLoss(ScalarLoss):
    """The loss of a `quantile`, with its step smoothed to a logistic curve of this `width`.

    The curve is moved by `offset` widths, to undo the smoothing's bias. A row is sized by the
    larger residual that it could have. So clipping ignores the targets, and adds no bias.
    """

    quantile: float
    width: float
    offset: float = 0.0

    def residuals(self, rows: Rows) -> tuple[Tensor, Tensor]:
        residuals = self._sides(rows).sub_(self.quantile)
        return residuals, torch.full_like(residuals[0], self._longest)

    def curvatures(self, rows: Rows, norms: Tensor, clip_radius: float) -> Tensor:
        sides = self._sides(rows)[0]
        return 4 * sides * (1 - sides) * clip_factors(self._longest * norms, clip_radius)

    @property
    def curvature_unit(self) -> float:
        return 0.25 / self.width

    @property
    def _longest(self) -> float:
        return max(self.quantile, 1 - self.quantile)

    def _sides(self, rows: Rows) -> Tensor:
        """As (1, rows): one where the score is far over the target, and zero where far under."""
        gaps = self.scores(rows).sub_(rows.y.T).div_(self.width).nan_to_num_(0.0)
        return gaps.add_(self.offset).sigmoid_()
