"""Quantiles: a pinball loss that is smoothed over a width, which follows the residuals.

The residuals are taken to be logistic near the quantile. With the smoothing's own spread their
scale is then hypot(theirs, width), and the curvature is quantile * (1 - quantile) over that. The
*blur* is the width over the same scale. So one count of the rows near the fit gives all three.
"""

import math

import torch
from scipy.special import logit
from torch import Tensor

from torchdpreg.algorithms.locate.column import LONG_TAIL
from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.protocol import Budget, Steps, clamp
from torchdpreg.algorithms.shape.profile import Profile
from torchdpreg.algorithms.solve.families.base import Clip, Family, Shift
from torchdpreg.privacy.gate import Released
from torchdpreg.statistics.frame import Frame
from torchdpreg.statistics.gradients import Gradient, InterceptDerivative, PlainGradient
from torchdpreg.statistics.losses import PinballLoss

# Rows are weighted down from this times the root of the signal, in usual lengths, if that is over
# the second number.
CAP_GROWTH, LEAST_CAP = 0.03, 0.8
# The blur that is aimed for is the first number over the cube root of the rows, as in Hall and
# Sheather's rule, and the second over the root of the signal. It is at most the third.
SAMPLING, NOISE, MOST_BLUR = 1.0, 2.0, 0.6
# The first blur, and the error of any that was aimed for, as a part of it.
FIRST_BLUR, DOUBT = 0.6, 0.7
# A phase changes the residuals' scale by at most this factor. Under the second it is rounding.
MOST_CHANGE, LEAST_SCALE = 8.0, 1e-13
# A logistic law's scale, over its deviation and over its median distance from the middle.
BY_DEVIATION, BY_DISTANCE = math.sqrt(3) / math.pi, 1 / math.log(3)


class Quantile(Family):
    """Its curvature is the residuals' density at the fit, which each phase measures."""

    calibrates = True

    def __init__(self, prepared: Prepared, snr: float, quantile: float) -> None:
        super().__init__(prepared, 1, snr)
        (target,), self._rows = prepared.targets, prepared.census.everything.rows
        self._quantile, self._variance = quantile, quantile * (1 - quantile)
        self._longest = max(quantile, 1 - quantile)
        # A long tail sets the deviation, but says nothing of how far a quantile moves.
        self.size = min(target.deviation, LONG_TAIL * target.usual) / target.scale or 1.0
        self.intercept_error = 2 * self.size
        self._scale = min(BY_DEVIATION * self.size, BY_DISTANCE * target.usual / target.scale)

    @property
    def spread(self) -> float:
        return self._longest

    def constant(self, budget: Budget, view: Frame, rows: float) -> Steps[Tensor]:
        yield from ()  # The frame is centred on a guess at the quantile.
        return torch.zeros(1, 1, dtype=torch.float64)

    def gradient(self, weights: Tensor, clip: Clip) -> Gradient:
        return PlainGradient(clip.radius, self._loss(weights, clip))

    def first_cap(self, length: float) -> float:
        return self._longest * max(CAP_GROWTH * math.sqrt(self.signal(length)), LEAST_CAP)

    def first_clip(self, length: float) -> Clip:
        return self._smoothed(super().first_clip(length), self._scale, FIRST_BLUR)

    def gauge(self, weights: Tensor, clip: Clip) -> InterceptDerivative:
        return InterceptDerivative(self._loss(weights, clip), 1.0, second=True)

    def gauged(self, clip: Clip, released: Released, rows: float) -> tuple[Clip, float]:
        near, noise = (v / (4 * self._variance * rows) for v in (released.value[0], released.noise))
        aimed = self._blur(clip)
        blur = aimed + float(near - aimed) / (1 + (noise / (DOUBT * aimed)) ** 2)
        before = _own_scale(clip.width, aimed)
        scale = _own_scale(clip.width, clamp(blur, aimed / MOST_CHANGE, 1.0))
        scale = max(scale, before / MOST_CHANGE)
        blur = clip.width / math.hypot(scale, clip.width)
        wanted = math.hypot(
            SAMPLING / self._rows ** (1 / 3), NOISE / self.signal(clip.length) ** 0.5
        )
        wanted = min(wanted / math.sqrt(4 * self._variance), MOST_BLUR)
        # The fit lay off the quantile by as much as the smoothing's pull was misjudged.
        move = clip.width * (self._pull(aimed) - self._pull(blur))
        return self._smoothed(clip, scale, wanted), move

    def curvature(self, weights: Tensor, clip: Clip) -> Tensor:
        kept = min(clip.cap / self._longest, 1.0)
        return torch.full_like(weights[:, :1], clip.curvature * kept)

    def row_variance(self, weights: Tensor, clip: Clip, profile: Profile, rows: float) -> Tensor:
        return torch.full_like(weights[:, :1], self._variance / clip.curvature**2)

    def unevenness(self, explained: float, dispersion: float, clip: Clip) -> float:
        return 1 / (4 * clip.width * clip.curvature)

    def shift(
        self,
        budget: Budget,
        view: Frame,
        weights: Tensor,
        clip: Clip,
        profile: Profile,
        rows: float,
        share: float,
    ) -> Steps[Shift]:
        blur = self._blur(clip)
        sharp = self._smoothed(clip, _own_scale(clip.width, blur), blur / 2)
        statistic = InterceptDerivative(self._loss(weights, sharp), self._longest)
        released = yield from budget.one("solve", view, statistic, share)
        excess, noise = (v * self._longest / rows for v in (released.value[0], released.noise))
        ends = self._quantile / 4, 1 - (1 - self._quantile) / 4
        odds = logit(self._quantile) - logit(clamp(self._quantile + excess, *ends))
        value = float(odds) * self._variance / sharp.curvature
        return Shift(value, noise / sharp.curvature, clip.width / 2)

    def _smoothed(self, clip: Clip, scale: float, blur: float) -> Clip:
        """The `clip` with this `blur` on residuals of this `scale`."""
        whole = max(scale, LEAST_SCALE) / math.sqrt(1 - blur**2)
        return clip._replace(width=blur * whole, curvature=self._variance / whole)

    def _blur(self, clip: Clip) -> float:
        return clip.width * clip.curvature / self._variance

    def _pull(self, blur: float) -> float:
        """The widths by which smoothing moves the optimum away from the residuals' middle."""
        return float(logit(self._quantile)) * blur / (1 + math.sqrt(1 - blur**2))

    def _loss(self, weights: Tensor, clip: Clip) -> PinballLoss:
        return PinballLoss(weights, self._quantile, clip.width, self._pull(self._blur(clip)))


def _own_scale(width: float, blur: float) -> float:
    """The scale of residuals on which this `width` has this `blur`."""
    return width * math.sqrt(1 - blur**2) / blur
