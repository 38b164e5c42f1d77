"""Counts and amounts under a log link: Poisson, gamma, and the Tweedie family between them."""

import math

import torch
from torch import Tensor

from torchdpreg.algorithms.locate.targets import positive_part
from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.protocol import Budget, Steps, vector
from torchdpreg.algorithms.shape.profile import Profile
from torchdpreg.algorithms.solve.families.base import Clip, Shift
from torchdpreg.algorithms.solve.families.squares import Squares
from torchdpreg.statistics.frame import Frame
from torchdpreg.statistics.gradients import Gradient, InterceptDerivative
from torchdpreg.statistics.losses import TweedieLoss

# The best constant takes this part of what is left. The mean that locating gave errs by about the
# second number, in the target's deviations.
RATE_SHARE, ROUGH = 0.015, 0.1
# Rare events vary far more than the logarithm of their mean does, which is held to this deviation.
MOST_SIZE = 1.5
# A long tail would draw the cap out into noise. So it stays under this times the cube root of the
# signal, in deviations; or where its noise is about the second number of sampling errors.
MOST_CAP, EVEN = 0.6, 0.8
# The intercept's own cap is this many times the size that its noise, as a number of rows, passes.
# It reaches the farthest target seen, if that is within the second number of the fit's caps.
WIDER, FAR = 1.5, 3.0
# Beforehand a clipped row is taken to have lost this part of the cap, if it lay over the mean.
# The count of them is noisy, so their caps are held to the second number of the targets' total.
LOST, MOST_LOST = 0.5, 0.5
# Its curvature takes this part of the share. Beforehand that is one, with the second as its error.
BEND_PART, BEND_ERROR = 0.1, 0.3


class Tweedie(Squares):
    """The frame measures the target in its mean, at which the loss has a curvature of one.

    The cap follows the residuals as for least squares. They are skewed, so what it takes off
    lowers the intercept, which is then measured again under a wider cap.
    """

    convexity, weak = 0.05, 12.0
    calibrates = True

    def __init__(self, prepared: Prepared, snr: float, power: float) -> None:
        super().__init__(prepared, snr)
        self._power, units = power, prepared.shape.frame.target_units
        assert units is not None
        columns = zip([*prepared.targets, prepared.exposure], units.tolist(), strict=False)
        sizes = [(c.deviation / unit, c.reach / unit) for c, unit in columns if c and not c.problem]
        self._variation, self._farthest = vector(sizes or [(1.0, 1.0)]).norm(dim=0).tolist()
        self.size = min(math.sqrt(math.log1p(self._variation**2)), MOST_SIZE)
        self.intercept_error = self.size / 2
        # Clipping every event would only lower the mean, and the cap would follow it down.
        self._least_cap: float = 1 / positive_part(prepared.targets[0], float(units[0])) - 1

    @property
    def spread(self) -> float:
        return float(self._variation)

    def constant(self, budget: Budget, view: Frame, rows: float) -> Steps[Tensor]:
        zero, share = torch.zeros(1, 1, dtype=torch.float64), RATE_SHARE * budget.left
        cap = 2 * max(self._farthest, 2 * self._variation)
        value, error = yield from self._balance(budget, view, zero, cap, rows, share)
        return zero + Shift(value, error, ROUGH * self._variation).shrunk().value

    def gradient(self, weights: Tensor, clip: Clip) -> Gradient:
        return Gradient(clip.radius, TweedieLoss(weights, self._power, self._leverage(clip)))

    def first_cap(self, length: float) -> float:
        return max(super().first_cap(length), self._least_cap)

    def next_cap(self, clip: Clip, profile: Profile, rows: float) -> float:
        signal = self.signal(clip.length)
        most: float = self._variation * max(
            MOST_CAP * signal ** (1 / 3), EVEN * signal / self._rows**0.5
        )
        return max(min(super().next_cap(clip, profile, rows), most), self._least_cap)

    def tilt(self, weights: Tensor) -> Tensor:
        return torch.full_like(weights[:, :1], 2 - self._power)

    def unevenness(self, explained: float, dispersion: float, clip: Clip) -> float:
        means = math.exp(min((2 - self._power) ** 2 * explained, MOST_SIZE**2))
        return means * (1 + (self._power - 1) ** 2 * dispersion)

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
        cap = WIDER * clip.cap * profile.rescaling(1 / (budget.mu * math.sqrt(share)), rows)
        cap = max(cap, min(self._farthest, FAR * clip.cap))
        value, error = yield from self._balance(budget, view, weights, cap, rows, share)
        lost = min(clip.cap * profile.clipped() / rows, MOST_LOST)
        over = clip.cap / (clip.cap + 2)  # No residual lies far under a mean of about one.
        return Shift(value, error, lost, LOST * lost * over, unseen=lost)

    def _balance(
        self, budget: Budget, view: Frame, weights: Tensor, cap: float, rows: float, share: float
    ) -> Steps[tuple[float, float]]:
        """The move of the intercept that would make the residuals sum to zero, and its error."""
        loss = TweedieLoss(weights, self._power)
        statistics = InterceptDerivative(loss, cap), InterceptDerivative(loss, cap + 2, second=True)
        shares = share * (1 - BEND_PART), share * BEND_PART
        released = yield from budget.ask("solve", view, *zip(statistics, shares, strict=True))
        (slope, noise), (bend, doubt) = (
            (float(each.value[0]) * statistic.cap / rows, each.noise * statistic.cap / rows)
            for statistic, each in zip(statistics, released, strict=True)
        )
        bend = max(1 + (bend - 1) / (1 + (doubt / BEND_ERROR) ** 2), BEND_ERROR**2)
        # The two sides of the loss's slope. A move of t multiplies their ratio by exp(t).
        expected, observed = (max(bend + slope * (self._power - k), bend / 8) for k in (1, 2))
        return math.log(observed / expected), noise / min(expected, observed)
