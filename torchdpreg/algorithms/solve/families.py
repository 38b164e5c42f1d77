"""The families: each is a loss, the bound on its gradient, its curvature and its best constant.

Weights are (outputs, modes + 1), on modes of variance one, with the intercept last.
"""

import math
from abc import ABC, abstractmethod
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdpreg.algorithms.locate.column import SCALES
from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.algorithms.shape.profile import Profile
from torchdpreg.statistics.frame import Frame
from torchdpreg.statistics.gradients import Gradient, PlainGradient, ResidualSquares
from torchdpreg.statistics.losses import (
    BinaryLoss,
    LabelBlindSoftmaxLoss,
    LabelsLoss,
    SquaredLoss,
    longest_residuals,
)
from torchdpreg.statistics.scores import LabelCounts

# Least squares clips HIDDEN / signal + (WEAK / signal)^2 of the rows: about what the noise hides,
# and more when noise costs more than any bias.
HIDDEN, WEAK = 0.6, 22.0
# Each of many levels has only its own rows' signal, and would clip far more of them. But clipping
# biases the lines too, so the signal falls with this power of the number of levels.
DILUTION = 0.75
# Its first cap is this times the cube root of the signal, in deviations, or the second number.
FIRST_CAP, LEAST_FIRST_CAP = 0.22, 0.5
# A phase keeps at least that part of the cap which this many noise deviations are of the rows.
HIDDEN_Z = 3.0
# Residuals this small, beside the target's spread, are rounding.
LEAST_CAP = 1e-13
# Rows are weighted down beyond this many mean squared lengths, or further if whitening saw them.
LEVERAGE = 4.0
# A classifier's cap is this times the square root of the signal, if that is over its least.
CAP_GROWTH = 0.02
# The classes' shares take this over rows * mu of the budget, and at most the second number.
RATE_COST, RATE_SHARE = 6.0, 0.12
# Made-up rows with more modes than this would take long to draw.
_MANY_MODES = 1024


class Clip(NamedTuple):
    """Gradients are clipped at `cap` times the rows' root mean squared `length`.

    Each output's residuals are first divided by its `units`, which are (outputs, 1).
    """

    cap: float
    length: float
    units: Tensor

    @property
    def radius(self) -> float:
        """The clip radius."""
        return self.cap * self.length


class Family(ABC):
    """A loss for these outputs. `snr` is rows * mu: a count of all rows over its least noise."""

    # The expected deviation of the fitted scores, and of the intercept about `constant`.
    size: float
    intercept_error: float
    # The part of the mean curvature that whitened rows have in every direction.
    convexity = 0.05

    def __init__(self, prepared: Prepared, outputs: int, snr: float) -> None:
        self.outputs, self.snr = outputs, snr
        levels = sum(sum(map(math.sqrt, rates)) ** 2 for rates in prepared.levels.values())
        self._dilution: float = max(levels / SCALES, 1.0) ** DILUTION

    @property
    def prior_size(self) -> float:
        """The expected deviation of one output's scores."""
        return self.size

    def signal(self, length: float) -> float:
        """About how many noise deviations a mean gradient's entry has, for a cap of one."""
        return self.snr / math.sqrt(self.outputs) / length / self._dilution

    @abstractmethod
    def constant(self, budget: Budget, view: Frame, rows: float) -> Steps[Tensor]:
        """The best intercepts (outputs, 1) with no slope. `view` has no column."""

    @abstractmethod
    def gradient(self, weights: Tensor, clip: Clip) -> Gradient:
        """The clipped gradient at `weights`."""

    @abstractmethod
    def first_cap(self, length: float) -> float:
        """The cap before any gradient has been seen."""

    def next_cap(self, clip: Clip, profile: Profile, rows: float) -> float:
        """The cap after gradients that had this `clip` and `profile`."""
        return self.first_cap(clip.length)

    def residual_sizes(
        self, weights: Tensor, clip: Clip, profile: Profile, rows: float
    ) -> ResidualSquares | None:
        """What would show each output's mean squared residual, if their units may differ."""
        return None

    @abstractmethod
    def curvature(self, weights: Tensor, clip: Clip) -> Tensor:
        """Each output's mean second derivative once clipped, as (outputs, 1)."""

    def tilt(self, weights: Tensor) -> Tensor:
        """The rows' mean, weighted by their curvature, as (outputs, 1) multiples of the slopes."""
        return torch.zeros_like(weights[:, :1])

    @abstractmethod
    def row_variance(self, weights: Tensor, clip: Clip, profile: Profile, rows: float) -> Tensor:
        """The variance (outputs, 1) of the estimate of a weight that one row would give."""


