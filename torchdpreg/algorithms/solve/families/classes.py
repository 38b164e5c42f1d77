"""The families of class labels: two classes, more, and several labels a row."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchdpreg.algorithms.protocol import Budget, Steps, vector
from torchdpreg.algorithms.shape.profile import Profile
from torchdpreg.algorithms.solve.families.base import Clip, Family
from torchdpreg.statistics.frame import Frame
from torchdpreg.statistics.gradients import Gradient, PlainGradient
from torchdpreg.statistics.losses import (
    BinaryLoss,
    LabelBlindSoftmaxLoss,
    LabelsLoss,
    longest_residuals,
)
from torchdpreg.statistics.scores import LabelCounts

# A classifier's cap is this times the square root of the signal, if that is over its least.
CAP_GROWTH = 0.02
# The classes' shares take this over rows * mu of the budget, and at most the second number.
RATE_COST, RATE_SHARE = 6.0, 0.12
# Made-up rows with more modes than this would take long to draw.
_MANY_MODES = 1024


class Binary(Family):
    """The logistic loss of one logit. Its curvature is that of Gaussian rows, which is free."""

    # Left free, the intercept drifts to where the loss is flat, and the slopes follow the noise.
    size, intercept_error = 2.0, 0.4
    least_cap = 0.4

    def constant(self, budget: Budget, view: Frame, rows: float) -> Steps[Tensor]:
        zeros = torch.zeros(self.outputs, 1, dtype=torch.float64)
        even = float(self._chances(zeros)[0, 0])
        statistic = self.gradient(zeros, Clip(self._first_residual(), 1.0, zeros + 1))
        released = yield from budget.one("solve", view, statistic, self._rate_share(budget))
        return self._logits(even - vector(released.value) / rows, released.noise / rows)

    def gradient(self, weights: Tensor, clip: Clip) -> Gradient:
        return PlainGradient(clip.radius, BinaryLoss(weights))

    def first_cap(self, length: float) -> float:
        return max(CAP_GROWTH * math.sqrt(self.signal(length)), self.least_cap)

    def curvature(self, weights: Tensor, clip: Clip) -> Tensor:
        chances = self._chances(weights)
        return self._information(chances, (clip.cap / self._residuals(chances)).clamp(max=1.0))

    def row_variance(self, weights: Tensor, clip: Clip, profile: Profile, rows: float) -> Tensor:
        return 1 / self._information(self._chances(weights), vector(1.0))

    def tilt(self, weights: Tensor) -> Tensor:
        chances, offsets = self._chances(weights), _gaussian_scores(weights) - weights[:, -1:]
        masses = chances * (1 - chances) + 1e-300
        means = (masses * offsets).sum(dim=1) / masses.sum(dim=1) - offsets.mean(dim=1)
        return (means / (offsets.var(dim=1) + 1e-12))[:, None]

    def _rate_share(self, budget: Budget) -> float:
        return min(RATE_COST / self.snr, RATE_SHARE) * budget.left

    def _logits(self, rates: Tensor, noise: float) -> Tensor:
        least = min(noise, 1 / 4)
        return rates.clamp(least, 1 - least).logit()[:, None]

    def _first_residual(self) -> float:
        """The length of any row's residual at logits of zero."""
        return 0.5

    def _residuals(self, chances: Tensor) -> Tensor:
        """The lengths by which rows of these `chances` are clipped."""
        return chances.maximum(1 - chances)

    def _chances(self, weights: Tensor) -> Tensor:
        return _gaussian_scores(weights).sigmoid()

    def _information(self, chances: Tensor, factors: Tensor) -> Tensor:
        return (chances * (1 - chances) * factors).mean(dim=1, keepdim=True).clamp(min=1e-6)


class Softmax(Binary):
    """The cross-entropy of one logit for each of three or more classes."""

    least_cap = 0.9

    @property
    def prior_size(self) -> float:
        return self.size / math.sqrt(2)  # A binary logit is the difference of two of these.

    def gradient(self, weights: Tensor, clip: Clip) -> Gradient:
        return PlainGradient(clip.radius, LabelBlindSoftmaxLoss(weights))

    def _logits(self, rates: Tensor, noise: float) -> Tensor:
        logits = super()._logits(rates, noise).sigmoid().log()
        return logits - logits.mean()

    def _first_residual(self) -> float:
        return math.sqrt(1 - 1 / self.outputs)

    def _residuals(self, chances: Tensor) -> Tensor:
        return longest_residuals(chances)

    def _chances(self, weights: Tensor) -> Tensor:
        return _gaussian_scores(weights).softmax(dim=0)

    def _information(self, chances: Tensor, factors: Tensor) -> Tensor:
        # A class's logit also moves the others' chances.
        return super()._information(chances, factors) * self.outputs / (self.outputs - 1)


class Labels(Binary):
    """Several labels a row, under one clip. A row has few, so its residuals are short."""

    least_cap = 0.5

    def constant(self, budget: Budget, view: Frame, rows: float) -> Steps[Tensor]:
        statistic = LabelCounts(self.outputs, math.sqrt(min(self.outputs, 4)))
        released = yield from budget.one("solve", view, statistic, self._rate_share(budget))
        return self._logits(vector(released.value) / rows, released.noise / rows)

    def gradient(self, weights: Tensor, clip: Clip) -> Gradient:
        return PlainGradient(clip.radius, LabelsLoss(weights))

    def _residuals(self, chances: Tensor) -> Tensor:
        return torch.ones_like(chances)


def _gaussian_scores(weights: Tensor) -> Tensor:
    """The scores (outputs, draws) of made-up rows whose modes are standard normal."""
    slopes = weights[:, :-1]
    if slopes.shape[1] > max(_MANY_MODES, len(slopes)):  # Fewer modes give scores of the same law.
        slopes = torch.linalg.qr(slopes.T, mode="r").R.T
    return slopes @ _draws(slopes.shape[1]) + weights[:, -1:]


@lru_cache(maxsize=1)
def _draws(modes: int) -> Tensor:
    return vector(np.random.default_rng(0).standard_normal((modes, 256)))
