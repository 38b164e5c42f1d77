"""Quantiles: a pinball loss that is smoothed over a width, which follows the residuals.

The residuals are taken to be logistic near the quantile. With the smoothing's own spread their
scale is then hypot(theirs, width), and the curvature is quantile * (1 - quantile) over that. The
*blur* is the width over the same scale. So a count of the rows near the fit gives all three.
"""

import math

import torch
from scipy.special import logit
from torch import Tensor

from torchdpreg.algorithms.locate.targets import bulk_range
from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.protocol import Budget, Steps, clamp
from torchdpreg.algorithms.shape.profile import Profile
from torchdpreg.algorithms.solve.families.base import Clip, Family, Shift
from torchdpreg.privacy.gate import Released
from torchdpreg.statistics.base import Statistic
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
# The residuals' scale falls and rises by at most these factors. Under the third it is rounding.
MOST_FALL, MOST_RISE, LEAST_SCALE = 8.0, 2.0, 1e-13
# A scale that has just changed may be far off, and the curvature with it unless the blur is large.
# So that is at least this times the logarithm of the change.
WARY = 0.3
# The part of a gauge's share that counts the rows under the fit. The rest counts those near it.
UNDER_PART = 1 / 3
# A logistic law's scale, over its deviation.
BY_DEVIATION = math.sqrt(3) / math.pi


class Quantile(Family):
    """Its curvature is the residuals' density at the fit, which each phase measures."""

    calibrates = True

    def __init__(self, prepared: Prepared, snr: float, quantile: float) -> None:
        super().__init__(prepared, 1, snr)
        (target,) = prepared.targets
        self._asked = prepared.problem.far_quantile or quantile
        self._quantile, self._variance = quantile, quantile * (1 - quantile)
        self._longest = max(quantile, 1 - quantile)
        # A long tail sets the deviation, but says nothing of how far a quantile moves.
        self.size = min(target.deviation, bulk_range(target, quantile)) / target.scale or 1.0
        self.intercept_error = 2 * self.size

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
        return self._smoothed(super().first_clip(length), BY_DEVIATION * self.size, FIRST_BLUR)

    def gauges(self, weights: Tensor, clip: Clip) -> list[tuple[Statistic, float]]:
        loss = self._loss(weights, clip)
        under, near = (InterceptDerivative(loss, 1.0, second) for second in (False, True))
        return [(under, UNDER_PART), (near, 1 - UNDER_PART)]

    def gauged(self, clip: Clip, released: list[Released], rows: float) -> tuple[Clip, float]:
        (excess, doubt), (near, noise) = ((r.value[0] / rows, r.noise / rows) for r in released)
        # A fit that lies off its quantile has other numbers of rows near it, at the same scale.
        under = _bounded(self._quantile, Shift(excess, doubt).shrunk().value)
        near, noise = (each / (4 * under * (1 - under)) for each in (near, noise))
        aimed = self._blur(clip)
        blur = aimed + float(near - aimed) / (1 + (noise / (DOUBT * aimed)) ** 2)
        before = _own_scale(clip.width, aimed)
        scale = max(_own_scale(clip.width, clamp(blur, aimed / MOST_FALL, 1.0)), before / MOST_FALL)
        blur, scale = clip.width / math.hypot(scale, clip.width), min(scale, before * MOST_RISE)
        wanted = math.hypot(
            SAMPLING / self._rows ** (1 / 3), NOISE / self.signal(clip.length) ** 0.5
        )
        wanted = max(wanted / math.sqrt(4 * self._variance), WARY * abs(math.log(scale / before)))
        # The fit lay off the quantile by as much as the smoothing's pull was misjudged.
        move = clip.width * (_pull(self._quantile, aimed) - _pull(self._quantile, blur))
        return self._smoothed(clip, scale, min(wanted, MOST_BLUR)), move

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
        asked, blur = self._asked, self._blur(clip)
        scale = _own_scale(clip.width, blur)
        sharp = self._smoothed(clip, scale, blur / 2)
        out = float(logit(asked) - logit(self._quantile)) * scale
        moved, longest = weights.clone(), max(asked, 1 - asked)
        moved[:, -1] += out
        loss = PinballLoss(moved, asked, sharp.width, _pull(asked, blur / 2))
        released = yield from budget.one("solve", view, InterceptDerivative(loss, longest), share)
        excess, noise = (v * longest / rows for v in (released.value[0], released.noise))
        whole = self._variance / sharp.curvature
        # Smoothing cannot have pulled the fit farther than this.
        most = (abs(float(logit(asked))) + 1) * clip.width + abs(out)
        value = clamp(float(logit(asked) - logit(_bounded(asked, excess))) * whole, -most, most)
        error = noise * whole / (asked * (1 - asked))
        return Shift(out + value, error, math.hypot(clip.width, out) / 2, out, unseen=abs(out))

    def _smoothed(self, clip: Clip, scale: float, blur: float) -> Clip:
        """The `clip` with this `blur` on residuals of this `scale`."""
        whole = max(scale, LEAST_SCALE) / math.sqrt(1 - blur**2)
        return clip._replace(width=blur * whole, curvature=self._variance / whole)

    def _blur(self, clip: Clip) -> float:
        return clip.width * clip.curvature / self._variance

    def _loss(self, weights: Tensor, clip: Clip) -> PinballLoss:
        return PinballLoss(
            weights, self._quantile, clip.width, _pull(self._quantile, self._blur(clip))
        )


def _own_scale(width: float, blur: float) -> float:
    """The scale of residuals on which this `width` has this `blur`."""
    return width * math.sqrt(1 - blur**2) / blur


def _pull(quantile: float, blur: float) -> float:
    """The widths by which smoothing moves the optimum away from the residuals' middle."""
    return float(logit(quantile)) * blur / (1 + math.sqrt(1 - blur**2))


def _bounded(quantile: float, excess: float) -> float:
    """The part of the rows under a fit, held off the ends, where it says nothing of a distance."""
    return clamp(quantile + float(excess), quantile / 4, 1 - (1 - quantile) / 4)
