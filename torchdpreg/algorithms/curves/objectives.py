"""What the descent needs to know of each loss: how to clip it, how it bends, how noisy a row is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchdpreg.algorithms.protocol import clamp, vector
from torchdpreg.algorithms.shape.profile import Profile
from torchdpreg.statistics.gradients import Gradient, PlainGradient
from torchdpreg.statistics.losses import BinaryLoss, SoftmaxLoss, SquaredLoss

# Least squares clips OUTSIDE / signal + (WEAK / signal)^2 of the rows: about what the noise hides,
# and more when noise costs more than any bias.
OUTSIDE, WEAK = 0.6, 22.0
# Its first cap and its greatest are these times the cube root of the signal, in deviations.
FIRST_CAP, MOST_CAP = 0.22, 0.6
# Residuals this small, beside the target's spread, are the rows' rounding.
LEAST_CAP = 1e-6
# Rows are weighted down beyond this many mean squared lengths.
LEVERAGE = 4.0
# A classifier's cap is this times the square root of the signal, within these limits.
CAP_GROWTH, BINARY_CAPS, SOFTMAX_CAPS = 0.02, (0.4, 2.0), (0.9, 2.5)
# The expected deviation of the logits.
LOGITS = 2.0
# A class of under FEWEST / mu rows cannot be told from one of that size.
FEWEST = 4.0
# Made-up Gaussian rows over which a classifier's curvature is averaged.
_DRAWS = 256
# A class that was not seen is given half this many errors as its share.
RARITY = 1.0
# The slopes are halved when the rarer class has this many rows, times sqrt(columns) / mu.
FEW_EVENTS = 1.5
# Steps that fit the intercepts to the classes' shares.
_RECENTRINGS = 4


class Objective(ABC):
    """A loss. Its clip radius is `cap` times the root mean squared length of the rows.

    The `signal` is about how many noise deviations a mean gradient's entry has, for a cap of one.
    """

    def __init__(self, outputs: int, size: float) -> None:
        # The expected deviation of the fitted scores.
        self.outputs, self.size = outputs, size

    @abstractmethod
    def cap(self, signal: float, last: float, profile: Profile | None, rows: float) -> float:
        """The cap for the next phase, after one whose cap and profile are given."""

    @abstractmethod
    def gradient(self, weights: Tensor, cap: float, length: float) -> Gradient:
        """The clipped gradient at `weights`."""

    @abstractmethod
    def curvature(self, weights: Tensor, pulls: Tensor, cap: float, signal: float) -> Tensor:
        """Each output's mean second derivative once clipped, as (outputs, 1).

        `pulls` are the `weights` times the modes' correlations. The intercept is last in both.
        """

    @abstractmethod
    def row_variance(
        self, weights: Tensor, pulls: Tensor, cap: float, profile: Profile, rows: float
    ) -> Tensor:
        """The variance (outputs, 1) of the estimate of a weight that one row would give."""


class Squares(Objective):
    """Least squares."""

    def cap(self, signal: float, last: float, profile: Profile | None, rows: float) -> float:
        if profile is None:
            typical = self.size * math.sqrt(self.outputs)
            return typical * clamp(FIRST_CAP * signal ** (1 / 3), 0.5, 3.0)
        # The noisier the profile, the less of the change that it suggests is made.
        power = 1 / (1 + (8 * profile.noise[0] / rows) ** 2)
        change = float(profile.rescaling(rows * _outside(signal), rows) ** power)
        # A noisy profile overstates a tail, so the cap grows more slowly than it falls.
        most = MOST_CAP * self.size * math.sqrt(self.outputs) * signal ** (1 / 3)
        return max(min(last * min(change, math.sqrt(change)), most), LEAST_CAP)

    def gradient(self, weights: Tensor, cap: float, length: float) -> Gradient:
        loss = SquaredLoss(weights, vector([1.0] * self.outputs), LEVERAGE * length**2)
        return Gradient(cap * length, loss)

    def curvature(self, weights: Tensor, pulls: Tensor, cap: float, signal: float) -> Tensor:
        return weights.new_full((self.outputs, 1), 1 - _outside(signal))

    def row_variance(
        self, weights: Tensor, pulls: Tensor, cap: float, profile: Profile, rows: float
    ) -> Tensor:
        total = cap**2 * clamp(profile.mean_square(rows), 0.01, 1.0)
        inside = 1 - min(profile.clipped() / rows, 0.5)
        # The profile is of all targets together. Each has the part that its curves leave.
        left = (self.size**2 - (weights * pulls).sum(dim=1, keepdim=True)).clamp(min=0)
        left += self.size**2 / 10
        return total / inside**2 * left / left.sum()


def _outside(signal: float) -> float:
    return min(OUTSIDE / signal + (WEAK / signal) ** 2, 0.5)


class Logits(Objective):
    """The cross-entropy: of one logit for two classes, or of one for each of more.

    `power` is the rows times mu.
    """

    def __init__(self, classes: int, power: float) -> None:
        super().__init__(1 if classes == 2 else classes, LOGITS)
        # The length of any row's residual at logits of zero.
        self.first_residual = 0.5 if classes == 2 else math.sqrt(1 - 1 / classes)
        self._power = power
        self._least = FEWEST / (power + 4 * FEWEST) * 2 / classes

    def cap(self, signal: float, last: float, profile: Profile | None, rows: float) -> float:
        caps = BINARY_CAPS if self.outputs == 1 else SOFTMAX_CAPS
        return clamp(CAP_GROWTH * math.sqrt(signal), *caps)

    def gradient(self, weights: Tensor, cap: float, length: float) -> Gradient:
        loss = BinaryLoss(weights) if self.outputs == 1 else SoftmaxLoss(weights)
        return PlainGradient(cap * length, loss)

    def curvature(self, weights: Tensor, pulls: Tensor, cap: float, signal: float) -> Tensor:
        chances = self._chances(weights, pulls)
        sizes = chances.maximum(1 - chances) if self.outputs == 1 else torch.ones_like(chances)
        return self._information(chances, (cap / sizes).clamp(max=1.0))

    def row_variance(
        self, weights: Tensor, pulls: Tensor, cap: float, profile: Profile, rows: float
    ) -> Tensor:
        return 1 / self._information(self._chances(weights, pulls), vector(1.0))

    def intercepts(self, gradient: Tensor, noise: float) -> Tensor:
        """The logits of the classes' shares, from the mean gradient at logits of zero."""
        least = min(noise, 1 / 4)
        shares = (1 / max(self.outputs, 2) - gradient).clamp(least, 1 - least)
        return shares.logit() if self.outputs == 1 else shares.log() - shares.log().mean()

    def credit(self, logits: Tensor, columns: int) -> float:
        """The part of the slopes to keep, if the classes' shares have these `logits`.

        With very few rows outside the commonest class, the estimates' errors are not Gaussian.
        """
        common = logits.abs().sigmoid() if self.outputs == 1 else logits.softmax(dim=0)
        events = (1 - float(common.max())) * self._power
        return events**2 / (events**2 + FEW_EVENTS**2 * max(columns, 1))

    def recentred(
        self, weights: Tensor, shrunk: Tensor, times: Callable[[Tensor], Tensor], error: Tensor
    ) -> Tensor:
        """`shrunk`, with the intercepts at which each class is as common as under `weights`.

        No class is left rarer than the intercepts' `error` can show: that would cost far more
        than the opposite mistake. `times` multiplies by the modes' correlations.
        """
        chances = self._chances(weights, times(weights))
        blur = RARITY * error * self._information(chances, vector(1.0))
        wanted = chances.mean(dim=1, keepdim=True)
        wanted = torch.cat([wanted, 1 - wanted]) if self.outputs == 1 else wanted
        wanted = wanted + torch.hypot(wanted, blur) + 1e-12
        shrunk = shrunk.clone()
        for _ in range(_RECENTRINGS):
            now = self._chances(shrunk, times(shrunk)).mean(dim=1, keepdim=True)
            now = torch.cat([now, 1 - now]) if self.outputs == 1 else now
            moves = (wanted / wanted.sum() / now.clamp(min=1e-12)).log()
            shrunk[:, -1:] += moves[:1] - moves[1:] if self.outputs == 1 else moves
        return shrunk

    def _information(self, chances: Tensor, factors: Tensor) -> Tensor:
        bends = chances * (1 - chances)
        # A class's logit also moves the others' chances, which a step must allow for.
        together = self.outputs / max(self.outputs - 1, 1)
        least = self._least * factors.mean()
        return (bends * factors).mean(dim=1, keepdim=True).maximum(least) * together

    def _chances(self, weights: Tensor, pulls: Tensor) -> Tensor:
        """The chances (outputs, draws) of rows whose modes are Gaussian."""
        slopes = weights[:, :-1]
        draws = np.random.default_rng(0).standard_normal((slopes.shape[1], _DRAWS))
        logits = slopes @ vector(draws)
        spreads = (slopes * pulls[:, :-1]).sum(dim=1, keepdim=True).clamp(min=0).sqrt()
        logits *= spreads / logits.std(dim=1, keepdim=True).clamp(min=1e-12)
        logits += weights[:, -1:]
        return logits.sigmoid() if self.outputs == 1 else logits.softmax(dim=0)