class Squares(Family):
    """Least squares. Its cap follows the residuals."""

    convexity = 0.9

    def __init__(self, prepared: Prepared, snr: float) -> None:
        super().__init__(prepared, len(prepared.targets), snr)
        self.size = max(target.deviation / target.scale for target in prepared.targets) or 1.0
        self.intercept_error = 2 * self.size
        self._reach = prepared.shape.reach if prepared.shape.frame.maps else 0.0

    def constant(self, budget: Budget, view: Frame, rows: float) -> Steps[Tensor]:
        yield from ()  # The frame has centred the targets.
        return torch.zeros(self.outputs, 1, dtype=torch.float64)

    def gradient(self, weights: Tensor, clip: Clip) -> Gradient:
        leverage = max(LEVERAGE * clip.length**2, 2 * self._reach)
        return Gradient(clip.radius, SquaredLoss(weights, clip.units[:, 0], leverage))

    def first_cap(self, length: float) -> float:
        deviations = max(FIRST_CAP * self.signal(length) ** (1 / 3), LEAST_FIRST_CAP)
        return deviations * self.size * math.sqrt(self.outputs)

    def next_cap(self, clip: Clip, profile: Profile, rows: float) -> float:
        change = profile.rescaling(rows * self._clipped(clip), rows)
        # Noise overstates a tail, and may hide many clipped rows. So the cap moves with caution.
        least = min(HIDDEN_Z * profile.noise[0] / rows, 1.0)
        return float(max(clip.cap * max(min(change, math.sqrt(change)), least), LEAST_CAP))

    def residual_sizes(
        self, weights: Tensor, clip: Clip, profile: Profile, rows: float
    ) -> ResidualSquares | None:
        cap = max(3 * profile.mean_square(rows) * clip.cap**2 / self.outputs, LEAST_CAP**2)
        return ResidualSquares(self.gradient(weights, clip).loss, cap) if self.outputs > 1 else None

    def curvature(self, weights: Tensor, clip: Clip) -> Tensor:
        return (1 - self._clipped(clip)) / clip.units.square()

    def row_variance(self, weights: Tensor, clip: Clip, profile: Profile, rows: float) -> Tensor:
        total = clip.cap**2 * clamp(profile.mean_square(rows), 0.01, 1.0)
        inside = 1 - min(profile.clipped() / rows, 0.5)
        return total / inside**2 / self.outputs * clip.units.square()

    def _clipped(self, clip: Clip) -> float:
        """The part of the rows to leave clipped."""
        signal = self.signal(clip.length)
        return min(HIDDEN / signal + (WEAK / signal) ** 2, 0.5)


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


def family_of(prepared: Prepared, snr: float) -> Family:
    """The family that the problem asks for."""
    problem = prepared.problem
    if not problem.classes:
        return Squares(prepared, snr)
    if problem.targets > 1:
        return Labels(prepared, problem.targets, snr)
    if problem.classes == 2:
        return Binary(prepared, 1, snr)
    return Softmax(prepared, problem.classes, snr)


def _gaussian_scores(weights: Tensor) -> Tensor:
    """The scores (outputs, draws) of made-up rows whose modes are standard normal."""
    slopes = weights[:, :-1]
    if slopes.shape[1] > max(_MANY_MODES, len(slopes)):  # Fewer modes give scores of the same law.
        slopes = torch.linalg.qr(slopes.T, mode="r").R.T
    return slopes @ _draws(slopes.shape[1]) + weights[:, -1:]


@lru_cache(maxsize=1)
def _draws(modes: int) -> Tensor:
    return vector(np.random.default_rng(0).standard_normal((modes, 256)))
